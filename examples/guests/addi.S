# Tests addi. The exit code is 0, or the number of the first case that failed.
    .option norvc

# One case: rd = rs + immediate. The assembler works out the expected sum.
.macro case rd, rs, value, immediate
    addi s0, s0, 1
    li \rs, \value
    addi \rd, \rs, \immediate
    li t6, (\value) + (\immediate)
    bne \rd, t6, finish
.endm

    .section .text.start, "ax"
    .globl _start
_start:
    # The edges of the immediate, against small values and the edges of 32 and 64 bits.
    li s0, 0
.irp value, 0, -1, 1000, 0x7fffffff, -0x80000000, 0x7fffffffffffffff
.irp immediate, 0, 1, -1, 2047, -2048
    case a0, a1, \value, \immediate
.endr
.endr

    # The source is the destination.
.irp register, ra, sp, t0, a5, s11
    case \register, \register, 41, -300
.endr

    # x0 reads as zero, even after a write.
    addi s0, s0, 1
    addi zero, a0, 77
    addi a0, zero, 5
    li t6, 5
    bne a0, t6, finish

    # Each result feeds the next.
    addi s0, s0, 1
.rept 20
    addi a0, a0, 100
.endr
    li t6, 2005
    bne a0, t6, finish

    li s0, 0
finish:
    slli s0, s0, 1
    ori s0, s0, 1
    la t0, tohost
    sd s0, 0(t0)
1:  j 1b
