// A Linux program that fills a table, and then dies as its argument says. The tests know its line numbers.
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

long table[2048];
long *target = table;
double mean;

long square(long number) {
    return number * number;
}

int main(int count, char **words) {
    for (long index = 0; index < 2048; index++) {
        table[index] = square(index);
    }
    mean = table[3] / 2.0;
    write(1, "filled\n", 7);
    if (strcmp(words[1], "abort") == 0) abort();
    if (strcmp(words[1], "segv") == 0) target = (long *)16;
    for (volatile long wait = 0; wait < 20000000; wait++) {}
    *target = 1;
    return 0;
}
