//! Waiting for a dispute's outcome, and handing over its result: the end of `submit`, and `result`.

use crate::{
    certificate,
    destination::{self, OutputFile},
    details, machine,
    output::{Output, Status},
    panel::{self, Quorum},
    peer::{Join, Listen},
    progress::{self, Progress},
    streams, terms, values, verdict,
};
use anyhow::{Context, anyhow};
use prt_certificate::{Demands, Panel, Verdict};
use prt_emulator_core::{Snapshot, StateSummary};
use prt_linux::{OUTPUT_DRIVE, STREAMS_DRIVE, Streams};
use prt_network::Network;
use prt_node::{Action, FinalState, PanelClient, PanelReport, RefereeState, SubmitError};
use prt_protocol::{Challenge, Hash};
use prt_records::{Details, party_name};
use serde_json::json;
use std::{
    collections::HashSet,
    path::{Path, PathBuf},
    time::{Duration, Instant},
};

/// The most withdrawals that get a line, since Sybils may withdraw by the million.
const SHOWN_WITHDRAWALS: usize = 16;
/// The value of `outcome` when the command stops waiting for a dispute that goes on.
const UNFINISHED: &str = "unfinished";

#[derive(clap::Args)]
pub struct Flags {
    #[command(flatten)]
    join: Join,
    #[command(flatten)]
    quorum: Quorum,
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
    verdict: verdict::Flags,
    #[command(flatten)]
    listen: Listen,
}

/// What has been fetched and written of an accepted result.
struct Collected {
    hash: Hash,
    last: StateSummary,
    printed: Option<Streams>,
    certificate: Option<PathBuf>,
}

/// The flags, with their paths checked.
pub struct Collector<'a> {
    flags: &'a Flags,
    data_dir: Option<&'a Path>,
    store: Option<OutputFile>,
    certificate: Option<OutputFile>,
    pub panel: Panel,
    pub demands: Demands,
    out: &'a Output,
}

impl<'a> Collector<'a> {
    pub fn new(
        flags: &'a Flags,
        data_dir: Option<&'a Path>,
        out: &'a Output,
    ) -> anyhow::Result<Self> {
        let panel = flags.join.panel(&flags.quorum)?;
        let store = destination::check_out_and_store(flags.out.as_deref(), flags.store.as_deref())?;
        let certificate = flags.certificate.as_deref().map(|path| {
            let others = flags.out.iter().chain(&flags.store).map(PathBuf::as_path);
            destination::check_apart("--certificate", path, "--out or --store", others)?;
            OutputFile::check("--certificate", path)
        });
        let certificate = certificate.transpose()?;
        let demands = flags.verdict.demands();
        Ok(Self { flags, data_dir, store, certificate, panel, demands, out })
    }

    /// Joins the network, and serves the `initial` state if there is one.
    pub async fn connect(
        &self,
        initial: Option<Snapshot>,
    ) -> anyhow::Result<(PanelClient, Network)> {
        let Flags { join, listen, .. } = self.flags;
        let (mut client, network) = listen.start_client(join, &self.panel, initial).await?;
        client.set_demands(self.demands.clone());
        Ok((client, network))
    }

    /// The `prt result` command that collects `dispute` as these flags would.
    pub fn command(&self, dispute: Hash) -> String {
        let Flags { join, quorum, out, store, certificate, verdict, listen } = self.flags;
        let mut words = vec!["prt".into(), "result".into(), dispute.to_string()];
        words.extend(join.words());
        words.extend(quorum.quorum.map(|quorum| format!("--quorum {quorum}")));
        for (flag, path) in [
            ("--data-dir", self.data_dir),
            ("--out", out.as_deref()),
            ("--store", store.as_deref()),
            ("--certificate", certificate.as_deref()),
        ] {
            words.extend(path.map(|path| values::flag(flag, &path.to_string_lossy())));
        }
        words.extend(verdict.words());
        words.extend(listen.words());
        words.extend(self.out.json.then(|| "--json".into()));
        words.join(" ")
    }

    /// Shows how the job goes, until its result is clear or `is_enough` says so.
    pub async fn follow(
        &self,
        client: &PanelClient,
        job: &Challenge,
        action: Action<'_>,
        mut is_enough: impl FnMut(&PanelReport) -> bool,
    ) -> anyhow::Result<PanelReport> {
        let (mut progress, mut withdrawn) = (Progress::new(), HashSet::new());
        let mut shown: Option<(Instant, u64)> = None;
        let show = |report: &PanelReport| {
            let is_enough = is_enough(report);
            let reported = || report.referees.iter().filter_map(|one| one.details.as_ref());
            for withdrawal in reported().flat_map(|details| &details.withdrawals) {
                if withdrawn.len() < SHOWN_WITHDRAWALS && withdrawn.insert(withdrawal.0) {
                    progress.hide();
                    self.out.warn(&details::withdrawal(withdrawal));
                }
            }
            let is_open = |state: &RefereeState| matches!(state, RefereeState::UnderWay);
            let open = report.referees.iter().filter(|one| is_open(&one.state));
            let mut open = open.filter_map(|one| one.details.as_ref());
            if let Some(details) = open.find(|details| details.summary.outcome.is_none()) {
                let records = details.summary.records;
                if shown
                    .is_none_or(|(at, old)| old != records && at.elapsed() > Duration::from_secs(1))
                {
                    shown = Some((Instant::now(), records));
                    progress.show_next_at_once();
                }
                progress.show(Some(details::share_done(details)), || {
                    details::describe(details) + &signatures(report)
                });
            } else if let Some(line) = panel::waiting_for_silent(report) {
                progress.show(Some((0, 1)), || line);
            }
            is_enough
        };
        panel::check_only_referee(client.follow(job, &[], action, show).await)
    }

    /// Prints the outcomes in `report` with the verdict, and writes the result if that accepts it.
    pub async fn finish(
        &self,
        client: &PanelClient,
        report: &PanelReport,
    ) -> anyhow::Result<Status> {
        let out = self.out;
        let decision = panel::decision(report);
        let (outcome, mut text) = self.explain_outcome(report, decision.as_ref());
        let mut verdict = report.verdict();
        let collected = match client.final_state(report) {
            Some(state) => self.collect(report, &state, &mut verdict).await?,
            None => None,
        };
        verdict::show_doubts(&verdict, out);
        if let Some(cause) = verdict.refusal() {
            out.note("the result is not accepted, and nothing is written");
            text = format!("not accepted: {cause}");
        }
        let mut status = Status::Negative;
        if let Some(Collected { hash, last, certificate, .. }) = &collected {
            if let Some(path) = certificate {
                out.note(&format!("the certificate is {}", path.display()));
            }
            text += &format!("\n{}\nfinal state hash {hash}", machine::ending(last.exit_code));
            if last.traps_for_ever {
                out.warn("the guest is caught in a trap loop; `prt run` shows its first trap");
            } else {
                status = machine::status(last.exit_code, self.flags.out.as_deref(), out);
            }
        }

        let collected = collected.as_ref();
        let summary = decision.as_ref().map(|details| &details.summary);
        let mut result = json!({
            "dispute": report.job.id(),
            "initial_hash": report.job.initial_hash,
            "terms": terms::describe(&report.job, &report.job.allowances).1,
            "outcome": outcome,
            "final_state_hash": collected.map(|all| all.hash),
            "halted": collected.map(|all| all.last.exit_code.is_some()),
            "exit_code": collected.and_then(|all| all.last.exit_code),
            "parties": summary.map(|summary| summary.parties),
            "teams": summary.map(|summary| summary.teams),
            "quorum": self.panel.quorum(),
            "referees": panel::to_json(report),
            "certificate": collected.and_then(|all| Some(all.certificate.as_ref()?.to_string_lossy())),
        });
        if outcome == UNFINISHED {
            let latest = report.referees.iter().find_map(|one| one.details.as_ref());
            details::add_keys(&mut result, latest);
            result["required_missing"] = details::peers(&report.required_gone()).into();
        } else {
            details::add_keys(&mut result, decision.as_ref());
        }
        verdict::add_keys(&mut result, &verdict);
        streams::add_keys(&mut result, collected.and_then(|all| all.printed.as_ref()));
        out.result(&result, &text)?;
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
        let gone = report.required_gone();
        self.save_evidence(report);
        if let Some(details) = decision {
            out.note(&(details::describe(details) + &signatures(report)));
            for line in [details::uncontested(details), details::advice(details)].iter().flatten() {
                out.note(line);
            }
            panel::warn_of_others(report, out);
            let name = details.outcome_name().unwrap_or_default();
            (name, details.outcome_text().unwrap_or_default())
        } else if !report.is_clear() && !gone.is_empty() {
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

    /// Adds the final state's exit code to `verdict`. If that still accepts the result, writes it.
    async fn collect(
        &self,
        report: &PanelReport,
        state: &FinalState,
        verdict: &mut Verdict,
    ) -> anyhow::Result<Option<Collected>> {
        let hash = state.hash();
        let collect = async {
            let last =
                progress::waiting_for("the winners to serve the result", state.summary()).await?;
            verdict.check_exit_code(last.exit_code, &self.demands);
            if !verdict.accepted {
                return anyhow::Ok(None);
            }
            let certificate = self.certify(report, state).await?;
            let printed = self.write(state, &last).await?;
            Ok(Some(Collected { hash, last, printed, certificate }))
        };
        collect.await.map_err(|error| match error.downcast_ref() {
            Some(SubmitError::NoLongerKept(_)) => anyhow!(
                "{error}, on which it settled; a node deletes a result after its --keep, or when it \
                 needs the disk, so submit the job again"
            ),
            _ => {
                let again = self.command(report.job.id());
                error.context(format!("it settled on {hash}, but is not collected (`{again}` tries again)"))
            }
        })
    }

    /// Keeps both signatures of each referee that has signed two outcomes.
    fn save_evidence(&self, report: &PanelReport) {
        for (one, directory) in report.referees.iter().filter_map(|one| Some((one, self.data_dir?)))
        {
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
    async fn certify(
        &self,
        report: &PanelReport,
        state: &FinalState,
    ) -> anyhow::Result<Option<PathBuf>> {
        let text = report.certificate(state.root_chunk().await?).context("no quorum")?.to_json();
        let keep = |directory| {
            let kept = certificate::save(directory, &report.job.id().to_string(), &text);
            kept.inspect_err(|error| {
                self.out.warn(&format!("{error:#}; give --certificate to keep it elsewhere"))
            })
            .ok()
        };
        let kept = self.data_dir.and_then(keep);
        self.certificate.iter().try_for_each(|file| file.write(text.as_bytes()))?;
        Ok(kept.or_else(|| self.flags.certificate.clone()))
    }

    /// Fetches as much of the final state as the flags need, shows what the job printed, and writes the rest.
    async fn write(
        &self,
        state: &FinalState,
        summary: &StateSummary,
    ) -> anyhow::Result<Option<Streams>> {
        let mut printed = None;
        if summary.drives.iter().any(|drive| drive.name == STREAMS_DRIVE) {
            let part =
                progress::waiting_for("what the job printed", state.drive(STREAMS_DRIVE)).await?;
            printed = Streams::read(&part).inspect(|printed| {
                streams::show_stored(printed, self.out);
                streams::explain(printed, part.ram_size(), self.out);
            });
        }
        let folder = self.flags.out.as_ref().filter(|_| summary.exit_code.is_some());
        let last = match (&self.store, folder) {
            (Some(_), _) => progress::waiting_for("the final state", state.whole()).await?,
            (None, Some(_)) => {
                progress::waiting_for("the output", state.drive(OUTPUT_DRIVE)).await?
            }
            (None, None) => return Ok(printed),
        };
        self.store.iter().try_for_each(|file| file.store(&last))?;
        folder.into_iter().try_for_each(|folder| machine::write_out(&last, folder, self.out))?;
        Ok(printed)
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
    let details = report.referees.iter().find_map(|one| one.details.as_ref());
    details.into_iter().for_each(|details| out.note(&details::describe(details)));
    for one in &report.referees {
        if !matches!(one.state, RefereeState::UnderWay | RefereeState::Signed(_)) {
            out.warn(&format!("referee {} {}", party_name(&one.referee), panel::said(one)));
        }
    }
}
