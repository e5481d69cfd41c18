//! The gas, the transactions and the delay of a dispute in the referee contract, against the number of Sybils.
#![allow(dead_code)]

#[path = "../tests/referee/chain.rs"]
mod chain;
#[path = "../tests/referee/dispute.rs"]
mod dispute;
#[path = "../tests/referee/party.rs"]
mod party;
#[path = "../tests/referee/scenarios.rs"]
mod scenarios;
#[path = "../tests/referee/truth.rs"]
mod truth;

use scenarios::{Attack, measure};

fn main() {
    let mut truth = truth::Truth::of("primes");
    println!(
        "attack   Sybils  honest is   total gas  honest gas  transactions  gain (ether)  delay (hours)"
    );
    for attack in [Attack::Play, Attack::Stall, Attack::Silence, Attack::Split] {
        for sybils in [1, 3, 15, 63, 255, 1023] {
            for (place, cost) in
                ["first", "last"].into_iter().zip(measure(&mut truth, attack, sybils))
            {
                println!(
                    "{:8} {sybils:6}  {place:9} {:11} {:11} {:13} {:13.3} {:14.1}",
                    format!("{attack:?}"),
                    cost.total_gas,
                    cost.honest_gas,
                    cost.honest_transactions,
                    cost.honest_gain as f64 / chain::ETHER as f64,
                    cost.seconds as f64 / 3600.0
                );
            }
        }
    }
}
