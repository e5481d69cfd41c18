//! Tournaments, teams and matches, folded from the events of a transcript. Unlike the rules, it keeps
//! those that are over.

use super::document::{
    Bye, Clock, Decimal, Document, LastPause, Match, MatchEnding, NotEntered, Overview, Proof,
    Round, Side, Team, Tournament, VERSION,
};
use prt_protocol::{
    Answer, Ending, Event, MatchId, Millis, Prompt, Rules, Task, TeamId, TournamentId,
};
use prt_records::{
    party_name,
    transcript::{Input, Record},
};
use std::{collections::BTreeMap, ops::RangeInclusive};

/// The view shows at most this many records. That is some thousands of teams, and tens of megabytes.
const MAX_RECORDS: u64 = 100_000;

/// Items, each with the record that last changed it.
struct Changes<K, V>(BTreeMap<K, (u64, V)>);

impl<K, V> Default for Changes<K, V> {
    fn default() -> Self {
        Self(BTreeMap::new())
    }
}

impl<K: Ord, V> Changes<K, V> {
    fn add(&mut self, record: u64, key: K, item: V) {
        self.0.insert(key, (record, item));
    }

    fn edit(&mut self, record: u64, key: K) -> &mut V {
        let (changed, item) = self.0.get_mut(&key).expect("an earlier event introduced it");
        *changed = record;
        item
    }

    fn since(&self, record: u64) -> Vec<&V> {
        self.0.values().filter(|(changed, _)| *changed >= record).map(|(_, item)| item).collect()
    }
}

#[derive(Default)]
pub struct History {
    read: u64,
    last_pause: Option<LastPause>,
    tournaments: Changes<TournamentId, Tournament>,
    teams: Changes<TeamId, Team>,
    matches: Changes<MatchId, Match>,
    /// The members of each team that is still in. Those who lose in an inner tournament are dropped.
    members_left: BTreeMap<TeamId, Vec<String>>,
}

impl History {
    pub fn is_full(&self) -> bool {
        self.read >= MAX_RECORDS
    }

    /// Takes in the next record of an audited transcript, with what it caused.
    pub fn push(&mut self, record: &Record, events: Vec<Event>) {
        if !self.is_full() {
            events.into_iter().for_each(|event| self.fold(record, event));
            if let Input::Pause { cause, .. } = record.input {
                self.last_pause = Some(LastPause { at: record.receipt.body.time, cause });
            }
            self.read += 1;
        }
    }

    /// All that record `since` or a later one changed.
    pub fn document(&self, overview: Overview, rules: &Rules, since: u64) -> Document<'_> {
        Document {
            version: VERSION,
            overview,
            terms: rules.into(),
            turnout: rules.challenge().max_wait.map(|_| rules.turnout()),
            not_entered: NotEntered::list(rules),
            last_pause: if rules.outcome().is_none() { self.last_pause } else { None },
            read: self.read,
            truncated: self.is_full(),
            tournaments: self.tournaments.since(since),
            teams: self.teams.since(since),
            matches: self.matches.since(since),
        }
    }

    fn tournament(&self, id: TournamentId) -> &Tournament {
        &self.tournaments.0[&id].1
    }

    fn fold(&mut self, record: &Record, event: Event) {
        let at = self.read;
        let now = record.receipt.body.time;
        match event {
            Event::Opened { tournament: id, interval, parent } => {
                let stage = parent.map_or(0, |parent| self.tournament(parent.tournament).stage) + 1;
                let span = [interval.start, interval.end()].map(Decimal);
                let stride = interval.stride;
                self.tournaments.add(
                    at,
                    id,
                    Tournament {
                        id,
                        stage,
                        parent,
                        span,
                        stride,
                        bracket: None,
                        rounds: Vec::new(),
                    },
                );
                if let Some(parent) = parent {
                    self.matches.edit(at, parent).inner = Some(id);
                }
            }
            Event::Entered { pass, computation_hash, final_hash, .. } => {
                if pass.rank == 0 {
                    let TeamId { tournament, index } = pass.team;
                    let members = Vec::new();
                    let team = Team { tournament, index, computation_hash, final_hash, members };
                    self.teams.add(at, pass.team, team);
                }
                let member = party_name(&pass.party);
                self.members_left.entry(pass.team).or_default().push(member.clone());
                self.teams.edit(at, pass.team).members.push(member);
            }
            Event::Closed { tournament, bracket } => {
                let tournament = self.tournaments.edit(at, tournament);
                tournament.bracket = Some(bracket);
                if let Some(parent) = tournament.parent {
                    self.matches.edit(at, parent).sides.iter_mut().for_each(|s| s.prompt = None);
                }
            }
            Event::MatchStarted { id, teams } => self.start(id, teams, now),
            Event::Prompted { team, prompt } => self.prompted(team, prompt),
            Event::Answered { id, team, reserve, .. } => {
                let side = side_of(self.matches.edit(at, id), team);
                side.prompt = None;
                side.reserve = reserve;
            }
            Event::Diverged { id, step, agreed, claims } => {
                let next = step.after(1, self.tournament(id.tournament).stride);
                let played = self.matches.edit(at, id);
                played.spans.push([step, next].map(Decimal));
                played.agreed = Some(agreed);
                played.sides.iter_mut().zip(claims).for_each(|(s, claim)| s.claim = Some(claim));
            }
            Event::MatchEnded { id, teams, winner, ending } => {
                self.drop_losers(id, teams, |team| Some(team) == winner);
                let played = self.matches.edit(at, id);
                played.ended = Some(now);
                played.ending = Some(MatchEnding::Decided(ending));
                played.winner = winner.map(|team| team.index);
                for side in &mut played.sides {
                    if side.prompt.take().is_some() {
                        side.reserve = Millis(0);
                    }
                }
                if let (Ending::Proof, Input::Move(mv)) = (ending, &record.input)
                    && let (Answer::Prove(log), Some(agreed)) = (&mv.body.answer, played.agreed)
                {
                    let step = prt_verifier::describe(&agreed, log).ok();
                    played.proof = step.map(|step| Proof::new(&mv.signer, log, step));
                }
            }
            Event::RoundStarted { tournament, teams, bye, .. } => {
                self.start_round(tournament, teams, bye)
            }
            Event::MatchDrawn { id, teams, members } => {
                self.drop_losers(id, teams, |_| true);
                let played = self.matches.edit(at, id);
                played.ended = Some(now);
                played.ending = Some(MatchEnding::Drawn);
                played.sides.iter_mut().zip(members).for_each(|(s, kept)| s.kept = Some(kept));
            }
            _ => {}
        }
    }

    fn start_round(&mut self, id: TournamentId, teams: u32, bye: Option<TeamId>) {
        let members = self.members_left.range(teams_of(id)).map(|(_, members)| members.len()).sum();
        let bye = bye.map(|team| Bye { team: team.index, members: self.members_left[&team].len() });
        let rounds = &mut self.tournaments.edit(self.read, id).rounds;
        let first_slot = rounds.last().map_or(1, |last| last.first_slot + last.teams / 2);
        rounds.push(Round { first_slot, teams, members, bye });
    }

    fn prompted(&mut self, team: TeamId, prompt: Prompt) {
        let id = prompt.id.of_match().or(self.tournament(prompt.id.tournament).parent);
        let played = self.matches.edit(self.read, id.expect("teams are prompted in matches"));
        let Prompt { issued, due, deadline, .. } = prompt;
        let task = match prompt.task {
            Task::Open { node, .. } => {
                if team.index == played.sides[0].team {
                    played.spans.push(<[_; 2]>::from(prompt.interval.span(node)).map(Decimal));
                }
                "open"
            }
            Task::Seal { .. } => "seal",
            Task::Commit { .. } => "commit",
            Task::Prove { .. } => "prove",
        };
        let side = side_of(played, team);
        side.prompt = Some(Clock { task, issued, due, deadline });
        side.reserve = deadline - due;
    }

    fn start(&mut self, id: MatchId, teams: [TeamId; 2], now: Millis) {
        let side = |team: TeamId| {
            let members = self.members_left.get(&team).cloned().unwrap_or_default();
            Side {
                team: team.index,
                members,
                reserve: Millis(0),
                prompt: None,
                claim: None,
                kept: None,
            }
        };
        let started = Match {
            id,
            started: now,
            sides: teams.map(side),
            spans: Vec::new(),
            agreed: None,
            inner: None,
            ended: None,
            ending: None,
            winner: None,
            proof: None,
        };
        self.matches.add(self.read, id, started);
    }

    /// Drops the losers. After an inner tournament, each other team has the members of the inner
    /// teams that are still in and end in its claim.
    fn drop_losers(&mut self, id: MatchId, teams: [TeamId; 2], goes_on: impl Fn(TeamId) -> bool) {
        let played = &self.matches.0[&id].1;
        for (team, side) in teams.into_iter().zip(&played.sides) {
            if !goes_on(team) {
                self.members_left.remove(&team);
            } else if let Some(inner) = played.inner {
                let is_own =
                    |team: &TeamId, _: &mut _| Some(self.teams.0[team].1.final_hash) == side.claim;
                let members =
                    self.members_left.extract_if(teams_of(inner), is_own).flat_map(|team| team.1);
                let members = members.collect();
                self.members_left.insert(team, members);
            }
        }
    }
}

fn teams_of(tournament: TournamentId) -> RangeInclusive<TeamId> {
    TeamId { tournament, index: 0 }..=TeamId { tournament, index: u32::MAX }
}

fn side_of(played: &mut Match, team: TeamId) -> &mut Side {
    let side = usize::from(played.sides[1].team == team.index);
    &mut played.sides[side]
}
