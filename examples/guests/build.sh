#!/bin/sh
# Rebuilds the built-in programs. Debian 12's gcc-riscv64-unknown-elf gives the committed bytes.
set -eu
cd "$(dirname "$0")"

if ! command -v riscv64-unknown-elf-gcc >/dev/null; then
    echo "riscv64-unknown-elf-gcc is missing: install the package gcc-riscv64-unknown-elf" >&2
    exit 2
fi

build() {
    elf=${1%.*}.elf
    riscv64-unknown-elf-gcc -march=rv64gc -mabi=lp64d -mcmodel=medany -O2 -g -fdebug-prefix-map="$PWD"=examples/guests \
        -Wall -Wextra -Werror \
        -ffreestanding -fno-math-errno -ffp-contract=off -ffunction-sections -nostdlib \
        -Wl,--nmagic,--gc-sections,--undefined=tohost -T link.ld -o "$elf" "$@" mailbox.S
    # An object file's name is random.
    riscv64-unknown-elf-objcopy --wildcard --strip-symbol='cc*.o' "$elf"
    chmod 644 "$elf"
}

for name in addi spin stress; do
    build "$name.S"
done
for name in hello primes sort sha256 matrix chase floats histogram visits scatter; do
    build "$name.c" start.S runtime.c
done
