//! Counts the matches in a row: the longest chain of matches in which each waits for the one
//! before.

use prt_protocol::{Event, MatchId, TeamId, TournamentId};
use std::collections::HashMap;

/// Lengths of the chains of matches that lead to each point of a dispute.
#[derive(Default)]
pub struct Chains {
    /// For each tournament: the length of the chain that its next matches extend, and of its
    /// longest chain so far.
    tournaments: HashMap<TournamentId, (u64, u64)>,
    /// For each match in play: the chain that ends with it, and its inner tournament.
    matches: HashMap<MatchId, (u64, Option<TournamentId>)>,
    /// For each team, the chain that ends with its last win.
    teams: HashMap<TeamId, u64>,
}

impl Chains {
    pub fn longest(&self) -> u64 {
        self.tournaments.get(&TournamentId::ROOT).map_or(0, |root| root.1)
    }

    pub fn on_event(&mut self, event: &Event) {
        match *event {
            Event::Opened { tournament, parent, .. } => {
                let parent = parent.and_then(|parent| self.matches.get_mut(&parent));
                let before = parent.map_or(0, |(length, inner)| {
                    *inner = Some(tournament);
                    *length
                });
                self.tournaments.insert(tournament, (before, before));
            }
            Event::RoundStarted { tournament, .. } => {
                let (before, longest) = self.tournaments.entry(tournament).or_default();
                *before = *longest;
            }
            Event::MatchStarted { id, teams } => {
                let wins = teams.iter().filter_map(|team| self.teams.remove(team));
                let before = wins.fold(self.tournaments[&id.tournament].0, u64::max);
                self.matches.insert(id, (before + 1, None));
            }
            Event::MatchEnded { id, winner, .. } => self.end(id, winner),
            Event::MatchDrawn { id, .. } => self.end(id, None),
            _ => {}
        }
    }

    fn end(&mut self, id: MatchId, winner: Option<TeamId>) {
        let (own, inner) = self.matches.remove(&id).unwrap_or_default();
        let length = inner.and_then(|inner| self.tournaments.remove(&inner)).map_or(own, |it| it.1);
        self.teams.extend(winner.map(|team| (team, length)));
        let longest = &mut self.tournaments.entry(id.tournament).or_default().1;
        *longest = length.max(*longest);
    }
}
