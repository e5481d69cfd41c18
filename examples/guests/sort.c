// Quicksort of random words: calls, and branches that cannot be predicted.
#include "runtime.h"

enum { COUNT = 1 << 18, ROUNDS = 14 };
static uint64_t items[COUNT];

static void sort(uint64_t *first, uint64_t *last) {
    while (first < last) {
        uint64_t pivot = first[(last - first) / 2], *low = first, *high = last;
        while (low <= high) {
            while (*low < pivot) low++;
            while (*high > pivot) high--;
            if (low > high) break;
            uint64_t item = *low;
            *low++ = *high;
            *high-- = item;
        }
        sort(first, high);
        first = low;
    }
}

int main(void) {
    uint64_t random = 1, checksum = 0;
    for (int round = 0; round < ROUNDS; round++) {
        for (int i = 0; i < COUNT; i++) items[i] = next_random(&random);
        sort(items, items + COUNT - 1);
        for (int i = 0; i < COUNT; i++) checksum = fold(checksum, items[i]);
    }
    return report("sort", checksum, 12259106177629240881u);
}
