//! A bootstrap peer and a referee, with nodes, submitters and in-process peers to set around them.

use crate::{
    clocks::ClockHold,
    common::{Ended, Process, http_get, prt, run},
};
use prt_network::{Config, Event, Network, PeerAddress, PeerId, Role};
use prt_records::Identity;
use prt_storage::DataDir;
use serde_json::Value;
use std::{path::Path, process::Command};
use tempfile::TempDir;
use tokio::sync::mpsc::Receiver;

pub struct Cluster {
    pub bootstrap: Option<Process>,
    pub referee: Option<Process>,
    pub address: PeerAddress,
    /// Where the referee listens, and where it serves HTTP.
    pub referee_address: Option<PeerAddress>,
    pub http: String,
    directory: TempDir,
}

impl Cluster {
    /// With no referee yet.
    pub fn bare() -> Self {
        let directory = tempfile::tempdir().unwrap();
        let mut bootstrap = Process::start(prt(directory.path(), "bootstrap --data-dir bootstrap"));
        let address = bootstrap.wait_for("listening ").parse().unwrap();
        Self {
            bootstrap: Some(bootstrap),
            referee: None,
            address,
            referee_address: None,
            http: String::new(),
            directory,
        }
    }

    pub fn new() -> Self {
        let mut cluster = Self::bare();
        cluster.start_referee("");
        cluster
    }

    pub fn path(&self) -> &Path {
        self.directory.path()
    }

    /// The key in the data directory `name`.
    pub fn identity(&self, name: &str) -> Identity {
        DataDir::identity_in(&self.path().join(name)).unwrap()
    }

    pub fn peer(&self, name: &str) -> PeerId {
        self.identity(name).peer()
    }

    pub fn referee_flags(&self) -> String {
        format!(
            "referee --bootstrap {} --data-dir referee --allow {},{} --grace 3s",
            self.address,
            self.peer("me"),
            self.peer("you")
        )
    }

    /// Starts the referee, after `kill -9` if it runs. It allows `me` and `you`.
    pub fn start_referee(&mut self, flags: &str) {
        self.referee = None;
        let mut referee =
            self.start(&format!("{} --http 127.0.0.1:0 {flags}", self.referee_flags()));
        self.referee_address = Some(referee.wait_for("listening ").parse().unwrap());
        self.http = referee.wait_for("serving http://");
        self.referee = Some(referee);
    }

    pub fn hold_clocks(&self) -> ClockHold {
        ClockHold::new(&[self.referee.as_ref().unwrap().pid()])
    }

    pub fn start(&self, arguments: &str) -> Process {
        Process::start(prt(self.path(), arguments))
    }

    pub fn run(&self, arguments: &str) -> Ended {
        run(self.path(), arguments)
    }

    /// The `prt` of an earlier release with these arguments. `PRT_RELEASE_N` names its binary.
    pub fn old_release(&self, release: u32, arguments: &str) -> Command {
        let binary = std::env::var_os(format!("PRT_RELEASE_{release}"));
        let mut command = Command::new(binary.expect("PRT_RELEASE_N names the binary"));
        command.args(arguments.split_whitespace()).current_dir(self.path());
        command
    }

    pub fn old_node(&self, release: u32, name: &str, flags: &str) -> Process {
        self.identity(name);
        let node = format!("node {} --data-dir {name} {flags}", self.join_flags());
        Process::start(self.old_release(release, &node))
    }

    /// Submits `job` with an earlier release, for the parties `node` and `liar`.
    pub fn old_submit(&self, release: u32, job: &str) -> Process {
        let roster = format!("--roster {},{}", self.peer("node"), self.peer("liar"));
        let join = self.join_flags();
        let submit =
            format!("submit {job} {join} --data-dir me --json --entry-window 10m {roster}");
        Process::start(self.old_release(release, &submit))
    }

    pub fn join_flags(&self) -> String {
        format!("--bootstrap {} --referee {}", self.address, self.peer("referee"))
    }

    pub fn node(&self, name: &str, flags: &str) -> Process {
        self.identity(name);
        self.start(&format!("node {} --data-dir {name} {flags}", self.join_flags()))
    }

    /// Submits as `me` to a roster, so that entry closes when the named parties are in and not
    /// before. The flags start with the machine.
    pub fn submit(&self, flags: &str, roster: &[&str]) -> Process {
        self.submit_as("me", flags, roster)
    }

    pub fn submit_as(&self, name: &str, flags: &str, roster: &[&str]) -> Process {
        let roster: Vec<_> = roster.iter().map(|name| self.peer(name).to_string()).collect();
        let join = self.join_flags();
        self.start(&format!(
            "submit {flags} {join} --data-dir {name} --json --entry-window 10m --roster {}",
            roster.join(",")
        ))
    }

    /// Submits as `me` with no roster. The flags start with the machine.
    pub fn submit_to_all(&self, flags: &str) -> Process {
        self.start(&format!("submit {flags} {} --data-dir me --json", self.join_flags()))
    }

    /// A node that is ready to hear a challenge.
    pub fn connected_node(&self, name: &str, flags: &str) -> Process {
        let mut node = self.node(name, flags);
        node.wait_for("connected to the referee");
        node
    }

    /// What the referee's API says of its latest dispute.
    pub fn latest(&self) -> Value {
        let list: Value = serde_json::from_str(&http_get(&self.http, "/api/disputes")).unwrap();
        list["disputes"][0].clone()
    }

    /// Whether a dispute, which may be under way, has a record of this [kind](Self::kinds).
    pub fn has_recorded(&self, dispute: &str, kind: &str) -> bool {
        let transcript = http_get(&self.http, &format!("/api/disputes/{dispute}/transcript"));
        kinds_of(&transcript).contains(&kind.into())
    }

    /// The state hash that `prt run` gives.
    pub fn truth(&self, machine: &str) -> Value {
        self.run(&format!("run {machine} --json")).json(0)["state_hash"].clone()
    }

    /// Checks that a submission settled on the true hash, and returns the kinds of its records.
    #[track_caller]
    pub fn assert_settled(&self, submit: Process, machine: &str) -> Vec<String> {
        let result = submit.end().json(0);
        assert_eq!(
            (&result["outcome"], &result["final_state_hash"]),
            (&"settled".into(), &self.truth(machine))
        );
        self.kinds(result["dispute"].as_str().unwrap())
    }

    /// What each record of a finished dispute is, after an audit: `challenge`, `commit`, `open`,
    /// `seal`, `prove`, `timeout` or `outcome`. Updates are left out, and so are pauses, since a slow host
    /// may cause one at any time.
    pub fn kinds(&self, dispute: &str) -> Vec<String> {
        let file = format!("{dispute}.jsonl");
        self.run(&format!("status {dispute} {} --transcript {file} --json", self.join_flags()))
            .json(0);
        assert_eq!(
            self.run(&format!("audit {file} --referee {} --json", self.peer("referee"))).json(0)["valid"],
            true
        );
        kinds_in(&self.path().join(file))
    }

    /// A peer inside the test, with no role behind it.
    pub async fn join(&self, identity: &Identity) -> (Network, Receiver<Event>) {
        let mut config = Config::new(identity.clone(), Role::Party(self.peer("referee")));
        config.bootstrap =
            [self.address.clone()].into_iter().chain(self.referee_address.clone()).collect();
        Network::start(config).await.unwrap()
    }
}

/// What each record of a transcript is, as [`Cluster::kinds`] gives it.
pub fn kinds_in(transcript: &Path) -> Vec<String> {
    kinds_of(&std::fs::read_to_string(transcript).unwrap())
}

/// The same from a transcript's text.
pub fn kinds_of(text: &str) -> Vec<String> {
    let kind = |line: &str| {
        let record: Value = serde_json::from_str(line).unwrap();
        let input =
            record["input"].get("move").map_or(&record["input"], |mv| &mv["body"]["answer"]);
        input
            .as_str()
            .map_or_else(|| input.as_object().unwrap().keys().next().unwrap().clone(), Into::into)
    };
    let kinds = text.lines().skip(1).map(kind);
    kinds.filter(|kind: &String| kind != "update" && kind != "pause").collect()
}

/// Checks that the transcript holds `proofs` access logs, and that nobody timed out in a match. A timeout
/// record right after the outermost entries only closes entry.
#[track_caller]
pub fn assert_proofs(kinds: &[String], proofs: usize) {
    let play = || kinds.iter().skip_while(|kind| *kind != "open");
    let count = |wanted: &str| play().filter(|kind| *kind == wanted).count();
    assert_eq!((count("prove"), count("timeout")), (proofs, 0), "{kinds:?}");
}
