// Prints one line.
#include "runtime.h"

int main(void) {
    print("Hello from a machine whose every step can be proved.\n");
    return 0;
}
