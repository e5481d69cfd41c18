//! The paper's schedule: a knock-out, in which each inner tournament is played to its end.
//!
//! The slots are a heap. Of `n` teams, slots `n..2n` are the teams and slots `1..n` the matches, so
//! no team is more than ⌈log₂ n⌉ matches from the final.

use super::{
    Rules,
    tournament::{Phase, Slot},
};
use crate::{MatchId, TeamId, TournamentId};

impl Rules {
    pub(super) fn start_bracket(&mut self, id: TournamentId, teams: Vec<u32>) {
        let count = teams.len() as u32;
        self.tournament_mut(id).phase = Phase::Bracket(vec![Slot::Waiting; 2 * teams.len()]);
        if teams.is_empty() {
            self.end_bracket(id, None);
        }
        for (slot, team) in (count..).zip(teams) {
            self.advance_bracket(MatchId { tournament: id, slot }, Some(team));
        }
    }

    /// Records a slot's winner. Once the sibling slot is decided too, starts the match between
    /// their winners, or gives the only winner a bye.
    pub(super) fn advance_bracket(&mut self, id: MatchId, winner: Option<u32>) {
        let MatchId { tournament, slot } = id;
        *self.slot_mut(id) = Slot::Decided(winner);
        if slot == 1 {
            return self.end_bracket(tournament, winner);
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
                self.advance_bracket(next, left.or(right));
            }
            _ => {}
        }
    }

    /// Ends a tournament. If it is an inner one, its winners return to the outer team whose claim
    /// they defended, and that team wins the parent match.
    fn end_bracket(&mut self, id: TournamentId, winner: Option<u32>) {
        let Some(parent) = self.tournament(id).parent else { return self.settle(winner) };
        let ending = parent.ending(self.tournament(id));
        let side = winner.map(|index| {
            let team = TeamId { tournament: id, index };
            let side = parent.side_of(self.team(team));
            self.return_members(team, parent.teams[side]);
            side
        });
        self.tournaments.remove(&id);
        self.end_match(parent.id, parent.teams, side, ending);
    }
}
