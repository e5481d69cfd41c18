/* A Linux program that causes each exception that it can, in a child of its own, and then computes and sleeps. */
#include <sys/wait.h>
#include <unistd.h>

static const long read_only = 1;
static long words[2];

static void cause(int fault) {
    char *odd = (char *)words + 1;
    switch (fault) {
    case 0: __asm__ volatile("unimp"); break;
    case 1: __asm__ volatile("ebreak"); break;
    case 2: __asm__ volatile("ld zero, 0(zero)"); break;
    case 3: __asm__ volatile("sd zero, 0(%0)" : : "r"(&read_only)); break;
    case 4: __asm__ volatile("jr zero"); break;
    case 5: __asm__ volatile("lr.d zero, (%0)" : : "r"(odd)); break;
    case 6: __asm__ volatile("amoadd.d zero, zero, (%0)" : : "r"(odd)); break;
    }
}

int main(void) {
    for (int fault = 0; fault < 7; fault++) {
        int status;
        if (fork() == 0) {
            cause(fault);
            _exit(0);
        }
        if (wait(&status) < 0 || !WIFSIGNALED(status)) return 1;
    }
    volatile double sum = 0;
    for (int term = 1; term < 2000000; term++) sum += 1.0 / term;
    return sleep(1);
}
