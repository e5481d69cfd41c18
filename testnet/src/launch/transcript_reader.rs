//! Reads one referee's transcript to its end, and then asks for its signed outcome.

use super::{Error, ErrorKind, Progress, match_tracker::MatchTracker};
use futures::{FutureExt, future::LocalBoxFuture};
use prt_network::{Network, PeerId};
use prt_node::{Client, RefereeState, SubmitError};
use prt_protocol::Challenge;
use prt_records::{Details, RecordV2 as Record, lines};
use std::{
    fs::File,
    io::{BufWriter, Write},
    path::PathBuf,
    time::{Duration, Instant},
};

const MIN_POLL_INTERVAL: Duration = Duration::from_millis(50);
/// While the transcript does not grow, the time between polls grows by a quarter, up to this.
const MAX_POLL_INTERVAL: Duration = Duration::from_secs(1);

pub(super) enum Fetched {
    Records(Vec<Record>),
    Signed(Box<Result<(Details, RefereeState), SubmitError>>),
}

pub(super) struct TranscriptReader {
    pub tracker: MatchTracker,
    /// The file to which the records are copied.
    pub path: PathBuf,
    /// When the launcher saw entry close, and when it saw the transcript end.
    pub entry_closed: Option<Instant>,
    pub ended: Option<Instant>,
    terms: Challenge,
    referee: PeerId,
    file: BufWriter<File>,
}

impl TranscriptReader {
    pub fn new(
        referee: PeerId,
        terms: Challenge,
        tracker: MatchTracker,
        path: PathBuf,
    ) -> Result<Self, Error> {
        let file = File::create(&path).map_err(|error| Error::cannot_write(&path, error))?;
        Ok(Self {
            tracker,
            path,
            entry_closed: None,
            ended: None,
            terms,
            referee,
            file: BufWriter::new(file),
        })
    }

    /// Waits for the next records. After the last record, fetches the signed outcome.
    pub fn next<'a>(
        &self,
        network: &'a Network,
        client: &'a Client,
    ) -> LocalBoxFuture<'a, Result<Fetched, Error>> {
        let (terms, referee, from) = (self.terms.clone(), self.referee, self.tracker.records());
        if self.ended.is_some() {
            let signed = async move {
                let details = client.details(terms.id(), &[]).await?;
                let state = client.signed_outcome(&terms, &details, &[]).await?;
                Ok((details, state))
            };
            return signed.map(|signed| Ok(Fetched::Signed(Box::new(signed)))).boxed_local();
        }
        let records = async move {
            let mut pause = MIN_POLL_INTERVAL;
            loop {
                tokio::time::sleep(pause).await;
                pause = MAX_POLL_INTERVAL.min(pause + pause / 4);
                match network.records(referee, terms.id(), from, u32::MAX).await {
                    Ok(records) if records.is_empty() => {}
                    Ok(records) => return Ok(Fetched::Records(records)),
                    Err(_) => {
                        return Err(Error::new(
                            ErrorKind::Referee,
                            "the referee has lost the dispute",
                        ));
                    }
                }
            }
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
