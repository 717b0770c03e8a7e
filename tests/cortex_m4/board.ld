/* QEMU loads each section where it runs, so nothing is copied at the start. */
ENTRY(reset)
SECTIONS
{
    .text 0 : { KEEP(*(.vectors)) *(.text*) *(.rodata*) }
    .data 0x20000000 : { *(.data*) }
    .bss : { *(.bss*) }
    stack_top = 0x20010000;
}
