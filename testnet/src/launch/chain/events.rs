//! Turns a contract's events into progress lines and the report's counts, and lists them in a file.

use super::super::{
    Error, MatchReport, Matches, Report, fleet::PartyInfo, match_tracker::progress_line,
};
use prt_chain::{Address, Log, abi};
use prt_protocol::Ending;
use serde_json::{Value, json};
use std::{collections::HashMap, fs::File, io::Write, path::PathBuf, time::Instant};

/// A party's or a team's name, and whether it is honest or has an honest member.
type Named = (String, bool);

pub struct EventTracker {
    /// The block after that of the last event.
    pub next_block: u64,
    path: PathBuf,
    file: File,
    parties: HashMap<Address, Named>,
    teams: HashMap<u128, Named>,
    /// By match: when its first move was seen, and the last step on which its teams agree.
    began: HashMap<u128, Instant>,
    steps: HashMap<u128, u64>,
    /// By team: what decided its latest win, in whichever stage.
    won_by: HashMap<u128, Ending>,
    /// By match: what decided the latest match of its inner tournament.
    decided: HashMap<u128, Ending>,
    matches: Matches,
    list: Vec<MatchReport>,
}

impl EventTracker {
    pub fn new(parties: &[PartyInfo], accounts: &[Address], path: PathBuf) -> Result<Self, Error> {
        let named = parties.iter().map(|party| (party.name.clone(), party.honest));
        Ok(Self {
            next_block: 0,
            file: File::create(&path).map_err(|error| Error::cannot_write(&path, error))?,
            path,
            parties: accounts.iter().copied().zip(named).collect(),
            teams: HashMap::new(),
            began: HashMap::new(),
            steps: HashMap::new(),
            won_by: HashMap::new(),
            decided: HashMap::new(),
            matches: Matches::default(),
            list: Vec::new(),
        })
    }

    /// Takes the events of whole blocks.
    pub fn push(&mut self, logs: &[Log], mut show: impl FnMut(String)) -> Result<(), Error> {
        for log in logs {
            self.next_block = log.block + 1;
            if let Some(entered) = log.decode::<abi::Entered>() {
                self.on_entered(&entered);
            } else if let Some(opening) = log.decode::<abi::Opening>() {
                self.began.entry(opening.matchKey).or_insert_with(Instant::now);
            } else if let Some(diverged) = log.decode::<abi::Diverged>() {
                self.steps.insert(diverged.matchKey, diverged.step);
            } else if let Some(ended) = log.decode::<abi::Ended>() {
                self.on_ended(&ended).into_iter().for_each(&mut show);
            }
            let topics: Vec<Value> =
                log.topics.iter().map(|topic| topic.to_string().into()).collect();
            let line =
                json!({ "block": log.block, "topics": topics, "data": log.data.to_string() });
            writeln!(self.file, "{line}")
                .map_err(|error| Error::cannot_write(&self.path, error))?;
        }
        Ok(())
    }

    fn on_entered(&mut self, entered: &abi::Entered) {
        let party =
            self.parties.get(&entered.party).cloned().unwrap_or((entered.party.to_string(), false));
        let team = self.teams.entry(entered.team).or_insert(party.clone());
        if party.1 && !team.1 {
            *team = party;
        }
    }

    /// A bye is no match, so it has no line.
    fn on_ended(&mut self, ended: &abi::Ended) -> Option<String> {
        let key = ended.matchKey;
        let (left, right) = (self.teams.get(&ended.teams[0])?, self.teams.get(&ended.teams[1])?);
        let ending = match ended.ending {
            abi::Ending::Proof => Ending::Proof,
            abi::Ending::Inner => Ending::Inner,
            _ => Ending::Timeout,
        };
        let teams = [left.0.clone(), right.0.clone()];
        let side = ended.teams.iter().position(|team| *team == ended.winner);
        let report = MatchReport {
            stage: key.checked_ilog2()? as usize / 32 + 1,
            winner: side.map(|side| teams[side].clone()),
            teams,
            drawn: false,
            ending,
            step: self.steps.remove(&key),
            honest: left.1 || right.1,
            seconds: self.began.remove(&key).map_or(0.0, |began| began.elapsed().as_secs_f64()),
        };
        let decided =
            self.decided.remove(&key).filter(|_| ending == Ending::Inner).unwrap_or(ending);
        self.decided.insert(key >> 32, decided);
        self.won_by.insert(ended.winner, decided);
        self.matches.count(ending);
        let line = progress_line(
            report.stage,
            report.honest,
            self.parties.len(),
            report.describe_end(side),
        );
        self.list.push(report);
        line
    }

    /// `report` with the matches. `winner` is the key of the team that has won, or zero.
    pub fn add_to(self, report: Report, winner: u128) -> Report {
        Report {
            won_by: self.won_by.get(&winner).copied().filter(|_| winner != 0),
            honest_matches: self.list.iter().filter(|one| one.honest).count() as u64,
            matches: self.matches,
            match_list: self.list,
            transcript: self.path,
            ..report
        }
    }
}
