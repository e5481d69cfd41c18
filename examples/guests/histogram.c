// Counts random numbers in a large table, so that nearly every store goes to another page.
#include "runtime.h"

#ifndef MIB
#define MIB 16
#endif
#ifndef SAMPLES
#define SAMPLES 40000000
#endif

enum { BINS = MIB << 18 };
static uint32_t bins[BINS];

int main(void) {
    uint64_t random = 5, total = 0;
    for (uint64_t i = 0; i < SAMPLES; i++) bins[next_random(&random) % BINS]++;
    for (uint64_t i = 0; i < BINS; i++) total += bins[i];
    return report("histogram", total, SAMPLES);
}
