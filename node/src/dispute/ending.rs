//! Telling the operator how a dispute has ended for this node.

use crate::{metrics::ResultLabel, node::Context};
use prt_network::SettingNames;
use prt_protocol::{
    Ending, Hash, Progress, Task,
    party_state::{PartyResult, Stop, disputed_step},
};

/// Reports a stop that came before the dispute's end. That needs no word from the referee.
pub(super) fn report_early_stop(context: &Context, id: Hash, stop: &Stop) {
    match stop {
        Stop::Unknown => log(context, id, ResultLabel::Over, "the referee does not know it"),
        Stop::CannotPlay { reason, .. } => log(context, id, ResultLabel::SatOut, reason),
        Stop::Ended(_) => {}
    }
}

pub(super) fn report(context: &Context, id: Hash, result: PartyResult) {
    let (label, cause) = match result {
        PartyResult::Won => (ResultLabel::Won, String::new()),
        PartyResult::Lost(ending, unanswered) => {
            (ResultLabel::Lost, describe_loss(ending, unanswered, context.network.setting_names()))
        }
        PartyResult::LostUnseen => {
            (ResultLabel::Lost, "while this node was down, or cut off from the referee".into())
        }
        PartyResult::MissedEntry(Some(progress)) => {
            (ResultLabel::Missed, describe_missed_entry(progress))
        }
        PartyResult::MissedEntry(None) => {
            (ResultLabel::Missed, "it closed before this node could sign up".into())
        }
        PartyResult::NotOnRoster => (ResultLabel::SatOut, "this node is not on its roster".into()),
        PartyResult::Void(outcome) => (ResultLabel::Over, outcome.to_string()),
        PartyResult::Cancelled => (ResultLabel::Over, "cancelled by its submitter".into()),
    };
    log(context, id, label, &cause);
}

fn log(context: &Context, id: Hash, label: ResultLabel, cause: &str) {
    match label {
        ResultLabel::Won => tracing::info!("won"),
        ResultLabel::Lost => tracing::warn!("lost {cause}"),
        ResultLabel::Missed => tracing::warn!("missed entry: {cause}"),
        ResultLabel::SatOut => tracing::warn!("sitting out: {cause}"),
        ResultLabel::Over => tracing::info!("over: {cause}"),
    }
    context.metrics.count_result(id, label);
}

fn describe_loss(ending: Ending, unanswered: Option<Task>, names: SettingNames) -> String {
    let owed = match unanswered {
        Some(Task::Commit { .. }) => "an inner commitment",
        Some(Task::Prove { .. }) => "an access log",
        Some(Task::Open { .. } | Task::Seal { .. }) => "an opening",
        None => "a prompt that it never heard",
    };
    match ending {
        Ending::Timeout => format!(
            "by timeout: its reserve ran out over {owed}; check the link to the referee and the load"
        ),
        _ => {
            let engine = names.of("engine");
            let step = unanswered.as_ref().and_then(disputed_step);
            let which = step.map_or(String::new(), |step| format!(" (step {})", step.0));
            format!(
                "{ending}: a step showed that its claim is false{which}; check {engine} and the host"
            )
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
