//! Downloading a job's transcript.

use crate::{Client, Error, JobStatus, RefereeClient};
use prt_audit::Auditor;
use prt_records::{Summary, lines, party_of, transcript::Record};
use std::{
    fs::File,
    io::{self, BufWriter, Seek, Write},
};

/// Why a transcript cannot be downloaded.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum TranscriptError {
    /// The caller's writer failed.
    #[error(transparent)]
    Write(io::Error),
    /// A transcript that is still to be audited cannot be kept.
    #[error("cannot write a temporary file: {0}")]
    TemporaryFile(io::Error),
    /// No referee serves it whole and valid, for these reasons.
    #[error("{0}")]
    Unavailable(String),
}

impl Client {
    /// Writes the transcript so far of the job with this `status`. `create` is called once there is one to write.
    ///
    /// It comes from a deciding referee, or else from one that answers. The transcript of a sole source is
    /// taken as it is, since a faulty one is evidence. Of several, it is the shortest that passes an audit, so
    /// that a corrupt referee can neither spoil nor prolong the download.
    ///
    /// # Errors
    ///
    /// If no referee serves it, or it cannot be written.
    pub async fn download_transcript<W: Write>(
        &self,
        status: &JobStatus,
        create: impl FnOnce() -> io::Result<W>,
    ) -> Result<(), TranscriptError> {
        let mut sources = self.transcript_sources(status);
        let mut writer;
        if let [(referee, summary)] = sources[..] {
            writer = create().map_err(TranscriptError::Write)?;
            let write = |record: &Record| {
                lines::write_record(&mut writer, record).map_err(TranscriptError::Write)
            };
            referee.for_each_record(summary, write).await?;
        } else {
            sources.sort_by_key(|(_, summary)| summary.records);
            let mut audited = first_audited(sources).await?;
            writer = create().map_err(TranscriptError::Write)?;
            io::copy(&mut audited, &mut writer).map_err(TranscriptError::Write)?;
        }
        writer.flush().map_err(TranscriptError::Write)
    }

    fn transcript_sources<'a>(&self, status: &'a JobStatus) -> Vec<(&RefereeClient, &'a Summary)> {
        let report = &status.report;
        let is_decided = !report.deciding().is_empty();
        let mut sources = Vec::new();
        for (client, one) in self.referees.iter().zip(&report.referees) {
            let details = if status.is_unsigned { &status.details } else { &one.details };
            if let Some(details) = details
                && (!is_decided || report.is_deciding(one))
            {
                sources.push((client, &details.summary));
            }
        }
        sources
    }
}

async fn first_audited(sources: Vec<(&RefereeClient, &Summary)>) -> Result<File, TranscriptError> {
    let mut failures = String::new();
    for (client, summary) in sources {
        match client.audited_transcript(summary).await {
            Ok(file) => return Ok(file),
            Err(TranscriptError::Unavailable(cause)) => {
                failures += &format!("; referee {}: {cause}", client.referee)
            }
            Err(other) => return Err(other),
        }
    }
    Err(unavailable(format!("no referee serves that transcript{failures}")))
}

fn unavailable(cause: impl ToString) -> TranscriptError {
    TranscriptError::Unavailable(cause.to_string())
}

impl RefereeClient {
    /// A temporary file with the transcript, if that passes an audit and fits its `summary`.
    async fn audited_transcript(&self, summary: &Summary) -> Result<File, TranscriptError> {
        let mut auditor = Auditor::new(party_of(&self.referee));
        let mut writer =
            BufWriter::new(tempfile::tempfile().map_err(TranscriptError::TemporaryFile)?);
        let check_and_write = |record: &Record| {
            auditor.append(record).map_err(unavailable)?;
            lines::write_record(&mut writer, record).map_err(TranscriptError::TemporaryFile)
        };
        self.for_each_record(summary, check_and_write).await?;
        if auditor.rules().map(|rules| rules.challenge().id()) != Some(summary.dispute) {
            return Err(unavailable("its transcript is not of this dispute"));
        }
        if summary.outcome.is_some() && auditor.outcome() != summary.outcome {
            return Err(unavailable("its transcript does not end with its outcome"));
        }
        let mut file =
            writer.into_inner().map_err(|error| TranscriptError::TemporaryFile(error.into()))?;
        file.rewind().map_err(TranscriptError::TemporaryFile)?;
        Ok(file)
    }

    async fn for_each_record(
        &self,
        &Summary { dispute, records: count, .. }: &Summary,
        mut take: impl FnMut(&Record) -> Result<(), TranscriptError>,
    ) -> Result<(), TranscriptError> {
        let mut from = 0;
        while from < count {
            let stopped = |cause: Error| {
                unavailable(format!(
                    "the referee stopped serving the transcript at record {from} of {count}: {cause}"
                ))
            };
            let page = self.in_time(self.records(dispute, from)).await.map_err(unavailable)?;
            let records = page.map_err(stopped)?;
            if records.is_empty() {
                return Err(stopped(Error::Lost));
            }
            records.iter().try_for_each(&mut take)?;
            from += records.len() as u64;
        }
        Ok(())
    }
}
