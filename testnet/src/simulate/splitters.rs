//! Sybils that follow a [`Strategy`]: who loses each match, and who spends a reserve.

mod entries;

pub use entries::Entry;

use super::{
    strategy::Strategy,
    world::{HONEST, party_id, party_number},
};
use prt_protocol::{
    Event, MatchId, Millis, Position, Prompt, Rules, Schedule, Seat, Standing, Task, TeamId,
    TournamentId,
};
use rand::{RngExt, SeedableRng, rngs::ChaCha8Rng};
use std::collections::{HashMap, HashSet};

/// What the Sybils track about a tournament.
#[derive(Clone, Copy, Default)]
struct TournamentState {
    /// Whether it has no limit on its rounds.
    plays_to_end: bool,
    /// Whether the dispute ends with it.
    is_final: bool,
    teams: u32,
    bye: Option<TeamId>,
    /// Whether this round's first match, that of the largest team, has started.
    has_begun_round: bool,
    /// Whether both teams of some match of this round spend their reserves.
    has_stalling_pair: bool,
}

/// How the Sybils have decided that a match will go.
#[derive(Clone, Copy)]
struct MatchPlan {
    loser: TeamId,
    /// Whether a proof would put out only the loser. If not, the loser must stop answering.
    loses_by_proof: bool,
    winner_stalls: bool,
}

pub struct Splitters {
    strategy: Strategy,
    rng: ChaCha8Rng,
    tournaments: HashMap<TournamentId, TournamentState>,
    plans: HashMap<MatchId, MatchPlan>,
    /// The teams that are to lose the match that they play.
    losers: HashSet<TeamId>,
}

/// What matters about a team as its match starts.
struct TeamAtStart {
    members: usize,
    outer: Option<TeamId>,
    /// The position of its first false leaf. In a proof, the team with the earlier one loses.
    lie: Position,
    has_honest: bool,
    has_whole_reserve: bool,
    is_in_last_stage: bool,
}

impl TeamAtStart {
    fn of(rules: &Rules, team: TeamId, lie_of: impl Fn(u32, usize) -> Position) -> Self {
        let first = rules.members(team).map(party_number).next().expect("a match needs members");
        let seat = seat_of(rules, first).expect("a member has a seat");
        let stage = seat.teams.len() - 1;
        let has_honest = has_honest(rules, team);
        Self {
            members: rules.members(team).len(),
            outer: stage.checked_sub(1).map(|outer| seat.teams[outer]),
            lie: if has_honest { Position(u64::MAX) } else { lie_of(first, stage) },
            has_honest,
            has_whole_reserve: seat.reserve == rules.challenge().reserve,
            is_in_last_stage: stage + 1 == rules.challenge().strides.len(),
        }
    }
}

fn seat_of(rules: &Rules, party: u32) -> Option<Seat> {
    let Standing::Playing { seat, .. } = rules.standing(&party_id(party)) else { return None };
    Some(seat)
}

fn has_honest(rules: &Rules, team: TeamId) -> bool {
    seat_of(rules, HONEST).is_some_and(|seat| seat.teams.contains(&team))
}

impl Splitters {
    pub fn new(strategy: Strategy) -> Self {
        let root =
            TournamentState { plays_to_end: true, is_final: true, ..TournamentState::default() };
        Self {
            strategy,
            rng: ChaCha8Rng::seed_from_u64(strategy.seed),
            tournaments: HashMap::from([(TournamentId::ROOT, root)]),
            plans: HashMap::new(),
            losers: HashSet::new(),
        }
    }

    /// Updates the plans after `event`. `lie_of` gives the first false leaf of a Sybil's latest
    /// commitment in a stage.
    pub fn on_event(
        &mut self,
        rules: &Rules,
        event: &Event,
        lie_of: impl Fn(u32, usize) -> Position,
    ) {
        match *event {
            Event::Opened { tournament, parent: Some(parent), .. } => {
                let outer = self.tournaments[&parent.tournament];
                let plays_to_end = outer.plays_to_end && outer.teams <= Schedule::ENDGAME_TEAMS;
                let is_final = outer.is_final && outer.teams == 2;
                self.tournaments.insert(
                    tournament,
                    TournamentState { plays_to_end, is_final, ..Default::default() },
                );
            }
            Event::RoundStarted { tournament, teams, bye, .. } => {
                let state = self.tournaments.entry(tournament).or_default();
                *state = TournamentState {
                    teams,
                    bye,
                    has_begun_round: false,
                    has_stalling_pair: false,
                    ..*state
                };
            }
            Event::MatchStarted { id, teams } => {
                let sides = teams.map(|team| TeamAtStart::of(rules, team, &lie_of));
                self.plan_match(id, teams, sides);
            }
            Event::MatchEnded { id, .. } | Event::MatchDrawn { id, .. } => {
                let plan = self.plans.remove(&id).expect("each match has one");
                self.losers.remove(&plan.loser);
            }
            _ => {}
        }
    }

    /// Picks the loser of a match that has just started.
    fn plan_match(&mut self, id: MatchId, teams: [TeamId; 2], sides: [TeamAtStart; 2]) {
        let smaller =
            usize::from((sides[1].members, sides[1].lie) < (sides[0].members, sides[0].lie));
        let tournament = self.tournaments.entry(id.tournament).or_default();
        let is_first = !std::mem::replace(&mut tournament.has_begun_round, true);
        let mut loser = if sides[0].outer != sides[1].outer && !tournament.is_final {
            usize::from(sides[1].outer.is_some_and(|outer| self.losers.contains(&outer)))
        } else if tournament.plays_to_end && !(is_first && self.strategy.spares_largest) {
            let differ = sides[0].members != sides[1].members;
            smaller ^ usize::from(differ && self.rng.random_bool(self.strategy.larger_loses))
        } else {
            smaller
        };
        // The honest party cannot lose, so its team can lose only if it has enough Sybils to give
        // up.
        let too_few =
            sides[0].is_in_last_stage || sides[loser].members < self.strategy.parts[0] as usize;
        loser ^= usize::from(sides[loser].has_honest && too_few);
        let is_spare =
            |side: &TeamAtStart| side.members == 1 && side.has_whole_reserve && !side.has_honest;
        let winner_stalls = self.strategy.stallers > 0
            && sides.iter().all(is_spare)
            && !std::mem::replace(&mut tournament.has_stalling_pair, true);
        let loses_by_proof = sides[loser].lie < sides[1 - loser].lie;
        self.losers.insert(teams[loser]);
        self.plans.insert(id, MatchPlan { loser: teams[loser], loses_by_proof, winner_stalls });
    }

    /// When `team`'s answer to a prompt of a match arrives, or `None` if it stays silent. It uses
    /// up every allowance. In the last stage the loser also spends its reserve, which it will not
    /// need again.
    pub fn arrival(&self, team: TeamId, prompt: &Prompt) -> Option<Millis> {
        let plan = self.plans.get(&prompt.id.of_match()?)?;
        let stalls = match (prompt.interval.stride.0, prompt.task, plan.loser == team) {
            (1.., ..) => false,
            (_, Task::Open { node, levels }, true) if !plan.loses_by_proof => {
                if node.height == levels {
                    return None;
                }
                false
            }
            (_, Task::Open { .. }, true) => prompt.id.turn == 0,
            (_, _, true) => return None,
            (_, Task::Open { .. }, false) => plan.winner_stalls && !plan.loses_by_proof,
            (_, task, false) => plan.winner_stalls && matches!(task, Task::Prove { .. }),
        };
        Some(if stalls { prompt.deadline } else { prompt.due } - Millis(1))
    }
}
