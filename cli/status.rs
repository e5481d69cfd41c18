//! `prt status`.

use crate::{
    output::{Output, Status},
    peer::{self, Join, Listen},
};
use anyhow::{Context, bail};
use prt_network::{
    Identity, Network, PeerId, Record, Role, lines, printable,
    wire::{Request, Response, Summary},
};
use prt_protocol::Hash;
use serde_json::json;
use std::{
    fs::File,
    io::{BufWriter, Write},
    path::{Path, PathBuf},
    time::Duration,
};

const PATIENCE: Duration = Duration::from_secs(20);

/// Show a referee's disputes, or fetch the transcript of one
#[derive(clap::Args)]
#[command(after_help = "Examples:
  prt status --bootstrap ADDR --referee PEER
  prt status 0x5c1e90aa --bootstrap ADDR --referee PEER --transcript dispute.jsonl")]
pub struct Args {
    /// A dispute's id, or the start of a recent one's
    dispute: Option<String>,
    #[command(flatten)]
    join: Join,
    /// Write the dispute's log so far to this file
    #[arg(long, value_name = "FILE", requires = "dispute")]
    transcript: Option<PathBuf>,
}

pub fn field(parties: u32, teams: u32) -> String {
    let (party, team) =
        (if parties == 1 { "party" } else { "parties" }, if teams == 1 { "team" } else { "teams" });
    format!("{parties} {party} in {teams} {team}")
}

pub fn describe(summary: &Summary) -> String {
    let Summary { parties, teams, teams_left, .. } = summary;
    let field = field(*parties, *teams);
    match (summary.outcome, summary.entry_closes) {
        (Some(outcome), _) => format!("{outcome}; {field}"),
        (None, Some(closes)) => {
            let left = Duration::from_secs((closes - summary.now).0.div_ceil(1000));
            format!("entry closes in {}; {field} so far", humantime::format_duration(left))
        }
        (None, None) => format!("playing; {field}, of which {teams_left} are left"),
    }
}

pub fn run(args: Args, out: &Output) -> anyhow::Result<Status> {
    let summaries = peer::block_on(1, async {
        let (referee, listen) = (args.join.referee, Listen::default());
        let (network, _events) = listen
            .start(&Identity::generate(), None, Role::Party(referee), &args.join.bootstrap)
            .await?;
        let id = args.dispute.as_ref().and_then(|text| text.parse().ok());
        let mut summaries = match ask(&network, referee, Request::Summaries(id)).await? {
            Response::Summaries(summaries) => summaries,
            _ => Vec::new(),
        };
        if let Some(wanted) = &args.dispute {
            let start =
                format!("0x{}", wanted.trim().to_ascii_lowercase().trim_start_matches("0x"));
            summaries.retain(|summary| summary.dispute.to_string().starts_with(&start));
            let [summary] = &summaries[..] else {
                bail!(
                    "{} disputes match {wanted}; `prt status` with no id lists them",
                    summaries.len()
                )
            };
            if let Some(path) = &args.transcript {
                download(&network, referee, summary.dispute, summary.records, path).await?;
            }
        }
        Ok(summaries)
    })?;
    let line = |summary: &Summary| {
        let state = summary.outcome.and_then(|outcome| outcome.final_state_hash());
        let state =
            state.map_or(String::new(), |state| format!("\n{:12}final state hash {state}", ""));
        format!("0x{}  {}{state}\n", summary.dispute.short(), describe(summary))
    };
    let object = |summary: &Summary| {
        let phase = if summary.entry_closes.is_some() { "entry" } else { "playing" };
        json!({
            "dispute": summary.dispute, "initial_hash": summary.initial_hash,
            "phase": summary.outcome.map_or(phase, |_| "over"), "outcome": summary.outcome.map(|outcome| outcome.name()),
            "final_state_hash": summary.outcome.and_then(|outcome| outcome.final_state_hash()),
            "parties": summary.parties, "teams": summary.teams, "teams_left": summary.teams_left, "records": summary.records,
        })
    };
    let text: String = if summaries.is_empty() {
        "no disputes".into()
    } else {
        summaries.iter().map(line).collect()
    };
    out.result(&json!({ "disputes": summaries.iter().map(object).collect::<Vec<_>>() }), &text)?;
    Ok(Status::Done)
}

async fn ask(network: &Network, referee: PeerId, request: Request) -> anyhow::Result<Response> {
    match tokio::time::timeout(PATIENCE, network.insist(referee, request)).await {
        Ok(Response::Declined(reason)) => {
            bail!("check --referee: that peer says: {}", printable(&reason))
        }
        Ok(response) => Ok(response),
        Err(_) => bail!(
            "no answer from the referee in {PATIENCE:?}; check --bootstrap and --referee, and that both run"
        ),
    }
}

async fn download(
    network: &Network,
    referee: PeerId,
    dispute: Hash,
    count: u64,
    path: &Path,
) -> anyhow::Result<()> {
    let unwritten = || format!("cannot write {}", path.display());
    let mut file = BufWriter::new(File::create(path).with_context(unwritten)?);
    lines::write_header::<Record>(&mut file).with_context(unwritten)?;
    let mut from = 0;
    while from < count {
        let records =
            match ask(network, referee, Request::Records { dispute, from, limit: u32::MAX }).await?
            {
                Response::Records(records) if !records.is_empty() => records,
                _ => bail!("the referee stopped serving the log at record {from} of {count}"),
            };
        records
            .iter()
            .try_for_each(|record| lines::write_line(&mut file, record))
            .with_context(unwritten)?;
        from += records.len() as u64;
    }
    file.flush().with_context(unwritten)
}
