//! What a request costs its sender, and how much a peer may spend.

use crate::wire::Request;
use prt_protocol::Answer;

/// The credits that a peer gains each second. It can save up twice as many.
pub const PEER_RATE: f64 = 200.0;

impl Request {
    /// What it takes from its sender's credit: about the work that it causes.
    #[doc(hidden)]
    pub fn cost(&self) -> u32 {
        match self {
            Self::Move(mv) => match &mv.body.answer {
                Answer::Prove(log) => 1 + log.len() as u32 / 4096,
                _ => 1,
            },
            Self::Records { limit, .. }
            | Self::RecordsV2 { limit, .. }
            | Self::RecordsV3 { limit, .. } => 1 + (*limit).min(256) / 64,
            Self::Details { required, .. } => 5 + required.len() as u32 / 32,
            Self::SignedOutcome { required, .. } => 10 + required.len() as u32 / 32,
            Self::SignedEvidence { required, .. } => 10 + required.len() as u32 / 4,
            Self::Watch(watch) => 1 + watch.known.len() as u32 / 8,
            Self::Parties(parties) => 1 + parties.len() as u32 / 8,
            Self::Submit(_) | Self::Summaries(None) => 10,
            _ => 1,
        }
    }
}
