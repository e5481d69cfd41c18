//! What the two schedules share: a tournament, the slots of its matches, and how matches and
//! disputes end.

use super::{Rules, entry::Entry, matches::Match, rounds::Rounds, team::Team};
use crate::{Ending, Event, Hash, Interval, MatchId, Outcome, Schedule, TeamId, TournamentId};

#[derive(Debug, Clone, PartialEq, Eq)]
pub(super) struct Tournament {
    pub stage: usize,
    pub interval: Interval,
    pub start_hash: Hash,
    pub parent: Option<Parent>,
    pub teams: Vec<Team>,
    pub phase: Phase,
}

/// The match that an inner tournament is played for.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct Parent {
    pub id: MatchId,
    pub teams: [TeamId; 2],
    pub claims: [Hash; 2],
}

impl Parent {
    /// The side of this match that an inner team defends: the one whose claim is its last leaf.
    pub fn side_of(&self, team: &Team) -> usize {
        usize::from(team.final_hash == self.claims[1])
    }

    /// How this match ends once `inner` has decided it.
    pub fn ending(&self, inner: &Tournament) -> Ending {
        let entered = |side| inner.teams.iter().any(|team| self.side_of(team) == side);
        if entered(0) && entered(1) { Ending::Inner } else { Ending::Timeout }
    }
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub(super) enum Phase {
    Entry(Entry),
    Bracket(Vec<Slot>),
    Rounds(Rounds),
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub(super) enum Slot {
    /// Its match has not started.
    Waiting,
    Playing(Box<Match>),
    /// An inner tournament is under way.
    Nested,
    /// In a bracket, the team that goes on.
    Decided(Option<u32>),
}

impl Rules {
    pub(super) fn slot(&self, id: MatchId) -> Option<&Slot> {
        match &self.tournament(id.tournament).phase {
            Phase::Entry(_) => None,
            Phase::Bracket(slots) => slots.get(id.slot as usize),
            Phase::Rounds(rounds) => rounds.slot(id.slot),
        }
    }

    pub(super) fn slot_mut(&mut self, id: MatchId) -> &mut Slot {
        match &mut self.tournament_mut(id.tournament).phase {
            Phase::Entry(_) => unreachable!("matches start after entry"),
            Phase::Bracket(slots) => &mut slots[id.slot as usize],
            Phase::Rounds(rounds) => rounds.slot_mut(id.slot),
        }
    }

    /// Starts the matches. Teams are sorted by computation hash, so that no party can choose its
    /// opponent by timing its entry.
    pub(super) fn start_schedule(&mut self, id: TournamentId) {
        let teams = &self.tournament(id).teams;
        let mut order: Vec<u32> = (0..teams.len() as u32).collect();
        order.sort_unstable_by_key(|index| teams[*index as usize].computation_hash);
        self.events.push_back(Event::Closed { tournament: id, bracket: order.clone() });
        match self.challenge.schedule {
            Schedule::Bracket => self.start_bracket(id, order),
            Schedule::Rounds => self.start_rounds(id, order),
        }
    }

    /// Ends a match. The team on side `winner` goes on; with `None`, both teams are out.
    pub(super) fn end_match(
        &mut self,
        id: MatchId,
        teams: [TeamId; 2],
        winner: Option<usize>,
        ending: Ending,
    ) {
        let winner = winner.map(|side| teams[side]);
        for loser in teams.into_iter().filter(|team| Some(*team) != winner) {
            self.eliminate(loser, ending);
        }
        self.events.push_back(Event::MatchEnded { id, teams, winner, ending });
        match self.challenge.schedule {
            Schedule::Bracket => self.advance_bracket(id, winner.map(|team| team.index)),
            Schedule::Rounds => self.advance_rounds(id.tournament),
        }
    }

    /// Ends the dispute with the last team of the outermost tournament.
    pub(super) fn settle(&mut self, winner: Option<u32>) {
        let winner = winner.map(|index| TeamId { tournament: TournamentId::ROOT, index });
        self.finish(winner.map_or(Outcome::NoWinner, |team| Outcome::Settled {
            final_state_hash: self.team(team).final_hash,
            computation_hash: self.team(team).computation_hash,
            team,
            contested: self.teams() > 1,
        }));
    }
}
