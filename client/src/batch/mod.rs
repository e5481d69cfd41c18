//! One program on many inputs: which job starts when, and what the caller hears of them.

mod error;
mod folder;
mod job;

pub use error::BatchError;

use crate::{Client, PanelReport, Progress, Terms, referee_client::MAX_JOBS_POLLED};
use folder::Results;
use futures::{StreamExt, stream::FuturesUnordered};
use job::BatchJob;
use parking_lot::Mutex;
use prt_certificate::Certified;
use prt_emulator_core::Snapshot;
use prt_records::{Details, Identity};
use std::{
    num::NonZeroUsize,
    path::{Path, PathBuf},
};
use tokio::sync::Notify;

/// The inputs of [`Client::submit_batch`], and where their results go. Start from [`Batch::new`] and change fields.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Batch {
    /// A file or a folder for each job, as [`Input::read`](crate::Input::read) takes it. No two have the same name.
    pub inputs: Vec<PathBuf>,
    /// Each input gets a folder of its name in this one, with `certificate.json`, and for a Linux program with
    /// `output`, `stdout` and `stderr`.
    pub results: PathBuf,
    /// The terms of each job.
    pub terms: Terms,
    /// The most jobs that are under way at once. More than [`MAX_AT_ONCE`](Self::MAX_AT_ONCE) count as that.
    pub at_once: NonZeroUsize,
}

impl Batch {
    /// The default of [`at_once`](Self::at_once), which is as many as a node keeps in memory.
    pub const AT_ONCE: NonZeroUsize = NonZeroUsize::new(16).unwrap();

    /// The most jobs that a client can follow within a referee's rate limit.
    pub const MAX_AT_ONCE: usize = MAX_JOBS_POLLED;

    /// A batch on the default terms.
    pub fn new(
        inputs: impl IntoIterator<Item = impl Into<PathBuf>>,
        results: impl Into<PathBuf>,
    ) -> Self {
        let inputs = inputs.into_iter().map(Into::into).collect();
        Self { inputs, results: results.into(), terms: Terms::default(), at_once: Self::AT_ONCE }
    }
}

/// What has become of one input.
#[derive(Debug)]
#[non_exhaustive]
pub struct BatchItem {
    /// The input, as it was given.
    pub input: PathBuf,
    /// Its folder among the results.
    pub folder: PathBuf,
    /// What the certificate in that folder shows. Its verdict accepts it. Unless the client's demands are strict, the
    /// machine may have failed.
    pub result: Result<Certified, BatchError>,
    /// Whether an earlier call had written that result.
    pub was_there: bool,
}

impl BatchItem {
    /// Whether it has a result, in which the machine has halted with exit code 0.
    pub fn has_succeeded(&self) -> bool {
        self.result.as_ref().is_ok_and(|shown| shown.final_state.exit_code == Some(0))
    }
}

/// How many of a batch's inputs have come how far.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct BatchCounts {
    /// All inputs.
    pub total: usize,
    /// Those that [have succeeded](BatchItem::has_succeeded).
    pub succeeded: usize,
    /// Those that have ended otherwise.
    pub failed: usize,
    /// Those whose jobs are under way.
    pub under_way: usize,
}

/// How a batch is going. Each path is that of an input.
#[derive(Debug, Clone, Copy)]
#[non_exhaustive]
pub enum BatchProgress<'a> {
    /// It comes whenever a job starts or ends.
    Counts(BatchCounts),
    /// How one job is going.
    Job(&'a Path, Progress<'a>),
    /// What the referees have said of a job, once the client has stopped waiting for it.
    Report(&'a Path, &'a PanelReport),
    /// A line about a file of the input or the output, such as one that is left out.
    Warning(&'a Path, &'a str),
    /// An input has its result, or has failed.
    Ended(&'a BatchItem),
}

/// Whether some node has the machine, and none is still fetching it.
fn is_fetched(Details { turnout, .. }: &Details) -> bool {
    turnout.fetching == 0 && (turnout.entered > 0 || turnout.at_work() > 0)
}

impl Client {
    /// Has the network settle `program` on each input of `batch`, and writes each result with its certificate. It
    /// returns an item for each input, in their order. One that fails does not stop the rest.
    ///
    /// Call it again to go on. An input whose result is there, and is accepted for this program and this input, costs
    /// only that check. A job that is still under way is collected, and any other is submitted anew, once its
    /// old result has moved to the folder `previous` within its own. A job waits while a referee has no room for it.
    ///
    /// # Errors
    ///
    /// Before any job starts: if the program takes no input, the terms cannot be played, two inputs have one name, or
    /// the folder of results cannot be used.
    pub async fn submit_batch(
        &self,
        program: &Snapshot,
        batch: &Batch,
        submitter: &Identity,
        progress: impl FnMut(BatchProgress<'_>),
    ) -> Result<Vec<BatchItem>, BatchError> {
        prt_linux::check_takes_input(program).map_err(BatchError::Input)?;
        program.parts().input.ok_or(BatchError::NoInputDrive)?;
        self.new_job(program.state_hash(), 0, submitter, &batch.terms)?;
        let results = Results::open(&batch.results, &batch.inputs)?;
        let (progress, fetched) = (Mutex::new(progress), Notify::new());
        let tell = |news: BatchProgress<'_>| {
            if matches!(news, BatchProgress::Job(_, Progress::UnderWay(details, _)) if is_fetched(details))
            {
                fetched.notify_one();
            }
            progress.lock()(news);
        };
        let run = |index: usize| {
            let (input, folder) = (&batch.inputs[index], results.folders[index].clone());
            let job = BatchJob { client: self, submitter, terms: &batch.terms, input, folder };
            let tell = &tell;
            async move { (index, job.run(program, tell).await) }
        };

        let mut counts = BatchCounts { total: batch.inputs.len(), ..BatchCounts::default() };
        let mut waiting = 0..counts.total;
        let mut running = FuturesUnordered::new();
        let mut items = Vec::new();
        // The first job goes alone. Otherwise a node would fetch the program once for each.
        let mut at_once = 1;
        let most = batch.at_once.get().min(Batch::MAX_AT_ONCE);
        loop {
            running.extend(waiting.by_ref().take(at_once - running.len()).map(run));
            counts.under_way = running.len();
            tell(BatchProgress::Counts(counts));
            let (index, item) = tokio::select! {
                biased;
                ended = running.next() => match ended {
                    Some(ended) => ended,
                    None => break,
                },
                () = fetched.notified(), if at_once < most => {
                    at_once = most;
                    continue;
                }
            };
            // A job may end before the client sees that it was fetched.
            if item.result.is_ok() && !item.was_there {
                at_once = most;
            }
            *(if item.has_succeeded() { &mut counts.succeeded } else { &mut counts.failed }) += 1;
            tell(BatchProgress::Ended(&item));
            items.push((index, item));
        }
        items.sort_unstable_by_key(|(index, _)| *index);
        Ok(items.into_iter().map(|(_, item)| item).collect())
    }
}
