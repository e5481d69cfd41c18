//! `prt submit`.

use crate::{
    machine,
    output::{Output, Status},
    peer::{self, Join, Listen},
    status, values,
};
use anyhow::Context;
use prt_emulator::Snapshot;
use prt_network::{DataDir, Identity, Role, party_of, wire::Summary};
use prt_node::{Pace, Submitter};
use prt_protocol::{Challenge, Stride};
use serde_json::json;
use std::{
    path::PathBuf,
    time::{Duration, Instant, SystemTime},
};

/// The part of the default entry window that is for hearing of the challenge and reaching peers.
const NOTICE: Duration = Duration::from_secs(15);

/// Have the network settle a machine's result, without running it here
#[derive(clap::Args)]
#[command(
    after_help = "Example:\n  prt submit job --bootstrap ADDR --referee PEER --data-dir me --max-steps 2^32 --out ./result"
)]
pub struct Args {
    #[arg(help = machine::HELP)]
    machine: PathBuf,
    #[command(flatten)]
    join: Join,
    /// The directory with a key that the referee allows
    #[arg(long, env = "PRT_DATA_DIR", value_name = "DIR")]
    data_dir: PathBuf,
    /// Write the files of the settled output drive into this folder
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,
    /// Save the settled state as an image
    #[arg(long, value_name = "FILE")]
    store: Option<PathBuf>,
    /// The step limit, rounded up to a power of two. A lower one shortens the entry window
    #[arg(long, env = "PRT_MAX_STEPS", value_name = "N", default_value = "2^36", value_parser = values::step_limit)]
    max_steps: Stride,
    /// The stride of each stage, falling to 0 [default: from the step limit]
    #[arg(long, env = "PRT_STRIDES", value_name = "G,…", value_delimiter = ',', value_parser = values::stride)]
    strides: Option<Vec<Stride>>,
    /// How long entry stays open [default: from the step limit and the image's size]
    #[arg(long, env = "PRT_ENTRY_WINDOW", value_name = "T", value_parser = values::duration)]
    entry_window: Option<Duration>,
    /// The free time for an opening; other prompts add their work
    #[arg(long, env = "PRT_ALLOWANCE", value_name = "T", default_value = "30s", value_parser = values::duration)]
    allowance: Duration,
    /// Each party's time past allowances, for the whole dispute
    #[arg(long, env = "PRT_RESERVE", value_name = "T", default_value = "5m", value_parser = values::duration)]
    reserve: Duration,
    /// The bits of each entry's proof of work
    #[arg(long, env = "PRT_ENTRY_WORK", value_name = "BITS", default_value_t = 0)]
    entry_work: u8,
    /// The dispute is void if this many parties enter
    #[arg(long, env = "PRT_ENTRY_LIMIT", value_name = "N", default_value_t = Challenge::ENTRY_LIMIT)]
    entry_limit: u32,
    /// Only these parties may enter, and entry closes as soon as all have
    #[arg(long, env = "PRT_ROSTER", value_name = "PEER,…", value_delimiter = ',', value_parser = values::peer)]
    roster: Option<Vec<prt_network::PeerId>>,
    #[command(flatten)]
    listen: Listen,
}

impl Args {
    fn challenge(&self, initial: &Snapshot, identity: &Identity) -> anyhow::Result<Challenge> {
        let referee = party_of(&self.join.referee).context("the referee has no Ed25519 key")?;
        let strides = self.strides.clone().unwrap_or_else(|| Pace::strides(self.max_steps));
        let mut challenge = Challenge::new(
            referee,
            identity.party(),
            initial.state_hash(),
            self.max_steps,
            strides,
        );
        challenge.roster =
            self.roster.as_ref().map(|roster| roster.iter().filter_map(party_of).collect());
        (challenge.entry_work, challenge.entry_limit) = (self.entry_work, self.entry_limit);
        challenge.validate()?;
        let (pace, image) = (Pace::default(), initial.unshared_bytes(None) as u64);
        challenge.entry_window =
            self.entry_window.unwrap_or(NOTICE + pace.entry(&challenge, image)).into();
        challenge.allowances = pace.allowances(&challenge, self.allowance);
        challenge.reserve = self.reserve.into();
        challenge.nonce = SystemTime::UNIX_EPOCH.elapsed()?.as_nanos() as u64;
        challenge.validate()?;
        Ok(challenge)
    }
}

pub fn run(args: Args, out: &Output) -> anyhow::Result<Status> {
    let initial = machine::load(&args.machine)?;
    machine::check_out(&initial, args.out.as_deref())?;
    let identity = DataDir::identity_in(&args.data_dir)?;
    let challenge = args.challenge(&initial, &identity)?;
    peer::block_on(peer::cores(), async {
        let interrupt = peer::interrupt()?;
        tokio::select! {
            status = settle(&args, &identity, initial, challenge, out) => status,
            () = interrupt => Ok(Status::Interrupted),
        }
    })
}

async fn settle(
    args: &Args,
    identity: &Identity,
    initial: Snapshot,
    challenge: Challenge,
    out: &Output,
) -> anyhow::Result<Status> {
    // The key only signs. On the network this is a peer of its own, so that one key can have several
    // jobs under way, and may be the referee's.
    let (peer, referee) = (Identity::generate(), args.join.referee);
    let (network, events) =
        args.listen.start(&peer, None, Role::Submitter(referee), &args.join.bootstrap).await?;
    let submitter = Submitter::new(network, events, identity.clone(), referee, initial).await;
    let dispute = submitter.open(challenge).await?;
    out.note(&format!("opened dispute {dispute}"));
    let mut said: Option<(Instant, Summary)> = None;
    let report = |summary: &Summary| {
        let quiet = said
            .as_ref()
            .map(|(at, last)| (at.elapsed().as_secs(), last.records != summary.records));
        if matches!(quiet, None | Some((1.., true) | (10.., _))) || summary.outcome.is_some() {
            out.note(&status::describe(summary));
            said = Some((Instant::now(), summary.clone()));
        }
    };
    let (outcome, summary) = submitter.follow(dispute, report).await?;

    let (state, mut text) = (outcome.final_state_hash(), format!("{outcome}\n"));
    let mut exit_code = None;
    if let Some(state) = state {
        exit_code = submitter.final_summary(dispute, state).await?.exit_code;
        text += &format!("{}\nfinal state hash {state}\n", machine::ending(exit_code));
        let folder = args.out.as_ref().filter(|_| exit_code.is_some());
        if folder.is_some() || args.store.is_some() {
            let last = submitter.final_state(dispute, state).await?;
            args.store.iter().try_for_each(|path| {
                last.store(path).with_context(|| format!("cannot write {}", path.display()))
            })?;
            folder.into_iter().try_for_each(|folder| machine::write_out(&last, folder, out))?;
        }
        if args.out.is_some() && folder.is_none() {
            out.note(
                "warning: the machine has not halted, so it has no output yet; raise --max-steps",
            );
        }
    }
    let result = json!({
        "outcome": outcome.name(), "final_state_hash": state, "halted": state.map(|_| exit_code.is_some()),
        "exit_code": exit_code, "parties": summary.parties, "teams": summary.teams, "dispute": dispute,
    });
    out.result(&result, &text)?;
    Ok(Status::of(state.is_some() && exit_code.unwrap_or(0) == 0))
}
