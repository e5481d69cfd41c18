//! The processes of a testnet: starting them, and stopping them all.

use super::{
    Error, Options,
    plan::Plan,
    process::{Process, Said},
};
use crate::Phase;
use prt_network::PeerAddress;
use prt_protocol::PartyId;
use prt_records::Identity;
use prt_storage::DataDir;
use std::{
    collections::HashSet,
    ffi::OsString,
    path::{Path, PathBuf},
    time::{Duration, Instant},
};
use tokio::sync::mpsc::{self, UnboundedReceiver, UnboundedSender};

pub(super) const BOOTSTRAP: usize = 0;
/// The first referee. After the referees come the honest parties, and then the liars.
pub(super) const REFEREE: usize = 1;
/// Shorter than a real referee's, since every redial here succeeds at once.
const GRACE: &str = "4s";
const STARTUP: Duration = Duration::from_secs(120);
const SHUTDOWN: Duration = Duration::from_secs(5);
/// Parties that start up at once.
const WAVE: usize = 32;

pub(super) struct Member {
    pub name: String,
    pub id: PartyId,
    pub honest: bool,
}

pub(super) struct Fleet {
    program: PathBuf,
    directory: PathBuf,
    pub processes: Vec<Process>,
    /// The place of the first party in `processes`.
    pub first_party: usize,
    pub members: Vec<Member>,
    sender: UnboundedSender<Said>,
    said: UnboundedReceiver<Said>,
}

fn words(text: &str) -> Vec<OsString> {
    text.split(' ').map(Into::into).collect()
}

/// What the one with this `number` is called, of `count` that have one `role`.
fn name(role: &str, number: usize, count: usize) -> String {
    if count == 1 { role.into() } else { format!("{role}-{number}") }
}

impl Fleet {
    pub fn new(program: &Path, directory: &Path, referees: usize) -> Self {
        let (sender, said) = mpsc::unbounded_channel();
        Self {
            program: program.into(),
            directory: directory.into(),
            processes: Vec::new(),
            first_party: REFEREE + referees,
            members: Vec::new(),
            sender,
            said,
        }
    }

    pub fn identity(&self, name: &str) -> Result<Identity, Error> {
        DataDir::identity_in(&self.directory.join(name)).map_err(|error| Error(error.to_string()))
    }

    fn add(&mut self, name: &str, mut arguments: Vec<OsString>, has_data: bool) -> usize {
        if has_data {
            arguments.extend(["--data-dir".into(), self.directory.join(name).into()]);
        }
        self.processes.push(Process::new(name.into(), arguments, &self.directory));
        self.processes.len() - 1
    }

    pub fn start(&mut self, index: usize, holds: &[Phase]) -> Result<(), Error> {
        let holds: Vec<_> = holds.iter().map(|phase| format!("--hold={phase}")).collect();
        self.processes[index].start(&self.program, index, &holds, &self.sender)
    }

    /// The next line from a process that is meant to be running. It is an error if one ends.
    pub async fn next_line(&mut self) -> Result<(usize, String), Error> {
        loop {
            let Said { process: index, pid, line } =
                self.said.recv().await.expect("we hold a sender");
            let process = &mut self.processes[index];
            if process.pid() == Some(pid) {
                let line = line.ok_or_else(|| process.died())?;
                if let Some(address) = line.strip_prefix("serving http://") {
                    process.http = Some(address.trim_end_matches('/').into());
                }
                return Ok((index, line));
            }
        }
    }

    /// Waits until each of `processes` has said a line with `prefix`, and returns the rest of one.
    async fn wait_for(
        &mut self,
        processes: impl IntoIterator<Item = usize>,
        prefix: &str,
    ) -> Result<String, Error> {
        let (mut waiting, mut rest) = (HashSet::<usize>::from_iter(processes), String::new());
        while let Some(&slow) = waiting.iter().next() {
            let Ok(next) = tokio::time::timeout(STARTUP, self.next_line()).await else {
                let Process { name, log, .. } = &self.processes[slow];
                return Err(Error(format!(
                    "{name} did not start in {STARTUP:?}; see {}",
                    log.display()
                )));
            };
            let (index, line) = next?;
            if let Some(after) = line.strip_prefix(prefix).filter(|_| waiting.remove(&index)) {
                rest = after.into();
            }
        }
        Ok(rest)
    }

    /// Starts the bootstrap peer and the referees, and returns their addresses.
    pub async fn start_servers(
        &mut self,
        options: &Options,
        submitter: &Identity,
    ) -> Result<Vec<PeerAddress>, Error> {
        let parse =
            |text: String| text.parse::<PeerAddress>().map_err(|error| Error(error.to_string()));
        self.add("bootstrap", words("bootstrap"), true);
        self.start(BOOTSTRAP, &[])?;
        let bootstrap = parse(self.wait_for([BOOTSTRAP], "listening ").await?)?;
        let mut servers = vec![bootstrap];
        for number in 1..=options.referees {
            let http = options.http.filter(|_| number == options.shown_referee() + 1);
            let mut flags = format!(
                "referee --bootstrap {} --allow {} --grace {GRACE} --http {}",
                servers[BOOTSTRAP],
                submitter.peer(),
                http.map_or("127.0.0.1:0".into(), |address| address.to_string()),
            );
            if let Some(kind) = options.corrupt.get(number - 1) {
                flags += &format!(
                    " --cheat {kind}:{}",
                    self.identity(&name("honest", 1, options.honest))?.peer()
                );
            }
            let index = self.add(&name("referee", number, options.referees), words(&flags), true);
            self.start(index, &[])?;
            servers.push(parse(self.wait_for([index], "listening ").await?)?);
            self.wait_for([index], "serving ").await?;
        }
        Ok(servers)
    }

    /// Adds the parties' processes, which are not started yet.
    pub fn add_parties(
        &mut self,
        options: &Options,
        plan: &Plan,
        servers: &[PeerAddress],
    ) -> Result<(), Error> {
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        let referees: Vec<_> =
            servers[REFEREE..].iter().map(|referee| referee.peer.to_string()).collect();
        let common = format!(
            "--bootstrap {} --referee {} --engine {} --mips {} --max-steps 2^62 --max-memory 16384GiB --max-disk 65536GiB",
            servers[BOOTSTRAP],
            referees.join(","),
            options.engine,
            plan.mips
        );
        let node = |extra: &str| {
            words(&format!(
                "node {common} --threads {} {extra}",
                (cores / options.parties()).max(1)
            ))
        };
        for number in 1..=options.honest {
            let name = name("honest", number, options.honest);
            self.enrol(&name, true)?;
            self.add(&name, node("--http 127.0.0.1:0"), true);
        }
        let names: Vec<_> =
            (1..=plan.cheats.len()).map(|number| format!("liar-{number}")).collect();
        names.iter().try_for_each(|name| self.enrol(name, false))?;
        let liars: Vec<_> = names.iter().zip(&plan.cheats).collect();
        if options.liars_per_process <= 1 {
            for (name, cheat) in liars {
                self.add(name, node(&format!("--cheat {cheat}")), true);
            }
            return Ok(());
        }
        let image = self.directory.join("machine.image");
        options
            .machine
            .store(&image)
            .map_err(|error| Error(format!("cannot write {}: {error}", image.display())))?;
        let hosts = liars.chunks(options.liars_per_process);
        let threads = (cores / hosts.len().max(1)).max(1);
        for (number, guests) in (1..).zip(hosts) {
            let mut arguments = words(&format!("liars {common} --threads {threads} --machine"));
            arguments.push(image.clone().into());
            for (name, cheat) in guests {
                arguments.extend([
                    "--liar".into(),
                    self.directory.join(name).into(),
                    "--cheat".into(),
                    cheat.to_string().into(),
                ]);
            }
            self.add(&format!("liars-{number}"), arguments, false);
        }
        Ok(())
    }

    fn enrol(&mut self, name: &str, honest: bool) -> Result<(), Error> {
        self.members.push(Member { name: name.into(), id: self.identity(name)?.party(), honest });
        Ok(())
    }

    /// Starts the parties, and waits until each has reached the referees.
    pub async fn start_parties(
        &mut self,
        holds: impl Fn(usize) -> Vec<Phase>,
    ) -> Result<(), Error> {
        for wave in (self.first_party..self.processes.len()).collect::<Vec<_>>().chunks(WAVE) {
            wave.iter().try_for_each(|index| self.start(*index, &holds(*index)))?;
            self.wait_for(wave.iter().copied(), "connected").await?;
        }
        Ok(())
    }

    /// Ends every process, and returns when all are gone.
    pub async fn stop(&mut self) {
        self.processes.iter_mut().rev().for_each(Process::terminate);
        let began = Instant::now();
        for process in &mut self.processes {
            process.reap(SHUTDOWN.saturating_sub(began.elapsed())).await;
        }
    }
}
