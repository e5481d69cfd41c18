#include "runtime.h"

#if !__STDC_HOSTED__
extern volatile uint64_t tohost, fromhost;

// Cartesi Machine speaks the same protocol at a fixed address, so one binary suits every emulator
// in the benchmark.
static void send(uint64_t request) {
    uint64_t vendor;
    __asm__("csrr %0, mvendorid" : "=r"(vendor));
    if (vendor == 0x6361727465736920) {
        *(volatile uint64_t *)0x40008000 = request;
        return;
    }
    tohost = request;
    while (tohost) {}
    fromhost = 0;
}

static int putchar(int byte) {
    send(0x0101ull << 48 | (uint8_t)byte);
    return byte;
}

_Noreturn void exit(int code) {
    for (;;) send((uint64_t)code << 1 | 1);
}
#else
// A build for the host is where the expected checksums come from.
#include <stdio.h>
#endif

void print(const char *text) {
    while (*text) putchar(*text++);
}

void print_number(uint64_t value) {
    if (value >= 10) print_number(value / 10);
    putchar('0' + value % 10);
}

int report(const char *name, uint64_t checksum, uint64_t expected) {
    print(name);
    print(": checksum ");
    print_number(checksum);
    print(checksum == expected ? " is right\n" : " is WRONG\n");
    return checksum != expected;
}
