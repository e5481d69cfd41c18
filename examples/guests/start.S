# Turns the FPU on, and calls exit(main()) on a fresh stack.
    .section .text.start, "ax"
    .globl _start
_start:
    li t0, 1 << 13
    csrs mstatus, t0
    la sp, stack_top
    call main
    tail exit
