//! Checking a log with nothing but the log.

use crate::ledger::Ledger;
use prt_network::{
    InputV2 as Input, Receipt, Record, RecordV2, Signed,
    lines::{Lines, LinesError},
    wire::Details,
};
use prt_protocol::{Allowances, Challenge, Event, Hash, Outcome, PartyId, Rules};
use std::{collections::BTreeMap, io::BufRead};

/// The first thing that is wrong with a log.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("record {index}: {reason}")]
#[non_exhaustive]
pub struct Fault {
    /// The record's place, from 0.
    pub index: u64,
    /// What is wrong with it.
    pub reason: String,
}

/// Replays a log record by record: signatures, hash chain and rules.
#[derive(Debug, Clone)]
pub struct Auditor {
    referee: Option<PartyId>,
    checks_signatures: bool,
    ledger: Option<Ledger>,
    fault: Option<Fault>,
}

impl Auditor {
    /// An auditor for the log of `referee`, or of whoever the challenge names.
    pub fn new(referee: Option<PartyId>) -> Self {
        Self { referee, checks_signatures: true, ledger: None, fault: None }
    }

    /// For the referee's own store, where the signatures were checked once and checksums guard
    /// the rest.
    pub(crate) fn trusting() -> Self {
        Self { checks_signatures: false, ..Self::new(None) }
    }

    pub(crate) fn into_ledger(self) -> Option<Ledger> {
        self.ledger
    }

    /// The state after the records so far, once there is one.
    pub fn rules(&self) -> Option<&Rules> {
        self.ledger.as_ref().map(Ledger::rules)
    }

    /// How many records have passed.
    pub fn records(&self) -> u64 {
        match &self.fault {
            Some(fault) => fault.index,
            None => self.ledger.as_ref().map_or(0, Ledger::records),
        }
    }

    /// The result, once the record that states it has passed and nothing has failed.
    pub fn outcome(&self) -> Option<Outcome> {
        self.ledger.as_ref().filter(|l| l.is_closed() && self.fault.is_none())?.rules().outcome()
    }

    /// [`push_v2`](Self::push_v2), for a record of version 1.
    pub fn push(&mut self, record: &Record) -> Result<Vec<Event>, Fault> {
        self.push_v2(&record.clone().into())
    }

    /// Checks the next record, and returns what it caused. After a fault, every call repeats it.
    pub fn push_v2(&mut self, record: &RecordV2) -> Result<Vec<Event>, Fault> {
        if let Some(fault) = &self.fault {
            return Err(fault.clone());
        }
        let index = self.records();
        self.check(index, record)
            .map_err(|reason| self.fault.insert(Fault { index, reason }).clone())
    }

    fn check(
        &mut self,
        index: u64,
        RecordV2 { input, receipt }: &RecordV2,
    ) -> Result<Vec<Event>, String> {
        let need = |holds: bool, reason: &str| holds.then_some(()).ok_or_else(|| reason.to_owned());
        let claimed = &receipt.body;
        if claimed.index != index {
            let found = claimed.index;
            return Err(format!("record {found} stands here, so one was dropped or moved"));
        }
        let ledger = match (&mut self.ledger, input) {
            (Some(ledger), _) => ledger,
            (empty, Input::Challenge(challenge)) => {
                let named = challenge.body.referee;
                need(
                    self.referee.is_none_or(|r| r == named),
                    "the challenge names another referee",
                )?;
                empty
                    .insert(Ledger::new(challenge.body.clone()).map_err(|error| error.to_string())?)
            }
            _ => return Err("the log does not begin with a challenge".into()),
        };
        need(claimed.input == input.digest(), "the input is not the one that the receipt names")?;
        if self.checks_signatures {
            let challenge = ledger.rules().challenge();
            need(receipt.is_by(&challenge.referee), "the referee's signature does not hold")?;
            match input {
                Input::Challenge(signed) => {
                    need(
                        signed.is_by(&challenge.submitter),
                        "the submitter's signature does not hold",
                    )?;
                }
                Input::Move(mv) => {
                    need(mv.is_by(&mv.signer), "the party's signature does not hold")?
                }
                Input::Update(update) => {
                    need(update.is_by(&update.signer), "the sender's signature does not hold")?
                }
                _ => {}
            }
        }
        let due = ledger.extend(claimed.time, input).map_err(|error| error.to_string())?;
        need(claimed.dispute == due.dispute, "the receipt is for another dispute")?;
        need(claimed.previous == due.previous, "the hash chain is broken")?;
        need(claimed.time == due.time, "the time does not follow from the record before")?;
        need(*claimed == due, "the receipt names the wrong team or rank")?;
        Ok(ledger.events())
    }
}

/// What [`audit`] found.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Audit {
    /// The challenge's id and its referee, if the first record could be read.
    pub dispute: Option<(Hash, PartyId)>,
    /// The state hash that the challenge starts from.
    pub initial_hash: Option<Hash>,
    /// The terms, and the allowances as they had grown by the end of entry.
    pub terms: Option<(Challenge, Allowances)>,
    /// Who took part and who won, with whole lists, as far as the log is right.
    pub details: Option<Details>,
    /// How many records passed.
    pub records: u64,
    /// The result of a whole and faultless log, or the first fault. A log that ends early has one.
    pub outcome: Result<Outcome, Fault>,
    /// How many of the given receipts the referee signed for this dispute.
    pub receipts_checked: usize,
    /// Those that the log contradicts or, though it is whole, lacks. Each proves that the referee
    /// cheated.
    pub receipts_missing: Vec<Signed<Receipt>>,
}

/// Reads a transcript up to its first fault, and gives `passed` each record with what it caused.
pub(crate) fn replay(
    transcript: impl BufRead,
    referee: Option<PartyId>,
    mut passed: impl FnMut(&RecordV2, Vec<Event>),
) -> Result<(Auditor, Result<Outcome, Fault>), LinesError> {
    let mut auditor = Auditor::new(referee);
    let lines = Lines::<_, RecordV2>::open(transcript)?;
    let version = lines.version();
    for record in lines {
        let index = auditor.records();
        let checked = match record {
            Ok(RecordV2 { input: Input::Challenge(first), .. })
                if index == 0 && first.body.version() != version =>
            {
                let reason = "the header and the challenge have different versions".into();
                Err(Fault { index, reason })
            }
            Ok(record) => auditor.push_v2(&record).map(|events| passed(&record, events)),
            Err(error @ LinesError::Line(..)) => Err(Fault { index, reason: error.to_string() }),
            Err(other) => return Err(other),
        };
        if let Err(fault) = checked {
            return Ok((auditor, Err(fault)));
        }
    }
    let reason = "the log ends before its outcome".into();
    let outcome = auditor.outcome().ok_or(Fault { index: auditor.records(), reason });
    Ok((auditor, outcome))
}

/// Checks a transcript, and that it holds each of `receipts` that belongs to it.
pub fn audit(
    transcript: impl BufRead,
    referee: Option<PartyId>,
    receipts: &[Signed<Receipt>],
) -> Result<Audit, LinesError> {
    let mut logged: BTreeMap<u64, Option<Receipt>> =
        receipts.iter().map(|receipt| (receipt.body.index, None)).collect();
    let (auditor, outcome) = replay(transcript, referee, |RecordV2 { receipt, .. }, _| {
        logged.entry(receipt.body.index).and_modify(|held| *held = Some(receipt.body.clone()));
    })?;
    let records = auditor.records();
    let dispute = auditor.rules().map(|rules| (rules.id(), rules.challenge().referee));
    let belongs = |receipt: &&Signed<Receipt>| {
        dispute.is_some_and(|(id, referee)| receipt.body.dispute == id && receipt.is_by(&referee))
    };
    let checked: Vec<_> = receipts.iter().filter(belongs).collect();
    let is_missing = |receipt: &&Signed<Receipt>| match &logged[&receipt.body.index] {
        Some(held) => *held != receipt.body,
        None => outcome.is_ok(),
    };
    let receipts_missing = checked.iter().copied().filter(is_missing).cloned().collect();
    let initial_hash = auditor.rules().map(|rules| rules.challenge().initial_hash);
    let whole =
        |ledger: &Ledger| ledger.details_up_to(ledger.rules().now(), usize::MAX, usize::MAX);
    Ok(Audit {
        terms: auditor.rules().map(|rules| (rules.challenge().clone(), rules.allowances())),
        details: auditor.ledger.as_ref().map(whole),
        dispute,
        initial_hash,
        records,
        outcome,
        receipts_checked: checked.len(),
        receipts_missing,
    })
}
