// Follows pointers around a random cycle through 4 MiB, and counts its visits in each node.
#include "runtime.h"

enum { NODES = 1 << 18, LAPS = 64 };
static struct node {
    struct node *next;
    uint64_t visits;
} nodes[NODES];

int main(void) {
    uint64_t random = 6, total = 0;
    nodes[0].next = nodes;
    for (uint64_t i = 1; i < NODES; i++) {
        struct node *earlier = &nodes[next_random(&random) % i];
        nodes[i].next = earlier->next;
        earlier->next = &nodes[i];
    }
    struct node *node = nodes;
    for (uint64_t hop = 0; hop < (uint64_t)LAPS * NODES; hop++, node = node->next) node->visits++;
    for (uint64_t i = 0; i < NODES; i++) total += nodes[i].visits == LAPS;
    return report("visits", total, NODES);
}
