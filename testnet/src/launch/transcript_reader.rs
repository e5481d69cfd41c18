//! Reads one referee's transcript to its end, and then asks for its signed outcome.

use super::{Error, ErrorKind, Progress, match_tracker::MatchTracker};
use futures::{FutureExt, future::LocalBoxFuture};
use prt_client::{RefereeClient, RefereeState};
use prt_protocol::Challenge;
use prt_records::{Details, lines, transcript::Record};
use std::{
    fs::File,
    io::{BufWriter, Write},
    path::PathBuf,
    time::Instant,
};

pub(super) enum Fetched {
    Records(Vec<Record>),
    Signed(Box<Result<(Details, RefereeState), prt_client::Error>>),
}

pub(super) struct TranscriptReader {
    pub tracker: MatchTracker,
    /// The file to which the records are copied.
    pub path: PathBuf,
    /// When the launcher saw entry close, and when it saw the transcript end.
    pub entry_closed: Option<Instant>,
    pub ended: Option<Instant>,
    terms: Challenge,
    file: BufWriter<File>,
}

impl TranscriptReader {
    pub fn new(terms: Challenge, tracker: MatchTracker, path: PathBuf) -> Result<Self, Error> {
        let file = File::create(&path).map_err(|error| Error::cannot_write(&path, error))?;
        Ok(Self {
            tracker,
            path,
            entry_closed: None,
            ended: None,
            terms,
            file: BufWriter::new(file),
        })
    }

    /// Waits for the next records. After the last record, fetches the signed outcome.
    pub fn next<'a>(
        &self,
        client: &'a RefereeClient,
    ) -> LocalBoxFuture<'a, Result<Fetched, Error>> {
        let terms = self.terms.clone();
        if self.ended.is_some() {
            let signed = async move {
                let details = client.details(terms.id(), &[]).await?;
                let state = client.signed_outcome(&terms, &details, &[]).await?;
                Ok((details, state))
            };
            return signed.map(|signed| Ok(Fetched::Signed(Box::new(signed)))).boxed_local();
        }
        let from = self.tracker.records();
        let records = async move {
            let lost = |_| Error::new(ErrorKind::Referee, "the referee has lost the dispute");
            client.next_records(terms.id(), from).await.map(Fetched::Records).map_err(lost)
        };
        records.boxed_local()
    }

    /// Writes `records` to the file, audits them, and passes their progress lines to `show`.
    pub fn push(
        &mut self,
        records: &[Record],
        mut show: impl FnMut(Progress),
    ) -> Result<(), Error> {
        for record in records {
            lines::write_record(&mut self.file, record)
                .map_err(|error| Error::cannot_write(&self.path, error))?;
            self.tracker.push(record)?.into_iter().for_each(|line| show(Progress::Line(line)));
        }
        if self.tracker.rules().is_some_and(|rules| !rules.is_entry_open()) {
            self.entry_closed.get_or_insert_with(Instant::now);
        }
        self.ended = self.tracker.outcome().map(|_| Instant::now());
        self.file.flush().map_err(|error| Error::cannot_write(&self.path, error))
    }
}
