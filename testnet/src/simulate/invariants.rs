//! The invariants of the rules. After each event, only the parties and teams that it touches are
//! checked.

use super::world::{HONEST, party_id, party_number};
use prt_protocol::{
    Ending, Event, MatchId, Millis, Outcome, Prompt, Rules, Seat, Standing, Task, TeamId,
};
use std::collections::{HashMap, HashSet};

pub struct Invariants {
    /// Each party's reserve when it was last seen, or `None` once it is out.
    reserves: Vec<Option<Millis>>,
    matches: HashMap<MatchId, [TeamId; 2]>,
    playing: HashSet<TeamId>,
    honest_prompt: Option<Prompt>,
}

fn ensure(holds: bool, broken: impl FnOnce() -> String) -> Result<(), String> {
    if holds { Ok(()) } else { Err(broken()) }
}

impl Invariants {
    pub fn new(rules: &Rules, sybils: u32) -> Self {
        Self {
            reserves: vec![Some(rules.challenge().reserve); sybils as usize + 1],
            matches: HashMap::new(),
            playing: HashSet::new(),
            honest_prompt: None,
        }
    }

    /// Checks that the honest party is still in, unless it missed a deadline, and returns its
    /// prompt. Call this after each record.
    pub fn check_honest(&mut self, rules: &Rules) -> Result<Option<Prompt>, String> {
        let was_in = self.reserves[HONEST as usize].is_some();
        let standing = self.check_party(rules, HONEST)?;
        if let (true, Standing::Out(ending)) = (was_in, &standing) {
            let late = self.honest_prompt.is_some_and(|prompt| prompt.deadline <= rules.now());
            ensure(late && *ending == Ending::Timeout, || {
                format!("the honest party lost {ending}")
            })?;
        }
        self.honest_prompt = standing.prompt().copied();
        Ok(self.honest_prompt)
    }

    pub fn check_event(&mut self, rules: &Rules, event: &Event) -> Result<(), String> {
        match *event {
            Event::Entered { pass, .. } => {
                self.check_party(rules, party_number(&pass.party)).map(drop)
            }
            Event::Answered { by, .. } => self.check_party(rules, party_number(&by)).map(drop),
            Event::MatchStarted { id, teams } => {
                let fresh = self.matches.insert(id, teams).is_none();
                ensure(fresh && teams.iter().all(|team| self.playing.insert(*team)), || {
                    format!("{id:?} or one of its teams is already in play")
                })?;
                let first = teams.iter().filter_map(|team| rules.members(*team).next());
                first
                    .map(party_number)
                    .try_for_each(|party| self.check_party(rules, party).map(drop))
            }
            Event::MatchEnded { id, winner, .. } => {
                let teams = self.matches.remove(&id).ok_or(format!("{id:?} ended unstarted"))?;
                teams.into_iter().try_for_each(|team| {
                    self.playing.remove(&team);
                    ensure(winner == Some(team) || rules.members(team).len() == 0, || {
                        format!("{team:?} lost and kept its members")
                    })
                })
            }
            Event::MatchDrawn { id, teams, members } => {
                self.matches.remove(&id).ok_or(format!("{id:?} ended unstarted"))?;
                teams.iter().for_each(|team| _ = self.playing.remove(team));
                ensure(!members.contains(&0), || format!("{id:?} left a team in with no members"))
            }
            _ => Ok(()),
        }
    }

    /// Checks that the party is in one team, that its reserve has not grown, and that once out it
    /// stays out.
    fn check_party(&mut self, rules: &Rules, party: u32) -> Result<Standing, String> {
        let standing = rules.standing(&party_id(party));
        let before = &mut self.reserves[party as usize];
        match &standing {
            Standing::Out(_) => *before = None,
            Standing::Playing { seat, prompt } => {
                ensure(*before >= Some(seat.reserve), || format!("party {party} regained time"))?;
                *before = Some(seat.reserve);
                let is_entering = prompt.is_some_and(|p| matches!(p.task, Task::Commit { .. }));
                ensure(is_in_one_team(rules, party, seat, is_entering), || {
                    format!("party {party} is not in exactly one place")
                })?;
            }
            _ => ensure(before.is_some(), || format!("party {party} came back"))?,
        }
        Ok(standing)
    }

    /// Checks that at the end each party that entered is out or in the winning team.
    pub fn check_end(&mut self, rules: &Rules) -> Result<(), String> {
        let winners = match rules.outcome() {
            Some(Outcome::Settled { team, .. }) => rules.members(team).len(),
            Some(Outcome::Void(_)) => return Ok(()),
            _ => 0,
        };
        let mut won = 0;
        let mut out = 0;
        for party in 0..self.reserves.len() as u32 {
            let standing = self.check_party(rules, party)?;
            won += usize::from(standing == Standing::Won);
            out += usize::from(matches!(standing, Standing::Out(_)));
        }
        let all_placed = won == winners && won + out == rules.parties() as usize;
        ensure(all_placed && self.matches.is_empty(), || "the dispute ended with loose ends".into())
    }
}

/// Whether only the party's innermost team lists it. While it is entering an inner tournament, none
/// may.
fn is_in_one_team(rules: &Rules, party: u32, seat: &Seat, is_entering: bool) -> bool {
    let (outer, inner) = seat.teams.split_at(seat.teams.len() - usize::from(!is_entering));
    let listed = |team: &TeamId| rules.members(*team).nth(seat.rank as usize).map(party_number);
    outer.iter().all(|team| rules.members(*team).len() == 0)
        && inner.iter().all(|team| listed(team) == Some(party))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::simulate::{
        Setup,
        honest::Honest,
        sybils::Sybils,
        world::{Message, World},
    };
    use prt_protocol::toy::ToyVerifier;

    /// A match that has just started, and the honest party's first move.
    fn first_match() -> (Rules, prt_protocol::Move) {
        let mut world = World::new(&Setup { steps: 16, ..Setup::new(1) });
        let mut rules = Rules::new(world.challenge.clone()).unwrap();
        let mut honest = Honest::start(&world, Millis(0));
        let prompt = |rules: &Rules| *rules.standing(&party_id(HONEST)).prompt().unwrap();
        let mut entries = Sybils::new(&mut world, &prompt(&rules)).outbox;
        entries.push((
            Millis(0),
            HONEST,
            honest.on_prompt(Millis(0), &prompt(&rules)).unwrap().unwrap(),
        ));
        for (at, party, message) in entries {
            let Message::Move(mv) = message else { panic!("this attack has no sign-up") };
            rules.handle_move(at, party_id(party), &mv, &ToyVerifier).unwrap();
        }
        rules.handle_timeout(world.challenge.entry_window);
        let mv = honest.answer_prompt(rules.now(), &prompt(&rules)).unwrap().unwrap();
        (rules, mv)
    }

    #[test]
    fn a_reserve_that_grows_is_noticed() {
        let (before, mv) = first_match();
        let mut after = before.clone();
        after.handle_move(Millis(100_000), party_id(HONEST), &mv, &ToyVerifier).unwrap();
        let mut invariants = Invariants::new(&before, 1);
        assert_eq!(invariants.check_honest(&after), Ok(None));
        assert_eq!(invariants.check_honest(&before), Err("party 0 regained time".into()));
    }

    #[test]
    fn an_honest_party_that_is_out_with_no_deadline_missed_is_noticed() {
        let (before, _) = first_match();
        let mut after = before.clone();
        after.handle_timeout(before.next_deadline().unwrap());
        let mut invariants = Invariants::new(&before, 1);
        assert!(Invariants::new(&before, 1).check_honest(&after).is_err());
        assert!(invariants.check_end(&before).is_err());
        assert!(
            invariants.check_honest(&before).is_ok() && invariants.check_honest(&after).is_ok()
        );
    }
}
