//! Read-only queries about parties and teams.

use super::{Rules, team::Place};
use crate::{Outcome, PartyId, Seat, Standing, TeamId, TournamentId};

impl Rules {
    /// Where `party` stands, and what it must do.
    pub fn standing(&self, party: &PartyId) -> Standing {
        let Some(member) = self.member_of.get(party).map(|index| &self.members[*index as usize])
        else {
            let invited = self.is_entry_open() && self.may_enter(party);
            return if invited { Standing::Invited(self.root_prompt()) } else { Standing::Absent };
        };
        let (team, rank, reserve, prompt) = match member.place {
            Place::Out(ending) => return Standing::Out(ending),
            _ if matches!(self.outcome, Some(Outcome::Settled { .. })) => return Standing::Won,
            Place::InTeam { team, rank } => {
                (team, rank, self.team(team).membership.reserve_of(member), self.team_prompt(team))
            }
            Place::EnteringInner { tournament, side, rank } => {
                let parent =
                    self.tournament(tournament).parent.expect("an inner tournament has a parent");
                let prompt = self.inner_prompt(tournament, side, member.reserve);
                (parent.teams[side], rank, member.reserve, Some(prompt))
            }
        };
        let mut teams: Vec<_> =
            std::iter::successors(Some(team), |team| self.parent_of(*team)).collect();
        teams.reverse();
        let prompt = prompt.filter(|_| self.outcome.is_none());
        Standing::Playing { seat: Seat { teams, rank, reserve }, prompt }
    }

    /// The members of the winning team, by rank: none until the dispute is settled.
    pub fn winners(&self) -> impl Iterator<Item = &PartyId> {
        let team = match self.outcome {
            Some(Outcome::Settled { team, .. }) => Some(team),
            _ => None,
        };
        team.into_iter().flat_map(|team| self.members(team))
    }

    /// The parties that have entered and are not out, in the order that they entered.
    pub fn playing(&self) -> impl Iterator<Item = &PartyId> {
        let playing = self.members.iter().filter(|member| !matches!(member.place, Place::Out(_)));
        playing.map(|member| &member.id)
    }

    /// Whether the dispute may still need a move from `party`. It may if the party is playing.
    /// While entry is open, it also may if the party is signed up, required or on the roster.
    pub fn takes_part(&self, party: &PartyId) -> bool {
        match self.member_of.get(party).map(|index| self.members[*index as usize].place) {
            Some(place) => self.outcome.is_none() && !matches!(place, Place::Out(_)),
            None => {
                let is_listed = self.roster.as_ref().is_some_and(|roster| roster.contains(party));
                self.is_entry_open() && (is_listed || self.sign_ups.awaits(party))
            }
        }
    }

    fn parent_of(&self, team: TeamId) -> Option<TeamId> {
        let parent = self.tournament(team.tournament).parent?;
        Some(parent.teams[parent.side_of(self.team(team))])
    }

    /// How many parties have entered.
    pub fn parties(&self) -> u32 {
        self.members.len() as u32
    }

    /// The index in the transcript of the record with which `party` entered, if it has.
    pub fn entry_record(&self, party: &PartyId) -> Option<u64> {
        Some(self.members[*self.member_of.get(party)? as usize].entry_record)
    }

    /// The `index`th party to enter, from 0.
    pub fn party(&self, index: u32) -> Option<PartyId> {
        self.members.get(index as usize).map(|member| member.id)
    }

    /// How many teams the outermost tournament has.
    pub fn teams(&self) -> u32 {
        self.tournament(TournamentId::ROOT).teams.len() as u32
    }

    /// The members that `team` has now, by rank: none once it is out, or while they play an inner
    /// tournament. Skipping ahead takes constant time.
    pub fn members(&self, team: TeamId) -> impl ExactSizeIterator<Item = &PartyId> {
        let team =
            self.tournaments.get(&team.tournament).and_then(|t| t.teams.get(team.index as usize));
        Members {
            rules: self,
            indices: team.map_or(&[][..], |team| &team.membership.members).iter(),
        }
    }
}

struct Members<'a> {
    rules: &'a Rules,
    indices: std::slice::Iter<'a, u32>,
}

impl<'a> Iterator for Members<'a> {
    type Item = &'a PartyId;

    fn next(&mut self) -> Option<Self::Item> {
        self.nth(0)
    }

    fn nth(&mut self, skipped: usize) -> Option<Self::Item> {
        self.indices.nth(skipped).map(|index| &self.rules.members[*index as usize].id)
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        self.indices.size_hint()
    }
}

impl ExactSizeIterator for Members<'_> {}
