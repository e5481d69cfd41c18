//! What a testnet came to.

use super::{
    MatchReport, Matches, Usage,
    fleet::{Fleet, REFEREE},
    plan::Plan,
    referee_log::RefereeLog,
};
use prt_node::PanelReport;
use prt_protocol::{Ending, Hash, Outcome, Schedule, Standing};
use serde::Serialize;
use std::{collections::BTreeMap, path::PathBuf, time::Instant};

/// What one referee of a testnet came to.
#[derive(Debug, Clone, Serialize)]
#[non_exhaustive]
pub struct RefereeReport {
    /// The name of its process, and of its data directory.
    pub name: String,
    /// Its peer id.
    pub referee: String,
    /// `signed`, `two-outcomes`, `failed`, or `silent` if chaos killed it.
    pub state: &'static str,
    /// What the referee said, in a few words such as `is silent`. The JSON leaves this out.
    #[serde(skip)]
    pub description: String,
    /// Whether it is part of a quorum for one outcome.
    pub agrees: bool,
    /// The outcome that it signed.
    pub outcome: Option<&'static str>,
    /// The state hash that it signed.
    pub final_state_hash: Option<Hash>,
    /// Its log, as far as it came.
    pub transcript: PathBuf,
}

/// The result of [`launch`](super::launch). `docs/commands.md` describes each key. Figures of the
/// honest party are those of the first, and are missing if it was down at the end. With a panel, the
/// matches and the referee's figures are those of the last referee that agrees with the quorum.
#[derive(Debug, Clone, Serialize)]
#[non_exhaustive]
pub struct Report {
    /// `settled`, `no-winner`, `void`, `no-quorum`, or `unfinished` if chaos killed the only referee.
    pub outcome: &'static str,
    /// The settled state hash.
    pub final_state_hash: Option<Hash>,
    /// The state hash that the trial run ended on.
    pub true_state_hash: Hash,
    /// Whether an honest party is in the winning team, and the settled hash is the true one.
    pub honest_won: bool,
    /// The members of the winning team.
    pub winners: Vec<String>,
    /// What decided the winner's last match: `proof` or `timeout`.
    pub won_by: Option<Ending>,
    /// How many parties entered.
    pub parties: u32,
    /// Teams of the outermost tournament.
    pub teams: u32,
    /// The matches that an honest party played, over all stages.
    pub honest_matches: u64,
    /// How matches ended.
    pub matches: Matches,
    /// Every match, in the order they ended.
    pub match_list: Vec<MatchReport>,
    /// The referee's log.
    pub transcript: PathBuf,
    /// Each referee.
    pub referees: Vec<RefereeReport>,
    /// The certificate, if a quorum has settled on the true hash.
    pub certificate: Option<PathBuf>,
    /// The steps until the halt, or the step limit.
    pub steps: u64,
    /// The strides.
    pub strides: Vec<u8>,
    /// Who met whom.
    pub schedule: Schedule,
    /// Each liar's cheat.
    pub cheats: BTreeMap<String, String>,
    /// The chaos that struck.
    pub chaos: Vec<String>,
    /// Real time from the challenge to the outcome.
    pub seconds: f64,
    /// Real time from the challenge to the close of entry.
    pub entry_seconds: Option<f64>,
    /// How often the referee's time stood still.
    pub pauses: u64,
    /// The prompts that went to whole teams.
    pub team_prompts: u64,
    /// The answers to those that the referee got since it last started, repeats and bad ones too.
    pub team_answers: Option<u64>,
    /// The moves that it refused since it last started.
    pub refused_moves: Option<u64>,
    /// What the honest party had left of its reserve.
    pub honest_reserve_seconds: Option<f64>,
    /// The bytes that it sent and received since it last started.
    pub honest_bytes: Option<u64>,
    /// What it used since it last started.
    pub honest_usage: Option<Usage>,
    /// What the referee used since it last started.
    pub referee_usage: Option<Usage>,
    /// The sum over all processes that ran at the end.
    pub total_usage: Usage,
}

impl Report {
    /// All but the certificate and the chaos, for a dispute that `began` then.
    pub(super) async fn gather(
        plan: &Plan,
        fleet: &Fleet,
        logs: &[RefereeLog],
        votes: &PanelReport,
        began: Instant,
    ) -> Self {
        let agrees = |at: usize| votes.is_deciding(&votes.referees[at]);
        let lead =
            (0..logs.len()).max_by_key(|at| (agrees(*at), logs[*at].ended.is_some())).unwrap_or(0);
        let (log, tally, referee) =
            (&logs[lead], &logs[lead].tally, &fleet.processes[REFEREE + lead]);
        let outcome = tally.outcome().filter(|_| agrees(lead));
        let undecided = if logs.len() == 1 && !votes.referees[0].state.is_final() {
            "unfinished"
        } else {
            "no-quorum"
        };
        let seconds = |time: Instant| (time - began).as_secs_f64();
        let referee_report = |(at, one): (usize, &prt_node::RefereeReport)| RefereeReport {
            name: fleet.processes[REFEREE + at].name.clone(),
            referee: prt_records::peer_of(&one.referee)
                .map(|peer| peer.to_string())
                .unwrap_or_default(),
            state: one.state.name(),
            description: one.describe_briefly(),
            agrees: agrees(at),
            outcome: one.signed().and_then(|details| details.outcome_name()),
            final_state_hash: one.result(),
            transcript: logs[at].transcript.clone(),
        };
        let ended = log.ended.unwrap_or_else(Instant::now);
        let final_state_hash = outcome.and_then(|outcome| outcome.final_state_hash());
        let winners = || {
            fleet.members.iter().filter(|member| {
                outcome.is_some() && tally.standing(&member.id) == Some(Standing::Won)
            })
        };
        let honest = fleet.processes.get(fleet.first_party).filter(|_| fleet.members[0].honest);
        let honest_metrics =
            futures::future::OptionFuture::from(honest.map(|process| process.metrics()))
                .await
                .flatten();
        let referee_metrics = referee.metrics().await;
        let liars = fleet.members.iter().filter(|member| !member.honest);
        let usages = || fleet.processes.iter().filter_map(|process| process.usage());
        Self {
            outcome: outcome.map_or(undecided, |outcome| outcome.name()),
            final_state_hash,
            true_state_hash: plan.truth.0,
            honest_won: final_state_hash == Some(plan.truth.0)
                && winners().any(|member| member.honest),
            winners: winners().map(|member| member.name.clone()).collect(),
            won_by: match outcome {
                Some(Outcome::Settled { team, .. }) => tally.won_by(team),
                _ => None,
            },
            parties: tally.rules().map_or(0, |rules| rules.parties()),
            teams: tally.rules().map_or(0, |rules| rules.teams()),
            honest_matches: tally.honest_matches(),
            matches: tally.matches,
            match_list: tally.list.clone(),
            transcript: log.transcript.clone(),
            referees: votes.referees.iter().enumerate().map(referee_report).collect(),
            certificate: None,
            steps: plan.truth.1,
            strides: plan.challenge.strides.iter().map(|stride| stride.0).collect(),
            schedule: plan.challenge.schedule,
            cheats: liars
                .zip(&plan.cheats)
                .map(|(liar, cheat)| (liar.name.clone(), cheat.to_string()))
                .collect(),
            chaos: Vec::new(),
            seconds: seconds(ended),
            entry_seconds: log.entry_closed.map(seconds),
            pauses: tally.pauses,
            team_prompts: tally.team_prompts,
            team_answers: referee_metrics.as_ref().map(|metrics| metrics.sum("kind=\"answer\"")),
            refused_moves: referee_metrics
                .as_ref()
                .map(|metrics| metrics.sum("result=\"refused\"")),
            honest_reserve_seconds: tally.honest_reserve.map(|reserve| reserve.0 as f64 / 1e3),
            honest_bytes: honest_metrics.map(|metrics| metrics.sum("_bytes_total")),
            honest_usage: honest.and_then(|process| process.usage()),
            referee_usage: referee.usage(),
            total_usage: Usage {
                cpu_seconds: usages().map(|usage| usage.cpu_seconds).sum(),
                peak_bytes: usages().map(|usage| usage.peak_bytes).sum(),
            },
        }
    }
}
