/* The system calls of `helper.elf`, which has no C library. */
#pragma once

typedef unsigned long word;

enum { PAGE = 4096 };
enum {
    LLISTXATTR = 12, DUP3 = 24, CHDIR = 49, CHROOT = 51, OPENAT = 56, CLOSE = 57, PIPE2 = 59, GETDENTS = 61, READ = 63,
    WRITE = 64, PPOLL = 73, FSTATAT = 79, EXIT = 93, SETSCHEDULER = 119, KILL = 129, SIGACTION = 134, SETSID = 157,
    CLONE = 220, EXECVE = 221, MMAP = 222,
};
enum { AT_FDCWD = -100, O_WRONLY = 1, O_RDWR = 2, O_CLOEXEC = 0x80000 };
/* The exit status of a job that the guest could not run, or whose result it could not store. */
enum { GUEST_FAILED = 125 };

static inline long call(long number, word a, word b, word c, word d, word e, word f) {
    register word a0 asm("a0") = a, a1 asm("a1") = b, a2 asm("a2") = c, a3 asm("a3") = d;
    register word a4 asm("a4") = e, a5 asm("a5") = f, a7 asm("a7") = number;
    asm volatile("ecall" : "+r"(a0) : "r"(a1), "r"(a2), "r"(a3), "r"(a4), "r"(a5), "r"(a7) : "memory");
    return a0;
}
#define CALL(number, a, b, c) call(number, (word)(a), (word)(b), (word)(c), 0, 0, 0)

static inline word length_until(const char *text, char end) {
    word length = 0;
    while (text[length] && text[length] != end) length++;
    return length;
}

static inline void copy(char *to, const char *from, word length) {
    while (length--) *to++ = *from++;
}

static inline word round_up(word number, word unit) {
    return (number + unit - 1) / unit * unit;
}

static inline _Noreturn void exit_with(int status) {
    for (;;) CALL(EXIT, status, 0, 0);
}

static inline _Noreturn void fail(const char *subject, const char *cause, int status) {
    const char *parts[] = {"prt: ", subject, cause};
    for (int part = 0; part < 3; part++) CALL(WRITE, 2, parts[part], length_until(parts[part], 0));
    exit_with(status);
}

/* Zeros, which take RAM only once they are written. */
static inline void *allocate(word length) {
    enum { PRIVATE_AND_ANONYMOUS = 0x22 };
    long mapped = call(MMAP, 0, length + 1, 3, PRIVATE_AND_ANONYMOUS, -1, 0);
    if (mapped < 0) fail("the guest", " is out of memory\n", GUEST_FAILED);
    return (void *)mapped;
}

/* The physical addresses of a drive or a device. */
static inline void *map(word address, word length) {
    long memory = CALL(OPENAT, AT_FDCWD, "/dev/mem", O_RDWR);
    long mapped = call(MMAP, 0, length, 3, 1, memory, address);
    if (mapped < 0) fail("/dev/mem", ": cannot be mapped\n", GUEST_FAILED);
    CALL(CLOSE, memory, 0, 0);
    return (void *)mapped;
}

/* `input.c` and `output.c`. */
_Noreturn void describe_input(const char *drive, word length, word file_time);
_Noreturn void store_output(char *drive, word length);
