//! `prt submit --inputs`: one program on many inputs.

use crate::{
    advice, collect::Collector, computation, details, machine, output::Status, panel, peer,
    progress, verdict,
};
use prt_client::{
    Batch, BatchCounts, BatchError, BatchItem, BatchProgress, DoubtKind, Error, Identity, Progress,
    Snapshot, Terms, Verdict,
};
use prt_records::{party_name, printable};
use serde_json::{Value, json};
use std::{
    collections::HashSet,
    num::NonZeroUsize,
    path::{Path, PathBuf},
    time::{Duration, Instant},
};

/// The line names a referee as silent once no job has had news for this long.
const SILENT_AFTER: Duration = Duration::from_secs(5);

#[derive(clap::Args)]
#[group(skip)]
pub struct Flags {
    /// Submit a job for each of these files or folders. Each gets a folder of its name in --out, with its result and
    /// its certificate. The same command goes on where it stopped
    #[arg(long, value_name = "PATH", num_args = 1.., requires = "out",
          conflicts_with_all = ["input", "detach", "store", "certificate", "stdout", "stderr"])]
    pub inputs: Vec<PathBuf>,
    /// With --inputs, the most jobs that are under way at once, up to 64
    #[arg(long, value_name = "N", default_value_t = Batch::AT_ONCE, requires = "inputs", value_parser = at_once)]
    at_once: NonZeroUsize,
}

fn at_once(text: &str) -> Result<NonZeroUsize, String> {
    let number =
        text.parse().ok().filter(|number: &NonZeroUsize| number.get() <= Batch::MAX_AT_ONCE);
    number.ok_or_else(|| format!("give a number from 1 to {}", Batch::MAX_AT_ONCE))
}

impl Flags {
    pub fn batch(&self, results: &Path, terms: Terms) -> Batch {
        let mut batch = Batch::new(&self.inputs, results);
        batch.terms = terms;
        batch.at_once = self.at_once;
        batch
    }
}

pub async fn submit(
    collector: &Collector<'_>,
    program: &Snapshot,
    batch: &Batch,
    submitter: &Identity,
) -> anyhow::Result<Status> {
    let out = collector.out;
    let interrupt = peer::interrupt()?;
    let client = collector.connect().await?;
    let mut shown = Shown {
        collector,
        line: progress::Progress::new(),
        counts: BatchCounts::default(),
        heard: Instant::now(),
        warnings: HashSet::new(),
    };
    let items = tokio::select! {
        biased;
        () = interrupt => None,
        items = client.submit_batch(program, batch, submitter, |news| shown.show(news)) => Some(items?),
    };
    let Shown { counts, line, .. } = shown;
    drop(line);
    let Some(items) = items else {
        out.note(&format!("{}; the same command goes on from here", describe(counts)));
        return Ok(Status::Interrupted);
    };
    let text = format!("{}; the results are in {}", describe(counts), batch.results.display());
    let jobs: Vec<_> = items.into_iter().map(to_json).collect();
    out.result(
        &json!({ "succeeded": counts.succeeded, "failed": counts.failed, "jobs": jobs }),
        &text,
    )?;
    Ok(Status::of(counts.failed == 0))
}

fn describe(BatchCounts { total, succeeded, failed, under_way, .. }: BatchCounts) -> String {
    let mut text = format!("{succeeded} of {total} succeeded");
    for (count, what) in [(failed, "failed"), (under_way, "under way")] {
        if count > 0 {
            text += &format!(", {count} {what}");
        }
    }
    text
}

/// The one line of progress, and what is printed above it.
struct Shown<'a> {
    collector: &'a Collector<'a>,
    line: progress::Progress,
    counts: BatchCounts,
    /// When the referees last told of any job.
    heard: Instant,
    /// What holds for one job often holds for all, and is said once.
    warnings: HashSet<String>,
}

impl Shown<'_> {
    fn show(&mut self, news: BatchProgress<'_>) {
        let mut waiting = String::new();
        match news {
            BatchProgress::Counts(counts) => self.counts = counts,
            BatchProgress::Job(input, Progress::Withdrew(party, reason)) => {
                self.warn_once(input, details::withdrawal(&(party, reason.into())));
            }
            BatchProgress::Job(_, Progress::UnderWay(..)) => self.heard = Instant::now(),
            BatchProgress::Job(_, Progress::WaitingFor(referee, cause))
                if self.heard.elapsed() > SILENT_AFTER =>
            {
                waiting = format!("; waiting for referee {}: {cause}", party_name(&referee));
            }
            BatchProgress::Report(input, report) => {
                self.heard = Instant::now();
                self.collector.save_evidence(report);
                panel::others(report).into_iter().for_each(|line| self.warn_once(input, line));
            }
            BatchProgress::Warning(input, line) => self.warn(input, line),
            BatchProgress::Ended(item) => self.show_end(item),
            _ => {}
        }
        let counts = self.counts;
        let share = ((counts.succeeded + counts.failed) as u64, counts.total as u64);
        self.line.show(Some(share), || describe(counts) + &waiting);
    }

    fn show_end(&mut self, item: &BatchItem) {
        match &item.result {
            Ok(shown) => {
                if !item.has_succeeded() {
                    self.warn(&item.input, &machine::ending(shown.final_state.exit_code));
                }
                for doubt in
                    shown.verdict.doubts.iter().filter(|doubt| doubt.kind != DoubtKind::Failed)
                {
                    self.warn_once(&item.input, verdict::doubt_line(doubt));
                }
            }
            Err(error) => {
                self.warn(&item.input, &format!("no result: {}", advice::explain(error)));
                if let BatchError::Job(Error::NotAccepted(verdict)) = error
                    && let Some(ways) = verdict::ways_on(verdict)
                {
                    self.warn_once(&item.input, ways);
                }
            }
        }
    }

    fn warn(&mut self, input: &Path, warning: &str) {
        self.line.hide();
        self.collector.out.warn(&format!("{}: {warning}", printable(&input.to_string_lossy())));
    }

    fn warn_once(&mut self, input: &Path, warning: String) {
        if self.warnings.insert(warning.clone()) {
            self.warn(input, &format!("{warning} (not repeated for other inputs)"));
        }
    }
}

fn to_json(item: BatchItem) -> Value {
    let shown = item.result.as_ref().ok();
    let exit_code = shown.map(|shown| shown.final_state.exit_code);
    let mut object = json!({
        "input": item.input.to_string_lossy(),
        "folder": item.folder.to_string_lossy(),
        "was_there": item.was_there,
        "error": item.result.as_ref().err().map(|error| advice::explain(error)),
        "dispute": shown.map(|shown| shown.terms.id()),
        "initial_hash": shown.map(|shown| shown.terms.initial_hash),
        "final_state_hash": shown.map(|shown| shown.final_state_hash),
        "halted": exit_code.map(|code| code.is_some()),
        "exit_code": exit_code.flatten(),
    });
    computation::add_keys(&mut object, shown.and_then(|shown| shown.computation.as_ref()));
    let verdict = match &item.result {
        Ok(shown) => &shown.verdict,
        Err(BatchError::Job(Error::NotAccepted(verdict))) => verdict,
        Err(_) => &Verdict::default(),
    };
    verdict::add_keys(&mut object, verdict);
    object
}
