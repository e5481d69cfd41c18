/* Keccak-256, which gives a name its key in an archive. */
#include "archive.h"

enum { RATE = 136, ROUNDS = 24 };

static inline word rotate(word lane, int bits) {
    return lane << (bits & 63) | lane >> (-bits & 63);
}

/* The loops are unrolled, so that the compiler works out each rotation and each lane's place. */
static void permute(word *lanes) {
    unsigned char shift_register = 1;
    for (int round = 0; round < ROUNDS; round++) {
        word parity[5], moved[25];
#pragma GCC unroll 5
        for (int x = 0; x < 5; x++) parity[x] = lanes[x] ^ lanes[x + 5] ^ lanes[x + 10] ^ lanes[x + 15] ^ lanes[x + 20];
        moved[0] = lanes[0] ^ parity[4] ^ rotate(parity[1], 1);
        int x = 1, y = 0;
#pragma GCC unroll 24
        for (int turn = 1; turn <= 24; turn++) {
            word lane = lanes[x + 5 * y] ^ parity[(x + 4) % 5] ^ rotate(parity[(x + 1) % 5], 1);
            int next_y = (2 * x + 3 * y) % 5;
            x = y;
            y = next_y;
            moved[x + 5 * y] = rotate(lane, turn * (turn + 1) / 2);
        }
#pragma GCC unroll 25
        for (int at = 0; at < 25; at++) {
            int row = at - at % 5;
            lanes[at] = moved[at] ^ (~moved[row + (at + 1) % 5] & moved[row + (at + 2) % 5]);
        }
#pragma GCC unroll 7
        for (int bit = 0; bit < 7; bit++) {
            lanes[0] ^= (word)(shift_register & 1) << ((1 << bit) - 1);
            shift_register = shift_register << 1 ^ (shift_register >> 7) * 0x71;
        }
    }
}

void hash_name(const char *name, word length, struct key *key) {
    word lanes[25];
    for (int at = 0; at < 25; at++) lanes[at] = 0;
    unsigned char *bytes = (unsigned char *)lanes;
    word filled = 0;
    for (word at = 0; at < length; at++) {
        bytes[filled++] ^= name[at];
        if (filled == RATE) permute(lanes), filled = 0;
    }
    bytes[filled] ^= 1;
    bytes[RATE - 1] ^= 0x80;
    permute(lanes);
    for (int at = 0; at < 4; at++) key->words[at] = lanes[at];
}
