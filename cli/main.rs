//! The `prt` command.

fn main() {}
