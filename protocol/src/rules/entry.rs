//! Entering the outermost tournament, and inner ones.

use super::{
    Rules,
    team::{Member, Membership, Place, Team},
    tournament::{Parent, Phase, Tournament},
};
use crate::{
    Ending, Event, Hash, LastLeaf, MatchId, Millis, PartyId, Pass, Prompt, PromptId, Refusal, Step,
    Task, TeamId, TournamentId,
};
use std::collections::{BTreeSet, HashMap};

/// A tournament's state while its entry is open.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub(super) struct Entry {
    opened: Millis,
    closes: Option<Millis>,
    /// The index of the team with each computation hash.
    team_of: HashMap<Hash, u32>,
    /// In an inner tournament, the members that have yet to enter, by deadline.
    awaited: BTreeSet<(Millis, u32)>,
}

impl Rules {
    /// Whether parties may still enter the dispute.
    pub fn is_entry_open(&self) -> bool {
        self.entry_closes().is_some()
    }

    /// When entry will close, or `None` if it has. A sign-up, a report of progress, an entry or a
    /// withdrawal may move this time.
    pub fn entry_closes(&self) -> Option<Millis> {
        match &self.tournament(TournamentId::ROOT).phase {
            Phase::Entry(entry) if self.outcome.is_none() => entry.closes,
            _ => None,
        }
    }

    pub(super) fn open_tournament(
        &mut self,
        stage: usize,
        start: Step,
        start_hash: Hash,
        parent: Option<Parent>,
    ) -> TournamentId {
        let tournament = TournamentId(self.opened);
        self.opened += 1;
        let interval = self.challenge.interval(stage, start).expect("a stride of the stage above");
        let phase = Phase::Entry(Entry { opened: self.now, ..Entry::default() });
        let teams = Vec::new();
        self.events.push_back(Event::Opened { tournament, interval, parent: parent.map(|p| p.id) });
        self.tournaments
            .insert(tournament, Tournament { stage, interval, start_hash, parent, teams, phase });
        tournament
    }

    /// Prompts each member of both teams for its commitment to the stride after `start`.
    pub(super) fn open_inner(&mut self, parent: Parent, start: Step, agreed: Hash) {
        let stage = self.tournament(parent.id.tournament).stage + 1;
        let tournament = self.open_tournament(stage, start, agreed, Some(parent));
        for (side, team) in parent.teams.into_iter().enumerate() {
            let membership = self.take_membership(team);
            let prompt = self.inner_prompt(tournament, side, membership.reserve());
            for (rank, &index) in (0..).zip(&membership.members) {
                let member = &mut self.members[index as usize];
                member.reserve = membership.reserve_of(member);
                member.place = Place::EnteringInner { tournament, side, rank };
                let deadline = prompt.due + member.reserve;
                self.entry_mut(tournament).awaited.insert((deadline, index));
            }
            self.events.push_back(Event::Prompted { team, prompt });
        }
        self.await_entries(tournament);
    }

    pub(super) fn root_prompt(&self) -> Prompt {
        Prompt {
            id: PromptId::entry(TournamentId::ROOT),
            interval: self.tournament(TournamentId::ROOT).interval,
            task: Task::Commit { claim: None },
            issued: Millis(0),
            due: self.challenge.entry_window,
            deadline: self.entry_closes().unwrap_or(self.now),
        }
    }

    pub(super) fn inner_prompt(&self, id: TournamentId, side: usize, reserve: Millis) -> Prompt {
        let tournament = self.tournament(id);
        let Phase::Entry(entry) = &tournament.phase else {
            unreachable!("nobody is prompted to enter once entry has closed")
        };
        let due = entry.opened + self.allowances().commitment;
        Prompt {
            id: PromptId::entry(id),
            interval: tournament.interval,
            task: Task::Commit { claim: tournament.parent.map(|parent| parent.claims[side]) },
            issued: entry.opened,
            due,
            deadline: due + reserve,
        }
    }

    pub(super) fn enter(
        &mut self,
        now: Millis,
        party: PartyId,
        prompt: PromptId,
        proof: &LastLeaf,
        work: u64,
    ) -> Result<Pass, Refusal> {
        if prompt == PromptId::entry(TournamentId::ROOT) {
            self.enter_root(now, party, proof, work)
        } else {
            self.enter_inner(now, party, prompt, proof)
        }
    }

    fn enter_root(
        &mut self,
        now: Millis,
        party: PartyId,
        proof: &LastLeaf,
        work: u64,
    ) -> Result<Pass, Refusal> {
        if self.member_of.contains_key(&party) {
            return Err(Refusal::Conflict);
        }
        if !self.may_enter(&party) {
            return Err(Refusal::NotOnRoster);
        }
        if !self.is_entry_open() {
            return Err(Refusal::Late);
        }
        if !self.challenge.accepts_work(&self.id, &party, work) {
            return Err(Refusal::WeakWork);
        }
        let computation_hash = check(&self.root_prompt(), now, proof)?;

        self.now = now;
        self.last_entry = now;
        let index = self.members.len() as u32;
        let reserve = self.challenge.reserve;
        self.member_of.insert(party, index);
        let pass =
            self.join(TournamentId::ROOT, index, party, reserve, computation_hash, proof.leaf);
        let place = Place::InTeam { team: pass.team, rank: pass.rank };
        self.members.push(Member { id: party, entry_record: self.records, reserve, place });
        self.sign_ups.note_entry(&party);
        self.review_entry();
        Ok(pass)
    }

    fn enter_inner(
        &mut self,
        now: Millis,
        party: PartyId,
        answered: PromptId,
        proof: &LastLeaf,
    ) -> Result<Pass, Refusal> {
        let index = *self.member_of.get(&party).ok_or(Refusal::NotPrompted)?;
        let Member { reserve, place, .. } = self.members[index as usize];
        let (tournament, side) = match place {
            Place::EnteringInner { tournament, side, .. }
                if answered == PromptId::entry(tournament) =>
            {
                (tournament, side)
            }
            Place::InTeam { team, .. } if answered == PromptId::entry(team.tournament) => {
                return Err(Refusal::Conflict);
            }
            _ => return Err(Refusal::NotPrompted),
        };
        let prompt = self.inner_prompt(tournament, side, reserve);
        let computation_hash = check(&prompt, now, proof)?;

        self.now = now;
        let reserve = reserve - (now - prompt.due);
        self.entry_mut(tournament).awaited.remove(&(prompt.deadline, index));
        let pass = self.join(tournament, index, party, reserve, computation_hash, proof.leaf);
        let place = Place::InTeam { team: pass.team, rank: pass.rank };
        let member = &mut self.members[index as usize];
        member.reserve = reserve;
        member.place = place;
        self.await_entries(tournament);
        Ok(pass)
    }

    pub(super) fn may_enter(&self, party: &PartyId) -> bool {
        self.roster.as_ref().is_none_or(|roster| roster.contains(party))
    }

    /// Adds a member to the team that has its commitment, and creates that team if there is none.
    fn join(
        &mut self,
        tournament: TournamentId,
        member: u32,
        party: PartyId,
        reserve: Millis,
        computation_hash: Hash,
        final_hash: Hash,
    ) -> Pass {
        let count = self.tournament(tournament).teams.len() as u32;
        let index = *self.entry_mut(tournament).team_of.entry(computation_hash).or_insert(count);
        if index == count {
            let team =
                Team { computation_hash, final_hash, slot: 0, membership: Membership::default() };
            self.tournament_mut(tournament).teams.push(team);
        }
        let team = TeamId { tournament, index };
        let pass = Pass { party, team, rank: self.team_mut(team).membership.join(member, reserve) };
        self.events.push_back(Event::Entered { pass, computation_hash, final_hash, reserve });
        pass
    }

    /// Keeps an inner entry open for as long as somebody still has time.
    fn await_entries(&mut self, tournament: TournamentId) {
        let now = self.now;
        match self.entry_mut(tournament).awaited.last() {
            Some(&(latest, _)) if latest > now => self.set_entry_timer(tournament, Some(latest)),
            _ => self.close_entry(tournament),
        }
    }

    pub(super) fn set_entry_timer(&mut self, tournament: TournamentId, to: Option<Millis>) {
        let from = std::mem::replace(&mut self.entry_mut(tournament).closes, to);
        self.reschedule(MatchId { tournament, slot: 0 }, from, to);
    }

    pub(super) fn close_entry(&mut self, tournament: TournamentId) {
        if tournament == TournamentId::ROOT {
            self.note_close();
        }
        self.set_entry_timer(tournament, None);
        for (_, member) in std::mem::take(&mut self.entry_mut(tournament).awaited) {
            self.members[member as usize].place = Place::Out(Ending::Timeout);
        }
        self.start_schedule(tournament);
    }

    fn entry_mut(&mut self, tournament: TournamentId) -> &mut Entry {
        match &mut self.tournament_mut(tournament).phase {
            Phase::Entry(entry) => entry,
            _ => unreachable!("entry closes once"),
        }
    }
}

/// Checks an entry against `prompt`, and returns its computation hash.
fn check(prompt: &Prompt, now: Millis, proof: &LastLeaf) -> Result<Hash, Refusal> {
    if now >= prompt.deadline {
        return Err(Refusal::Late);
    }
    if matches!(prompt.task, Task::Commit { claim: Some(claim) } if claim != proof.leaf) {
        return Err(Refusal::Invalid("the last leaf is not the team's claim".into()));
    }
    let height = prompt.interval.height;
    proof
        .label(height)
        .ok_or_else(|| Refusal::Invalid(format!("the proof needs {height} siblings")))
}
