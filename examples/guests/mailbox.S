# The two words through which a program talks to its host, by Spike's convention.
    .section .mailbox, "aw", @nobits
    .globl tohost, fromhost
tohost:
    .zero 8
    .size tohost, 8
fromhost:
    .zero 8
    .size fromhost, 8
