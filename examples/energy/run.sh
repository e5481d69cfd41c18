#!/bin/sh
# The paper's energy market, from the meters' files to a settled dispute. See README.md, or --help.
set -eu
manifest=$(dirname "$0")/../../Cargo.toml
cargo build --release --locked --manifest-path "$manifest" --bin prt
exec cargo run --release --locked --manifest-path "$manifest" --example energy -- "$@"
