//! Local networks, dishonest parties, chaos and a simulator for prt.

pub mod simulate;
