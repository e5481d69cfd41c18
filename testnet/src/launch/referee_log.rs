//! Following one referee of a testnet: its log to the end, and then its signed outcome.

use super::{Error, Progress, tally::Tally};
use futures::{FutureExt, future::LocalBoxFuture};
use prt_network::{Network, PeerId};
use prt_node::{Client, RefereeState, SubmitError};
use prt_protocol::Challenge;
use prt_records::{Details, RecordV2 as Record, lines};
use std::{
    fs::File,
    io::{self, BufWriter, Write},
    path::PathBuf,
    time::{Duration, Instant},
};

const READ_LOG_EVERY: Duration = Duration::from_millis(50);
/// While the log does not grow, it is read ever less often, down to this.
const RAREST_READING: Duration = Duration::from_secs(1);

pub(super) enum Step {
    Records(Vec<Record>),
    Signed(Box<Result<(Details, RefereeState), SubmitError>>),
}

pub(super) struct RefereeLog {
    pub tally: Tally,
    pub transcript: PathBuf,
    /// When entry closed, and when the log ended.
    pub entry_closed: Option<Instant>,
    pub ended: Option<Instant>,
    terms: Challenge,
    referee: PeerId,
    file: BufWriter<File>,
}

impl RefereeLog {
    pub fn new(
        referee: PeerId,
        terms: Challenge,
        tally: Tally,
        transcript: PathBuf,
    ) -> Result<Self, Error> {
        let file = File::create(&transcript).map_err(|error| unwritten(&transcript, error))?;
        Ok(Self {
            tally,
            transcript,
            entry_closed: None,
            ended: None,
            terms,
            referee,
            file: BufWriter::new(file),
        })
    }

    /// The next records, once there are some, or after the last one the signed outcome.
    pub fn next<'a>(
        &self,
        network: &'a Network,
        client: &'a Client,
    ) -> LocalBoxFuture<'a, Result<Step, Error>> {
        let (terms, referee, from) = (self.terms.clone(), self.referee, self.tally.records());
        if self.ended.is_some() {
            let signed = async move {
                let details = client.details(terms.id(), &[]).await?;
                let state = client.signed_outcome(&terms, &details, &[]).await?;
                Ok((details, state))
            };
            return signed.map(|signed| Ok(Step::Signed(Box::new(signed)))).boxed_local();
        }
        let records = async move {
            let mut pause = READ_LOG_EVERY;
            loop {
                tokio::time::sleep(pause).await;
                pause = RAREST_READING.min(pause + pause / 4);
                match network.records(referee, terms.id(), from, u32::MAX).await {
                    Ok(records) if records.is_empty() => {}
                    Ok(records) => return Ok(Step::Records(records)),
                    Err(_) => return Err(Error("the referee has lost the dispute".into())),
                }
            }
        };
        records.boxed_local()
    }

    /// Audits and keeps `records`, and shows what they caused.
    pub fn push(
        &mut self,
        records: &[Record],
        mut show: impl FnMut(Progress),
    ) -> Result<(), Error> {
        for record in records {
            lines::write_record(&mut self.file, record)
                .map_err(|error| unwritten(&self.transcript, error))?;
            self.tally.push(record)?.into_iter().for_each(|line| show(Progress::Line(line)));
        }
        if self.tally.rules().is_some_and(|rules| !rules.is_entry_open()) {
            self.entry_closed.get_or_insert_with(Instant::now);
        }
        self.ended = self.tally.outcome().map(|_| Instant::now());
        self.file.flush().map_err(|error| unwritten(&self.transcript, error))
    }
}

pub(super) fn unwritten(path: &std::path::Path, error: io::Error) -> Error {
    Error(format!("cannot write {}: {error}", path.display()))
}
