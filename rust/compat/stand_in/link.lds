/* SPDX-License-Identifier: GPL-2.0 */
/* Joins what is left of the crates' sections, which are one to a function. */
SECTIONS {
	.text 0 : { *(.text .text.*) }
	.rodata 0 : { *(.rodata .rodata.*) }
	.data 0 : { *(.data .data.*) }
	.bss 0 : { *(.bss .bss.*) }
	.modinfo 0 : { KEEP(*(.modinfo)) }
	/DISCARD/ : { *(__patchable_function_entries) }
}
