//! A whole network on loopback: a bootstrap peer, referees and parties as processes of their own,
//! with the launcher as the submitter.

mod chain;
mod chaos_runner;
mod error;
mod fleet;
mod match_tracker;
mod plan;
mod process;
mod report;
mod transcript_reader;

pub use error::{Error, ErrorKind};
pub use match_tracker::{MatchReport, Matches};
pub use process::Usage;
pub use report::{RefereeReport, Report};

use crate::{Chaos, Cheat, CorruptionKind};
use chaos_runner::ChaosRunner;
use fleet::{BOOTSTRAP, FIRST_REFEREE, Fleet};
use futures::{FutureExt, StreamExt, future::try_join_all, stream::FuturesUnordered};
use match_tracker::MatchTracker;
use plan::Plan;
use prt_client::{Client, PanelReport, RefereeState};
use prt_emulator_core::{Engine, Snapshot};
use prt_network::{Config, PeerAddress, SettingNames};
use prt_protocol::{Challenge, Schedule, Stride};
use std::{
    fs, io,
    net::SocketAddr,
    path::{Path, PathBuf},
    time::{Duration, Instant},
};
use tokio::sync::mpsc;
use transcript_reader::{Fetched, TranscriptReader};

/// The chain on which a contract referees a testnet.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum Chain {
    /// One of its own. Foundry's `anvil` must be on the `PATH`.
    Anvil,
    /// The URL of a node for development that can set an account's balance, such as `anvil`.
    Url(String),
}

/// What to launch. Start from [`Options::new`] and change fields.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Options {
    /// The path of the `prt` executable, which every process runs.
    pub program: PathBuf,
    /// The initial state of the machine whose result is disputed.
    pub machine: Snapshot,
    /// The engine with which every party runs the machine.
    pub engine: Engine,
    /// The most steps to run, rounded up to a power of two. The trial run stops there if the
    /// machine does not halt.
    pub max_steps: u64,
    /// The size of the panel. Its quorum is a majority.
    pub referees: usize,
    /// The first entry makes the first referee corrupt, and so on. Their victim is the first honest
    /// party.
    pub corrupt: Vec<CorruptionKind>,
    /// If set, the launcher deploys a contract there, which is the only referee. It plays the bracket, and opens four
    /// levels.
    pub chain: Option<Chain>,
    /// The number of honest parties.
    pub honest: usize,
    /// The number of liars whose cheats are drawn from the seed.
    pub dishonest: usize,
    /// Each of these cheats adds one more liar.
    pub cheats: Vec<Cheat>,
    /// How many liars share one process. Liars in one process compute the honest run before their
    /// lies only once, but chaos cannot target them.
    pub liars_per_process: usize,
    /// Each stage's stride, outermost first and ending in 0. `None` picks them from the trial run.
    pub strides: Option<Vec<Stride>>,
    /// How teams are paired: in rounds or in a bracket.
    pub schedule: Schedule,
    /// How many levels of a commitment one move opens, from 1 to 8.
    pub opening_levels: u8,
    /// The kills, restarts and freezes to inject.
    pub chaos: Vec<Chaos>,
    /// The seed of the drawn lies and of random chaos.
    pub seed: u64,
    /// Where to keep the processes' logs and data directories, the transcripts and the certificate.
    /// `None` uses a temporary directory, and deletes the data directories at the end.
    pub directory: Option<PathBuf>,
    /// The address at which the referee serves its view. In a panel, the last referee does.
    pub http: Option<SocketAddr>,
    /// How long the network stays up after the outcome.
    pub linger: Duration,
    /// How long entry may stay open. Without it, entry waits for the parties that are at work.
    pub entry_window: Option<Duration>,
    /// The allowance for an opening. `None` picks it from the number of parties.
    pub allowance: Option<Duration>,
    /// Each party's reserve. `None` picks it from the trial run.
    pub reserve: Option<Duration>,
    /// The difficulty of each entry's proof of work, in bits. 0 asks for none.
    pub entry_work: u8,
    /// How errors and progress lines name these fields when they tell the user what to change. A
    /// command-line program can spell `max_steps` as its flag, for example.
    pub setting_names: SettingNames,
}

impl Options {
    /// One honest party against seven liars.
    pub fn new(program: PathBuf, machine: Snapshot) -> Self {
        Self {
            program,
            machine,
            engine: Engine::default(),
            max_steps: 1 << 36,
            referees: 1,
            corrupt: Vec::new(),
            chain: None,
            honest: 1,
            dishonest: 7,
            cheats: Vec::new(),
            liars_per_process: 1,
            strides: None,
            schedule: Schedule::Rounds,
            opening_levels: Challenge::DEFAULT_OPENING_LEVELS,
            chaos: Vec::new(),
            seed: 0,
            directory: None,
            http: None,
            linger: Duration::ZERO,
            entry_window: None,
            allowance: None,
            reserve: None,
            entry_work: 0,
            setting_names: SettingNames::default(),
        }
    }

    /// The index of the referee whose matches are shown. It is the last, since corruption and chaos
    /// begin with the first.
    fn shown_referee(&self) -> usize {
        self.referees - 1
    }

    fn referee_peers(&self) -> usize {
        if self.chain.is_some() { 0 } else { self.referees }
    }

    fn parties(&self) -> usize {
        self.honest.saturating_add(self.dishonest).saturating_add(self.cheats.len())
    }
}

/// What [`launch`] reports while it runs.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub enum Progress {
    /// The launcher is running the machine once by itself, to learn the true result and the speed.
    Trial {
        /// The steps that the trial run has made so far.
        steps: u64,
    },
    /// A line to show to the user, such as `stage 1: honest meets liar-2`.
    Line(String),
    /// The dispute is over. The network stays up for [`Options::linger`].
    Finished(Box<Report>),
}

/// Runs a testnet to its outcome, and returns its report.
///
/// It makes a trial run of the machine, starts the processes, submits the job, and audits each
/// referee's transcript as it grows. If `interrupt` is ready first, it returns `None`. However it
/// ends, every process is gone when it returns.
///
/// On Linux the processes also die with the calling thread, so poll this future on a thread that
/// outlives it, as with Tokio's `block_on`. The future is not `Send`.
///
/// # Errors
///
/// With [`ErrorKind::InvalidOptions`], before any process starts, if the options are out of range or
/// do not fit the machine. Later, if a file cannot be written, a process fails to start or ends by
/// itself, the launcher cannot join the network, or a referee refuses or loses the dispute or gives
/// an invalid transcript. [`Error::kind`] says which. A dispute that the honest party loses is no
/// error: see [`Report::honest_won`].
pub async fn launch(
    options: Options,
    mut progress: impl FnMut(Progress),
    interrupt: impl Future<Output = ()>,
) -> Result<Option<Report>, Error> {
    let mut interrupt = std::pin::pin!(interrupt);
    let plan = tokio::select! {
        plan = plan_on_thread(options.clone(), &mut progress) => plan?,
        () = &mut interrupt => return Ok(None),
    };
    let directory = make_directory(options.directory.as_deref(), options.setting_names)?;
    let mut fleet = Fleet::new(&options.program, &directory, options.referee_peers());
    let played = async {
        match &options.chain {
            Some(chain) => {
                chain::play(&options, chain, plan, &mut fleet, &directory, &mut progress).await
            }
            None => play(&options, plan, &mut fleet, &directory, &mut progress).await,
        }
    };
    let result = tokio::select! {
        report = played => report.map(Some),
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
async fn plan_on_thread(
    options: Options,
    progress: &mut dyn FnMut(Progress),
) -> Result<Plan, Error> {
    let (sender, mut reports) = mpsc::unbounded_channel();
    let planner =
        std::thread::spawn(move || plan::plan(&options, &mut |report| drop(sender.send(report))));
    while let Some(report) = reports.recv().await {
        progress(report);
    }
    planner.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
}

/// Returns an empty directory: the given one, or a new `run-N` inside it if it is not empty.
fn make_directory(given: Option<&Path>, names: SettingNames) -> Result<PathBuf, Error> {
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
        let place = place.display();
        let setting = names.of("directory");
        Error::new(
            ErrorKind::Storage,
            format!("cannot use {place}: {error}; give another {setting}"),
        )
    })
}

fn available_cores() -> usize {
    std::thread::available_parallelism().map_or(1, usize::from)
}

/// The strides' exponents with commas between them, as in `12,0`.
fn format_strides(strides: &[Stride]) -> String {
    strides.iter().map(|stride| stride.0.to_string()).collect::<Vec<_>>().join(",")
}

async fn connect_client(options: &Options, servers: &[PeerAddress]) -> Result<Client, Error> {
    let referees: Vec<_> = servers[FIRST_REFEREE..].iter().map(|referee| referee.peer).collect();
    let configure = |config: &mut Config| {
        config.setting_names = options.setting_names;
        config.bootstrap = servers.into();
        config.max_connections += options.parties();
    };
    let client = Client::connect_with(&referees, None, configure).await;
    client.map_err(|error| Error::new(ErrorKind::Network, error))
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
    let referees: Vec<_> =
        servers[FIRST_REFEREE..].iter().map(|referee| referee.peer.to_string()).collect();
    fleet.add_parties(
        options,
        &plan,
        &servers[BOOTSTRAP],
        &format!("--referee {}", referees.join(",")),
    )?;
    describe_setup(options, &plan, fleet)
        .into_iter()
        .for_each(|line| progress(Progress::Line(line)));
    let client = connect_client(options, &servers).await?;
    let panel = client.panel().clone();
    let mut chaos = ChaosRunner::new(&plan.faults, options.honest, fleet);
    fleet.start_parties(|process| chaos.holds(process)).await?;

    plan.challenge.submitter = identity.party();
    plan.challenge.roster = Some(fleet.parties.iter().map(|party| party.id).collect());
    let serving =
        client.prepare_challenge(options.machine.clone(), &identity, plan.challenge.clone()).await;
    let _serving = serving.map_err(|error| Error::new(ErrorKind::InvalidOptions, error))?;
    let mut readers = Vec::new();
    let mut opening = Vec::new();
    for (at, referee) in panel.referees().iter().enumerate() {
        let terms = plan.challenge.for_referee(*referee);
        let tracker = MatchTracker::new(*referee, &fleet.parties);
        let name =
            fleet.processes[FIRST_REFEREE + at].name.replace("referee", "transcript") + ".jsonl";
        opening.push(client.clients()[at].open(identity.sign(terms.clone())));
        readers.push(TranscriptReader::new(terms, tracker, directory.join(name))?);
    }
    try_join_all(opening).await.map_err(|error| Error::new(ErrorKind::Referee, error))?;
    let began = Instant::now();
    chaos.start_clock();

    // Unlike `prt submit`, wait for every referee that is alive, so as to report on each.
    let mut votes = PanelReport::new(panel, &plan.challenge, &[]);
    let next = |at: usize, reader: &TranscriptReader| {
        reader.next(&client.clients()[at]).map(move |fetched| (at, fetched))
    };
    let mut reading: FuturesUnordered<_> =
        readers.iter().enumerate().map(|(at, reader)| next(at, reader)).collect();
    while (0..readers.len())
        .any(|at| !votes.referees[at].state.is_final() && !chaos.is_killed(FIRST_REFEREE + at))
    {
        let fetching = reading.select_next_some();
        let Some((at, fetched)) = chaos.run_beside(fetching, fleet, progress).await? else {
            continue;
        };
        match fetched? {
            Fetched::Records(records) => {
                let is_shown = at == options.shown_referee();
                readers[at].push(&records, |line| {
                    if is_shown {
                        progress(line)
                    }
                })?;
                reading.push(next(at, &readers[at]));
            }
            Fetched::Signed(signed) => match *signed {
                Ok((details, state)) => votes.set(at, details, state),
                Err(error) => votes.referees[at].state = RefereeState::Failed(error),
            },
        }
    }
    let is_true = votes.accepted() == Some(plan.true_hash);
    let certificate = if is_true { votes.certificate(plan.root_chunk.clone()) } else { None };
    let certificate = certificate.map(|certificate| certificate.with_parts(&plan.part_chunks));
    let path = directory.join("certificate.json");
    if let Some(certificate) = &certificate {
        fs::write(&path, certificate.to_json())
            .map_err(|error| Error::cannot_write(&path, error))?;
    }
    let report = Report::gather(&plan, fleet, &readers, &votes, began).await;
    Ok(Report { chaos: chaos.injected, certificate: certificate.map(|_| path), ..report })
}

/// The progress lines that say what is about to be played, and by whom.
fn describe_setup(options: &Options, plan: &Plan, fleet: &Fleet) -> Vec<String> {
    let mut lines = vec![format!(
        "{} steps, step limit 2^{}, strides {}; {} honest against {} dishonest",
        plan.steps,
        plan.challenge.step_limit.0,
        format_strides(&plan.challenge.strides),
        options.honest,
        plan.cheats.len()
    )];
    let referees = &fleet.processes[FIRST_REFEREE..fleet.first_party];
    if let [_, .., shown] = referees {
        lines.push(format!(
            "a panel of {} referees; the matches below are those of {}",
            referees.len(),
            shown.name
        ));
    }
    let corrupt = referees.iter().zip(&options.corrupt);
    lines.extend(corrupt.map(|(referee, kind)| format!("{} cheats with {kind}", referee.name)));
    if plan.cheats.len() <= 16 {
        lines.extend(
            (1..)
                .zip(&plan.cheats)
                .map(|(number, cheat)| format!("liar-{number} cheats with {cheat}")),
        );
    }
    if options.http.is_some()
        && let Some(address) = &fleet.processes[FIRST_REFEREE + options.shown_referee()].http
    {
        let honest = fleet.parties.iter().find(|party| party.honest);
        let peer = honest.and_then(|party| prt_records::peer_of(&party.id));
        let follow = peer.map_or(String::new(), |peer| format!("#party={peer}"));
        lines.push(format!("watch it at http://{address}/{follow}"));
    }
    lines
}
