//! End-to-end tests of the `prt` binary. They are one target, since each target costs a link.

mod audit;
mod chaos;
mod cluster;
mod commands;
mod common;
mod durability;
mod hostile;
mod namespaces;
mod network;
mod states;
mod testnet;
