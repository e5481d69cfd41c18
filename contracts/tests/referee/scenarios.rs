//! The disputes whose cost is measured: 2^40 steps in two stages, on the default terms.

use crate::{
    chain::Chain,
    dispute::{Dispute, Setup},
    party::{Conduct, Lie, Pace},
    truth::Truth,
};
use prt_chain::terms::{Choices, repaid_price};
use prt_protocol::Stride;

/// A prompt party's move is in the next block.
const NEXT_BLOCK: Pace = Pace::After(12);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Attack {
    /// Each Sybil has a lie of its own, and plays at once.
    Play,
    /// The same, and it plays as late as it can.
    Stall,
    /// Each enters with a lie of its own, and falls silent.
    Silence,
    /// The Sybils form teams of about the root of their number, and split in each inner tournament.
    Split,
}

#[derive(Debug, Clone, Copy)]
pub struct Cost {
    pub total_gas: u64,
    pub honest_gas: u64,
    pub honest_transactions: u64,
    /// In wei, at the highest price that is repaid.
    pub honest_gain: i128,
    /// From the close of entry to the outcome.
    pub seconds: u64,
}

/// Each lie is at the first of 16 leaves in both stages, so that each match needs its seal.
fn lie(number: u64) -> Option<Lie> {
    Some(Lie { step: (16 << 20) + 16 * (number + 1) + 1, salt: number })
}

fn sybil(attack: Attack, number: u64, count: u64) -> Conduct {
    match attack {
        Attack::Play => Conduct::sybil(lie(number), NEXT_BLOCK),
        Attack::Stall => Conduct::sybil(lie(number), Pace::Stalling),
        Attack::Silence => Conduct { moves: 1, ..Conduct::sybil(lie(number), NEXT_BLOCK) },
        Attack::Split => Conduct {
            splits_from: Some(1),
            ..Conduct::sybil(lie(number % count.isqrt()), NEXT_BLOCK)
        },
    }
}

/// The cost if the honest party enters first, and if it enters last. `truth` is that of `primes`.
pub fn measure(truth: &mut Truth, attack: Attack, sybils: u64) -> [Cost; 2] {
    let terms = Choices::new(Stride(40)).terms(truth.initial_hash(), 0).unwrap();
    [true, false].map(|is_first| {
        let mut parties: Vec<_> = (0..sybils).map(|number| sybil(attack, number, sybils)).collect();
        parties.insert(if is_first { 0 } else { parties.len() }, Conduct::honest(NEXT_BLOCK));
        let honest = parties.iter().position(|party| party.is_honest).unwrap();
        let gas_price = repaid_price(&terms);
        let setup = Setup {
            terms: terms.clone(),
            reward: 0,
            gas_price,
            parties,
            has_hostile_builder: false,
            seed: 0,
        };
        let mut chain = Chain::new();
        let mut dispute = Dispute::open(&mut chain, truth, setup);
        dispute.play();
        let seconds = dispute.chain.time() - dispute.summary().entryCloses;
        dispute.settle_accounts();
        Cost {
            total_gas: dispute.total_gas,
            honest_gas: dispute.parties[honest].gas,
            honest_transactions: dispute.parties[honest].transactions,
            honest_gain: dispute.gain(honest),
            seconds,
        }
    })
}
