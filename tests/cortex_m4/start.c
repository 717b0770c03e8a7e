/* Runs the self-test on QEMU's MPS2 AN386 board, and exits with its verdict by semihosting. */
#include "ctl.h"

extern char stack_top[];
ctl_state state; /* here for its size */

static void finish(int failed)
{
    register int call __asm__("r0") = 0x18;
    register int reason __asm__("r1") = failed ? 0x20023 : 0x20026;
    __asm__ volatile("bkpt 0xab" : : "r"(call), "r"(reason));
}

static void fault(void) { finish(1); }

void reset(void)
{
    *(volatile unsigned *)0xE000ED88 |= 0xFu << 20; /* switch the floating-point unit on */
    __asm__ volatile("dsb; isb");
    finish(ctl_selftest());
}

__attribute__((section(".vectors"), used)) static const void *const vectors[] = {
    stack_top, reset, fault, fault,
};
