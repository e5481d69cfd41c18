//! `prt submit`.

use crate::{
    collect::{self, Collector},
    machine,
    output::{Output, Status},
    panel, peer, values,
};
use prt_certificate::{Case, Demands, Settlement, Verdict};
use prt_emulator_core::Snapshot;
use prt_node::{Action, CostModel, PanelReport};
use prt_protocol::{Challenge, PartyId, Schedule, Stride};
use prt_records::{Details, Identity};
use prt_storage::DataDir;
use serde_json::json;
use std::{
    cell::Cell,
    path::PathBuf,
    time::{Duration, SystemTime},
};

/// Have the network settle a machine's result, without running it here
#[derive(clap::Args)]
#[command(after_help = "Examples:
  prt submit job --referee ADDR --data-dir me --strict --out ./result
  prt submit job --referee ADDR --data-dir me --strict --require MY_NODE --detach
  prt submit job --referee ADDR1,ADDR2,ADDR3 --data-dir me --certificate job.certificate")]
pub struct Args {
    #[arg(help = machine::HELP)]
    machine: PathBuf,
    /// The directory with a key that the referees allow. The certificate is kept there
    #[arg(long, env = "PRT_DATA_DIR", value_name = "DIR")]
    data_dir: PathBuf,
    #[command(flatten)]
    collect: collect::Flags,
    /// Return once no node needs the machine from here, and print the command that collects the result
    #[arg(long)]
    detach: bool,
    /// The step limit, rounded up to a power of two
    #[arg(long, env = "PRT_MAX_STEPS", value_name = "N", default_value = "2^36", value_parser = values::step_limit)]
    max_steps: Stride,
    /// The stride of each stage, falling to 0 [default: from the step limit]
    #[arg(long, env = "PRT_STRIDES", value_name = "G,…", value_delimiter = ',', value_parser = values::stride)]
    strides: Option<Vec<Stride>>,
    /// How teams are paired: `rounds`, or the paper's `bracket`, which lets Sybils force more matches
    #[arg(long, env = "PRT_SCHEDULE", value_name = "NAME", default_value_t = Schedule::Rounds)]
    schedule: Schedule,
    /// The levels of a commitment that one move opens, from 1 to 8
    #[arg(long, env = "PRT_OPENING_LEVELS", value_name = "K", default_value_t = CostModel::OPENING_LEVELS)]
    opening_levels: u8,
    /// The least time for which entry is open. After it, entry waits only for nodes that have signed up
    /// [default: 10s and the entry work]
    #[arg(long, env = "PRT_ENTRY_WINDOW", value_name = "T", value_parser = values::duration)]
    entry_window: Option<Duration>,
    /// The longest that entry waits for nodes [default: the step limit at 20 million steps a second
    /// and the image at 100 kB/s, and at least 10m]
    #[arg(long, env = "PRT_MAX_WAIT", value_name = "T", value_parser = values::duration)]
    max_wait: Option<Duration>,
    /// The time for an opening that costs no reserve. Moves that need computing get more
    #[arg(long, env = "PRT_ALLOWANCE", value_name = "T", default_value = "30s", value_parser = values::duration)]
    allowance: Duration,
    /// The share of the time that entry took, in percent, that is added to the time for a move that needs
    /// computing
    #[arg(long, env = "PRT_ALLOWANCE_GROWTH", value_name = "PERCENT", default_value_t = Challenge::DEFAULT_ALLOWANCE_GROWTH)]
    allowance_growth: u8,
    /// How long each party may be late, added up over the whole dispute
    #[arg(long, env = "PRT_RESERVE", value_name = "T", default_value = "5m", value_parser = values::duration)]
    reserve: Duration,
    /// The bits of each entry's proof of work
    #[arg(long, env = "PRT_ENTRY_WORK", value_name = "BITS", default_value_t = 0)]
    entry_work: u8,
    /// The dispute is void if this many parties sign up or enter
    #[arg(long, env = "PRT_ENTRY_LIMIT", value_name = "N", default_value_t = Challenge::ENTRY_LIMIT)]
    entry_limit: u32,
    /// Only these parties may enter, and entry closes as soon as all have
    #[arg(long, env = "PRT_ROSTER", value_name = "PEER,…", value_delimiter = ',', value_parser = values::party)]
    roster: Option<Vec<PartyId>>,
}

impl Args {
    fn challenge(
        &self,
        initial: &Snapshot,
        identity: &Identity,
        collector: &Collector<'_>,
        out: &Output,
    ) -> anyhow::Result<Challenge> {
        let referee = collector.panel.referees()[0];
        let strides = self.strides.clone().unwrap_or_else(|| CostModel::strides(self.max_steps));
        let mut challenge = Challenge::new(
            referee,
            identity.party(),
            initial.state_hash(),
            self.max_steps,
            strides,
        );
        (challenge.schedule, challenge.opening_levels) = (self.schedule, self.opening_levels);
        challenge.roster.clone_from(&self.roster);
        (challenge.entry_work, challenge.entry_limit) = (self.entry_work, self.entry_limit);
        challenge.validate()?;
        let window = self.entry_window.unwrap_or_else(|| CostModel::entry_window(&challenge));
        challenge.entry_window = window.min(self.max_wait.unwrap_or(window)).into();
        if self.entry_window.is_some_and(|window| challenge.entry_window < window.into()) {
            out.warn("--max-wait is shorter than --entry-window, and ends entry first");
        }
        let image = initial.image_bytes();
        let max_wait = self.max_wait.unwrap_or_else(|| CostModel::max_wait(&challenge, image));
        challenge.max_wait = Some(max_wait.into());
        challenge.required.clone_from(&collector.demands.required);
        challenge.allowance_growth = self.allowance_growth;
        challenge.allowances = CostModel::default().allowances(&challenge, self.allowance);
        challenge.reserve = self.reserve.into();
        // Below 2^53, so that a certificate survives a JSON tool that has only floats.
        challenge.nonce = SystemTime::UNIX_EPOCH.elapsed()?.as_micros() as u64;
        challenge.validate()?;
        Ok(challenge)
    }
}

/// Whether the nodes can do without the submitter. A liar that alone held the machine could keep it from
/// the others, so every node that has a right to be waited for must have signed up and fetched it.
fn nodes_hold_machine(challenge: &Challenge, Details { summary, turnout, .. }: &Details) -> bool {
    let holders = turnout.entered.saturating_add(turnout.at_work());
    let come = holders.saturating_add(turnout.withdrawn) as usize;
    let all_have_come = match &challenge.roster {
        Some(roster) if roster.len() == come => true,
        _ => turnout.absent == 0 && summary.now >= challenge.entry_window,
    };
    holders > 0 && (summary.entry_closes.is_none() || all_have_come && turnout.fetching == 0)
}

/// Says at once if the terms alone will get the result refused.
fn warn_of_refusal(challenge: &Challenge, demands: &Demands, out: &Output) {
    let best = Settlement::hoped_for(challenge.referee, challenge.initial_hash);
    if let Some(cause) = Verdict::judge(&Case::new(challenge, vec![best], 1), demands).refusal() {
        out.warn(&format!("with these terms, --strict will refuse the result: {cause}"));
    }
}

pub fn run(args: Args, out: &Output) -> anyhow::Result<Status> {
    let collector = Collector::new(&args.collect, Some(&args.data_dir), out)?;
    let initial = machine::load(&args.machine)?;
    machine::check_out(&initial, args.collect.out.as_deref())?;
    let is_new_key = DataDir::existing_identity_in(&args.data_dir)?.is_none();
    let identity = DataDir::identity_in(&args.data_dir)?;
    let challenge = args.challenge(&initial, &identity, &collector, out)?;
    warn_of_refusal(&challenge, &collector.demands, out);
    let command = collector.command(challenge.id());
    // Once the dispute is open, whether the nodes hold the machine.
    let held = Cell::new(None);
    let settle = async {
        let panel = &collector.panel;
        let (client, _) = collector.connect(Some(initial)).await?;
        let may_detach = |report: &PanelReport| {
            let reported = || report.referees.iter().filter_map(|one| one.details.as_ref());
            if held.get().is_none() && reported().next().is_some() {
                out.note(&format!("opened dispute {}", challenge.id()));
                if args.detach {
                    out.note("serving the machine until the entry window has passed and no node is fetching");
                }
            }
            // A corrupt referee could claim that they hold it, so a quorum must say so.
            let sure = reported().filter(|details| nodes_hold_machine(&challenge, details)).count();
            held.set(reported().next().map(|_| sure >= panel.quorum()));
            args.detach && held.get() == Some(true)
        };
        let report =
            collector.follow(&client, &challenge, Action::Open(&identity), may_detach).await;
        let report = report.map_err(|error| match is_new_key && held.get().is_none() {
            true => anyhow::anyhow!(
                "{} had no key, so a new one was made, and {error}",
                args.data_dir.display()
            ),
            false => error,
        })?;
        let has_failed =
            report.is_clear() && report.accepted().is_none() || !report.required_gone().is_empty();
        if !args.detach || has_failed || held.get() != Some(true) {
            return collector.finish(&client, &report).await;
        }
        collect::show_standing(&report, out);
        let text = format!("the nodes hold the machine; collect the result with\n{command}");
        let referees = panel::to_json(&report);
        out.result(&json!({ "dispute": challenge.id(), "detached": true, "command": command, "referees": referees }), &text)?;
        Ok(Status::Done)
    };
    let status = peer::block_on(peer::cores(), async {
        let interrupt = peer::interrupt()?;
        tokio::select! {
            status = settle => status,
            () = interrupt => Ok(Status::Interrupted),
        }
    })?;
    if let (Status::Interrupted, Some(held)) = (status, held.get()) {
        if !held {
            out.warn(
                "some nodes may not have the machine yet, and can now get it only from each other; \
                 if they cannot, use `prt cancel` and submit it again",
            );
        }
        out.note(&format!("the dispute goes on; collect its result with\n{command}"));
    }
    Ok(status)
}
