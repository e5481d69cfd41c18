//! End-to-end tests of the `prt` binary. They are one target, since each target costs a link.

mod accidents;
mod audit;
mod browser;
mod chaos;
mod cluster;
mod commands;
mod common;
mod durability;
mod energy;
mod entry;
mod floods;
mod hostile;
mod images;
mod internet;
mod linux;
mod monitoring;
mod namespaces;
mod network;
mod paths;
mod prove;
mod release_1;
mod results;
mod simulate;
mod states;
mod testnet;
mod view;
