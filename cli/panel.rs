//! A panel on the command line: its quorum, and what each of its referees said, in words and in JSON.

use crate::{details, output::Output};
use anyhow::anyhow;
use prt_certificate::{Panel, PanelError};
use prt_client::{PanelReport, RefereeReport, RefereeState};
use prt_network::PeerId;
use prt_records::{Details, party_name, party_of};
use serde_json::{Value, json};

/// The value of `outcome` when too few referees agree on any.
pub const NO_QUORUM: &str = "no-quorum";

#[derive(clap::Args)]
pub struct Quorum {
    /// How many of the referees must agree [default: a majority]
    #[arg(long, env = "PRT_QUORUM", value_name = "N")]
    pub quorum: Option<usize>,
}

impl Quorum {
    pub fn of(&self, referees: impl IntoIterator<Item = PeerId>) -> anyhow::Result<Panel> {
        let referees = referees.into_iter().filter_map(|peer| party_of(&peer)).collect();
        Panel::new(referees, self.quorum).map_err(|error| match error {
            PanelError::NamedTwice(_) => {
                anyhow!("{error} in --referee; name it once, and give any further address in --bootstrap")
            }
            PanelError::Size => anyhow!("{error}; check --referee"),
            _ => anyhow!("{error}; check --quorum"),
        })
    }
}

/// What `referee` has said, as the end of a sentence that begins with its name. It adds the cause to the
/// brief form, or gives the whole hash.
pub fn said(referee: &RefereeReport) -> String {
    let brief = referee.describe_briefly();
    let details = referee.details.as_ref();
    match &referee.state {
        RefereeState::Silent(cause) => format!("{brief}: {cause}"),
        RefereeState::Failed(error) => format!("{brief}: {error}"),
        RefereeState::TwoOutcomes(_) => {
            format!("{brief}: the one that it gave us is not the one in its transcript")
        }
        RefereeState::Signed(_) => {
            let outcome = details.and_then(|details| details.summary.outcome);
            match (
                outcome.and_then(|outcome| outcome.final_state_hash()),
                details.and_then(|details| details::required_missing(&details.required_missing)),
            ) {
                (Some(hash), Some(cause)) => format!("settled on {hash}, but {cause}"),
                (Some(hash), None) => format!("settled on {hash}"),
                _ => format!(
                    "signed: {}",
                    details.and_then(Details::outcome_text).unwrap_or_default()
                ),
            }
        }
        _ => format!("{brief}: {}", details.map(details::describe).unwrap_or_default()),
    }
}

/// A sentence for each referee that is not part of the deciding quorum, and so for all if there is none.
pub fn others(report: &PanelReport) -> Vec<String> {
    let has_quorum = !report.deciding().is_empty();
    let line = |one: &RefereeReport| {
        let verb = if has_quorum && one.signed().is_some() { "disagrees: it " } else { "" };
        format!("referee {} {verb}{}", party_name(&one.referee), said(one))
    };
    report.referees.iter().filter(|one| !report.is_deciding(one)).map(line).collect()
}

pub fn warn_of_others(report: &PanelReport, out: &Output) {
    others(report).iter().for_each(|line| out.warn(line));
}

pub fn no_quorum(report: &PanelReport) -> String {
    let quorum = report.panel.quorum();
    let size = report.referees.len();
    format!("no quorum: it takes {quorum} of {size} referees that sign one outcome")
}

/// What proves that `referee` has signed two outcomes, if it has.
pub fn evidence(referee: &RefereeReport) -> Option<Value> {
    let RefereeState::TwoOutcomes(both) = &referee.state else { return None };
    Some(json!({ "statement": both.0, "record": both.1 }))
}

/// The value of the key `referees`.
pub fn to_json(report: &PanelReport) -> Value {
    let entry = |one: &RefereeReport| {
        let signed = one.signed();
        json!({
            "referee": party_name(&one.referee), "dispute": one.dispute, "state": one.state.name(),
            "agrees": report.is_deciding(one), "outcome": signed.and_then(Details::outcome_name),
            "final_state_hash": signed.and_then(|details| details.summary.outcome?.final_state_hash()),
            "winners": details::peers(signed.map_or(&[], |details| &details.winners)),
            "required_missing": details::peers(signed.map_or(&[], |details| &details.required_missing)),
            "said": said(one), "evidence": evidence(one),
        })
    };
    report.referees.iter().map(entry).collect()
}
