//! The rules and a party's strategy, played on the toy machine.

mod clocks;
mod entry;
mod faults;
mod harness;
mod moves;
mod party;
mod random;
mod rounds;
mod sign_up;
mod timing;
