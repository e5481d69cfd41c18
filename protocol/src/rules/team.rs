//! Teams, their members, and the reserves that they draw on.

use super::Rules;
use crate::{Ending, Hash, Millis, PartyId, TeamId, TournamentId};

#[derive(Debug, Clone, PartialEq, Eq)]
pub(super) struct Member {
    pub id: PartyId,
    /// The index in the transcript of its entry into the outermost tournament.
    pub entry_record: u64,
    /// Its reserve when it last joined a team. [`Membership::reserve_of`] gives what is left now.
    pub reserve: Millis,
    pub place: Place,
}

/// Where a party that has entered is now.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Place {
    InTeam {
        team: TeamId,
        rank: u32,
    },
    /// Prompted to enter `tournament` for the team on `side` of the parent match.
    EnteringInner {
        tournament: TournamentId,
        side: usize,
        rank: u32,
    },
    Out(Ending),
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub(super) struct Team {
    pub computation_hash: Hash,
    pub final_hash: Hash,
    /// The slot that it last reached, or 0 during entry.
    pub slot: u32,
    /// Empty while the members play an inner tournament.
    pub membership: Membership,
}

/// A team's members and their shared clock. Lateness is added to one total, so charging a team
/// takes constant time however many members it has.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub(super) struct Membership {
    /// Indices into the `members` field of [`Rules`], by rank.
    pub members: Vec<u32>,
    largest_reserve: Millis,
    charged: Millis,
}

impl Membership {
    /// Adds a member, and returns its rank. All members must join before the first charge.
    pub fn join(&mut self, member: u32, reserve: Millis) -> u32 {
        self.largest_reserve = self.largest_reserve.max(reserve);
        self.members.push(member);
        self.members.len() as u32 - 1
    }

    /// Takes `late` from every member's reserve, which stops at zero.
    pub fn charge(&mut self, late: Millis) {
        self.charged = self.charged + late;
    }

    /// The largest reserve left.
    pub fn reserve(&self) -> Millis {
        self.largest_reserve - self.charged
    }

    pub fn reserve_of(&self, member: &Member) -> Millis {
        member.reserve - self.charged
    }
}

impl Rules {
    pub(super) fn team(&self, id: TeamId) -> &Team {
        &self.tournament(id.tournament).teams[id.index as usize]
    }

    pub(super) fn team_mut(&mut self, id: TeamId) -> &mut Team {
        &mut self.tournament_mut(id.tournament).teams[id.index as usize]
    }

    pub(super) fn take_membership(&mut self, id: TeamId) -> Membership {
        std::mem::take(&mut self.team_mut(id).membership)
    }

    /// Moves the members of `inner` back to `outer`, each with the reserve that it has left.
    ///
    /// Each of them sent a move to enter the inner tournament, so this loop costs the referee
    /// amortised constant time for each move.
    pub(super) fn return_members(&mut self, inner: TeamId, outer: TeamId) {
        let membership = self.take_membership(inner);
        let mut returned = self.take_membership(outer);
        for &index in &membership.members {
            let member = &mut self.members[index as usize];
            member.reserve = membership.reserve_of(member);
            member.place =
                Place::InTeam { team: outer, rank: returned.join(index, member.reserve) };
        }
        self.team_mut(outer).membership = returned;
    }

    pub(super) fn eliminate(&mut self, team: TeamId, ending: Ending) {
        for member in self.take_membership(team).members {
            self.members[member as usize].place = Place::Out(ending);
        }
    }
}
