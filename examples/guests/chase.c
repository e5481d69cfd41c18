// Follows pointers around a random cycle through 4 MiB: each load needs the last, on another page.
#include "runtime.h"

enum { NODES = 1 << 18, HOPS = 70000000 };
static struct node {
    struct node *next;
    uint64_t value;
} nodes[NODES];

int main(void) {
    uint64_t random = 4, checksum = 0;
    // Putting each node after a random earlier one keeps a single cycle.
    nodes[0].next = nodes;
    for (uint64_t i = 1; i < NODES; i++) {
        struct node *earlier = &nodes[next_random(&random) % i];
        nodes[i] = (struct node){earlier->next, random};
        earlier->next = &nodes[i];
    }
    const struct node *node = nodes;
    for (uint64_t hop = 0; hop < HOPS; hop++) {
        checksum += (checksum >> 7) ^ node->value;
        node = node->next;
    }
    return report("chase", checksum, 11980034277443728368u);
}
