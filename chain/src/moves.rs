//! Turns a party's standing in a contract into a prompt, and its answer into a call.
//!
//! One transaction shows a team's opening of the disputed node, and of the first node below it in which the rival
//! differs. So its prompt asks for the levels of both.

use crate::{
    Call,
    abi::{self, Duty},
    terms::OPENING_LEVELS,
};
use alloy::primitives::{Address, B256, U256};
use prt_protocol::{
    Answer, Challenge, Hash, Millis, Node, Position, Prompt, PromptId, Step, Task, TournamentId,
};

/// What each call of a party in one dispute needs.
#[derive(Debug, Clone)]
pub struct Game {
    pub id: Hash,
    pub challenge: Challenge,
    pub bond: U256,
    /// When it was opened, in seconds since 1970.
    pub opened: u64,
}

fn tournament_id(key: u128) -> TournamentId {
    if key == 0 {
        return TournamentId::ROOT;
    }
    let digest = Hash::of(&key.to_le_bytes());
    TournamentId(u64::from_le_bytes(std::array::from_fn(|at| digest.0[at])) | 1)
}

fn words(labels: &[Hash]) -> Vec<B256> {
    labels.iter().map(|label| label.0.into()).collect()
}

fn fold(labels: &[Hash]) -> Hash {
    match labels {
        [only] => *only,
        _ => {
            let (left, right) = labels.split_at(labels.len() / 2);
            Hash::join(&fold(left), &fold(right))
        }
    }
}

impl Game {
    pub fn new(referee: Address, id: Hash, summary: &abi::Summary) -> Result<Self, crate::Error> {
        Ok(Self {
            id,
            challenge: crate::terms::challenge_of(referee, id, &summary.terms)?,
            bond: U256::from(summary.terms.bond),
            opened: summary.entryCloses.saturating_sub(summary.terms.entryWindow.to()),
        })
    }

    /// A block's time on the dispute's clock.
    pub fn clock(&self, time: u64) -> Millis {
        Millis(time.saturating_sub(self.opened).saturating_mul(1000))
    }

    /// The prompt, if the duty needs the party's commitment or machine.
    pub fn prompt(&self, standing: &abi::Standing) -> Option<Prompt> {
        let interval = self.challenge.interval(standing.stage.into(), Step(standing.start))?;
        let node = Node { height: standing.height, index: standing.index };
        let open =
            |openings: u8| Task::Open { node, levels: node.height.min(openings * OPENING_LEVELS) };
        let key = standing.matchKey;
        let in_match = PromptId {
            tournament: tournament_id(key >> 32),
            slot: key as u32,
            turn: standing.moves,
        };
        let claim = Hash(standing.ownLabel.0);
        let (id, task) = match standing.duty {
            Duty::Enter => (PromptId::entry(TournamentId::ROOT), Task::Commit { claim: None }),
            Duty::EnterInner => {
                (PromptId::entry(tournament_id(key)), Task::Commit { claim: Some(claim) })
            }
            Duty::Open => (in_match, open(1)),
            Duty::Compare => (in_match, open(2)),
            Duty::Seal => (in_match, Task::Seal { node }),
            Duty::Prove => {
                let step = interval.before(Position(node.index));
                let [agreed, rival] =
                    [standing.agreed, standing.rivalLabel].map(|word| Hash(word.0));
                (in_match, Task::Prove { step, agreed, claim, rival })
            }
            _ => return None,
        };
        let [issued, due, deadline] =
            [standing.issued, standing.due, standing.deadline].map(|time| self.clock(time));
        Some(Prompt { id, interval, task, issued, due, deadline })
    }

    /// The call that makes `answer`, or `None` if that does not fit the duty. `Compare` needs the `rival`'s opening,
    /// and `Enter` posts the `contact`.
    pub fn call(
        &self,
        standing: &abi::Standing,
        answer: &Answer,
        rival: &[B256],
        contact: &[u8],
    ) -> Option<Call> {
        let id = self.id.0.into();
        let key = standing.matchKey;
        let bisect = |rival: &[B256], own: &[Hash], next: &[Hash]| {
            Call::new(&abi::bisectCall {
                id,
                matchKey: key,
                rival: rival.into(),
                own: words(own),
                next: words(next),
            })
        };
        Some(match (standing.duty, answer) {
            (Duty::Enter, Answer::Commit { proof, .. }) => {
                let siblings = words(&proof.siblings);
                let contact = contact.to_vec().into();
                Call::paying(
                    &abi::enterCall { id, leaf: proof.leaf.0.into(), siblings, contact },
                    self.bond,
                )
            }
            (Duty::EnterInner, Answer::Commit { proof, .. }) => {
                let siblings = words(&proof.siblings);
                Call::new(&abi::enterInnerCall {
                    id,
                    matchKey: key,
                    start: standing.start,
                    siblings,
                })
            }
            (Duty::Open, Answer::Open(labels)) => bisect(&[], &[], labels),
            (Duty::Compare, Answer::Open(labels)) => {
                let width = labels
                    .len()
                    .checked_div(rival.len())
                    .filter(|width| width.is_power_of_two())?;
                let own: Vec<_> = labels.chunks_exact(width).map(fold).collect();
                let differing = own.iter().zip(rival).position(|(own, rival)| own.0 != rival.0)?;
                let next = if width == 1 { &[] } else { &labels[differing * width..][..width] };
                bisect(rival, &own, next)
            }
            (Duty::Seal, Answer::Seal(proof)) => {
                let siblings = words(&proof.siblings);
                Call::new(&abi::sealCall { id, matchKey: key, leaf: proof.leaf.0.into(), siblings })
            }
            (Duty::Prove, Answer::Prove(access_log)) => Call::new(&abi::proveCall {
                id,
                matchKey: key,
                accessLog: access_log.clone().into(),
            }),
            _ => return None,
        })
    }

    /// The call that ends a match, if that is the duty.
    pub fn claim(&self, standing: &abi::Standing) -> Option<Call> {
        let call = abi::endCall { id: self.id.0.into(), matchKey: standing.matchKey };
        matches!(standing.duty, Duty::End | Duty::Clear).then(|| Call::new(&call))
    }

    pub fn withdrawal(&self, to: Address) -> Call {
        Call::new(&abi::withdrawCall { id: self.id.0.into(), to })
    }
}

/// Whether a party with this standing will never move again, unless the chain reorganises.
pub fn is_final(standing: &abi::Standing) -> bool {
    matches!(standing.duty, Duty::Absent | Duty::Out | Duty::Won)
}
