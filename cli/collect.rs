//! Waiting for a dispute's outcome, and handing over its result: the end of `submit`, and `result`.

use crate::{
    certificate, computation, contract,
    destination::{self, OutputFile},
    details, machine,
    output::{Output, Status},
    panel::{self, Quorum},
    peer::{Join, Listen},
    progress,
    stream_files::{self, StreamFiles},
    streams, terms, values, verdict,
};
use anyhow::ensure;
use indicatif::HumanCount;
use prt_certificate::{Computation, Demands, Verdict};
use prt_client::{
    Client, Error, FinalState, JobResult, NoResult, PanelReport, Progress, RefereeState,
};
use prt_emulator_core::StateSummary;
use prt_linux::{OUTPUT_DRIVE, Streams};
use prt_network::Config;
use prt_protocol::Hash;
use prt_records::{Details, party_name};
use serde_json::{Value, json};
use std::{
    path::{Path, PathBuf},
    time::{Duration, Instant},
};

/// The value of `outcome` when the command stops waiting for a dispute that goes on.
const UNFINISHED: &str = "unfinished";

#[derive(clap::Args)]
pub struct Flags {
    #[command(flatten)]
    join: Join,
    #[command(flatten)]
    quorum: Quorum,
    #[command(flatten)]
    chain: contract::Flags,
    #[command(flatten)]
    fee: contract::MaxFee,
    /// Write the files of the settled output drive into this folder
    #[arg(long, value_name = "DIR")]
    pub out: Option<PathBuf>,
    /// Save the settled state as an image, from which `prt prove` makes proofs
    #[arg(long, value_name = "FILE")]
    store: Option<PathBuf>,
    /// Write the result's certificate here too, for `prt verify`
    #[arg(long, value_name = "FILE")]
    certificate: Option<PathBuf>,
    #[command(flatten)]
    stream_files: stream_files::Flags,
    #[command(flatten)]
    verdict: verdict::Flags,
    #[command(flatten)]
    listen: Listen,
}

/// What has been fetched and written of an accepted result.
pub struct Collected {
    hash: Hash,
    summary: StateSummary,
    computation: Option<Computation>,
    printed: Option<Streams>,
    /// A line for each entry of the output that `--out` has left out.
    skipped: Vec<String>,
}

/// The flags, with their paths checked.
pub struct Collector<'a> {
    flags: &'a Flags,
    data_dir: Option<&'a Path>,
    store: Option<OutputFile>,
    certificate: Option<OutputFile>,
    pub stream_files: StreamFiles,
    /// The referee, if that is a contract.
    pub contract: Option<contract::Named>,
    pub out: &'a Output,
}

impl<'a> Collector<'a> {
    pub fn new(
        flags: &'a Flags,
        data_dir: Option<&'a Path>,
        out: &'a Output,
    ) -> anyhow::Result<Self> {
        let contract = flags.chain.sole(&flags.join)?;
        flags.verdict.check(contract.is_some())?;
        if contract.is_some() {
            ensure!(
                flags.certificate.is_none(),
                "a contract gives no --certificate; others check with `prt result --chain`"
            );
            ensure!(flags.quorum.quorum.is_none(), "a contract has no --quorum");
        } else {
            flags.join.panel(&flags.quorum)?;
        }
        let store = destination::check_out_and_store(flags.out.as_deref(), flags.store.as_deref())?;
        let certificate = flags.certificate.as_deref().map(|path| {
            let others = flags.out.iter().chain(&flags.store).map(PathBuf::as_path);
            destination::check_apart("--certificate", path, "--out or --store", others)?;
            OutputFile::check("--certificate", path)
        });
        let certificate = certificate.transpose()?;
        let others = [&flags.out, &flags.store, &flags.certificate].map(Option::as_deref);
        let stream_files = flags.stream_files.check(&others)?;
        Ok(Self { flags, data_dir, store, certificate, stream_files, contract, out })
    }

    pub async fn connect(&self) -> anyhow::Result<Client> {
        let panel = self.flags.join.panel(&self.flags.quorum)?;
        let mut client = self.flags.listen.connect(&self.flags.join, &panel).await?;
        client.set_demands(self.demands());
        Ok(client)
    }

    pub fn configure(&self, config: &mut Config) {
        self.flags.listen.configure(config, &self.flags.join.addresses());
    }

    pub fn max_fee(&self) -> u128 {
        self.flags.fee.max_fee
    }

    pub fn demands(&self) -> Demands {
        self.flags.verdict.demands()
    }

    /// The `prt result` command that collects `dispute` as these flags would.
    pub fn command(&self, dispute: Hash) -> String {
        let Flags {
            join,
            quorum,
            chain,
            out,
            store,
            certificate,
            stream_files,
            verdict,
            listen,
            ..
        } = self.flags;
        let mut words = vec!["prt".into(), "result".into(), dispute.to_string()];
        words.extend(join.words());
        words.extend(chain.words());
        words.extend(quorum.quorum.map(|quorum| format!("--quorum {quorum}")));
        for (flag, path) in [
            ("--data-dir", self.data_dir),
            ("--out", out.as_deref()),
            ("--store", store.as_deref()),
            ("--certificate", certificate.as_deref()),
            ("--stdout", stream_files.stdout.as_deref()),
            ("--stderr", stream_files.stderr.as_deref()),
        ] {
            words.extend(path.map(|path| values::flag(flag, &path.to_string_lossy())));
        }
        words.extend(verdict.words());
        words.extend(listen.words());
        words.extend(self.out.json.then(|| "--json".into()));
        words.join(" ")
    }

    /// Prints the outcomes in `report` with the verdict, and writes the result if that accepts it.
    pub async fn finish(&self, client: &Client, report: &PanelReport) -> anyhow::Result<Status> {
        let out = self.out;
        let decision = report.decision();
        let (outcome, text) = self.explain_outcome(report, decision.as_ref());
        let result =
            progress::waiting_for("the winners to serve the result", client.collect(report)).await;
        let mut certificate = None;
        let (verdict, collected) = match result {
            Ok(result) => {
                let write = async {
                    certificate = self.save_certificate(report, &result)?;
                    self.write(&result.state, result.summary.clone(), result.computation.clone())
                        .await
                };
                let written = write.await.map_err(|error| self.not_collected(report, error))?;
                (result.verdict, Some(written))
            }
            Err(Error::NotAccepted(verdict)) => (verdict, None),
            Err(Error::NoResult(_)) => (report.verdict(), None),
            Err(error) => return Err(self.not_collected(report, error.into())),
        };
        verdict::show_doubts(&verdict, out);
        if let Some(path) = &certificate {
            out.note(&format!("the certificate is {}", path.display()));
        }
        let summary = decision.as_ref().map(|details| &details.summary);
        let mut result = json!({
            "dispute": report.job.id(),
            "initial_hash": report.job.initial_hash,
            "terms": terms::describe(&report.job, &report.job.allowances).1,
            "outcome": outcome,
            "parties": summary.map(|summary| summary.parties),
            "teams": summary.map(|summary| summary.teams),
            "quorum": report.panel.quorum(),
            "referees": panel::to_json(report),
            "certificate": certificate.as_ref().map(|path| path.to_string_lossy()),
        });
        if outcome == UNFINISHED {
            details::add_keys(&mut result, report.reported().next());
            result["required_missing"] = details::peers(&report.required_gone()).into();
        } else {
            details::add_keys(&mut result, decision.as_ref());
        }
        self.conclude(text, result, &verdict, collected.as_ref())
    }

    /// Prints the command's result: `text` and `object` about the outcome, with what has been `collected`.
    pub fn conclude(
        &self,
        mut text: String,
        mut object: Value,
        verdict: &Verdict,
        collected: Option<&Collected>,
    ) -> anyhow::Result<Status> {
        let out = self.out;
        if let Some(cause) = verdict.refusal() {
            out.note("the result is not accepted, and nothing is written");
            text = format!("not accepted: {cause}");
        }
        let mut status = Status::Negative;
        if let Some(Collected { hash, summary: last, computation, printed, .. }) = collected {
            self.stream_files.require_stored(printed.is_some())?;
            if let Some(Streams { stdout, stderr, .. }) = printed {
                self.stream_files.require_whole([stdout.dropped, stderr.dropped])?;
            }
            // For a machine that is all program, the initial hash says as much.
            if let Some(computed) = computation
                && (computed.input.is_some() || computed.state_before.is_some())
            {
                out.note(&computation::describe(computed));
            }
            text += &format!("\n{}\nfinal state hash {hash}", machine::ending(last.exit_code));
            if last.traps_for_ever {
                out.warn("the guest is caught in a trap loop; `prt run` shows its first trap");
            } else {
                status = machine::status(last.exit_code, self.flags.out.as_deref(), out);
            }
        }
        object["final_state_hash"] = json!(collected.map(|all| all.hash));
        object["halted"] = json!(collected.map(|all| all.summary.exit_code.is_some()));
        object["exit_code"] = json!(collected.and_then(|all| all.summary.exit_code));
        object["skipped"] = json!(collected.map(|all| &all.skipped));
        computation::add_keys(&mut object, collected.and_then(|all| all.computation.as_ref()));
        verdict::add_keys(&mut object, verdict);
        streams::add_keys(&mut object, collected.and_then(|all| all.printed.as_ref()));
        out.result(&object, &text)?;
        Ok(status)
    }

    /// Prints how the job ended at each referee. Returns the outcome's name, and the outcome in words.
    fn explain_outcome(
        &self,
        report: &PanelReport,
        decision: Option<&Details>,
    ) -> (&'static str, String) {
        let out = self.out;
        let again = self.command(report.job.id());
        self.save_evidence(report);
        if let Some(details) = decision {
            out.note(&(details::describe(details) + &signatures(report)));
            for line in [details::uncontested(details), details::advice(details)].iter().flatten() {
                out.note(line);
            }
            panel::warn_of_others(report, out);
            let name = details.outcome_name().unwrap_or_default();
            (name, details.outcome_text().unwrap_or_default())
        } else if let Some(NoResult::RequiredGone(gone)) = report.no_result() {
            out.note(&format!(
                "the dispute goes on, and `prt cancel` frees its nodes; if a node that withdrew comes \
                 back in time, this may yet get a result:\n{again}"
            ));
            let names = details::name_some(&gone, gone.len());
            (
                UNFINISHED,
                format!("no result can be accepted without {names}, which withdrew or is out"),
            )
        } else {
            panel::warn_of_others(report, out);
            if !report.is_clear() {
                out.note(&format!(
                    "once more referees are back, this may yet get a result:\n{again}"
                ));
            }
            (panel::NO_QUORUM, panel::no_quorum(report))
        }
    }

    fn not_collected(&self, report: &PanelReport, error: anyhow::Error) -> anyhow::Error {
        match (error.downcast_ref(), report.accepted()) {
            (Some(Error::NoLongerKept(_)), _) | (_, None) => error,
            (_, Some(hash)) => {
                let again = self.command(report.job.id());
                error.context(format!(
                    "it settled on {hash}, but is not collected (`{again}` tries again)"
                ))
            }
        }
    }

    /// Keeps both signatures of each referee that has signed two outcomes.
    pub fn save_evidence(&self, report: &PanelReport) {
        let Some(directory) = self.data_dir else { return };
        for one in &report.referees {
            let Some(evidence) = panel::evidence(one) else { continue };
            match certificate::save(
                directory,
                &format!("{}.two-outcomes", one.dispute),
                &format!("{evidence:#}\n"),
            ) {
                Ok(path) => self.out.note(&format!("the two outcomes are in {}", path.display())),
                Err(error) => self.out.warn(&format!("{error:#}")),
            }
        }
    }

    /// Writes the certificate, and returns where it is: in the data directory, if it could be kept there.
    fn save_certificate(
        &self,
        report: &PanelReport,
        result: &JobResult,
    ) -> anyhow::Result<Option<PathBuf>> {
        let text = result.certificate.to_json();
        let keep = |directory| {
            let kept = certificate::save(directory, &report.job.id().to_string(), &text);
            kept.inspect_err(|error| {
                self.out.warn(&format!("{error:#}; give --certificate to keep it elsewhere"))
            })
            .ok()
        };
        let kept = self.data_dir.and_then(keep);
        if let Some(file) = &self.certificate {
            file.write(text.as_bytes())?;
        }
        Ok(kept.or_else(|| self.flags.certificate.clone()))
    }

    /// Fetches as much of the final state as the flags need, shows what the job printed, and writes the rest.
    pub async fn write(
        &self,
        state: &FinalState,
        summary: StateSummary,
        computation: Option<Computation>,
    ) -> anyhow::Result<Collected> {
        let printed =
            progress::waiting_for("what the job printed", state.printed(&summary)).await?;
        if let Some(printed) = &printed {
            self.stream_files.create()?.write([&printed.stdout.bytes, &printed.stderr.bytes])?;
            let drive_bytes: u64 = summary.drives.iter().map(|drive| drive.length).sum();
            streams::show_stored(printed, self.stream_files.are_given(), self.out);
            streams::explain(
                printed,
                summary.memory_size.saturating_sub(drive_bytes),
                None,
                self.out,
            );
        }
        if let Some(file) = &self.store {
            file.store(&progress::waiting_for("the final state", state.whole()).await?)?;
        }
        let mut skipped = Vec::new();
        if let Some(folder) = &self.flags.out
            && summary.exit_code.is_some()
        {
            self.check_spared(state, folder).await?;
            let extracted =
                progress::waiting_for("the output", state.write_output(&summary, folder)).await?;
            machine::report_written(&extracted, folder, self.out);
            skipped = extracted.skipped;
        }
        Ok(Collected { hash: state.hash(), summary, computation, printed, skipped })
    }

    /// Fails if writing the output into `folder` would replace the submitter's key, or another file of the flags.
    async fn check_spared(&self, state: &FinalState, folder: &Path) -> anyhow::Result<()> {
        let Flags { store, certificate, stream_files, .. } = self.flags;
        let key = self.data_dir.map(|directory| directory.join("key"));
        let others = [
            ("--store", store.as_deref()),
            ("--certificate", certificate.as_deref()),
            ("--data-dir", key.as_deref()),
        ];
        let files =
            destination::files_within(folder, stream_files.paths().into_iter().chain(others));
        if files.is_empty() {
            return Ok(());
        }
        let output = progress::waiting_for("the output", state.drive(OUTPUT_DRIVE)).await?;
        destination::check_spared(&output, &files)
    }
}

/// A function that shows how a job goes. Dropping it clears the line.
pub fn show_progress(out: &Output) -> impl FnMut(Progress<'_>) {
    let mut line = progress::Progress::new();
    let mut shown: Option<(Instant, u64)> = None;
    move |progress| match progress {
        Progress::Withdrew(party, reason) => {
            line.hide();
            out.warn(&details::withdrawal(&(party, reason.into())));
        }
        Progress::UnderWay(details, report) => {
            let records = details.summary.records;
            if shown.is_none_or(|(at, old)| old != records && at.elapsed() > Duration::from_secs(1))
            {
                shown = Some((Instant::now(), records));
                line.show_next_at_once();
            }
            line.show(Some(details::share_done(details)), || {
                details::describe(details) + &steps_run(details, report) + &signatures(report)
            });
        }
        Progress::Proved(proved) => {
            line.hide();
            let assembly =
                proved.instruction.map_or("no instruction".into(), prt_verifier::disassemble);
            out.note(&format!("{}, at {:#x}: {assembly}", details::proved(proved.step), proved.pc));
        }
        Progress::WaitingFor(referee, cause) => {
            line.show(Some((0, 1)), || {
                format!("waiting for referee {}: {cause}", party_name(&referee))
            });
        }
        _ => {}
    }
}

/// While nodes run, the part of a line that says how far they are.
fn steps_run(details: &Details, report: &PanelReport) -> String {
    let Some(steps) = report.steps_run().filter(|_| details.turnout.running > 0) else {
        return String::new();
    };
    let [least, most] = [steps.start(), steps.end()].map(|step| HumanCount(step.0));
    if steps.start() == steps.end() {
        format!("; {most} steps reported")
    } else {
        format!("; {least} to {most} steps reported")
    }
}

/// For a panel, the end of a line that says how many referees have signed an outcome.
fn signatures(report: &PanelReport) -> String {
    let signed = report.referees.iter().filter(|one| one.signed().is_some()).count();
    match report.referees.len() {
        1 => String::new(),
        size => format!("; {signed} of {size} referees have signed"),
    }
}

/// Prints where a job stands when the user detaches from it.
pub fn show_standing(report: &PanelReport, out: &Output) {
    if let Some(details) = report.reported().next() {
        out.note(&details::describe(details));
    }
    for one in &report.referees {
        if !matches!(one.state, RefereeState::UnderWay | RefereeState::Signed(_)) {
            out.warn(&format!("referee {} {}", party_name(&one.referee), panel::said(one)));
        }
    }
}
