//! The processes of a testnet: starting them, and stopping them all.

use super::{
    Error, ErrorKind, Options, available_cores,
    plan::Plan,
    process::{OutputLine, Process},
};
use crate::Phase;
use prt_chain::Account;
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

/// The bootstrap peer's index in [`Fleet::processes`].
pub(super) const BOOTSTRAP: usize = 0;
/// The first referee's index. After the referees come the honest parties, and then the liars.
pub(super) const FIRST_REFEREE: usize = 1;
/// The referees' grace period. It is shorter than the default, since on loopback every redial
/// succeeds at once.
const GRACE: &str = "4s";
const STARTUP_TIMEOUT: Duration = Duration::from_secs(120);
const SHUTDOWN_TIMEOUT: Duration = Duration::from_secs(5);
/// How many parties' processes start at the same time.
const START_BATCH: usize = 32;

pub(super) struct PartyInfo {
    pub name: String,
    pub id: PartyId,
    pub honest: bool,
}

pub(super) struct Fleet {
    program: PathBuf,
    directory: PathBuf,
    pub processes: Vec<Process>,
    /// The index of the first party in `processes`.
    pub first_party: usize,
    /// The honest parties, and then the liars. Several liars may share a process.
    pub parties: Vec<PartyInfo>,
    sender: UnboundedSender<OutputLine>,
    output: UnboundedReceiver<OutputLine>,
}

fn words(text: &str) -> Vec<OsString> {
    text.split(' ').map(Into::into).collect()
}

/// A process's name: `referee` if it is the only one of its role, or else `referee-2`, say.
fn name(role: &str, number: usize, count: usize) -> String {
    if count == 1 { role.into() } else { format!("{role}-{number}") }
}

impl Fleet {
    pub fn new(program: &Path, directory: &Path, referees: usize) -> Self {
        let (sender, output) = mpsc::unbounded_channel();
        Self {
            program: program.into(),
            directory: directory.into(),
            processes: Vec::new(),
            first_party: FIRST_REFEREE + referees,
            parties: Vec::new(),
            sender,
            output,
        }
    }

    pub fn identity(&self, name: &str) -> Result<Identity, Error> {
        DataDir::identity_in(&self.directory.join(name))
            .map_err(|error| Error::new(ErrorKind::Storage, error))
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

    /// The next line that a running process prints, with that process's index. Fails if a process
    /// ends by itself.
    pub async fn next_line(&mut self) -> Result<(usize, String), Error> {
        loop {
            let OutputLine { process: index, pid, line } =
                self.output.recv().await.expect("we hold a sender");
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

    /// Waits until each of `processes` has printed a line that starts with `prefix`. Returns the
    /// rest of the last such line.
    async fn wait_for(
        &mut self,
        processes: impl IntoIterator<Item = usize>,
        prefix: &str,
    ) -> Result<String, Error> {
        let mut waiting = HashSet::<usize>::from_iter(processes);
        let mut rest = String::new();
        while let Some(&slow) = waiting.iter().next() {
            let Ok(next) = tokio::time::timeout(STARTUP_TIMEOUT, self.next_line()).await else {
                let Process { name, log, .. } = &self.processes[slow];
                let message =
                    format!("{name} did not start in {STARTUP_TIMEOUT:?}; see {}", log.display());
                return Err(Error::new(ErrorKind::Process, message));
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
        let parse = |text: String| {
            text.parse::<PeerAddress>().map_err(|error| Error::new(ErrorKind::Process, error))
        };
        self.add("bootstrap", words("bootstrap"), true);
        self.start(BOOTSTRAP, &[])?;
        let bootstrap = parse(self.wait_for([BOOTSTRAP], "listening ").await?)?;
        let mut servers = vec![bootstrap];
        for number in 1..=options.referee_peers() {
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

    /// Starts a chain in the place of a referee, and returns its URL.
    pub async fn start_anvil(&mut self) -> Result<String, Error> {
        let index = self.add("anvil", words("anvil"), false);
        self.first_party += 1;
        self.start(index, &[])?;
        Ok(format!("http://{}", self.wait_for([index], "Listening on ").await?))
    }

    pub fn account(&self, name: &str) -> Result<Account, Error> {
        Account::in_data_dir(&self.directory.join(name))
            .map_err(|error| Error::new(ErrorKind::Storage, error))
    }

    /// Adds the parties' processes, which are not started yet. `referees` are the flags that name those.
    pub fn add_parties(
        &mut self,
        options: &Options,
        plan: &Plan,
        bootstrap: &PeerAddress,
        referees: &str,
    ) -> Result<(), Error> {
        let cores = available_cores();
        let common = format!(
            "--bootstrap {bootstrap} {referees} --engine {} --mips {} --max-steps 2^62 --max-memory 16384GiB --max-disk 65536GiB",
            options.engine, plan.mips
        );
        let node = |extra: &str| {
            words(&format!(
                "node {common} --threads {} {extra}",
                (cores / options.parties()).max(1)
            ))
        };
        for number in 1..=options.honest {
            let name = name("honest", number, options.honest);
            self.register_party(&name, true)?;
            self.add(&name, node("--http 127.0.0.1:0"), true);
        }
        let names: Vec<_> =
            (1..=plan.cheats.len()).map(|number| format!("liar-{number}")).collect();
        names.iter().try_for_each(|name| self.register_party(name, false))?;
        let liars: Vec<_> = names.iter().zip(&plan.cheats).collect();
        if options.liars_per_process <= 1 {
            for (name, cheat) in liars {
                self.add(name, node(&format!("--cheat {cheat}")), true);
            }
            return Ok(());
        }
        let image = self.directory.join("machine.image");
        options.machine.store(&image).map_err(|error| Error::cannot_write(&image, error))?;
        let groups = liars.chunks(options.liars_per_process);
        let threads = (cores / groups.len().max(1)).max(1);
        for (number, group) in (1..).zip(groups) {
            let mut arguments = words(&format!("liars {common} --threads {threads} --machine"));
            arguments.push(image.clone().into());
            for (name, cheat) in group {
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

    fn register_party(&mut self, name: &str, honest: bool) -> Result<(), Error> {
        self.parties.push(PartyInfo {
            name: name.into(),
            id: self.identity(name)?.party(),
            honest,
        });
        Ok(())
    }

    /// Starts the parties, and waits until each has reached the referees.
    pub async fn start_parties(
        &mut self,
        holds: impl Fn(usize) -> Vec<Phase>,
    ) -> Result<(), Error> {
        for batch in
            (self.first_party..self.processes.len()).collect::<Vec<_>>().chunks(START_BATCH)
        {
            batch.iter().try_for_each(|index| self.start(*index, &holds(*index)))?;
            self.wait_for(batch.iter().copied(), "connected").await?;
        }
        Ok(())
    }

    /// Ends every process, and returns when all are gone.
    pub async fn stop(&mut self) {
        self.processes.iter_mut().rev().for_each(Process::terminate);
        let began = Instant::now();
        for process in &mut self.processes {
            process.reap(SHUTDOWN_TIMEOUT.saturating_sub(began.elapsed())).await;
        }
    }
}
