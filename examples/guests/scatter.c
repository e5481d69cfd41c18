// Writes one word in each page of 64 MiB, again and again.
#include "runtime.h"

enum { PAGES = 1 << 14, WORDS = 512, LAPS = 8192 };
static volatile uint64_t pages[PAGES][WORDS];

int main(void) {
    uint64_t total = 0;
    for (uint64_t lap = 1; lap <= LAPS; lap++)
        for (uint64_t i = 0; i < PAGES; i++) pages[i][i % WORDS] = lap;
    for (uint64_t i = 0; i < PAGES; i++) total += pages[i][i % WORDS];
    return report("scatter", total, (uint64_t)PAGES * LAPS);
}
