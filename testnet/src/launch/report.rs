//! The report of a finished testnet.

use super::{
    MatchReport, Matches, Usage,
    fleet::{FIRST_REFEREE, Fleet},
    plan::Plan,
    transcript_reader::TranscriptReader,
};
use prt_client::PanelReport;
use prt_protocol::{Ending, Hash, Outcome, Schedule, Standing};
use serde::Serialize;
use std::{collections::BTreeMap, path::PathBuf, time::Instant};

/// How the dispute ended at one referee of a testnet.
#[derive(Debug, Clone, Serialize)]
#[non_exhaustive]
pub struct RefereeReport {
    /// The name of its process, and of its data directory.
    pub name: String,
    /// The referee's peer id.
    pub referee: String,
    /// `signed`, `two-outcomes`, `failed`, or `silent` if chaos killed it.
    pub state: &'static str,
    /// What the referee said, in a few words such as `is silent`. The JSON leaves this out.
    #[serde(skip)]
    pub description: String,
    /// Whether it is part of a quorum for one outcome.
    pub agrees: bool,
    /// The outcome that the referee signed, such as `settled` or `no-winner`.
    pub outcome: Option<&'static str>,
    /// The state hash that the referee settled on, if it signed one.
    pub final_state_hash: Option<Hash>,
    /// The file with the referee's transcript. It is incomplete if chaos killed the referee.
    pub transcript: PathBuf,
}

/// The result of [`launch`](super::launch). `docs/commands.md` describes each key.
///
/// The `honest_` figures of reserve, traffic and usage are those of the first honest party. Its
/// traffic and usage are missing if it was down at the end. With a panel, the matches and the
/// referee's figures are those of the last referee that agrees with the quorum.
#[derive(Debug, Clone, Serialize)]
#[non_exhaustive]
pub struct Report {
    /// `settled`, `no-winner`, `void`, `no-quorum`, or `unfinished` if chaos killed the only referee.
    pub outcome: &'static str,
    /// The state hash that the dispute settled on, if it settled.
    pub final_state_hash: Option<Hash>,
    /// The state hash that the trial run ended on.
    pub true_state_hash: Hash,
    /// Whether an honest party is in the winning team, and the settled hash is the true one.
    pub honest_won: bool,
    /// The names of the winning team's members, such as `honest` or `liar-3`.
    pub winners: Vec<String>,
    /// What decided the winner's last match: `proof` or `timeout`.
    pub won_by: Option<Ending>,
    /// How many parties entered.
    pub parties: u32,
    /// How many teams the outermost tournament had.
    pub teams: u32,
    /// How many matches an honest party played, over all stages. Of several, the one with the most.
    pub honest_matches: u64,
    /// How many matches ended in each way.
    pub matches: Matches,
    /// Every match, in the order they ended.
    pub match_list: Vec<MatchReport>,
    /// The file with the referee's transcript, which `prt audit` can replay. On a chain, it lists the contract's
    /// events instead.
    pub transcript: PathBuf,
    /// What each referee signed, in the order of the panel.
    pub referees: Vec<RefereeReport>,
    /// The certificate's file, if a quorum has settled on the true hash.
    pub certificate: Option<PathBuf>,
    /// The steps until the halt, or the step limit.
    pub steps: u64,
    /// Each stage's stride as an exponent of 2, outermost first.
    pub strides: Vec<u8>,
    /// How teams were paired: in rounds or in a bracket.
    pub schedule: Schedule,
    /// Each liar's cheat, such as `reg:x10@100`, by the liar's name.
    pub cheats: BTreeMap<String, String>,
    /// The faults that were injected, in order, each written as a [`Chaos`](crate::Chaos) spec.
    pub chaos: Vec<String>,
    /// Real time from the challenge to the outcome.
    pub seconds: f64,
    /// Real time from the challenge to the close of entry.
    pub entry_seconds: Option<f64>,
    /// How many pauses of the dispute's clock the transcript records.
    pub pauses: u64,
    /// How many prompts went to a whole team, and not to a single party.
    pub team_prompts: u64,
    /// How many answers to team prompts the referee got since it last started, counting repeated
    /// and invalid ones.
    pub team_answers: Option<u64>,
    /// How many moves the referee refused since it last started.
    pub refused_moves: Option<u64>,
    /// What the honest party had left of its reserve.
    pub honest_reserve_seconds: Option<f64>,
    /// The bytes that the honest party sent and received since it last started.
    pub honest_bytes: Option<u64>,
    /// The honest party's CPU time and memory since it last started.
    pub honest_usage: Option<Usage>,
    /// The referee's CPU time and memory since it last started.
    pub referee_usage: Option<Usage>,
    /// The CPU time and memory of all processes that were running at the end, added up.
    pub total_usage: Usage,
    /// On a chain, the gas of all transactions from the opening to the honest parties' withdrawals, failed ones
    /// included.
    pub total_gas: Option<u64>,
    /// On a chain, the honest party's share of that.
    pub honest_gas: Option<u64>,
    /// On a chain, how many of those transactions were the honest party's.
    pub honest_transactions: Option<u64>,
    /// On a chain, the honest party's balance at the end less that at the start, in decimal.
    pub honest_gain_wei: Option<String>,
}

impl Report {
    /// Fills in every field but `certificate` and `chaos`. `began` is the time of the challenge.
    pub(super) async fn gather(
        plan: &Plan,
        fleet: &Fleet,
        readers: &[TranscriptReader],
        votes: &PanelReport,
        began: Instant,
    ) -> Self {
        let agrees = |at: usize| votes.is_deciding(&votes.referees[at]);
        let reported = (0..readers.len())
            .max_by_key(|at| (agrees(*at), readers[*at].ended.is_some()))
            .unwrap_or(0);
        let reader = &readers[reported];
        let tracker = &readers[reported].tracker;
        let referee = &fleet.processes[FIRST_REFEREE + reported];
        let outcome = tracker.outcome().filter(|_| agrees(reported));
        let undecided = if readers.len() == 1 && !votes.referees[0].state.is_final() {
            "unfinished"
        } else {
            "no-quorum"
        };
        let seconds = |time: Instant| (time - began).as_secs_f64();
        let referee_report = |(at, one): (usize, &prt_client::RefereeReport)| RefereeReport {
            name: fleet.processes[FIRST_REFEREE + at].name.clone(),
            referee: prt_records::peer_of(&one.referee)
                .map(|peer| peer.to_string())
                .unwrap_or_default(),
            state: one.state.name(),
            description: one.describe_briefly(),
            agrees: agrees(at),
            outcome: one.signed().and_then(|details| details.outcome_name()),
            final_state_hash: one.result(),
            transcript: readers[at].path.clone(),
        };
        let ended = reader.ended.unwrap_or_else(Instant::now);
        let final_state_hash = outcome.and_then(|outcome| outcome.final_state_hash());
        let winners = || {
            fleet.parties.iter().filter(|party| {
                outcome.is_some() && tracker.standing(&party.id) == Some(Standing::Won)
            })
        };
        let referee_metrics = referee.metrics().await;
        Self {
            outcome: outcome.map_or(undecided, |outcome| outcome.name()),
            final_state_hash,
            honest_won: final_state_hash == Some(plan.true_hash)
                && winners().any(|party| party.honest),
            winners: winners().map(|party| party.name.clone()).collect(),
            won_by: match outcome {
                Some(Outcome::Settled { team, .. }) => tracker.won_by(team),
                _ => None,
            },
            parties: tracker.rules().map_or(0, |rules| rules.parties()),
            teams: tracker.rules().map_or(0, |rules| rules.teams()),
            honest_matches: tracker.honest_matches(),
            matches: tracker.matches,
            match_list: tracker.list.clone(),
            transcript: reader.path.clone(),
            referees: votes.referees.iter().enumerate().map(referee_report).collect(),
            seconds: seconds(ended),
            entry_seconds: reader.entry_closed.map(seconds),
            pauses: tracker.pauses,
            team_prompts: tracker.team_prompts,
            team_answers: referee_metrics.as_ref().map(|metrics| metrics.sum("kind=\"answer\"")),
            refused_moves: referee_metrics
                .as_ref()
                .map(|metrics| metrics.sum("result=\"refused\"")),
            honest_reserve_seconds: tracker.honest_reserve.map(|reserve| reserve.0 as f64 / 1e3),
            referee_usage: referee.usage(),
            ..Self::of_processes(plan, fleet).await
        }
    }

    /// A report with only what the plan and the processes say, whatever the referee is.
    pub(super) async fn of_processes(plan: &Plan, fleet: &Fleet) -> Self {
        let honest = fleet.processes.get(fleet.first_party).filter(|_| fleet.parties[0].honest);
        let honest_metrics =
            futures::future::OptionFuture::from(honest.map(|process| process.metrics()))
                .await
                .flatten();
        let liars = fleet.parties.iter().filter(|party| !party.honest);
        let usages = || fleet.processes.iter().filter_map(|process| process.usage());
        Self {
            outcome: "unfinished",
            final_state_hash: None,
            true_state_hash: plan.true_hash,
            honest_won: false,
            winners: Vec::new(),
            won_by: None,
            parties: 0,
            teams: 0,
            honest_matches: 0,
            matches: Matches::default(),
            match_list: Vec::new(),
            transcript: PathBuf::new(),
            referees: Vec::new(),
            certificate: None,
            steps: plan.steps,
            strides: plan.challenge.strides.iter().map(|stride| stride.0).collect(),
            schedule: plan.challenge.schedule,
            cheats: liars
                .zip(&plan.cheats)
                .map(|(liar, cheat)| (liar.name.clone(), cheat.to_string()))
                .collect(),
            chaos: Vec::new(),
            seconds: 0.0,
            entry_seconds: None,
            pauses: 0,
            team_prompts: 0,
            team_answers: None,
            refused_moves: None,
            honest_reserve_seconds: None,
            honest_bytes: honest_metrics.map(|metrics| metrics.sum("_bytes_total")),
            honest_usage: honest.and_then(|process| process.usage()),
            referee_usage: None,
            total_usage: Usage {
                cpu_seconds: usages().map(|usage| usage.cpu_seconds).sum(),
                peak_bytes: usages().map(|usage| usage.peak_bytes).sum(),
            },
            total_gas: None,
            honest_gas: None,
            honest_transactions: None,
            honest_gain_wei: None,
        }
    }
}
