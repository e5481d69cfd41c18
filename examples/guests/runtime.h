// What the C programs share. Each one's `main` returns the machine's exit code.
#pragma once
#include <stdint.h>

void print(const char *text);
void print_number(uint64_t value);

// Prints a kernel's checksum, and returns 0 if it is the expected one.
int report(const char *name, uint64_t checksum, uint64_t expected);

// Xorshift: the state must not be zero.
static inline uint64_t next_random(uint64_t *state) {
    *state ^= *state << 13;
    *state ^= *state >> 7;
    return *state ^= *state << 17;
}

// Folds a value into a checksum that depends on the order.
static inline uint64_t fold(uint64_t checksum, uint64_t value) {
    return (checksum ^ checksum >> 29 ^ value) * 0x100000001b3;
}
