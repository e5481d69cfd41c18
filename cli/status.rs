//! `prt status`.

use crate::{
    destination::OutputFile,
    details, download,
    lookup::{self, AT_ONCE, DisputeId, with_timeout},
    output::{Output, Status},
    panel::{self, Quorum},
    peer::{self, Join, Listen},
    verdict,
};
use futures::{StreamExt, TryStreamExt, stream};
use prt_certificate::Panel;
use prt_network::{Network, PeerId, Role};
use prt_node::{Action, PanelClient, PanelReport, RefereeState, SubmitError};
use prt_records::{Details, Identity, Summary, peer_of};
use serde_json::{Value, json};
use std::path::PathBuf;

/// Show the disputes of a referee or a panel, or fetch the transcript of one
#[derive(clap::Args)]
#[command(after_help = "Examples:
  prt status --referee ADDR
  prt status 0x5c1e90aa --referee ADDR --transcript dispute.jsonl")]
pub struct Args {
    /// A dispute's id, or the start of a recent one's
    dispute: Option<String>,
    #[command(flatten)]
    join: Join,
    #[command(flatten)]
    quorum: Quorum,
    /// Write the dispute's transcript so far to this file. With a panel, it comes from a referee of the
    /// quorum whose transcript passes an audit
    #[arg(long, value_name = "FILE", requires = "dispute")]
    transcript: Option<PathBuf>,
}

/// One job.
struct Row {
    /// The details from the deciding quorum, or else from the first referee that answers.
    details: Option<Details>,
    report: PanelReport,
    /// The only referee is of release 1, and signs no statement.
    is_unsigned: bool,
}

impl Row {
    fn new(report: PanelReport) -> Self {
        let reported = || report.referees.iter().filter_map(|one| one.details.as_ref());
        let latest = || reported().min_by_key(|details| details.summary.outcome.is_some()).cloned();
        Self { details: panel::decision(&report).or_else(latest), report, is_unsigned: false }
    }

    fn decision(&self) -> Option<&Details> {
        self.details.as_ref().filter(|_| self.is_unsigned || !self.report.deciding().is_empty())
    }

    /// Whether no quorum has signed one outcome, and too few referees are at work on one.
    fn lacks_quorum(&self) -> bool {
        let is_open = |state: &RefereeState| matches!(state, RefereeState::UnderWay);
        let referees = || self.report.referees.iter();
        let (open, signed) = (
            referees().filter(|one| is_open(&one.state)),
            referees().filter(|one| one.signed().is_some()),
        );
        let open = open.count();
        self.decision().is_none()
            && (open == 0 || open + signed.count() < self.report.panel.quorum())
    }

    /// The referees whose transcripts are worth fetching: the deciding ones, or else all that answer.
    fn transcript_sources(&self) -> Vec<(PeerId, &Summary)> {
        let deciding = self.report.deciding();
        let referees =
            if deciding.is_empty() { self.report.referees.iter().collect() } else { deciding };
        let unsigned = self.details.as_ref().filter(|_| self.is_unsigned);
        let sources = referees
            .into_iter()
            .map(|one| (peer_of(&one.referee), one.details.as_ref().or(unsigned)));
        sources.filter_map(|(referee, details)| Some((referee?, &details?.summary))).collect()
    }

    fn result(&self) -> Option<prt_protocol::Hash> {
        if self.is_unsigned {
            self.decision()?.summary.outcome?.final_state_hash()
        } else {
            self.report.accepted()
        }
    }

    fn text(&self) -> String {
        let first = match self.details.as_ref().filter(|_| !self.lacks_quorum()) {
            Some(details) => details::describe(details),
            None => panel::no_quorum(&self.report),
        };
        let mut lines = vec![format!("0x{}  {first}", self.report.job.id().short())];
        lines.extend(self.result().map(|state| format!("final state hash {state}")));
        let verdict = self.report.verdict();
        lines.extend(verdict.refusal().map(|cause| format!("not accepted: {cause}")));
        let warnings = verdict.doubts.iter().filter(|doubt| !doubt.refuses);
        lines.extend(warnings.map(|doubt| format!("doubt: {} [{}]", doubt.text, doubt.kind)));
        if self.report.referees.len() > 1 || self.lacks_quorum() {
            lines.extend(panel::others(&self.report));
        }
        lines.join(&format!("\n{:12}", "")) + "\n"
    }

    fn to_json(&self) -> Value {
        let summary = self.details.as_ref().map(|details| &details.summary);
        let outcome = self
            .decision()
            .and_then(Details::outcome_name)
            .or(self.lacks_quorum().then_some(panel::NO_QUORUM));
        let phase = match summary {
            Some(Summary { entry_closes: Some(_), .. }) => "entry",
            Some(Summary { outcome: None, .. }) => "playing",
            _ => "over",
        };
        let mut object = json!({
            "dispute": self.report.job.id(), "initial_hash": self.report.job.initial_hash,
            "phase": phase, "outcome": outcome, "final_state_hash": self.result(),
            "parties": summary.map(|summary| summary.parties), "teams": summary.map(|summary| summary.teams),
            "teams_left": summary.map(|summary| summary.teams_left), "records": summary.map(|summary| summary.records),
            "turnout": self.details.as_ref().map(|details| details.turnout), "referees": panel::to_json(&self.report),
        });
        verdict::add_keys(&mut object, &self.report.verdict());
        object
    }
}

async fn ask(
    network: &Network,
    client: &PanelClient,
    job: &prt_protocol::Challenge,
) -> anyhow::Result<Row> {
    let mut row = Row::new(client.follow(job, &[], Action::Ask, |_| false).await);
    if let [only] = &row.report.referees[..]
        && let RefereeState::Failed(SubmitError::OldReferee) = only.state
    {
        let referee = network.referees()[0];
        let summaries =
            with_timeout(network, referee, lookup::summaries(network, referee, Some(job.id())))
                .await??;
        (row.details, row.is_unsigned) = (summaries.into_iter().next().map(Details::new), true);
    }
    Ok(row)
}

/// The rows, and whether so few referees answered that there may be more.
async fn gather(
    args: &Args,
    panel: &Panel,
    transcript: Option<&OutputFile>,
    out: &Output,
) -> anyhow::Result<(Vec<Row>, bool)> {
    let wanted = args.dispute.as_deref().map(DisputeId::new).transpose()?;
    let (network, events) =
        Listen::default().start(&Identity::generate(), Role::Party, &args.join).await?;
    let client = PanelClient::new(network.clone(), events, panel.clone(), None).await?;
    let found = lookup::jobs(&network, &client, panel, wanted.as_ref(), false).await?;
    let lacks_quorum = found.lacks_quorum(panel);
    let jobs = match wanted.filter(|_| !(lacks_quorum && found.jobs.is_empty())) {
        Some(wanted) => vec![found.only(&wanted)?],
        None => {
            found
                .failures
                .iter()
                .chain(found.unread.iter().take(16))
                .for_each(|failure| out.warn(failure));
            found.jobs
        }
    };
    let rows = stream::iter(&jobs).map(|job| ask(&network, &client, job)).buffered(AT_ONCE);
    let rows: Vec<Row> = rows.try_collect().await?;
    if rows.iter().any(|row| row.is_unsigned) {
        out.warn("the referee runs release 1, so no signature was checked; `prt audit` checks a transcript");
    }
    if let (Some(file), [row]) = (transcript, &rows[..]) {
        download::transcript(&network, row.transcript_sources(), file).await?;
    }
    Ok((rows, lacks_quorum))
}

pub fn run(args: Args, out: &Output) -> anyhow::Result<Status> {
    let panel = args.join.panel(&args.quorum)?;
    let transcript =
        args.transcript.as_ref().map(|path| OutputFile::check("--transcript", path)).transpose()?;
    let (rows, lacks_quorum) = peer::block_on(1, gather(&args, &panel, transcript.as_ref(), out))?;
    let text = if rows.is_empty() {
        "no disputes".into()
    } else {
        rows.iter().map(Row::text).collect::<String>()
    };
    out.result(&json!({ "disputes": rows.iter().map(Row::to_json).collect::<Vec<_>>() }), &text)?;
    Ok(Status::of(!lacks_quorum && (args.dispute.is_none() || !rows.iter().any(Row::lacks_quorum))))
}
