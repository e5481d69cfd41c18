//! The referees that somebody trusts, and how many of them must agree.

use prt_protocol::PartyId;
use prt_records::{Statement, party_name};
use std::collections::{HashMap, HashSet};

/// Referees, each once, with a quorum that is at least a majority of them.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Panel {
    referees: Vec<PartyId>,
    quorum: usize,
}

/// Why referees and a quorum make no panel.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum PanelError {
    /// There are no referees, or too many.
    #[error("a panel has 1 to {} referees", Panel::MAX_REFEREES)]
    Size,
    /// This referee would count twice.
    #[error("referee {} is named twice", party_name(.0))]
    NamedTwice(PartyId),
    /// The quorum is less than a majority, so two quorums could accept different results.
    #[error("a quorum of {quorum} is below a majority, which is {majority}")]
    BelowMajority {
        /// The quorum that was asked for.
        quorum: usize,
        /// The smallest majority of the panel.
        majority: usize,
    },
    /// The quorum is larger than the panel, so it could never be reached.
    #[error("a quorum of {quorum} is more than the number of referees, which is {referees}")]
    Unreachable {
        /// The quorum that was asked for.
        quorum: usize,
        /// The size of the panel.
        referees: usize,
    },
}

impl Panel {
    /// The most referees. A node keeps a connection to each.
    pub const MAX_REFEREES: usize = 16;

    /// A panel with this `quorum`, or with a majority.
    ///
    /// # Errors
    ///
    /// If a referee comes twice, or the size or the quorum is out of range.
    pub fn new(referees: Vec<PartyId>, quorum: Option<usize>) -> Result<Self, PanelError> {
        let size = referees.len();
        let majority = referees.len() / 2 + 1;
        if !(1..=Self::MAX_REFEREES).contains(&size) {
            return Err(PanelError::Size);
        }
        if let Some(at) = (0..size).find(|at| referees[..*at].contains(&referees[*at])) {
            return Err(PanelError::NamedTwice(referees[at]));
        }
        match quorum.unwrap_or(majority) {
            quorum if quorum < majority => Err(PanelError::BelowMajority { quorum, majority }),
            quorum if quorum > size => Err(PanelError::Unreachable { quorum, referees: size }),
            quorum => Ok(Self { referees, quorum }),
        }
    }

    /// The referees, in the order given.
    pub fn referees(&self) -> &[PartyId] {
        &self.referees
    }

    /// How many of them must agree.
    pub fn quorum(&self) -> usize {
        self.quorum
    }

    /// The parties that a quorum of `statements`, each by another referee, list as winners.
    pub fn winners<'a>(&self, statements: impl IntoIterator<Item = &'a Statement>) -> Vec<PartyId> {
        let mut counts = HashMap::<PartyId, usize>::new();
        let mut winners = Vec::new();
        for statement in statements {
            let mut seen = HashSet::new();
            for party in statement.winners.iter().filter(|party| seen.insert(**party)) {
                let count = counts.entry(*party).or_default();
                *count += 1;
                winners.extend((*count == self.quorum).then_some(*party));
            }
        }
        winners
    }
}
