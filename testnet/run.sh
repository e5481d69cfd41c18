#!/bin/sh
# Builds prt and runs a testnet. Arguments go to `prt testnet`.
exec cargo run --release --manifest-path "$(dirname "$0")/../Cargo.toml" -- testnet "$@"
