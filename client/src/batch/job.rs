//! One input of a batch: from what an earlier call has left, to its result.

use super::{BatchError, BatchItem, BatchProgress, folder::ResultFolder};
use crate::{
    Client, Error, JobResult, OutcomeFault, OutputError, PanelReport, Progress, RefereeState,
    Terms, result::has_drive,
};
use prt_certificate::{Certificate, Certified};
use prt_emulator_core::Snapshot;
use prt_linux::{BuildEvent, Input, OUTPUT_DRIVE, STREAMS_DRIVE};
use prt_network::wire::TRY_AGAIN_LATER;
use prt_protocol::{Challenge, PartyId};
use prt_records::Identity;
use std::{path::Path, time::Duration};

/// The pauses between two tries at a referee that has no room.
const FIRST_PAUSE: Duration = Duration::from_millis(250);
const MAX_PAUSE: Duration = Duration::from_secs(4);

pub(super) struct BatchJob<'a> {
    pub client: &'a Client,
    pub submitter: &'a Identity,
    pub terms: &'a Terms,
    pub input: &'a Path,
    pub folder: ResultFolder,
}

/// The referee of `report` that has no room for its job, and what it has said.
fn full_referee(report: &PanelReport) -> Option<(PartyId, &str)> {
    report.referees.iter().find_map(|one| match &one.state {
        RefereeState::Failed(Error::Declined(reason)) if reason.ends_with(TRY_AGAIN_LATER) => {
            Some((one.referee, &**reason))
        }
        _ => None,
    })
}

impl BatchJob<'_> {
    pub async fn run(self, program: &Snapshot, tell: &impl Fn(BatchProgress<'_>)) -> BatchItem {
        let result = self.get_result(program, tell).await;
        let was_there = matches!(result, Ok((_, true)));
        let result = result.map(|(shown, _)| shown);
        BatchItem { input: self.input.into(), folder: self.folder.0, result, was_there }
    }

    /// Also returns whether the result was there already.
    async fn get_result(
        &self,
        program: &Snapshot,
        tell: &impl Fn(BatchProgress<'_>),
    ) -> Result<(Certified, bool), BatchError> {
        let machine = match self.machine(program, tell).await {
            Ok(machine) => machine,
            Err(error) => return self.in_folder(|own| own.clear()).await.and(Err(error)),
        };
        let (hash, image_bytes) = (machine.state_hash(), machine.image_bytes());
        let job = self.client.new_job(hash, image_bytes, self.submitter, self.terms)?;
        let (certificate, earlier) = self.in_folder(|own| (own.certificate(), own.job())).await;
        // A machine that has not halted has another result with another step limit.
        let is_wanted = |shown: &Certified| {
            shown.terms.step_limit == job.step_limit
                || shown.terms.step_limit < job.step_limit && shown.final_state.exit_code.is_some()
        };
        if let Some(shown) = certificate.and_then(|old| self.judge(&old, &job).ok())
            && is_wanted(&shown)
            && self.has_files_of(&shown).await
        {
            return Ok((shown, true));
        }
        let is_same_job = |earlier: &Challenge| {
            let mut renumbered = earlier.clone();
            renumbered.nonce = job.nonce;
            renumbered == job
        };
        if let Some(earlier) = earlier.filter(is_same_job) {
            match self.settle(&machine, earlier, tell).await {
                // It may have failed in the earlier call, or have been deleted since by a referee or its winners.
                Err(BatchError::Job(_)) => {}
                settled => return Ok((settled?, false)),
            }
        }
        Ok((self.settle(&machine, job, tell).await?, false))
    }

    async fn blocking<T: Send + 'static>(&self, work: impl FnOnce() -> T + Send + 'static) -> T {
        self.client.referees[0].network.runtime().blocking(work).await
    }

    async fn in_folder<T: Send + 'static>(
        &self,
        work: impl FnOnce(ResultFolder) -> T + Send + 'static,
    ) -> T {
        let folder = self.folder.clone();
        self.blocking(move || work(folder)).await
    }

    async fn has_files_of(&self, shown: &Certified) -> bool {
        let last = &shown.final_state;
        let has_output = last.exit_code.is_some() && has_drive(last, OUTPUT_DRIVE);
        let has_streams = has_drive(last, STREAMS_DRIVE);
        self.in_folder(move |own| own.has_files(has_output, has_streams)).await
    }

    /// `program` with this input.
    async fn machine(
        &self,
        program: &Snapshot,
        tell: &impl Fn(BatchProgress<'_>),
    ) -> Result<Snapshot, BatchError> {
        let (program, path) = (program.clone(), self.input.to_owned());
        let read = move || {
            let mut warnings = Vec::new();
            let input = Input::read(&path, &program.drives(), |event| {
                if let BuildEvent::Warning(line) = event {
                    warnings.push(line.to_owned());
                }
            });
            (input.and_then(|input| input.put_into(&program)), warnings)
        };
        let (machine, warnings) = self.blocking(read).await;
        warnings.iter().for_each(|line| tell(BatchProgress::Warning(self.input, line)));
        machine.map_err(BatchError::Input)
    }

    /// What `certificate` shows, if it is accepted for the machine of `job`.
    fn judge(&self, certificate: &Certificate, job: &Challenge) -> Result<Certified, Error> {
        let Client { panel, demands, .. } = self.client;
        let shown = certificate.judge(panel, Some(job.initial_hash), demands);
        match shown.map_err(|fault| Error::Unproven(OutcomeFault::InvalidVote(fault)))? {
            shown if shown.verdict.accepted => Ok(shown),
            shown => Err(Error::NotAccepted(shown.verdict)),
        }
    }

    /// Opens `job` unless the referees have it, waits for its result, and writes that.
    async fn settle(
        &self,
        machine: &Snapshot,
        job: Challenge,
        tell: &impl Fn(BatchProgress<'_>),
    ) -> Result<Certified, BatchError> {
        let submission =
            self.client.prepare_challenge(machine.clone(), self.submitter, job).await?;
        let job = submission.job().clone();
        self.in_folder(move |own| own.begin(&job)).await?;
        let mut pause = FIRST_PAUSE;
        let report = loop {
            let report = submission
                .follow(|news| tell(BatchProgress::Job(self.input, news)), |_| false)
                .await;
            let may_get_result = report.decision().is_none() && report.required_gone().is_empty();
            match full_referee(&report).filter(|_| may_get_result) {
                Some((referee, reason)) => {
                    tell(BatchProgress::Job(self.input, Progress::WaitingFor(referee, reason)));
                }
                None => break report.or_sole_failure()?,
            }
            tokio::time::sleep(pause).await;
            pause = MAX_PAUSE.min(2 * pause);
        };
        tell(BatchProgress::Report(self.input, &report));
        let result = self.client.collect(&report).await?;
        let shown = self.judge(&result.certificate, submission.job())?;
        self.write(result, tell).await?;
        Ok(shown)
    }

    async fn write(
        &self,
        result: JobResult,
        tell: &impl Fn(BatchProgress<'_>),
    ) -> Result<(), BatchError> {
        let warn = |line: &str| tell(BatchProgress::Warning(self.input, line));
        match result.write_output(self.folder.output()).await {
            Ok(extracted) => extracted.skipped.iter().for_each(|line| warn(line)),
            Err(OutputError::NotHalted | OutputError::NoOutputDrive) => {}
            Err(OutputError::Fetch(error)) => return Err(error.into()),
            Err(error) => return Err(error.into()),
        }
        let streams = result.printed().await?.map(|printed| {
            [("stdout", printed.stdout), ("stderr", printed.stderr)].map(|(name, stream)| {
                if stream.dropped > 0 {
                    warn(&format!("its {name} lacks the first {} bytes", stream.dropped));
                }
                stream.bytes
            })
        });
        self.in_folder(move |own| own.finish(streams, &result.certificate)).await
    }
}
