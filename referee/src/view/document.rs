//! The JSON that the view serves. Programs rely on every name here, so none may change.

use prt_certificate::Verdict;
use prt_protocol::{
    Absence, Allowances, Ending, Hash, MatchId, Millis, Outcome, PartyId, Pause, Progress, Rules,
    Schedule, Step, Stride, TournamentId, Turnout,
};
use prt_records::{Details, party_name};
use prt_verifier::{StepDescription, disassemble};
use serde::{Serialize, Serializer};
use std::collections::HashMap;

pub const VERSION: u32 = 1;

/// A step in decimal text, since a JSON number holds only 53 bits.
#[derive(Clone, Copy)]
pub struct Decimal(pub Step);

impl Serialize for Decimal {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(&self.0.0)
    }
}

/// A dispute in short.
#[derive(Serialize)]
pub struct Overview {
    dispute: Hash,
    initial_hash: Hash,
    now: Millis,
    entry_closes: Option<Millis>,
    parties: u32,
    teams: u32,
    teams_left: u32,
    records: u64,
    outcome: Option<&'static str>,
    outcome_text: Option<String>,
    final_state_hash: Option<Hash>,
    winner: Option<u32>,
}

impl Overview {
    /// It shows the result only if `verdict` accepts it.
    pub fn new(details: &Details, verdict: &Verdict) -> Self {
        let summary = &details.summary;
        let outcome = details.summary.outcome;
        Self {
            dispute: summary.dispute,
            initial_hash: summary.initial_hash,
            now: summary.now,
            entry_closes: summary.entry_closes,
            parties: summary.parties,
            teams: summary.teams,
            teams_left: summary.teams_left,
            records: summary.records,
            outcome: details.outcome_name(),
            outcome_text: details.outcome_text(),
            final_state_hash: match outcome {
                Some(outcome) if verdict.accepted => outcome.final_state_hash(),
                _ => None,
            },
            winner: match outcome {
                Some(Outcome::Settled { team, .. }) => Some(team.index),
                _ => None,
            },
        }
    }
}

/// A dispute in the list of all.
#[derive(Serialize)]
pub struct Listed {
    #[serde(flatten)]
    pub overview: Overview,
    /// How many the verdict has.
    pub doubts: usize,
}

/// Whether a dispute's result is accepted, and each reason to doubt it.
#[derive(Serialize)]
pub struct VerdictDocument<'a> {
    version: u32,
    #[serde(flatten)]
    verdict: &'a Verdict,
    refusal: Option<String>,
}

impl<'a> From<&'a Verdict> for VerdictDocument<'a> {
    fn from(verdict: &'a Verdict) -> Self {
        Self { version: VERSION, verdict, refusal: verdict.refusal() }
    }
}

/// A dispute, or what has changed in it.
#[derive(Serialize)]
pub struct Document<'a> {
    pub version: u32,
    pub overview: Overview,
    pub terms: Terms,
    /// Only for a dispute with sign-up.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub turnout: Option<Turnout>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub not_entered: Vec<NotEntered>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub last_pause: Option<LastPause>,
    /// How many records the lists cover.
    pub read: u64,
    /// Whether the lists stop here although the transcript goes on.
    pub truncated: bool,
    pub tournaments: Vec<&'a Tournament>,
    pub teams: Vec<&'a Team>,
    pub matches: Vec<&'a Match>,
}

/// A party that has signed up or is required, and has not entered.
#[derive(Serialize)]
pub struct NotEntered {
    party: String,
    required: bool,
    activity: &'static str,
    steps: Option<Decimal>,
    reason: Option<String>,
    silent_from: Option<Millis>,
    absence: Option<&'static str>,
}

impl NotEntered {
    /// The most parties that are listed of those that entry waits for, and of those that have withdrawn.
    const LISTED: usize = 64;

    /// The required parties come first in each of the two groups.
    pub fn list(rules: &Rules) -> Vec<Self> {
        let required = &rules.challenge().required;
        let absences: HashMap<_, _> =
            rules.absences().take(Self::LISTED + required.len()).collect();
        let new = |party: &PartyId, activity| Self {
            party: party_name(party),
            required: required.contains(party),
            activity,
            steps: None,
            reason: None,
            silent_from: rules.silent_from(party),
            absence: absences.get(party).map(|absence| match absence {
                Absence::MissedEntry => "missed-entry",
                Absence::ClosedOut => "closed-out",
                Absence::FellSilent => "fell-silent",
            }),
        };
        let awaited = rules.awaited().take(Self::LISTED).map(|party| match rules.progress(party) {
            None => new(party, "absent"),
            Some(Progress::Queued) => new(party, "queued"),
            Some(Progress::Running(step)) => {
                Self { steps: Some(Decimal(step)), ..new(party, "running") }
            }
            Some(_) => new(party, "fetching"),
        });
        let withdrawn = rules.withdrawals().take(Self::LISTED);
        awaited
            .chain(withdrawn.map(|(party, reason)| Self {
                reason: Some(reason.into()),
                ..new(party, "withdrawn")
            }))
            .collect()
    }
}

/// When the clocks last stopped, and why.
#[derive(Clone, Copy, Serialize)]
pub struct LastPause {
    pub at: Millis,
    pub cause: Pause,
}

#[derive(Serialize)]
pub struct Terms {
    referee: String,
    submitter: String,
    step_limit: Decimal,
    strides: Vec<Stride>,
    #[serde(skip_serializing_if = "Schedule::is_bracket")]
    schedule: Schedule,
    #[serde(skip_serializing_if = "Option::is_none")]
    max_wait: Option<Millis>,
    allowances: Allowances,
    reserve: Millis,
}

impl From<&Rules> for Terms {
    fn from(rules: &Rules) -> Self {
        let challenge = rules.challenge();
        Self {
            referee: party_name(&challenge.referee),
            submitter: party_name(&challenge.submitter),
            step_limit: Decimal(Step(challenge.step_limit.steps())),
            strides: challenge.strides.clone(),
            schedule: challenge.schedule,
            max_wait: challenge.max_wait,
            allowances: rules.allowances(),
            reserve: challenge.reserve,
        }
    }
}

#[derive(Serialize)]
pub struct Tournament {
    pub id: TournamentId,
    pub stage: usize,
    pub parent: Option<MatchId>,
    pub span: [Decimal; 2],
    pub stride: Stride,
    pub bracket: Option<Vec<u32>>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub rounds: Vec<Round>,
}

/// A round as it began. Its matches have the slots from `first_slot` on.
#[derive(Serialize)]
pub struct Round {
    pub first_slot: u32,
    pub teams: u32,
    pub members: usize,
    pub bye: Option<Bye>,
}

/// The team that sits a round out.
#[derive(Serialize)]
pub struct Bye {
    pub team: u32,
    pub members: usize,
}

#[derive(Serialize)]
pub struct Team {
    pub tournament: TournamentId,
    pub index: u32,
    pub computation_hash: Hash,
    pub final_hash: Hash,
    pub members: Vec<String>,
}

#[derive(Serialize)]
pub struct Match {
    #[serde(flatten)]
    pub id: MatchId,
    pub started: Millis,
    pub sides: [Side; 2],
    pub spans: Vec<[Decimal; 2]>,
    pub agreed: Option<Hash>,
    pub inner: Option<TournamentId>,
    pub ended: Option<Millis>,
    pub ending: Option<MatchEnding>,
    pub winner: Option<u32>,
    pub proof: Option<Proof>,
}

#[derive(Serialize)]
#[serde(rename_all = "snake_case")]
pub enum MatchEnding {
    /// Both teams stay in.
    Drawn,
    #[serde(untagged)]
    Decided(Ending),
}

#[derive(Serialize)]
pub struct Side {
    pub team: u32,
    pub members: Vec<String>,
    pub reserve: Millis,
    pub prompt: Option<Clock>,
    pub claim: Option<Hash>,
    /// Only after a match that both teams survive: the members that this one has left.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub kept: Option<u32>,
}

#[derive(Serialize)]
pub struct Clock {
    pub task: &'static str,
    pub issued: Millis,
    pub due: Millis,
    pub deadline: Millis,
}

/// What the access log of the disputed step shows.
#[derive(Serialize)]
pub struct Proof {
    by: String,
    bytes: usize,
    halted: bool,
    pc: String,
    privilege: String,
    instruction: Option<String>,
    assembly: Option<String>,
    trap: Option<&'static str>,
    next_hash: Hash,
}

impl Proof {
    pub fn new(by: &PartyId, log: &[u8], step: StepDescription) -> Self {
        let hex =
            |bits: u32| format!("{bits:#0width$x}", width = if bits & 3 == 3 { 10 } else { 6 });
        Self {
            by: party_name(by),
            bytes: log.len(),
            halted: step.halted,
            pc: format!("{:#x}", step.pc),
            privilege: step.privilege.to_string(),
            instruction: step.instruction.map(hex),
            assembly: step.instruction.map(disassemble),
            trap: step.trap.map(|trap| trap.name()),
            next_hash: step.next_hash,
        }
    }
}
