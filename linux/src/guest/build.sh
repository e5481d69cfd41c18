#!/bin/sh
# Rebuilds helper.elf. Debian 12's gcc-riscv64-linux-gnu gives the committed bytes.
set -eu
cd "$(dirname "$0")"
riscv64-linux-gnu-gcc -O2 -Wall -Wextra -Werror -ffreestanding -fno-stack-protector -fno-pie -no-pie \
    -fno-asynchronous-unwind-tables -mno-relax -nostdlib -static -s -Wl,--build-id=none -o helper.elf helper.c
chmod 644 helper.elf
