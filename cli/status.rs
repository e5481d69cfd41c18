//! `prt status`.

use crate::{
    destination::OutputFile,
    details,
    output::{Output, Status},
    peer::{self, Join, Listen},
};
use anyhow::{Context, bail, ensure};
use prt_network::{
    Identity, Network, PeerId, Role, lines, printable,
    wire::{Details, Request, Response, Summary},
};
use serde_json::json;
use std::{io::Write, path::PathBuf, time::Duration};

pub const PATIENCE: Duration = Duration::from_secs(20);

/// Show a referee's disputes, or fetch the transcript of one
#[derive(clap::Args)]
#[command(after_help = "Examples:
  prt status --referee ADDR
  prt status 0x5c1e90aa --referee ADDR --transcript dispute.jsonl")]
pub struct Args {
    /// A dispute's id, or the start of a recent one's
    dispute: Option<String>,
    #[command(flatten)]
    join: Join,
    /// Write the dispute's log so far to this file
    #[arg(long, value_name = "FILE", requires = "dispute")]
    transcript: Option<PathBuf>,
}

pub fn run(args: Args, out: &Output) -> anyhow::Result<Status> {
    let referee = args.join.referee()?;
    let transcript =
        args.transcript.map(|path| OutputFile::check("--transcript", &path)).transpose()?;
    let disputes = peer::block_on(1, async {
        let (network, _events) = Listen::default()
            .start(&Identity::generate(), Role::Party(referee), &args.join.addresses())
            .await?;
        let summaries = match &args.dispute {
            Some(wanted) => vec![find(&network, referee, wanted, Some(PATIENCE)).await?],
            None => summaries(&network, referee, Request::Summaries(None), Some(PATIENCE)).await?,
        };
        if let Some(file) = &transcript {
            download(&network, referee, &summaries[0], file).await?;
        }
        let mut disputes = Vec::new();
        for summary in summaries {
            disputes.push(add_details(&network, referee, summary).await?);
        }
        Ok(disputes)
    })?;
    let line = |details: &Details| {
        let state = details.summary.outcome.and_then(|outcome| outcome.final_state_hash());
        let state =
            state.map_or(String::new(), |state| format!("\n{:12}final state hash {state}", ""));
        let rejection = details::rejection(details);
        let state = rejection.map_or(state, |cause| format!("\n{:12}not accepted: {cause}", ""));
        format!("0x{}  {}{state}\n", details.summary.dispute.short(), details::describe(details))
    };
    let object = |details: &Details| {
        let summary = &details.summary;
        let phase = if summary.entry_closes.is_some() { "entry" } else { "playing" };
        let accepted = summary.outcome.filter(|_| details.required_missing.is_empty());
        json!({
            "dispute": summary.dispute, "initial_hash": summary.initial_hash,
            "phase": summary.outcome.map_or(phase, |_| "over"), "outcome": details.outcome_name(),
            "final_state_hash": accepted.and_then(|outcome| outcome.final_state_hash()),
            "parties": summary.parties, "teams": summary.teams, "teams_left": summary.teams_left,
            "records": summary.records, "turnout": details.turnout,
        })
    };
    let text: String = if disputes.is_empty() {
        "no disputes".into()
    } else {
        disputes.iter().map(line).collect()
    };
    out.result(&json!({ "disputes": disputes.iter().map(object).collect::<Vec<_>>() }), &text)?;
    Ok(Status::Done)
}

async fn within<T>(
    network: &Network,
    patience: Option<Duration>,
    answer: impl Future<Output = T>,
) -> anyhow::Result<T> {
    let Some(patience) = patience else { return Ok(answer.await) };
    tokio::time::timeout(patience, answer).await.ok().with_context(|| {
        let trouble =
            network.referee_trouble().unwrap_or_else(|| "it is connected, but busy".into());
        format!("no answer from the referee in {patience:?}: {trouble}")
    })
}

async fn summaries(
    network: &Network,
    referee: PeerId,
    request: Request,
    patience: Option<Duration>,
) -> anyhow::Result<Vec<Summary>> {
    match within(network, patience, network.insist(referee, request)).await? {
        Response::Declined(reason) => {
            bail!("check --referee: that peer says: {}", printable(&reason))
        }
        Response::Summaries(summaries) => Ok(summaries),
        _ => Ok(Vec::new()),
    }
}

/// The one dispute whose id is `wanted`, or if it is recent starts so. With no `patience`, it waits
/// for a referee that is down.
pub async fn find(
    network: &Network,
    referee: PeerId,
    wanted: &str,
    patience: Option<Duration>,
) -> anyhow::Result<Summary> {
    let digits = wanted.trim().to_ascii_lowercase().trim_start_matches("0x").to_owned();
    ensure!(
        !digits.is_empty() && digits.chars().all(|digit| digit.is_ascii_hexdigit()),
        "{wanted:?} is no dispute's id, which is 0x and hex digits; `prt status` with no id lists them"
    );
    let mut found =
        summaries(network, referee, Request::Summaries(wanted.parse().ok()), patience).await?;
    found.retain(|summary| summary.dispute.to_string()[2..].starts_with(&digits));
    ensure!(
        found.len() == 1,
        "{} disputes match {wanted}; `prt status` with no id lists them",
        found.len()
    );
    Ok(found.remove(0))
}

/// A referee of release 1 has no details to add.
async fn add_details(
    network: &Network,
    referee: PeerId,
    summary: Summary,
) -> anyhow::Result<Details> {
    let request = Request::Details { dispute: summary.dispute, required: Vec::new() };
    Ok(match within(network, Some(PATIENCE), network.insist(referee, request)).await? {
        Response::Details(details) => *details,
        _ => Details::new(summary),
    })
}

async fn download(
    network: &Network,
    referee: PeerId,
    &Summary { dispute, records: count, .. }: &Summary,
    file: &OutputFile,
) -> anyhow::Result<()> {
    let (mut writer, mut from) = (file.create()?, 0);
    while from < count {
        let page = network.records(referee, dispute, from, u32::MAX);
        let records = match within(network, Some(PATIENCE), page).await? {
            Ok(records) if !records.is_empty() => records,
            _ => bail!("the referee stopped serving the log at record {from} of {count}"),
        };
        let mut write = |record| lines::write_record(&mut writer, record);
        records.iter().try_for_each(&mut write).with_context(|| file.unwritten())?;
        from += records.len() as u64;
    }
    writer.flush().with_context(|| file.unwritten())
}
