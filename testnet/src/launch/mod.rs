//! A whole network on loopback: a bootstrap peer, a referee and parties as processes of their own,
//! with the launcher as the submitter.

mod fleet;
mod havoc;
mod plan;
mod process;
mod report;
mod tally;

pub use process::Usage;
pub use report::Report;
pub use tally::{MatchReport, Matches};

use crate::{Chaos, Cheat};
use fleet::{Fleet, REFEREE};
use futures::FutureExt;
use havoc::Havoc;
use plan::Plan;
use prt_emulator::{Engine, Snapshot};
use prt_network::{Config, Network, PeerId, RecordV2 as Record, Role, lines, party_of};
use prt_node::{Pace, Submitter};
use prt_protocol::{Hash, Schedule, Step, Stride};
use std::{
    fs::{self, File},
    io::{self, BufWriter, Write},
    net::SocketAddr,
    path::{Path, PathBuf},
    time::{Duration, Instant},
};
use tally::Tally;
use tokio::sync::mpsc;

const READ_LOG_EVERY: Duration = Duration::from_millis(50);
/// While the log does not grow, it is read ever less often, down to this.
const RAREST_READING: Duration = Duration::from_secs(1);

/// Why a testnet could not run.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct Error(String);

/// What to launch. Start from [`Options::new`] and change fields.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Options {
    /// The `prt` executable.
    pub program: PathBuf,
    /// The initial state.
    pub machine: Snapshot,
    /// The engine of every party.
    pub engine: Engine,
    /// Where the trial run stops if the machine does not halt.
    pub max_steps: u64,
    /// Honest parties.
    pub honest: usize,
    /// Liars whose cheats are drawn from the seed.
    pub dishonest: usize,
    /// One more liar for each.
    pub cheats: Vec<Cheat>,
    /// Above 1, liars share processes, and within each the honest run up to their lies.
    pub liars_per_process: usize,
    /// The strides, if not the default ones.
    pub strides: Option<Vec<Stride>>,
    /// Who meets whom.
    pub schedule: Schedule,
    /// The levels that one move opens.
    pub opening_levels: u8,
    /// What befalls the processes.
    pub chaos: Vec<Chaos>,
    /// Draws lies and random chaos.
    pub seed: u64,
    /// Where to keep logs and data. Without it, only logs and the transcript are kept, in a
    /// temporary directory.
    pub directory: Option<PathBuf>,
    /// Where the referee serves its view.
    pub http: Option<SocketAddr>,
    /// How long the network stays up after the outcome.
    pub linger: Duration,
    /// How long entry may stay open. Without it, entry waits for the parties that are at work.
    pub entry_window: Option<Duration>,
    /// An opening's allowance, if not from the trial run.
    pub allowance: Option<Duration>,
    /// The reserve, if not from the trial run.
    pub reserve: Option<Duration>,
    /// The bits of each entry's proof of work.
    pub entry_work: u8,
}

impl Options {
    /// One honest party against seven liars.
    pub fn new(program: PathBuf, machine: Snapshot) -> Self {
        Self {
            program,
            machine,
            engine: Engine::default(),
            max_steps: 1 << 36,
            honest: 1,
            dishonest: 7,
            cheats: Vec::new(),
            liars_per_process: 1,
            strides: None,
            schedule: Schedule::Rounds,
            opening_levels: Pace::OPENING_LEVELS,
            chaos: Vec::new(),
            seed: 0,
            directory: None,
            http: None,
            linger: Duration::ZERO,
            entry_window: None,
            allowance: None,
            reserve: None,
            entry_work: 0,
        }
    }

    fn parties(&self) -> usize {
        self.honest.saturating_add(self.dishonest).saturating_add(self.cheats.len())
    }
}

/// What a running testnet has to tell.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub enum Progress {
    /// The trial run has come this far.
    Trial {
        /// Steps so far.
        steps: u64,
    },
    /// Something happened.
    Line(String),
    /// The dispute is over. The network may linger.
    Finished(Box<Report>),
}

/// Runs a testnet to its outcome, or until `interrupt` is ready, which gives `None`. However it
/// ends, every process is gone when it returns.
///
/// On Linux the processes also die with the calling thread, so poll this on one that lasts.
pub async fn launch(
    options: Options,
    mut progress: impl FnMut(Progress),
    interrupt: impl Future<Output = ()>,
) -> Result<Option<Report>, Error> {
    let mut interrupt = std::pin::pin!(interrupt);
    let plan = tokio::select! {
        plan = plan_aside(options.clone(), &mut progress) => plan?,
        () = &mut interrupt => return Ok(None),
    };
    let directory = make_directory(options.directory.as_deref())?;
    let mut fleet = Fleet::new(&options.program, &directory);
    let result = tokio::select! {
        report = play(&options, plan, &mut fleet, &directory, &mut progress) => report.map(Some),
        () = &mut interrupt => Ok(None),
    };
    if let Ok(Some(report)) = &result {
        progress(Progress::Finished(Box::new(report.clone())));
        let _ = tokio::time::timeout(options.linger, interrupt).await;
    }
    fleet.stop().await;
    if options.directory.is_none() {
        let bulky =
            fs::read_dir(&directory).into_iter().flatten().flatten().map(|entry| entry.path());
        for path in bulky.filter(|path| path.extension().is_none_or(|kind| kind == "image")) {
            let _ = fs::remove_dir_all(&path).or_else(|_| fs::remove_file(&path));
        }
    }
    result
}

/// Plans on a thread of its own, since the trial run may be long.
async fn plan_aside(options: Options, progress: &mut dyn FnMut(Progress)) -> Result<Plan, Error> {
    let (sender, mut reports) = mpsc::unbounded_channel();
    let planner =
        std::thread::spawn(move || plan::plan(&options, &mut |report| drop(sender.send(report))));
    while let Some(report) = reports.recv().await {
        progress(report);
    }
    planner.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
}

/// An empty directory: the given one, or if that holds anything, a new one inside it.
fn make_directory(given: Option<&Path>) -> Result<PathBuf, Error> {
    let make = || {
        let Some(given) = given else {
            return Ok(tempfile::TempDir::with_prefix("prt-testnet-")?.keep());
        };
        fs::create_dir_all(given)?;
        let mut directory = std::path::absolute(given)?;
        if fs::read_dir(given)?.next().is_some() {
            let mut runs = (2..).map(|run| directory.join(format!("run-{run}")));
            directory = runs.find(|path| !path.exists()).expect("the numbers do not end");
            fs::create_dir(&directory)?;
        }
        Ok(directory)
    };
    let place = given.map_or_else(std::env::temp_dir, Path::to_path_buf);
    make().map_err(|error: io::Error| {
        Error(format!("cannot use {}: {error}; give another --dir", place.display()))
    })
}

async fn play(
    options: &Options,
    mut plan: Plan,
    fleet: &mut Fleet,
    directory: &Path,
    progress: &mut dyn FnMut(Progress),
) -> Result<Report, Error> {
    let identity = fleet.identity("submitter")?;
    let servers = fleet.start_servers(options, &identity).await?;
    let referee = servers[1].peer;
    fleet.add_parties(options, &plan, &servers)?;
    introduce(options, &plan, fleet).into_iter().for_each(|line| progress(Progress::Line(line)));
    let mut config = Config::new(identity.clone(), Role::Submitter(referee));
    config.bootstrap = servers.into();
    config.max_connections += options.parties();
    let (network, events) =
        Network::start(config).await.map_err(|error| Error(error.to_string()))?;
    let initial = options.machine.at_step(Step(0));
    let submitter =
        Submitter::new(network.clone(), events, identity.clone(), referee, initial).await;
    let mut havoc = Havoc::new(&plan.strikes, options.honest, fleet.processes.len());
    fleet.start_parties(|process| havoc.holds(process)).await?;

    let challenge = &mut plan.challenge;
    challenge.referee =
        party_of(&referee).ok_or_else(|| Error("the referee has no Ed25519 key".into()))?;
    challenge.submitter = identity.party();
    challenge.roster = Some(fleet.members.iter().map(|member| member.id).collect());
    let mut tally = Tally::new(challenge.referee, &fleet.members);
    let dispute =
        submitter.open(challenge.clone()).await.map_err(|error| Error(error.to_string()))?;
    let (began, mut entry_seconds) = (Instant::now(), None);
    havoc.begin();

    let path = directory.join("transcript.jsonl");
    let unwritten = |error: io::Error| Error(format!("cannot write {}: {error}", path.display()));
    let mut transcript = BufWriter::new(File::create(&path).map_err(unwritten)?);
    let mut reading = read_log(&network, referee, dispute, 0).boxed();
    while tally.outcome().is_none() && !havoc.is_referee_gone() {
        let due = havoc.next_due();
        tokio::select! {
            records = &mut reading => {
                for record in records? {
                    lines::write_record(&mut transcript, &record).map_err(unwritten)?;
                    tally.push(&record)?.into_iter().for_each(|line| progress(Progress::Line(line)));
                }
                if tally.rules().is_some_and(|rules| !rules.is_entry_open()) {
                    entry_seconds.get_or_insert(began.elapsed().as_secs_f64());
                }
                reading = read_log(&network, referee, dispute, tally.records()).boxed();
            }
            said = fleet.next_line() => {
                let (process, line) = said?;
                if let Some(Ok(phase)) = line.strip_prefix("holding ").map(str::parse) {
                    havoc.on_hold(process, phase, fleet, progress).await;
                }
            }
            () = tokio::time::sleep_until(due.unwrap_or(began).into()), if due.is_some() => {
                havoc.on_time(fleet, progress).await?;
            }
        }
    }
    transcript.flush().map_err(unwritten)?;
    let seconds = began.elapsed().as_secs_f64();
    Ok(Report {
        seconds,
        entry_seconds,
        chaos: havoc.landed,
        ..Report::gather(&plan, fleet, &tally, path.clone()).await
    })
}

/// The next records, once there are some.
async fn read_log(
    network: &Network,
    referee: PeerId,
    dispute: Hash,
    from: u64,
) -> Result<Vec<Record>, Error> {
    let mut pause = READ_LOG_EVERY;
    loop {
        tokio::time::sleep(pause).await;
        pause = RAREST_READING.min(pause + pause / 4);
        match network.records(referee, dispute, from, u32::MAX).await {
            Ok(records) if records.is_empty() => {}
            Ok(records) => return Ok(records),
            Err(_) => return Err(Error("the referee has lost the dispute".into())),
        }
    }
}

fn introduce(options: &Options, plan: &Plan, fleet: &Fleet) -> Vec<String> {
    let strides: Vec<_> =
        plan.challenge.strides.iter().map(|stride| stride.0.to_string()).collect();
    let mut lines = vec![format!(
        "{} steps, step limit 2^{}, strides {}; {} honest against {} dishonest",
        plan.truth.1,
        plan.challenge.step_limit.0,
        strides.join(","),
        options.honest,
        plan.cheats.len()
    )];
    if plan.cheats.len() <= 16 {
        lines.extend(
            (1..)
                .zip(&plan.cheats)
                .map(|(number, cheat)| format!("liar-{number} cheats with {cheat}")),
        );
    }
    if let (Some(_), Some(address)) = (options.http, &fleet.processes[REFEREE].http) {
        let honest = fleet.members.iter().find(|member| member.honest);
        let peer = honest.and_then(|member| prt_network::peer_of(&member.id));
        let follow = peer.map_or(String::new(), |peer| format!("#party={peer}"));
        lines.push(format!("watch it at http://{address}/{follow}"));
    }
    lines
}
