//! What only a dispute's records tell while it goes on: how far the nodes have run, and which steps are proved.

use crate::RefereeClient;
use prt_audit::{Auditor, internal::DisputedSteps};
use prt_protocol::{Hash, Progress, Rules, Step};
use std::ops::RangeInclusive;
use tokio::sync::watch;

/// A submitter reads no more records than this, which is some hundreds of matches.
const MAX_RECORDS: u64 = 20_000;

/// A step whose access log has ended a match.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct ProvedStep {
    /// Counted from 1.
    pub step: Step,
    /// The address of its instruction.
    pub pc: u64,
    /// That instruction's bits, if the step fetched one.
    pub instruction: Option<u32>,
}

/// What one referee's records have told so far.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub(crate) struct Commentary {
    pub steps_run: Option<RangeInclusive<Step>>,
    pub proved: Vec<ProvedStep>,
}

/// The fewest and the most steps that the running parties have reported.
fn steps_run(rules: &Rules) -> Option<RangeInclusive<Step>> {
    let reported = || {
        rules.awaited().filter_map(|party| match rules.progress(party) {
            // A party's first report only says that it has begun.
            Some(Progress::Running(step)) if step.0 > 0 => Some(step),
            _ => None,
        })
    };
    Some(reported().min()?..=reported().max()?)
}

impl RefereeClient {
    /// Reads the records of `dispute` whenever `length` says that there are more, and adds what they tell through
    /// `update`. It ends when it has read all and the sender is gone, or at the first trouble, since no result depends
    /// on it.
    pub(crate) async fn commentate(
        &self,
        dispute: Hash,
        mut length: watch::Receiver<u64>,
        update: impl Fn(Commentary),
    ) {
        let mut auditor = Auditor::trusting();
        let mut disputed = DisputedSteps::default();
        'reading: while auditor.records() < MAX_RECORDS
            && length.wait_for(|length| *length > auditor.records()).await.is_ok()
        {
            let records = self.records(dispute, auditor.records()).await.unwrap_or_default();
            if records.is_empty() {
                break;
            }
            let mut proved = Vec::new();
            for record in records {
                let Ok(events) = auditor.append(&record) else { break 'reading };
                for ended in disputed.push(&record, &events) {
                    let step = ended.step;
                    proved.extend(ended.proof.map(|proof| ProvedStep {
                        step,
                        pc: proof.pc,
                        instruction: proof.instruction,
                    }));
                }
            }
            update(Commentary { steps_run: auditor.rules().and_then(steps_run), proved });
        }
        update(Commentary::default());
    }
}
