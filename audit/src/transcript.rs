//! Checking a whole transcript file.

use crate::{Auditor, Fault, ledger::Ledger};
use prt_certificate::{Demands, Verdict};
use prt_protocol::{Allowances, Challenge, Event, Hash, Outcome, PartyId};
use prt_records::{
    Details, Receipt, Signed,
    lines::{Lines, LinesError},
    transcript::{Input, Record},
};
use std::{collections::BTreeMap, io::BufRead};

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
    /// Who took part and who won, with whole lists, as far as the transcript is right.
    pub details: Option<Details>,
    /// How many records passed.
    pub records: u64,
    /// The result of a whole and faultless transcript, or the first fault. Ending before the outcome is
    /// a fault.
    pub outcome: Result<Outcome, Fault>,
    /// How many of the given receipts the referee signed for this dispute.
    pub receipts_checked: usize,
    /// Those of them that the transcript contradicts, or that a whole transcript lacks. Each proves
    /// that the referee cheated.
    pub receipts_missing: Vec<Signed<Receipt>>,
    /// Whether the result is accepted, and each reason to doubt it. A faultless transcript can still
    /// have a false result, if no honest party got to play.
    pub verdict: Verdict,
}

/// Reads a transcript up to its first fault, and gives `passed` each record with the events that it
/// caused. Unless `panel` is empty, the challenge must name one of its referees.
///
/// # Errors
///
/// As for [`audit`].
pub fn replay(
    transcript: impl BufRead,
    panel: &[PartyId],
    mut passed: impl FnMut(&Record, Vec<Event>),
) -> Result<(Auditor, Result<Outcome, Fault>), LinesError> {
    let mut auditor = Auditor::new(panel.first().copied());
    let lines = Lines::<_, Record>::open(transcript)?;
    let version = lines.version();
    for record in lines {
        let index = auditor.records();
        if let (0, Ok(first)) = (index, &record)
            && panel.contains(&first.receipt.signer)
        {
            auditor = Auditor::new(Some(first.receipt.signer));
        }
        let checked = match record {
            Ok(Record { input: Input::Challenge(first), .. })
                if index == 0 && first.body.version() != version =>
            {
                let reason = "the header and the challenge have different versions".into();
                Err(Fault { index, reason })
            }
            Ok(record) => auditor.append(&record).map(|events| passed(&record, events)),
            Err(error @ LinesError::Line(..)) => Err(Fault { index, reason: error.to_string() }),
            Err(other) => return Err(other),
        };
        if let Err(fault) = checked {
            return Ok((auditor, Err(fault)));
        }
    }
    let reason = "the transcript ends before its outcome".into();
    let outcome = auditor.outcome().ok_or(Fault { index: auditor.records(), reason });
    Ok((auditor, outcome))
}

/// Checks a transcript, and that it holds each of `receipts` that belongs to it. With `referee`, the
/// challenge must name that referee. The verdict is that of the default demands.
///
/// # Errors
///
/// If it cannot be read, or is no transcript of a known version. A wrong record is no error: see
/// [`Audit::outcome`].
pub fn audit(
    transcript: impl BufRead,
    referee: Option<PartyId>,
    receipts: &[Signed<Receipt>],
) -> Result<Audit, LinesError> {
    audit_with(transcript, referee.as_slice(), receipts, &Demands::default())
}

/// [`audit`] for a checker with these `demands`, who trusts the referees of `panel`. Unless that is
/// empty, the challenge must name one of them.
///
/// # Errors
///
/// As for [`audit`].
pub fn audit_with(
    transcript: impl BufRead,
    panel: &[PartyId],
    receipts: &[Signed<Receipt>],
    demands: &Demands,
) -> Result<Audit, LinesError> {
    let mut recorded: BTreeMap<u64, Option<Receipt>> =
        receipts.iter().map(|receipt| (receipt.body.index, None)).collect();
    let (auditor, outcome) = replay(transcript, panel, |Record { receipt, .. }, _| {
        recorded.entry(receipt.body.index).and_modify(|held| *held = Some(receipt.body.clone()));
    })?;
    let records = auditor.records();
    let dispute = auditor.rules().map(|rules| (rules.id(), rules.challenge().referee));
    let belongs = |receipt: &&Signed<Receipt>| {
        dispute.is_some_and(|(id, referee)| receipt.body.dispute == id && receipt.is_by(&referee))
    };
    let checked: Vec<_> = receipts.iter().filter(belongs).collect();
    let is_missing = |receipt: &&Signed<Receipt>| match &recorded[&receipt.body.index] {
        Some(held) => *held != receipt.body,
        None => outcome.is_ok(),
    };
    let receipts_missing: Vec<_> = checked.iter().copied().filter(is_missing).cloned().collect();
    let is_faultless = outcome.is_ok() && receipts_missing.is_empty();
    let verdict = if is_faultless { auditor.verdict(panel, demands) } else { Verdict::default() };
    let initial_hash = auditor.rules().map(|rules| rules.challenge().initial_hash);
    let whole =
        |ledger: &Ledger| ledger.details_up_to(ledger.rules().now(), usize::MAX, usize::MAX);
    Ok(Audit {
        terms: auditor.rules().map(|rules| (rules.challenge().clone(), rules.allowances())),
        details: auditor.ledger().map(whole),
        dispute,
        initial_hash,
        records,
        outcome,
        receipts_checked: checked.len(),
        receipts_missing,
        verdict,
    })
}
