//! Waiting for a dispute's outcome, and handing over its result: the end of `submit`, and `result`.

use crate::{
    certificate,
    destination::{self, OutputFile},
    details, machine,
    output::{Output, Status},
    panel::{self, Quorum},
    peer::{Join, Listen},
    progress::Progress,
    streams, values,
};
use anyhow::Context;
use prt_certificate::Panel;
use prt_emulator::StateSummary;
use prt_linux::{OUTPUT_DRIVE, STREAMS_DRIVE, Streams};
use prt_node::{Action, FinalState, PanelClient, PanelReport, RefereeState};
use prt_protocol::{Challenge, Hash, PartyId};
use prt_records::party_name;
use serde_json::json;
use std::{
    collections::HashSet,
    path::{Path, PathBuf},
    time::{Duration, Instant},
};

/// The most withdrawals that get a line, since Sybils may withdraw by the million.
const SHOWN_WITHDRAWALS: usize = 16;

#[derive(clap::Args)]
pub struct Flags {
    #[command(flatten)]
    pub join: Join,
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
    /// Parties that you trust: accept the result only if all of them are among the winners
    #[arg(long, env = "PRT_REQUIRE", value_name = "PEER,…", value_delimiter = ',', value_parser = values::party)]
    require: Vec<PartyId>,
    #[command(flatten)]
    pub listen: Listen,
}

/// The flags, with their paths checked.
pub struct Collector<'a> {
    flags: &'a Flags,
    data_dir: Option<&'a Path>,
    store: Option<OutputFile>,
    certificate: Option<OutputFile>,
    pub panel: Panel,
    pub required: Vec<PartyId>,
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
        let (certificate, required) = (certificate.transpose()?, values::distinct(&flags.require));
        Ok(Self { flags, data_dir, store, certificate, panel, required, out })
    }

    /// The `prt result` command that collects `dispute` as these flags would.
    pub fn command(&self, dispute: Hash) -> String {
        let Flags { join, quorum, out, store, certificate, listen, .. } = self.flags;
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
        let required = details::peers(&self.required).join(",");
        words.extend((!required.is_empty()).then(|| values::flag("--require", &required)));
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
            }
            is_enough
        };
        panel::check_only_referee(client.follow(job, &self.required, action, show).await)
    }

    /// Prints the outcomes in `report` with any warnings, and writes the result if it may be accepted.
    pub async fn finish(
        &self,
        client: &PanelClient,
        report: &PanelReport,
    ) -> anyhow::Result<Status> {
        let (out, decision, dispute) = (self.out, panel::decision(report), report.job.id());
        let mut text = panel::no_quorum(report);
        if let Some(details) = &decision {
            out.note(&(details::describe(details) + &signatures(report)));
            let deciding = report.deciding().into_iter().filter_map(|one| one.details.as_ref());
            let mut said = HashSet::new();
            deciding
                .flat_map(details::warnings)
                .filter(|warning| said.insert(warning.clone()))
                .for_each(|warning| out.warn(&warning));
            details::advice(details).inspect(|advice| out.note(advice));
            text = details.outcome_text().unwrap_or_default();
            if let Some(cause) = details::rejection(details) {
                out.warn(&format!("the result is not accepted, and nothing is written: {cause}"));
                text = format!("not accepted: {cause}");
            }
        }
        panel::warn_of_others(report, out);
        self.save_evidence(report);
        if !report.is_clear() {
            out.note(&format!(
                "once more referees are back, this may yet get a result:\n{}",
                self.command(dispute)
            ));
        }

        let state = client.final_state(report);
        let (mut exit_code, mut printed, mut has_trapped, mut kept) = (None, None, false, None);
        if let Some(state) = &state {
            let collected = async {
                anyhow::Ok((self.certify(report, state).await?, self.write(state).await?))
            };
            let (path, (last, stored)) = collected.await.with_context(|| {
                let (hash, again) = (state.hash(), self.command(dispute));
                format!("it settled on {hash}, but is not collected (`{again}` tries again)")
            })?;
            (exit_code, printed, has_trapped, kept) =
                (last.exit_code, stored, last.traps_for_ever, path);
            if has_trapped {
                out.warn("the guest is caught in a trap loop; `prt run` shows its first trap");
            }
            kept.iter()
                .for_each(|path| out.note(&format!("the certificate is {}", path.display())));
            text += &format!("\n{}\nfinal state hash {}", machine::ending(exit_code), state.hash());
        }
        let (summary, hash) =
            (decision.as_ref().map(|details| &details.summary), report.accepted());
        let mut result = json!({
            "outcome": decision.as_ref().and_then(|details| details.outcome_name()).unwrap_or(panel::NO_QUORUM),
            "final_state_hash": hash, "halted": hash.map(|_| exit_code.is_some()), "exit_code": exit_code,
            "parties": summary.map(|summary| summary.parties), "teams": summary.map(|summary| summary.teams),
            "dispute": dispute, "quorum": self.panel.quorum(), "referees": panel::to_json(report),
            "certificate": kept.as_deref().map(Path::to_string_lossy),
        });
        details::add_keys(&mut result, decision.as_ref());
        streams::add_keys(&mut result, printed.as_ref());
        out.result(&result, &text)?;
        Ok(match hash.filter(|_| !has_trapped) {
            Some(_) => machine::status(exit_code, self.flags.out.as_deref(), out),
            None => Status::Negative,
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
    async fn write(&self, state: &FinalState) -> anyhow::Result<(StateSummary, Option<Streams>)> {
        let summary = state.summary().await?;
        let mut printed = None;
        if summary.drives.iter().any(|drive| drive.name == STREAMS_DRIVE) {
            let part = state.drive(STREAMS_DRIVE).await?;
            printed = Streams::read(&part).inspect(|printed| {
                streams::show_stored(printed, self.out);
                streams::explain(printed, part.ram_size(), self.out);
            });
        }
        let folder = self.flags.out.as_ref().filter(|_| summary.exit_code.is_some());
        let last = match (&self.store, folder) {
            (Some(_), _) => state.whole().await?,
            (None, Some(_)) => state.drive(OUTPUT_DRIVE).await?,
            (None, None) => return Ok((summary, printed)),
        };
        self.store.iter().try_for_each(|file| file.store(&last))?;
        folder.into_iter().try_for_each(|folder| machine::write_out(&last, folder, self.out))?;
        Ok((summary, printed))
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
