# Endless loops that each work against one of the engines' caches. a0 picks the loop, by its place in
# `cases`; a number past the end halts. a2 gives the bytes of memory that some of them go through.
# benches/machine/stress.rs names them in the same order.
    .option norvc
    .option norelax
    .equ PAGE, 4096
    .equ ROOT, 0x80100000
    .equ MIDDLE, ROOT + PAGE
    .equ LEAF, ROOT + 2 * PAGE
    .equ OTHER_ROOT, ROOT + 3 * PAGE
    .equ DATA, 0x80200000
    .equ RWX, 0xcf
    .equ RET, 0x00008067

    .section .text.start, "ax"
    .globl _start
_start:
    li t0, 3 << 13
    csrs mstatus, t0
    li s0, DATA
    add s1, s0, a2
    li s2, PAGE
    slli a0, a0, 2
    la t0, cases
    la t1, cases_end
    add t0, t0, a0
    bgeu t0, t1, 1f
    jr t0
1:  li t0, 0x100000
    li t1, 0x5555
    sw t1, 0(t0)
cases:
    j aliases
    j rewritten_code
    j recompiled_code
    j new_code_pages
    j new_entries
    j remapped_code
    j rewritten_tables
    j switched_tables
    j new_tables
    j traps
    j csrs
    j counters
    j split_accesses
    j store_beside_code
    j nans
    j subnormals
    j aliases_and_stores
    j stores_near_each_other
    j scattered_tables
    j scattered_calls
    j store_to_each_page
cases_end:

# Goes on in S-mode. RAM is mapped at its own address, and each page of the lowest GiB leads to a1.
paging:
    li t0, MIDDLE
    li t1, LEAF
    li t2, LEAF >> 2 | 1
    srli a1, a1, 2
    ori a1, a1, RWX
1:  sd t2, 0(t0)
    sd a1, 0(t1)
    addi t0, t0, 8
    addi t1, t1, 8
    slli t3, t1, 52
    bnez t3, 1b
    li t2, MIDDLE >> 2 | 1
    li t3, 0x80000000 >> 2 | RWX
    .irp root, OTHER_ROOT, ROOT
    li t0, \root
    sd t2, 0(t0)
    sd t3, 16(t0)
    .endr
    li s3, 8 << 60 | ROOT >> 12
    csrw satp, s3
    li t0, 1 << 11
    csrs mstatus, t0
    csrw mepc, ra
    mret

# Calls one page, of which little runs and much could be compiled, at ever new addresses.
aliases:
    la a1, long_function
    call paging
    li s1, 1 << 30
1:  li t0, 0
2:  jalr t0
    add t0, t0, s2
    bltu t0, s1, 2b
    j 1b

rewritten_code:
    la t0, 1f
    lw t1, 0(t0)
1:  sw t1, 0(t0)
    j 1b

# Rewrites a function each time that it has become warm.
recompiled_code:
    la t0, long_function
    lw t1, 0(t0)
1:  li t2, 100
2:  jalr t0
    addi t2, t2, -1
    bnez t2, 2b
    sw t1, 0(t0)
    j 1b

# Each page jumps to the next.
new_code_pages:
    li t1, 0x0000106f
    mv t0, s0
1:  sw t1, 0(t0)
    add t0, t0, s2
    bltu t0, s1, 1b
    li t1, RET
    sw t1, 0(t0)
2:  jalr s0
    j 2b

# Each instruction of 4 MiB is a branch to the one after the next, and so starts a long block.
new_entries:
    li t1, 0x00000463
    li s1, DATA + (4 << 20)
    mv t0, s0
1:  sw t1, 0(t0)
    addi t0, t0, 4
    bltu t0, s1, 1b
    li t1, RET
    sw t1, 0(t0)
2:  jalr s0
    j 2b

# A direct call whose target is another page each time.
remapped_code:
    li t1, RET
    sw t1, 0(s0)
    add t0, s0, s2
    sw t1, 0(t0)
    mv a1, s0
    call paging
    li t0, LEAF + 8
    # This is the start of a page, so the call goes to that of the page 2 GiB below.
    .balign PAGE
1:  auipc ra, 0x80000
    jalr ra
    xori a1, a1, PAGE >> 2
    sd a1, 0(t0)
    j 1b

rewritten_tables:
    mv a1, s0
    call paging
    li t0, LEAF
    li t1, MIDDLE
    ld t2, 0(t1)
1:  ld t3, 0(zero)
    sd a1, 0(t0)
    sd t2, 0(t1)
    j 1b

switched_tables:
    mv a1, s0
    call paging
1:  xori s3, s3, (ROOT ^ OTHER_ROOT) >> 12
    csrw satp, s3
    ld t0, 0(zero)
    j 1b

# Fills the store TLB, and then makes each of those pages a page table in turn.
new_tables:
    mv a1, s0
    call paging
    li s1, DATA + 4096 * PAGE
1:  mv t0, s0
    li t1, MIDDLE
    sd zero, 0(t1)
2:  sd a1, 0(t0)
    add t0, t0, s2
    bltu t0, s1, 2b
    mv t0, s0
    li t3, 0
    li t4, 2 << 20
    li t5, 1 << 30
3:  srli t2, t0, 2
    ori t2, t2, 1
    sd t2, 0(t1)
    ld t2, 0(t3)
    addi t1, t1, 8
    add t0, t0, s2
    add t3, t3, t4
    bltu t3, t5, 3b
    j 1b

traps:
    la t0, 1f
    csrw mtvec, t0
1:  nop
    ecall

csrs:
    .rept 15
    csrrw t0, mscratch, t0
    .endr
    j csrs

counters:
    rdcycle t0
    j counters

split_accesses:
    ld t0, -4(s0)
    j split_accesses

store_beside_code:
    la t0, 2f
1:  sd t0, 0(t0)
    j 1b
    .balign 8
2:  .dword 0

nans:
    fmadd.s f1, f2, f3, f4
    j nans

subnormals:
    li t0, 1
    fmv.d.x f2, t0
    li t0, 3
    fcvt.d.l f3, t0
1:  .rept 15
    fdiv.d f1, f2, f3
    .endr
    j 1b

# Saves credit, runs a thousand pages, fills the fetch TLB, and then rewrites each of those pages.
aliases_and_stores:
    mv a1, s0
    call paging
    li t1, RET
    sw t1, 0(s0)
    li s1, DATA + 1024 * PAGE
    li t2, 1 << 27
1:  li t0, 200000
2:  addi t0, t0, -1
    bnez t0, 2b
    add t0, s0, s2
3:  sw t1, 0(t0)
    jalr t0
    add t0, t0, s2
    bltu t0, s1, 3b
    li t0, 0
4:  jalr t0
    add t0, t0, s2
    bltu t0, t2, 4b
    add t0, s0, s2
5:  sw t1, 0(t0)
    add t0, t0, s2
    bltu t0, s1, 5b
    j 1b

# Two stores into a page table that could share one lookup, in code that is rewritten before it learns better.
stores_near_each_other:
    mv a1, s0
    call paging
    li t0, LEAF
    la t1, 1f
    lw t2, 0(t1)
1:  li t3, 4000
    ld t4, 0(zero)
2:  sd a1, 0(t0)
    sd a1, 248(t0)
    addi t3, t3, -1
    bnez t3, 2b
    sw t2, 0(t1)
    j 1b

# Uses each entry of 256 page tables, and then rewrites them in no order.
scattered_tables:
    mv a1, s0
    call paging
    li s1, DATA + 256 * PAGE
    mv t0, s0
1:  sd a1, 0(t0)
    addi t0, t0, 8
    bltu t0, s1, 1b
    li t1, MIDDLE
    mv t0, s0
2:  srli t2, t0, 2
    ori t2, t2, 1
    sd t2, 0(t1)
    addi t1, t1, 8
    add t0, t0, s2
    bltu t0, s1, 2b
    li t2, 1 << 29
    li s1, 256 * PAGE - 8
    li t6, 8 * 40503
3:  li t0, 0
4:  ld t3, 0(t0)
    add t0, t0, s2
    bltu t0, t2, 4b
    li t3, 1 << 18
5:  add t5, t5, t6
    and t0, t5, s1
    add t0, t0, s0
    .irp offset, -2048, -1024, 0, 1024
    sd a1, \offset(t0)
    .endr
    addi t3, t3, -1
    bnez t3, 5b
    j 3b

# Fills 512 KiB with calls, which lead through all of it in a random order. Word n calls word (a n + 1) mod 2^17.
scattered_calls:
    li t0, 0
    li t5, (1 << 17) - 1
    li t6, 69069
1:  mul t1, t0, t6
    addi t1, t1, 1
    and t1, t1, t5
    sub t1, t1, t0
    # Bits 1 to 10 of the distance in bytes, then bit 11, bits 12 to 19, and the sign.
    andi t2, t1, 0x1ff
    slli t2, t2, 22
    andi t3, t1, 0x200
    slli t3, t3, 11
    or t2, t2, t3
    srli t3, t1, 10
    andi t3, t3, 0xff
    slli t3, t3, 12
    or t2, t2, t3
    srli t3, t1, 63
    slli t3, t3, 31
    or t2, t2, t3
    ori t2, t2, 0xef
    slli t3, t0, 2
    add t3, t3, s0
    sw t2, 0(t3)
    addi t0, t0, 1
    bleu t0, t5, 1b
    jr s0

store_to_each_page:
    mv t0, s0
    addi t1, t1, 1
1:  .rept 16
    sd t1, -8(t0)
    sd t1, 0(t0)
    add t0, t0, s2
    add t0, t0, s2
    .endr
    bltu t0, s1, 1b
    j store_to_each_page

    .balign PAGE
long_function:
    beqz zero, 1f
    .rept 127
    fmadd.s f1, f2, f3, f4
    sd a3, 8(s0)
    .endr
1:  ret
