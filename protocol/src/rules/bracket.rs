//! Tournaments: who meets whom, and what follows when a match or a whole bracket ends.

use super::{Rules, duel::Duel, entry::Entry, team::Team};
use crate::{Ending, Event, Hash, Interval, MatchId, Outcome, TeamId, TournamentId};

#[derive(Debug, Clone, PartialEq, Eq)]
pub(super) struct Tournament {
    pub stage: usize,
    pub interval: Interval,
    pub start_hash: Hash,
    pub parent: Option<Parent>,
    pub teams: Vec<Team>,
    pub phase: Phase,
}

/// The match that an inner tournament decides.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct Parent {
    pub id: MatchId,
    pub teams: [TeamId; 2],
    pub claims: [Hash; 2],
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub(super) enum Phase {
    Entry(Entry),
    /// A heap: of `n` teams, slots `n..2n` are the teams and slots `1..n` the matches, so no team
    /// is more than ⌈log₂ n⌉ matches from the final.
    Bracket(Vec<Slot>),
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub(super) enum Slot {
    /// A feeder has not ended.
    Waiting,
    Playing(Box<Duel>),
    /// An inner tournament is under way.
    Nested,
    Decided(Option<u32>),
}

impl Rules {
    pub(super) fn slot(&self, id: MatchId) -> Option<&Slot> {
        match &self.tournament(id.tournament).phase {
            Phase::Entry(_) => None,
            Phase::Bracket(slots) => slots.get(id.slot as usize),
        }
    }

    pub(super) fn slot_mut(&mut self, id: MatchId) -> &mut Slot {
        match &mut self.tournament_mut(id.tournament).phase {
            Phase::Entry(_) => unreachable!("matches start after entry"),
            Phase::Bracket(slots) => &mut slots[id.slot as usize],
        }
    }

    /// Orders the teams by commitment, so that the time of an entry buys no place.
    pub(super) fn draw_bracket(&mut self, id: TournamentId) {
        let tournament = self.tournament_mut(id);
        let count = tournament.teams.len() as u32;
        let mut bracket: Vec<u32> = (0..count).collect();
        bracket.sort_unstable_by_key(|index| tournament.teams[*index as usize].computation_hash);
        tournament.phase = Phase::Bracket(vec![Slot::Waiting; 2 * count as usize]);
        self.events.push_back(Event::Closed { tournament: id, bracket: bracket.clone() });
        if bracket.is_empty() {
            self.end_tournament(id, None);
        }
        for (slot, team) in (count..).zip(bracket) {
            self.decide(MatchId { tournament: id, slot }, Some(team));
        }
    }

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
        self.decide(id, winner.map(|team| team.index));
    }

    /// Fills a slot, and starts the match that it feeds once the other feeder is in too.
    fn decide(&mut self, id: MatchId, winner: Option<u32>) {
        let MatchId { tournament, slot } = id;
        *self.slot_mut(id) = Slot::Decided(winner);
        if slot == 1 {
            return self.end_tournament(tournament, winner);
        }
        let next = MatchId { tournament, slot: slot / 2 };
        if let Some(index) = winner {
            self.team_mut(TeamId { tournament, index }).slot = next.slot;
        }
        let feeders = [slot & !1, slot | 1].map(|slot| self.slot(MatchId { tournament, slot }));
        match feeders {
            [Some(&Slot::Decided(Some(left))), Some(&Slot::Decided(Some(right)))] => {
                self.start_match(next, [left, right].map(|index| TeamId { tournament, index }));
            }
            [Some(&Slot::Decided(left)), Some(&Slot::Decided(right))] => {
                self.decide(next, left.or(right));
            }
            _ => {}
        }
    }

    fn end_tournament(&mut self, id: TournamentId, winner: Option<u32>) {
        let winner = winner.map(|index| TeamId { tournament: id, index });
        let tournament = self.tournament(id);
        let Some(parent) = tournament.parent else {
            return self.finish(winner.map_or(Outcome::NoWinner, |team| Outcome::Settled {
                final_state_hash: self.team(team).final_hash,
                computation_hash: self.team(team).computation_hash,
                team,
                contested: tournament.teams.len() > 1,
            }));
        };
        let entered = |claim: &Hash| tournament.teams.iter().any(|team| team.final_hash == *claim);
        let ending =
            if parent.claims.iter().all(entered) { Ending::Inner } else { Ending::Timeout };
        let side = winner.map(|team| {
            let side = usize::from(self.team(team).final_hash == parent.claims[1]);
            let crew = self.take_crew(team);
            self.seat_crew(parent.teams[side], crew);
            side
        });
        self.tournaments.remove(&id);
        self.end_match(parent.id, parent.teams, side, ending);
    }
}
