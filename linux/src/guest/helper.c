/* What the guest's shell scripts cannot do. It needs no C library, and `build.sh` makes `helper.elf`.
 *
 *   helper capture ADDRESS PROGRAM...   runs PROGRAM, and records its stdout and stderr
 *   helper enter ROOT FOLDER PROGRAM... runs PROGRAM inside ROOT, found through PATH
 *   helper attributes FILE...           lists each FILE that has extended attributes, with a NUL after it
 *   helper input ADDRESS LENGTH TIME    checks the input drive, and prints a file system for it
 *   helper output ADDRESS LENGTH        stores the current folder on the output drive
 *
 * Numbers are in hex.
 */
#include "system.h"

/* The streams drive, as `streams.rs` reads it: a page with each stream's length, then a ring for each. */
enum { RING = 4 << 20 };
enum { UART = 0x10000000, UART_SCRATCH = 7, FINISHER = 0x100000, ENDING = 16 };
enum { CHECK_NANOSECONDS = 200000000, LEAST_FREE_KIB = 4096 };
enum { SIGCHLD = 17, SCHED_FIFO = 1, EACCES = 13 };

static word number_in(const char *hex) {
    word number = 0;
    for (; *hex; hex++) number = 16 * number + (*hex & 15) + (*hex > '9' ? 9 : 0);
    return number;
}

static int starts_with(const char *text, const char *start) {
    while (*start && *text == *start) text++, start++;
    return !*start;
}

static _Noreturn void execute(char **words, char **variables) {
    const char *name = words[0], *folders = "";
    word name_length = length_until(name, 0);
    long error = 0;
    for (char **variable = variables; *variable; variable++)
        if (starts_with(*variable, "PATH=")) folders = *variable + 5;
    if (length_until(name, '/') < name_length) folders = "", error = CALL(EXECVE, name, words, variables);
    while (*folders) {
        char path[PAGE];
        word length = length_until(folders, ':');
        if (length + name_length + 2 <= PAGE) {
            for (word at = 0; at < length; at++) path[at] = folders[at];
            path[length] = '/';
            for (word at = 0; at <= name_length; at++) path[length + 1 + at] = name[at];
            error = CALL(EXECVE, path, words, variables);
        }
        folders += length + (folders[length] == ':');
    }
    fail(name, error == -EACCES ? ": not executable\n" : ": not found\n", error == -EACCES ? 126 : 127);
}

/* Out of RAM, Linux drops the pages of programs and reads them again, for ever, rather than kill anything.
 * So this calls its killer once next to nothing is left to free. */
static void check_memory(void) {
    char text[128];
    long file = CALL(OPENAT, AT_FDCWD, "/proc/meminfo", 0), count = CALL(READ, file, text, sizeof text);
    word available = 0;
    CALL(CLOSE, file, 0, 0);
    /* The third line is MemAvailable. */
    for (long at = 0, line = 0; at < count; line += text[at++] == '\n')
        if (line == 2 && text[at] >= '0' && text[at] <= '9') available = 10 * available + text[at] - '0';
    if (count <= 0 || available >= LEAST_FREE_KIB) return;
    file = CALL(OPENAT, AT_FDCWD, "/proc/sysrq-trigger", O_WRONLY);
    CALL(WRITE, file, "f", 1);
    CALL(CLOSE, file, 0, 0);
}

/* As the first process it cannot be killed, and its priority lets it take each write at once. So nothing is
 * lost when the job is killed or the kernel panics. */
static _Noreturn void capture(word address, char **words, char **variables) {
    volatile unsigned char *drive = map(address, PAGE + 2 * RING), *uart = map(UART, PAGE);
    volatile unsigned *finisher = map(FINISHER, PAGE);
    int pipes[2][2], priority = 1;
    for (int stream = 0; stream < 2; stream++) CALL(PIPE2, pipes[stream], O_CLOEXEC, 0);
    long child = CALL(CLONE, SIGCHLD, 0, 0);
    if (child == 0) {
        for (int stream = 0; stream < 2; stream++) CALL(DUP3, pipes[stream][1], 1 + stream, 0);
        execute(words, variables);
    }
    /* Orphans then leave no zombies. */
    word ignore[3] = {1, 0, 0};
    call(SIGACTION, SIGCHLD, (word)ignore, 0, 8, 0, 0);
    CALL(SETSCHEDULER, 0, SCHED_FIFO, &priority);
    struct { int file; short wanted, ready; } waits[2] = {{pipes[0][0], 1, 0}, {pipes[1][0], 1, 0}};
    /* The kernel counts this down. */
    word wait[2] = {0, CHECK_NANOSECONDS};
    for (;;) {
        long ready = CALL(PPOLL, waits, 2, wait);
        /* A job may kill every process, and with them the one that would power off. */
        if (ready == 0 && CALL(KILL, child, 0, 0) < 0)
            drive[ENDING] = 1, *finisher = 137 << 16 | 0x3333;
        if (ready == 0 || wait[1] == 0) check_memory(), wait[1] = CHECK_NANOSECONDS;
        for (int stream = 0; stream < 2; stream++) {
            if (!waits[stream].ready) continue;
            volatile word *total = (volatile word *)drive + stream;
            volatile unsigned char *bytes = drive + PAGE + stream * RING + *total % RING;
            long count = CALL(READ, waits[stream].file, bytes, RING - *total % RING);
            if (count <= 0) continue;
            *total += count;
            /* The console gets a copy. The scratch register tells the host which stream it is from. */
            uart[UART_SCRATCH] = 1 + stream;
            for (long at = 0; at < count; at++) uart[0] = bytes[at];
            uart[UART_SCRATCH] = 0;
        }
    }
}

/* The attributes in which the overlay file system keeps its own records do not count. */
static _Noreturn void list_attributes(char **files) {
    for (; *files; files++) {
        char names[16 * PAGE];
        long length = CALL(LLISTXATTR, *files, names, sizeof names), at = 0;
        while (at < length && starts_with(names + at, "trusted.overlay.")) at += length_until(names + at, 0) + 1;
        if (at < length) CALL(WRITE, 1, *files, length_until(*files, 0) + 1);
    }
    exit_with(0);
}

__attribute__((used)) static _Noreturn void begin(word *stack) {
    char **words = (char **)stack + 1, **variables = words + stack[0] + 1;
    if (words[1][0] == 'c') capture(number_in(words[2]), words + 3, variables);
    if (words[1][0] == 'a') list_attributes(words + 2);
    if (words[1][0] == 'i' || words[1][0] == 'o') {
        word length = number_in(words[3]);
        char *drive = map(number_in(words[2]), length);
        if (words[1][0] == 'i') describe_input(drive, length, number_in(words[4]));
        store_output(drive, length);
    }
    /* Then `kill 0` reaches only the job. */
    CALL(SETSID, 0, 0, 0);
    if (CALL(CHROOT, words[2], 0, 0) < 0 || CALL(CHDIR, words[3], 0, 0) < 0) fail(words[3], ": no such folder\n", GUEST_FAILED);
    execute(words + 4, variables);
}

asm(".globl _start\n_start: mv a0, sp\n j begin");
