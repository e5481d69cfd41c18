// Products of integer matrices: a short inner loop of loads and multiplications.
#include "runtime.h"

enum { SIZE = 200, ROUNDS = 9 };
static uint64_t left[SIZE][SIZE], right[SIZE][SIZE], product[SIZE][SIZE];

int main(void) {
    uint64_t random = 3, checksum = 0;
    for (int row = 0; row < SIZE; row++)
        for (int column = 0; column < SIZE; column++) {
            left[row][column] = next_random(&random);
            right[row][column] = next_random(&random);
        }
    for (int round = 0; round < ROUNDS; round++) {
        for (int row = 0; row < SIZE; row++)
            for (int column = 0; column < SIZE; column++) {
                uint64_t sum = 0;
                for (int k = 0; k < SIZE; k++) sum += left[row][k] * right[k][column];
                product[row][column] = sum;
            }
        for (int row = 0; row < SIZE; row++)
            for (int column = 0; column < SIZE; column++)
                left[row][column] = checksum = fold(checksum, product[row][column]);
    }
    return report("matrix", checksum, 590149473263267243u);
}
