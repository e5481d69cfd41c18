// Counts primes with the sieve of Eratosthenes.
#include "runtime.h"

enum { LIMIT = 200000 };
static uint8_t composite[LIMIT];

int main(void) {
    uint64_t count = 0, largest = 0;
    for (uint64_t n = 2; n < LIMIT; n++) {
        if (composite[n]) continue;
        count++;
        largest = n;
        for (uint64_t multiple = 2 * n; multiple < LIMIT; multiple += n) composite[multiple] = 1;
    }
    print("There are ");
    print_number(count);
    print(" primes below ");
    print_number(LIMIT);
    print(", and the largest is ");
    print_number(largest);
    print(".\n");
    return 0;
}
