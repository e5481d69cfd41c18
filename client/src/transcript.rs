//! Downloading a dispute's transcript.

use crate::{destination::OutputFile, lookup::with_timeout};
use anyhow::{Context, anyhow, bail, ensure};
use prt_audit::Auditor;
use prt_network::{Network, PeerId};
use prt_node::SubmitError;
use prt_records::{RecordV2, Summary, lines, party_of};
use std::{
    fs::File,
    io::{self, BufWriter, Seek, Write},
};

const TEMPORARY_FILE_ERROR: &str = "cannot write a temporary file";

/// Writes to `file` the transcript of one of the `sources`.
///
/// The transcript of a sole source is taken as it is, since a faulty one is evidence. Of several, it is
/// the shortest that passes an audit, so that a corrupt referee can neither spoil nor prolong the download.
pub async fn transcript(
    network: &Network,
    mut sources: Vec<(PeerId, &Summary)>,
    file: &OutputFile,
) -> anyhow::Result<()> {
    let mut writer;
    if let [(referee, summary)] = sources[..] {
        writer = file.create()?;
        let write = |record: &RecordV2| {
            lines::write_record(&mut writer, record).with_context(|| file.write_error())
        };
        for_each_record(network, referee, summary, write).await?;
    } else {
        sources.sort_by_key(|(_, summary)| summary.records);
        let mut audited = first_audited(network, sources).await?;
        writer = file.create()?;
        io::copy(&mut audited, &mut writer).with_context(|| file.write_error())?;
    }
    writer.flush().with_context(|| file.write_error())
}

async fn first_audited(
    network: &Network,
    sources: Vec<(PeerId, &Summary)>,
) -> anyhow::Result<File> {
    let mut failures = String::new();
    for (referee, summary) in sources {
        match audited(network, referee, summary).await {
            Ok(file) => return Ok(file),
            Err(error) => failures += &format!("; referee {referee}: {error:#}"),
        }
    }
    Err(anyhow!("no referee serves that transcript{failures}"))
}

/// A temporary file with the transcript of `referee`, if that passes an audit and fits its `summary`.
async fn audited(network: &Network, referee: PeerId, summary: &Summary) -> anyhow::Result<File> {
    let mut auditor = Auditor::new(party_of(&referee));
    let mut writer = BufWriter::new(tempfile::tempfile().context(TEMPORARY_FILE_ERROR)?);
    let check_and_write = |record: &RecordV2| {
        auditor.push_v2(record)?;
        lines::write_record(&mut writer, record).context(TEMPORARY_FILE_ERROR)
    };
    for_each_record(network, referee, summary, check_and_write).await?;
    let dispute = auditor.rules().map(|rules| rules.challenge().id());
    ensure!(dispute == Some(summary.dispute), "its transcript is not of this dispute");
    let is_whole = summary.outcome.is_none() || auditor.outcome() == summary.outcome;
    ensure!(is_whole, "its transcript does not end with its outcome");
    let mut file = writer.into_inner().context(TEMPORARY_FILE_ERROR)?;
    file.rewind().context(TEMPORARY_FILE_ERROR)?;
    Ok(file)
}

async fn for_each_record(
    network: &Network,
    referee: PeerId,
    &Summary { dispute, records: count, .. }: &Summary,
    mut take: impl FnMut(&RecordV2) -> anyhow::Result<()>,
) -> anyhow::Result<()> {
    let mut from = 0;
    while from < count {
        let page = network.records(referee, dispute, from, u32::MAX);
        let records = match with_timeout(network, referee, page).await? {
            Ok(records) if !records.is_empty() => records,
            other => {
                let cause = other.err().map_or(SubmitError::Lost, |response| (*response).into());
                bail!(
                    "the referee stopped serving the transcript at record {from} of {count}: {cause}"
                )
            }
        };
        records.iter().try_for_each(&mut take)?;
        from += records.len() as u64;
    }
    Ok(())
}
