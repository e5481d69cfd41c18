/* The guest's check of an input drive, on bare metal, where a test can run it thousands of times. It halts with exit
 * code 125 if it refuses the drive. Otherwise it lists on the next drive each name, with the entry that it would show
 * to Linux. `linux/src/guest/build.sh` makes `list_input.elf`. */
#include "../../src/guest/archive.h"

#define INPUT ((const struct archive *)0x90000000ul)
#define LISTING ((char *)0xa0000000ul)
#define NODES ((struct node *)0x80100000ul)
#define FINISHER (*(volatile unsigned *)0x100000ul)
enum { INPUT_BYTES = 64 << 10 };

__attribute__((used)) static void begin(void) {
    if (INPUT->magic && (check_header(INPUT, INPUT_BYTES) || check_entries(INPUT, INPUT_BYTES, NODES)))
        FINISHER = GUEST_FAILED << 16 | 0x3333;
    char *end = LISTING;
    for (word number = 1; INPUT->magic && number <= INPUT->count; number++) {
        const struct node *node = &NODES[number];
        copy(end, node->name, node->name_length + 1);
        end += node->name_length + 1;
        copy(end, (const char *)&node->entry->kind, 3 * sizeof(word));
        end += 3 * sizeof(word);
    }
    FINISHER = 0x5555;
}

asm(".globl _start\n_start: li sp, 0x80100000\n j begin");
