//! The terms of a dispute.

mod compat;
mod defaults;
mod encoding;
mod schedule;

pub use schedule::Schedule;

use crate::{Hash, Interval, Millis, PartyId, Step, Stride, codec};
use serde::{Deserialize, Serialize};
use std::collections::BTreeSet;

/// The allowance for each kind of prompt: how long an answer may take before it draws on the
/// party's reserve.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Allowances {
    /// The allowance for opening a node, or for sealing a match.
    pub opening: Millis,
    /// The allowance for entering an inner tournament.
    pub commitment: Millis,
    /// The allowance for an access log.
    pub log: Millis,
}

/// What is disputed, and on which terms. Start from [`Challenge::new`] and change fields.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Challenge {
    /// The referee, which keeps time and takes the moves.
    pub referee: PartyId,
    /// The submitter, which asks for the result.
    pub submitter: PartyId,
    /// The state hash at step 0.
    pub initial_hash: Hash,
    /// The length of the run, as an exponent: with `Stride(n)`, parties claim the state after 2^n
    /// steps.
    pub step_limit: Stride,
    /// The stride of each stage, outermost first, as exponents that fall to 0. With 20, 10 and 0,
    /// the leaves are 2^20, 2^10 and 1 steps apart.
    pub strides: Vec<Stride>,
    /// How many levels of a commitment one move opens. The move holds 2^`opening_levels` labels.
    pub opening_levels: u8,
    /// Entry stays open this long, unless the whole roster enters or a limit is reached first. Only
    /// `max_wait` can extend it.
    pub entry_window: Millis,
    /// The free time for each prompt. With `max_wait`, the allowances for an inner commitment and
    /// for an access log grow: see [`Rules::allowances`](crate::Rules::allowances).
    pub allowances: Allowances,
    /// How long each party may overrun its allowances, added up over the whole dispute.
    pub reserve: Millis,
    /// The difficulty of an entry's proof of work, in leading zero bits. 0 asks for none.
    pub entry_work: u8,
    /// The dispute is void if this many parties sign up or enter, unless the whole roster fits
    /// within the limit or all required parties have entered.
    pub entry_limit: u32,
    /// The dispute is void if the referee sheds load for longer than this in total during entry,
    /// unless all required parties have entered.
    pub shedding_limit: Millis,
    /// Tells apart challenges that are otherwise equal.
    pub nonce: u64,
    /// If set, only these parties enter, and entry closes when all have.
    pub roster: Option<Vec<PartyId>>,
    /// If set, parties may sign up, and entry stays open for those that report progress, but never
    /// past this time.
    pub max_wait: Option<Millis>,
    /// The parties that the submitter trusts. Entry waits for them, and once they are in, for
    /// nobody else. The submitter accepts a result only if all of them are among the winners.
    /// Requires `max_wait`.
    pub required: Vec<PartyId>,
    /// How teams are paired into matches.
    pub schedule: Schedule,
    /// The share of the time that entry took, in percent, that is added to the allowances for an
    /// inner commitment and for an access log. It has no effect without `max_wait`.
    pub allowance_growth: u8,
    /// The version of the machine's behaviour and state hash. The rules do not look at it.
    pub machine_version: u64,
}

/// Why a challenge cannot be played.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct InvalidChallenge(String);

impl Challenge {
    /// The largest [`step_limit`](Self::step_limit): 2^62 steps.
    pub const MAX_STEP_LIMIT: Stride = Stride(62);
    /// The most stages, and so the most [`strides`](Self::strides).
    pub const MAX_STAGES: usize = 8;
    /// The most levels that one move may open.
    pub const MAX_OPENING_LEVELS: u8 = 8;
    /// The longest roster: a challenge must fit in one message.
    pub const MAX_ROSTER: usize = 1024;
    /// The most required parties.
    pub const MAX_REQUIRED: usize = 256;
    /// The default [`entry_limit`](Self::entry_limit).
    pub const ENTRY_LIMIT: u32 = 1 << 21;
    /// The only [`machine_version`](Self::machine_version) so far.
    pub const MACHINE_VERSION: u64 = 1;
    /// The [`allowance_growth`](Self::allowance_growth) of versions 1 and 2, and the most.
    const FULL_GROWTH: u8 = 100;
    const MAX_ENTRY_WORK: u8 = 40;
    const MAX_TIME: Millis = Millis(365 * 24 * 3600 * 1000);

    /// A challenge of version 1 that any party may enter, with clocks that suit a small
    /// computation. `step_limit` and `strides` are exponents. Nothing is checked until
    /// [`validate`](Self::validate).
    ///
    /// It has no sign-up, so entry closes without a slow party. For a real job, start from
    /// [`with_default_terms`](Self::with_default_terms).
    pub fn new(
        referee: PartyId,
        submitter: PartyId,
        initial_hash: Hash,
        step_limit: Stride,
        strides: Vec<Stride>,
    ) -> Self {
        // Version 3 leaves out each term that has the value given here, so none of them may change.
        let allowance = Millis(30_000);
        Self {
            referee,
            submitter,
            initial_hash,
            step_limit,
            strides,
            opening_levels: 4,
            entry_window: Millis(60_000),
            allowances: Allowances { opening: allowance, commitment: allowance, log: allowance },
            reserve: Millis(300_000),
            entry_work: 0,
            entry_limit: Self::ENTRY_LIMIT,
            shedding_limit: Millis(600_000),
            nonce: 0,
            roster: None,
            max_wait: None,
            required: Vec::new(),
            schedule: Schedule::Bracket,
            allowance_growth: Self::FULL_GROWTH,
            machine_version: 1,
        }
    }

    /// The first version of the format that can hold these terms: 1, 2 or 3.
    pub fn version(&self) -> u32 {
        if self.allowance_growth != Self::FULL_GROWTH || self.machine_version != 1 {
            return 3;
        }
        let has_sign_up = self.max_wait.is_some() || !self.required.is_empty();
        if has_sign_up || !self.schedule.is_bracket() { 2 } else { 1 }
    }

    /// The dispute's id, which covers every field.
    pub fn id(&self) -> Hash {
        Hash::of_parts(&[b"prt challenge 1", &codec::encode(&self.as_version_1())])
    }

    /// A copy of this challenge for another referee.
    pub fn for_referee(&self, referee: PartyId) -> Self {
        Self { referee, ..self.clone() }
    }

    /// A hash of every field but the referee. The challenges that pose one job to a panel share it.
    pub fn job_id(&self) -> Hash {
        // Unlike `id`, this hashes the terms as they are, and not their version 1 form.
        Hash::of_parts(&[b"prt job 1", &codec::encode(&self.for_referee(PartyId([0; 32])))])
    }

    /// The allowances of a dispute whose last entry came at `last_entry`.
    ///
    /// With sign-up, those for an inner commitment and for an access log grow by a
    /// [share](Self::allowance_growth) of that time. Both make a party run from a checkpoint to some
    /// step, and a longer run has its checkpoints further apart.
    pub fn grown_allowances(&self, last_entry: Millis) -> Allowances {
        if self.max_wait.is_none() {
            return self.allowances;
        }
        let Allowances { opening, commitment, log } = self.allowances;
        let growth = Millis(last_entry.0.saturating_mul(self.allowance_growth.into()) / 100);
        Allowances { opening, commitment: commitment + growth, log: log + growth }
    }

    /// How long entry waits for a signed-up party that says nothing: the reserve, or a second if
    /// that is longer.
    pub fn longest_silence(&self) -> Millis {
        self.reserve.max(Millis(1000))
    }

    /// How often the referee records a party's progress. A party should report more often.
    pub fn report_interval(&self) -> Millis {
        Millis(self.longest_silence().0 / 4)
    }

    /// Checks that the terms can be played.
    ///
    /// # Errors
    ///
    /// Names the first of these rules that the terms break:
    ///
    /// - The step limit is 2^1 to 2^62 steps.
    /// - There are 1 to 8 strides. They start below the step limit, fall, and end in 0.
    /// - A move opens 1 to 8 levels.
    /// - The entry window and the allowances are at least 1 ms, and no time is over a year.
    /// - The allowances grow by at most 100 percent of the time that entry took.
    /// - The entry work is at most 40 bits, and the entry limit is at least 2.
    /// - `max_wait` is no shorter than the entry window, and is set if any party is required.
    /// - At most 256 parties are required, and a roster has 1 to 1,024. Neither names one twice.
    /// - If there is a roster, each required party is on it.
    pub fn validate(&self) -> Result<(), InvalidChallenge> {
        let need = |holds: bool, rule: String| holds.then_some(()).ok_or(InvalidChallenge(rule));
        let n = self.step_limit.0;
        let most = Self::MAX_STEP_LIMIT.0;
        need((1..=most).contains(&n), format!("the step limit must be from 2 to 2^{most}"))?;
        let most = Self::MAX_STAGES;
        need((1..=most).contains(&self.strides.len()), format!("give 1 to {most} strides"))?;
        need(
            self.strides.is_sorted_by(|a, b| a > b) && self.strides.last() == Some(&Stride(0)),
            "strides must fall and end in 0, as in 20,10,0".into(),
        )?;
        need(
            self.strides[0].0 < n,
            format!("the first stride must be below {n}, since the step limit is 2^{n}"),
        )?;
        let most = Self::MAX_OPENING_LEVELS;
        need(
            (1..=most).contains(&self.opening_levels),
            format!("a move must open 1 to {most} levels"),
        )?;
        let Allowances { opening, commitment, log } = self.allowances;
        let times = [self.entry_window, opening, commitment, log];
        need(
            times.iter().all(|time| (Millis(1)..=Self::MAX_TIME).contains(time))
                && self.reserve.max(self.shedding_limit) <= Self::MAX_TIME,
            "the entry window and allowances must be at least 1ms, and no time over a year".into(),
        )?;
        let most = Self::FULL_GROWTH;
        need(
            self.allowance_growth <= most,
            format!("the allowance growth must be at most {most} percent"),
        )?;
        let most = Self::MAX_ENTRY_WORK;
        need(self.entry_work <= most, format!("the entry work must be at most {most} bits"))?;
        need(self.entry_limit >= 2, "the entry limit must be at least 2".into())?;
        need(
            self.max_wait.is_none_or(|wait| (self.entry_window..=Self::MAX_TIME).contains(&wait)),
            "the longest wait must be from the entry window to a year".into(),
        )?;
        let distinct = |parties: &[PartyId]| BTreeSet::from_iter(parties).len() == parties.len();
        let most = Self::MAX_REQUIRED;
        need(
            self.required.len() <= most && distinct(&self.required),
            format!("at most {most} parties may be required, each once"),
        )?;
        need(
            self.required.is_empty() || self.max_wait.is_some(),
            "required parties need a longest wait".into(),
        )?;
        let Some(roster) = &self.roster else { return Ok(()) };
        let most = Self::MAX_ROSTER;
        need(
            (1..=most).contains(&roster.len()) && distinct(roster),
            format!("a roster must name 1 to {most} parties, each once"),
        )?;
        need(
            self.required.iter().all(|party| roster.contains(party)),
            "each required party must be on the roster".into(),
        )
    }

    /// The interval of `stage` (0 is the outermost) that begins at `start`, if there is one.
    pub fn interval(&self, stage: usize, start: Step) -> Option<Interval> {
        let stride = *self.strides.get(stage)?;
        let length = stage.checked_sub(1).map_or(self.step_limit, |outer| self.strides[outer]);
        let height = length.0.checked_sub(stride.0)?;
        let fits = length <= Self::MAX_STEP_LIMIT && start.0 < self.step_limit.steps();
        (fits && start.0.is_multiple_of(length.steps())).then_some(Interval {
            start,
            stride,
            height,
        })
    }

    /// The stage that `interval` belongs to, if it is one of this challenge's.
    pub fn stage_of(&self, interval: &Interval) -> Option<usize> {
        (0..self.strides.len())
            .find(|stage| self.interval(*stage, interval.start) == Some(*interval))
    }

    /// Whether `work` lets `party` enter the dispute with this `id`.
    pub fn accepts_work(&self, id: &Hash, party: &PartyId, work: u64) -> bool {
        self.entry_work == 0 || {
            let digest = Hash::of_parts(&[b"prt work 1", &id.0, &party.0, &work.to_le_bytes()]);
            let head = u64::from_be_bytes(std::array::from_fn(|at| digest.0[at]));
            head.leading_zeros() >= self.entry_work.into()
        }
    }
}
