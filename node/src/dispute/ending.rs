//! How a dispute ends for this node, and what it tells its operator.

use super::Dispute;
use crate::lock;
use prt_network::{
    SettingNames,
    wire::{Request, Response, Status},
};
use prt_protocol::{Ending, Outcome, Progress, Prompt, Standing, Task};
use std::sync::Arc;

#[derive(Debug)]
pub(super) enum DisputeResult {
    Won,
    /// The node entered, and is out.
    Lost(String),
    /// The node meant to enter, but entry closed first.
    Missed(String),
    /// The node chose not to enter, or was not allowed to.
    SatOut(String),
    /// The dispute is void, cancelled, or unknown to the referee.
    Over(String),
}

impl DisputeResult {
    /// The values of the metric label `result`.
    pub const LABELS: [&str; 5] = ["won", "lost", "missed", "sat out", "over"];

    /// Logs the result for the operator, and returns its metric label.
    pub fn log(&self) -> &'static str {
        let [won, lost, missed, sat_out, over] = Self::LABELS;
        match self {
            Self::Won => (tracing::info!("won"), won),
            Self::Lost(how) => (tracing::warn!("lost {how}"), lost),
            Self::Missed(why) => (tracing::warn!("missed entry: {why}"), missed),
            Self::SatOut(why) => (tracing::warn!("sitting out: {why}"), sat_out),
            Self::Over(outcome) => (tracing::info!("over: {outcome}"), over),
        }
        .1
    }
}

/// Whether the dispute is over for a party with this status.
pub(crate) fn is_final(status: &Status) -> bool {
    status.outcome.is_some()
        || !matches!(status.standing, Standing::Invited(_) | Standing::Playing { .. })
}

impl Dispute {
    /// Our result, given a final `status`. `unanswered` is the last prompt that was open for us,
    /// and `has_begun` says whether we had started to prepare our entry.
    pub(super) async fn result(
        &self,
        status: &Status,
        unanswered: Option<Prompt>,
        has_begun: bool,
    ) -> DisputeResult {
        let party = self.context.identity.party();
        let is_listed = self.challenge.roster.as_ref().is_none_or(|all| all.contains(&party));
        match (&status.standing, status.outcome) {
            (Standing::Won, _) => DisputeResult::Won,
            (Standing::Out(ending), _) => DisputeResult::Lost(describe_loss(
                *ending,
                unanswered,
                self.context.network.setting_names(),
            )),
            _ if !is_listed => DisputeResult::SatOut("this node is not on its roster".into()),
            (_, Some(void @ Outcome::Void(_))) => DisputeResult::Over(void.to_string()),
            (_, Some(Outcome::NoWinner)) if self.is_cancelled().await => {
                DisputeResult::Over("cancelled by its submitter".into())
            }
            // The referee keeps only the winners of a dispute that is long over.
            _ if lock(&self.receipts).has_entered() => {
                DisputeResult::Lost("while this node was down, or cut off from the referee".into())
            }
            _ if has_begun => DisputeResult::Missed(describe_missed_entry(*self.progress.borrow())),
            _ => DisputeResult::Missed("it closed before this node could sign up".into()),
        }
    }

    async fn is_cancelled(&self) -> bool {
        let response = self.ask(Request::Details { dispute: self.id, required: Vec::new() }).await;
        let is_cancelled = matches!(response, Response::Details(details) if details.cancelled);
        if is_cancelled {
            self.job.cancelled_at.send_modify(|all| _ = all.insert(self.challenge.referee));
        }
        is_cancelled
    }

    /// Returns once most of the node's referees have said that the job is cancelled. The rest can then be no
    /// quorum, and one that is down would never say so.
    pub(super) async fn until_cancelled_by_most(self: Arc<Self>) {
        let mut cancelled_at = self.job.cancelled_at.subscribe();
        let _ = cancelled_at.wait_for(|all| 2 * all.len() > self.context.referees).await;
    }
}

fn describe_loss(ending: Ending, unanswered: Option<Prompt>, names: SettingNames) -> String {
    let owed = match unanswered.map(|prompt| prompt.task) {
        Some(Task::Commit { .. }) => "an inner commitment",
        Some(Task::Prove { .. }) => "an access log",
        Some(_) => "an opening",
        None => "a prompt that it never heard",
    };
    match ending {
        Ending::Timeout => format!(
            "by timeout: its reserve ran out over {owed}; check the link to the referee and the load"
        ),
        _ => {
            let engine = names.of("engine");
            format!("{ending}: a step showed that its claim is false; check {engine} and the host")
        }
    }
}

fn describe_missed_entry(progress: Progress) -> String {
    let activity = match progress {
        Progress::Running(step) => format!("running, at step {}", step.0),
        Progress::Queued => "waiting for room beside its other disputes".into(),
        _ => "fetching the machine".into(),
    };
    format!("it closed while this node was still {activity}")
}
