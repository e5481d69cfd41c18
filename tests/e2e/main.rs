//! End-to-end tests of the `prt` binary. They are one target, since each target costs a link.

mod audit;
mod browser;
mod chaos;
mod cluster;
mod commands;
mod common;
mod durability;
mod hostile;
mod namespaces;
mod network;
mod simulate;
mod states;
mod testnet;
mod view;
