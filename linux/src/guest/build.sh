#!/bin/sh
# Rebuilds helper.elf, and the test program that shares its code. Debian 12's gcc-riscv64-linux-gnu gives the
# committed bytes.
set -eu
cd "$(dirname "$0")"

build() {
    elf=$1
    shift
    riscv64-linux-gnu-gcc -O2 -Wall -Wextra -Werror -ffreestanding -fno-stack-protector -fno-pie -no-pie \
        -fno-asynchronous-unwind-tables -fno-strict-aliasing -mno-relax -nostdlib -static -s -Wl,--build-id=none \
        -o "$elf" "$@" archive.c keccak.c
    chmod 644 "$elf"
}

build helper.elf helper.c input.c output.c
build ../../tests/guest/list_input.elf ../../tests/guest/list_input.c -mcmodel=medany -Wl,--nmagic,-Ttext=0x80000000
