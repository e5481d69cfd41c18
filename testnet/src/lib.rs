//! Local networks, dishonest parties, chaos and a simulator for prt.
