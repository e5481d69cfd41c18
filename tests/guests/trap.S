# Loads from an address at which nothing is, and has no handler. The tests know its line numbers.
    .globl _start
_start:
    li a0, 8
    call fetch
fetch:
    ld a0, 0(a0)
