//! Waiting for a dispute's outcome, and handing over its result: the end of `submit`, and `result`.

use crate::{
    destination::{self, OutputFile},
    details, machine,
    output::{Output, Status},
    peer::{Join, Listen},
    progress::Progress,
    streams, values,
};
use anyhow::Context;
use prt_emulator::{
    StateSummary,
    linux::{OUTPUT_DRIVE, STREAMS_DRIVE, Streams},
};
use prt_network::wire::Details;
use prt_node::{Client, Settled};
use prt_protocol::{Hash, PartyId};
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
    /// Write the files of the settled output drive into this folder
    #[arg(long, value_name = "DIR")]
    pub out: Option<PathBuf>,
    /// Save the settled state as an image
    #[arg(long, value_name = "FILE")]
    store: Option<PathBuf>,
    /// Parties that you trust: accept the result only if all of them are among the winners
    #[arg(long, env = "PRT_REQUIRE", value_name = "PEER,…", value_delimiter = ',', value_parser = values::party)]
    require: Vec<PartyId>,
    #[command(flatten)]
    pub listen: Listen,
}

/// The flags, with their paths checked.
pub struct Collector<'a> {
    flags: &'a Flags,
    store: Option<OutputFile>,
    pub required: Vec<PartyId>,
    out: &'a Output,
}

impl<'a> Collector<'a> {
    pub fn new(flags: &'a Flags, out: &'a Output) -> anyhow::Result<Self> {
        flags.join.referee()?;
        let store = destination::check_out_and_store(flags.out.as_deref(), flags.store.as_deref())?;
        Ok(Self { flags, store, required: values::distinct(&flags.require), out })
    }

    /// The `prt result` command that collects `dispute` as these flags would.
    pub fn command(&self, dispute: &str, data_dir: Option<&Path>) -> String {
        let Flags { join, out, store, listen, .. } = self.flags;
        let mut words = vec!["prt".into(), "result".into(), dispute.to_owned()];
        words.extend(join.words());
        for (flag, path) in
            [("--data-dir", data_dir), ("--out", out.as_deref()), ("--store", store.as_deref())]
        {
            words.extend(path.map(|path| values::flag(flag, &path.to_string_lossy())));
        }
        let required = details::peers(&self.required).join(",");
        words.extend((!required.is_empty()).then(|| values::flag("--require", &required)));
        words.extend(listen.words());
        words.extend(self.out.json.then(|| "--json".into()));
        words.join(" ")
    }

    /// Shows how the dispute goes, until it is over or `is_enough` says so.
    pub async fn watch(
        &self,
        client: &Client,
        dispute: Hash,
        mut is_enough: impl FnMut(&Details) -> bool,
    ) -> anyhow::Result<Details> {
        let (mut progress, mut withdrawn) = (Progress::new(), HashSet::new());
        let mut shown: Option<(Instant, u64)> = None;
        let show = |details: &Details| {
            for withdrawal in &details.withdrawals {
                if withdrawn.len() < SHOWN_WITHDRAWALS && withdrawn.insert(withdrawal.0) {
                    progress.hide();
                    self.out.warn(&details::withdrawal(withdrawal));
                }
            }
            let records = details.summary.records;
            if shown.is_none_or(|(at, old)| old != records && at.elapsed() > Duration::from_secs(1))
            {
                shown = Some((Instant::now(), records));
                progress.hurry();
            }
            if details.summary.outcome.is_none() {
                progress.show(Some(details::share_done(details)), || details::describe(details));
            }
            is_enough(details)
        };
        Ok(client.watch(dispute, &self.required, show).await?)
    }

    /// Says what the outcome in `details` is worth, and writes the result if it may be accepted.
    pub async fn finish(&self, client: &Client, details: &Details) -> anyhow::Result<Status> {
        let (out, summary) = (self.out, &details.summary);
        out.note(&details::describe(details));
        details::warnings(details).iter().for_each(|warning| out.warn(warning));
        details::advice(details).inspect(|advice| out.note(advice));
        let mut text = details.outcome_text().unwrap_or_default();
        let mut state = summary.outcome.and_then(|outcome| outcome.final_state_hash());
        if let Some(cause) = details::rejection(details) {
            out.warn(&format!("the result is not accepted, and nothing is written: {cause}"));
            (state, text) = (None, format!("not accepted: {cause}"));
        }
        let (mut exit_code, mut printed, mut has_trapped) = (None, None, false);
        if let Some(final_hash) = state {
            let (dispute, initial_hash) = (summary.dispute, summary.initial_hash);
            let collected = self.write(client, Settled { dispute, initial_hash, final_hash }).await;
            let (last, stored) = collected.with_context(|| {
                let again = self.command(&dispute.to_string(), None);
                format!("it settled on {final_hash}, but is not collected (`{again}` tries again)")
            })?;
            (exit_code, printed, has_trapped) = (last.exit_code, stored, last.traps_for_ever);
            if has_trapped {
                out.warn("the guest is caught in a trap loop; `prt run` shows its first trap");
            }
            text += &format!("\n{}\nfinal state hash {final_hash}", machine::ending(exit_code));
        }
        let mut result = json!({
            "outcome": details.outcome_name(), "final_state_hash": state,
            "halted": state.map(|_| exit_code.is_some()), "exit_code": exit_code,
            "parties": summary.parties, "teams": summary.teams, "dispute": summary.dispute,
        });
        details::add_keys(&mut result, Some(details));
        streams::add_keys(&mut result, printed.as_ref());
        out.result(&result, &text)?;
        Ok(match state.filter(|_| !has_trapped) {
            Some(_) => machine::status(exit_code, self.flags.out.as_deref(), out),
            None => Status::Negative,
        })
    }

    /// Fetches as much of the final state as the flags need, shows what the job printed, and writes the rest.
    async fn write(
        &self,
        client: &Client,
        settled: Settled,
    ) -> anyhow::Result<(StateSummary, Option<Streams>)> {
        let summary = client.final_summary(settled).await?;
        let mut printed = None;
        if summary.drives.iter().any(|drive| drive.name == STREAMS_DRIVE) {
            let part = client.final_drive(settled, STREAMS_DRIVE).await?;
            printed = Streams::read(&part).inspect(|printed| {
                streams::show_stored(printed, self.out);
                streams::explain(printed, part.ram_size(), self.out);
            });
        }
        let folder = self.flags.out.as_ref().filter(|_| summary.exit_code.is_some());
        let last = match (&self.store, folder) {
            (Some(_), _) => client.final_state(settled).await?,
            (None, Some(_)) => client.final_drive(settled, OUTPUT_DRIVE).await?,
            (None, None) => return Ok((summary, printed)),
        };
        self.store.iter().try_for_each(|file| file.store(&last))?;
        folder.into_iter().try_for_each(|folder| machine::write_out(&last, folder, self.out))?;
        Ok((summary, printed))
    }
}
