#!/bin/sh
# The paper's simple experiment: run.sh [ELF] [more flags for prt testnet]
set -eu
case ${1:--} in
-*) set -- addi "$@" ;;
esac
exec cargo run --release --locked --manifest-path "$(dirname "$0")/../../Cargo.toml" -- \
    testnet --dishonest 279 --strides 0 --schedule bracket --opening-levels 4 "$@"
