// SHA-256's compression function over a long message: straight runs of 32-bit arithmetic.
#include "runtime.h"

enum { BLOCKS = 1024, ROUNDS = 96 };
static uint32_t message[BLOCKS][16], constants[64], state[8];

static uint32_t rotate(uint32_t word, int count) {
    return word >> count | word << (32 - count);
}

// The first 32 bits after the point of a square or cube root, which is how FIPS 180-4 defines its
// constants.
static uint32_t root_fraction(uint64_t prime, int degree) {
    uint64_t root = 0;
    for (uint64_t bit = 1ull << 36; bit; bit >>= 1) {
        unsigned __int128 guess = root | bit, power = guess * guess * (degree == 3 ? guess : 1);
        if (power >> 64 < (degree == 3 ? prime << 32 : prime)) root |= bit;
    }
    return root;
}

static void initialise(void) {
    for (uint64_t n = 2, found = 0; found < 64; n++) {
        uint64_t divisor = 2;
        while (n % divisor) divisor++;
        if (divisor < n) continue;
        if (found < 8) state[found] = root_fraction(n, 2);
        constants[found++] = root_fraction(n, 3);
    }
}

static void compress(const uint32_t *block) {
    uint32_t w[64];
    for (int i = 0; i < 16; i++) w[i] = block[i];
    for (int i = 16; i < 64; i++) {
        uint32_t x = w[i - 15], y = w[i - 2];
        w[i] = w[i - 16] + (rotate(x, 7) ^ rotate(x, 18) ^ x >> 3) + w[i - 7] +
               (rotate(y, 17) ^ rotate(y, 19) ^ y >> 10);
    }
    uint32_t a = state[0], b = state[1], c = state[2], d = state[3];
    uint32_t e = state[4], f = state[5], g = state[6], h = state[7];
    for (int i = 0; i < 64; i++) {
        uint32_t choice = (e & f) ^ (~e & g), majority = (a & b) ^ (a & c) ^ (b & c);
        uint32_t t = h + (rotate(e, 6) ^ rotate(e, 11) ^ rotate(e, 25)) + choice + constants[i] + w[i];
        uint32_t u = (rotate(a, 2) ^ rotate(a, 13) ^ rotate(a, 22)) + majority;
        h = g, g = f, f = e, e = d + t, d = c, c = b, b = a, a = t + u;
    }
    state[0] += a, state[1] += b, state[2] += c, state[3] += d;
    state[4] += e, state[5] += f, state[6] += g, state[7] += h;
}

int main(void) {
    uint64_t random = 2, checksum = 0;
    initialise();
    for (int i = 0; i < BLOCKS * 16; i++) message[i / 16][i % 16] = next_random(&random);
    for (int i = 0; i < ROUNDS * BLOCKS; i++) compress(message[i % BLOCKS]);
    for (int i = 0; i < 8; i++) checksum = fold(checksum, state[i]);
    return report("sha256", checksum, 3885784851547442199u);
}
