/* Code, the host's mailbox and data each get their own pages, so that no store hits a code page. */
ENTRY(_start)
PHDRS { code PT_LOAD; data PT_LOAD; }
SECTIONS {
    . = 0x80000000;
    .text : { *(.text.start) *(.text*) *(.rodata* .srodata*) } :code
    .mailbox (NOLOAD) : ALIGN(4096) { *(.mailbox) } :data
    .bss (NOLOAD) : ALIGN(4096) { *(.sbss* .bss* COMMON) . = ALIGN(16) + 0x10000; stack_top = .; } :data
    .data : { *(.sdata* .data*) }
    ASSERT(SIZEOF(.data) == 0, "make initialised data const, or set it in main")
    /DISCARD/ : { *(.comment .note* .eh_frame* .riscv.attributes) }
}
