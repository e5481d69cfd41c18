//! A whole network on loopback: a bootstrap peer, referees and parties as processes of their own,
//! with the launcher as the submitter.

mod fleet;
mod havoc;
mod plan;
mod process;
mod referee_log;
mod report;
mod tally;

pub use process::Usage;
pub use report::{RefereeReport, Report};
pub use tally::{MatchReport, Matches};

use crate::{Chaos, Cheat, CorruptionKind};
use fleet::{Fleet, REFEREE};
use futures::{FutureExt, StreamExt, future::try_join_all, stream::FuturesUnordered};
use havoc::Havoc;
use plan::Plan;
use prt_certificate::Panel;
use prt_emulator::{Engine, Snapshot};
use prt_network::{Config, Network, PeerAddress, Role};
use prt_node::{CostModel, PanelClient, PanelReport, RefereeState};
use prt_protocol::{Schedule, Step, Stride};
use prt_records::{Identity, party_of};
use referee_log::RefereeLog;
use std::{
    fs, io,
    net::SocketAddr,
    path::{Path, PathBuf},
    time::{Duration, Instant},
};
use tally::Tally;
use tokio::sync::mpsc;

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
    /// The size of the panel. Its quorum is a majority.
    pub referees: usize,
    /// How the first referees cheat. Their victim is the first honest party.
    pub corrupt: Vec<CorruptionKind>,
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
    /// Where the referee serves its view: of a panel, the last one.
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
            referees: 1,
            corrupt: Vec::new(),
            honest: 1,
            dishonest: 7,
            cheats: Vec::new(),
            liars_per_process: 1,
            strides: None,
            schedule: Schedule::Rounds,
            opening_levels: CostModel::OPENING_LEVELS,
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

    /// The referee whose matches are shown, from 0. Corruption and chaos begin with the first.
    fn shown_referee(&self) -> usize {
        self.referees - 1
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
    let mut fleet = Fleet::new(&options.program, &directory, options.referees);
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

fn failed(error: impl std::fmt::Display) -> Error {
    Error(error.to_string())
}

/// Joins as the submitter, and starts to serve the machine.
async fn start_submitter(
    options: &Options,
    identity: &Identity,
    servers: &[PeerAddress],
) -> Result<(Network, Panel, PanelClient), Error> {
    let referees: Vec<_> = servers[REFEREE..].iter().map(|referee| referee.peer).collect();
    let panel = Panel::new(referees.iter().filter_map(party_of).collect(), None).map_err(failed)?;
    let mut config = Config::new(identity.clone(), Role::Submitter(referees[0]));
    (config.bootstrap, config.other_referees) = (servers.into(), referees[1..].into());
    config.max_connections += options.parties();
    let (network, events) = Network::start(config).await.map_err(failed)?;
    let initial = Some(options.machine.at_step(Step(0)));
    let client =
        PanelClient::new(network.clone(), events, panel.clone(), initial).await.map_err(failed)?;
    Ok((network, panel, client))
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
    fleet.add_parties(options, &plan, &servers)?;
    introduce(options, &plan, fleet).into_iter().for_each(|line| progress(Progress::Line(line)));
    let (network, panel, client) = start_submitter(options, &identity, &servers).await?;
    let mut havoc = Havoc::new(&plan.strikes, options.honest, fleet);
    fleet.start_parties(|process| havoc.holds(process)).await?;

    plan.challenge.submitter = identity.party();
    plan.challenge.roster = Some(fleet.members.iter().map(|member| member.id).collect());
    let (mut logs, mut opening) = (Vec::new(), Vec::new());
    for (at, referee) in panel.referees().iter().enumerate() {
        let (terms, tally) =
            (plan.challenge.before(*referee), Tally::new(*referee, &fleet.members));
        let name = fleet.processes[REFEREE + at].name.replace("referee", "transcript") + ".jsonl";
        opening.push(client.clients()[at].open(identity.sign(terms.clone())));
        logs.push(RefereeLog::new(servers[REFEREE + at].peer, terms, tally, directory.join(name))?);
    }
    try_join_all(opening).await.map_err(failed)?;
    let began = Instant::now();
    havoc.begin();

    // Unlike `submit`, it waits for every referee that is alive, to report on each.
    let mut votes = PanelReport::new(panel, &plan.challenge, &[]);
    let next = |at: usize, log: &RefereeLog| {
        log.next(&network, &client.clients()[at]).map(move |step| (at, step))
    };
    let mut reading: FuturesUnordered<_> =
        logs.iter().enumerate().map(|(at, log)| next(at, log)).collect();
    while (0..logs.len())
        .any(|at| !votes.referees[at].state.is_final() && !havoc.is_gone(REFEREE + at))
    {
        let due = havoc.next_due();
        tokio::select! {
            Some((at, step)) = reading.next() => match step? {
                referee_log::Step::Records(records) => {
                    logs[at].push(&records, |line| if at == options.shown_referee() { progress(line) })?;
                    reading.push(next(at, &logs[at]));
                }
                referee_log::Step::Signed(signed) => match *signed {
                    Ok((details, state)) => votes.set(at, details, state),
                    Err(error) => votes.referees[at].state = RefereeState::Failed(error),
                },
            },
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
    let certificate = votes
        .certificate(plan.root_chunk.clone())
        .filter(|_| votes.accepted() == Some(plan.truth.0));
    let path = directory.join("certificate.json");
    if let Some(certificate) = &certificate {
        fs::write(&path, certificate.to_json())
            .map_err(|error| referee_log::unwritten(&path, error))?;
    }
    let report = Report::gather(&plan, fleet, &logs, &votes, began).await;
    Ok(Report { chaos: havoc.landed, certificate: certificate.map(|_| path), ..report })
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
    let referees = &fleet.processes[REFEREE..fleet.first_party];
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
    if let (Some(_), Some(address)) =
        (options.http, &fleet.processes[REFEREE + options.shown_referee()].http)
    {
        let honest = fleet.members.iter().find(|member| member.honest);
        let peer = honest.and_then(|member| prt_records::peer_of(&member.id));
        let follow = peer.map_or(String::new(), |peer| format!("#party={peer}"));
        lines.push(format!("watch it at http://{address}/{follow}"));
    }
    lines
}
