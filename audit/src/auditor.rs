//! Checking a transcript with nothing but the transcript.

use crate::ledger::Ledger;
use prt_certificate::{Case, Demands, Settlement, Verdict};
use prt_protocol::{Challenge, Event, Outcome, PartyId, Rules};
use prt_records::transcript::{Input, Record};

/// The first thing that is wrong with a transcript.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("record {index}: {reason}")]
#[non_exhaustive]
pub struct Fault {
    /// The index of the wrong record, from 0.
    pub index: u64,
    /// Which check it failed, in words.
    pub reason: String,
}

/// Replays a transcript record by record: signatures, hash chain and rules.
#[derive(Debug, Clone)]
pub struct Auditor {
    referee: Option<PartyId>,
    checks_signatures: bool,
    ledger: Option<Ledger>,
    fault: Option<Fault>,
}

impl Auditor {
    /// An auditor for the transcript of `referee`, or of whoever the challenge names.
    pub fn new(referee: Option<PartyId>) -> Self {
        Self { referee, checks_signatures: true, ledger: None, fault: None }
    }

    /// An auditor that skips signatures, for the referee's own store. They were checked before they
    /// were stored.
    #[doc(hidden)]
    pub fn trusting() -> Self {
        Self { checks_signatures: false, ..Self::new(None) }
    }

    pub(crate) fn ledger(&self) -> Option<&Ledger> {
        self.ledger.as_ref()
    }

    /// The ledger after the records so far, for a referee that goes on from there.
    #[doc(hidden)]
    pub fn into_ledger(self) -> Option<Ledger> {
        self.ledger
    }

    /// The state of the game after the records so far. `None` before the first.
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

    /// Whether a checker with these `demands` accepts the [`outcome`](Self::outcome).
    ///
    /// A transcript is one referee's word. `panel` has the referees that the checker trusts: if it has
    /// others, they may dissent. A transcript does not hold the final state, so the verdict does not
    /// know whether the machine failed.
    pub fn verdict(&self, panel: &[PartyId], demands: &Demands) -> Verdict {
        let (Some(rules), Some(_)) = (self.rules(), self.outcome()) else {
            return Verdict::default();
        };
        let terms = rules.challenge();
        let mut case = Case::new(terms, Vec::from_iter(Settlement::from_rules(rules, demands)), 1);
        case.unheard = panel.iter().copied().filter(|other| *other != terms.referee).collect();
        Verdict::judge(&case, demands)
    }

    /// Checks the next record, and returns the events that it caused.
    ///
    /// # Errors
    ///
    /// If the record is out of place, wrongly signed or against the rules. Every later call returns the
    /// same fault.
    pub fn append(&mut self, record: &Record) -> Result<Vec<Event>, Fault> {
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
        Record { input, receipt }: &Record,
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
                need(
                    challenge.body.machine_version == Challenge::MACHINE_VERSION,
                    "the challenge is for a machine of a later release",
                )?;
                empty
                    .insert(Ledger::new(challenge.body.clone()).map_err(|error| error.to_string())?)
            }
            _ => return Err("the transcript does not begin with a challenge".into()),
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
