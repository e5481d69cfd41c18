//! The schedule in rounds. Each round sorts the teams by size and pairs neighbours. An inner
//! tournament is cut short, so that no match waits for a whole one. `docs/security.md` proves the
//! bound on the delay.

use super::{
    Rules,
    tournament::{Parent, Phase, Slot},
};
use crate::{Event, MatchId, Schedule, TeamId, TournamentId};
use std::cmp::Reverse;

#[derive(Debug, Clone, PartialEq, Eq)]
pub(super) struct Rounds {
    /// The teams that were still in when this round began, sorted by computation hash.
    live: Vec<u32>,
    /// How many rounds have begun.
    round: u32,
    /// Whether the tournament is played to its end, and not cut short. The outermost is. An inner
    /// one is if its parent's tournament is, and has at most [`Schedule::ENDGAME_TEAMS`] teams
    /// left.
    plays_to_end: bool,
    /// The matches of this round. Their numbers start at `first_slot`, after the last round's.
    slots: Vec<Slot>,
    first_slot: u32,
    unfinished: usize,
}

impl Rounds {
    pub fn slot(&self, slot: u32) -> Option<&Slot> {
        self.slots.get(slot.checked_sub(self.first_slot)? as usize)
    }

    pub fn slot_mut(&mut self, slot: u32) -> &mut Slot {
        &mut self.slots[(slot - self.first_slot) as usize]
    }
}

/// Orders the teams of an inner tournament so that consecutive ones play each other. Each side's
/// teams are given from the largest down.
///
/// The largest of each side meet. The rest pair off with their neighbours on the same side, and the
/// odd one of each side, if any, comes last.
fn inner_order([left, right]: &[Vec<u32>; 2]) -> Vec<u32> {
    let [left_rest, right_rest] = [left, right].map(|side| side[1..].as_chunks::<2>());
    let pairs = [left_rest.0, right_rest.0].map(<[_]>::as_flattened);
    [&[left[0], right[0]], pairs[0], pairs[1], left_rest.1, right_rest.1].concat()
}

impl Rules {
    fn rounds(&mut self, id: TournamentId) -> &mut Rounds {
        match &mut self.tournament_mut(id).phase {
            Phase::Rounds(rounds) => rounds,
            _ => unreachable!("all tournaments of a dispute have one schedule"),
        }
    }

    pub(super) fn start_rounds(&mut self, id: TournamentId, live: Vec<u32>) {
        let plays_to_end = self.tournament(id).parent.is_none_or(|parent| {
            let outer = self.rounds(parent.id.tournament);
            outer.plays_to_end && outer.live.len() <= Schedule::ENDGAME_TEAMS as usize
        });
        let slots = Vec::new();
        let rounds = Rounds { live, round: 0, plays_to_end, slots, first_slot: 1, unfinished: 0 };
        self.tournament_mut(id).phase = Phase::Rounds(rounds);
        self.next_round(id);
    }

    /// Notes that a match is over. The round is over with its last match.
    pub(super) fn advance_rounds(&mut self, id: TournamentId) {
        let rounds = self.rounds(id);
        rounds.unfinished -= 1;
        if rounds.unfinished == 0 {
            self.next_round(id);
        }
    }

    fn next_round(&mut self, id: TournamentId) {
        let mut live = std::mem::take(&mut self.rounds(id).live);
        let tournament = self.tournament(id);
        let team = |index: &u32| &tournament.teams[*index as usize];
        live.retain(|index| !team(index).membership.members.is_empty());
        // The sort is stable, so teams of one size stay in the order of their commitments.
        let mut by_size = live.clone();
        by_size.sort_by_key(|index| Reverse(team(index).membership.members.len()));
        let order = match tournament.parent {
            None if live.len() < 2 => return self.settle(live.pop()),
            None => by_size,
            Some(parent) => {
                let on_left = |index: &u32| parent.side_of(team(index)) == 0;
                let sides = <[Vec<u32>; 2]>::from(by_size.into_iter().partition(on_left));
                let rounds = self.rounds(id);
                let is_cut_short = !rounds.plays_to_end && rounds.round == Schedule::INNER_ROUNDS;
                if is_cut_short || sides.iter().any(Vec::is_empty) {
                    return self.end_inner_rounds(id, parent, sides);
                }
                inner_order(&sides)
            }
        };
        self.rounds(id).live = live;
        self.start_round(id, &order);
    }

    /// Pairs the teams in `order`. An odd one at the end sits the round out.
    fn start_round(&mut self, tournament: TournamentId, order: &[u32]) {
        let (pairs, odd) = order.as_chunks::<2>();
        let rounds = self.rounds(tournament);
        rounds.round += 1;
        rounds.first_slot += rounds.slots.len() as u32;
        rounds.slots = vec![Slot::Waiting; pairs.len()];
        rounds.unfinished = pairs.len();
        let round = rounds.round;
        let first_slot = rounds.first_slot;
        let team = |index| TeamId { tournament, index };
        let teams = order.len() as u32;
        let bye = odd.first().copied().map(team);
        self.events.push_back(Event::RoundStarted { tournament, round, teams, bye });
        for (slot, pair) in (first_slot..).zip(pairs) {
            let teams = pair.map(team);
            teams.into_iter().for_each(|team| self.team_mut(team).slot = slot);
            self.start_match(MatchId { tournament, slot }, teams);
        }
    }

    /// Ends an inner tournament. Every member that is still in returns to its outer team. An outer
    /// team is out only if nobody returns to it, so the parent match may be drawn.
    fn end_inner_rounds(&mut self, id: TournamentId, parent: Parent, sides: [Vec<u32>; 2]) {
        for (outer, inner) in parent.teams.into_iter().zip(sides) {
            for index in inner {
                self.return_members(TeamId { tournament: id, index }, outer);
            }
        }
        let ending = parent.ending(self.tournament(id));
        self.tournaments.remove(&id);
        let Parent { id, teams, .. } = parent;
        let members = teams.map(|team| self.members(team).len() as u32);
        if members.contains(&0) {
            return self.end_match(id, teams, members.iter().position(|left| *left > 0), ending);
        }
        self.events.push_back(Event::MatchDrawn { id, teams, members });
        self.advance_rounds(id.tournament);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_largest_meet_and_the_rest_stay_on_their_side_but_for_two_odd_ones() {
        assert_eq!(inner_order(&[vec![1], vec![11]]), [1, 11]);
        assert_eq!(inner_order(&[vec![1, 2], vec![11, 12, 13]]), [1, 11, 12, 13, 2]);
        assert_eq!(inner_order(&[vec![1, 2, 3, 4], vec![11, 12]]), [1, 11, 2, 3, 4, 12]);
    }
}
