//! Sybils that follow a [`Strategy`]: how they split at each entry, who loses each match, and who
//! spends a reserve.

use super::{
    forgery::Forgery,
    strategy::{EntryStall, Strategy},
    world::{HONEST, World, party_id, party_number},
};
use prt_protocol::{
    Event, Hash, Interval, MatchId, Millis, Position, Prompt, Rules, Schedule, Seat, Standing,
    Task, TeamId, TournamentId,
};
use rand::{RngExt, SeedableRng, rngs::ChaCha8Rng};
use std::{
    collections::{HashMap, HashSet},
    rc::Rc,
};

/// How many commitments they try for one that sorts before the true one, and for how many teams.
const TRIES: usize = 256;
const SORTED_TEAMS: usize = 16;

/// An entry: who sends it, when, and with which commitment.
pub type Entry = (u32, Millis, Rc<Forgery>);

/// What they know of a tournament.
#[derive(Clone, Copy, Default)]
struct Tournament {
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

/// How a match is to go.
#[derive(Clone, Copy)]
struct Script {
    loser: TeamId,
    /// Whether a proof would put out just the loser. If not, it must fall silent.
    loses_by_proof: bool,
    winner_stalls: bool,
}

pub struct Splitters {
    strategy: Strategy,
    rng: ChaCha8Rng,
    tournaments: HashMap<TournamentId, Tournament>,
    scripts: HashMap<MatchId, Script>,
    /// The teams that are to lose the match that they play.
    losers: HashSet<TeamId>,
}

/// What matters about a team as its match starts.
struct Contender {
    members: usize,
    outer: Option<TeamId>,
    /// Its first false leaf.
    lie: Position,
    has_honest: bool,
    has_whole_reserve: bool,
    is_in_last_stage: bool,
}

impl Contender {
    fn of(rules: &Rules, team: TeamId, lie_of: impl Fn(u32, usize) -> Position) -> Self {
        let first = rules.members(team).map(party_number).next().expect("a match needs members");
        let seat = seat_of(rules, first).expect("a member has a seat");
        let (stage, has_honest) = (seat.teams.len() - 1, has_honest(rules, team));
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

/// `total` in at most `parts` nearly equal sizes, the larger first.
fn even_sizes(total: usize, parts: usize) -> Vec<usize> {
    let parts = parts.min(total);
    (0..parts).map(|at| (total + parts - 1 - at) / parts).collect()
}

/// The teams that some parties form at one entry.
struct Split {
    sizes: Vec<usize>,
    /// The team that the honest party is one member of.
    honest: Option<usize>,
    /// The first team lies this many places before the latest that it could, and each next one
    /// earlier still. The later lie wins a proof.
    handicap: u64,
}

impl Split {
    /// A commitment for each Sybil, team by team.
    fn commit(
        &self,
        world: &mut World,
        interval: Interval,
        claim: Option<Hash>,
    ) -> Vec<Rc<Forgery>> {
        let truth = world.truth(interval);
        // A lie in the first leaf of the last opening costs a seal too.
        let last_levels = (interval.height - 1) % world.challenge.opening_levels + 1;
        let spacing = if last_levels == interval.height { 0 } else { last_levels };
        let places = (interval.leaves() >> spacing) - 1;
        let mut commitments = Vec::new();
        for (at, size) in self.sizes.iter().enumerate() {
            let is_honest = self.honest == Some(at);
            let place = places - 1 - (self.handicap + at as u64) % places + u64::from(spacing > 0);
            let odd = Position(if is_honest { interval.leaves() } else { place << spacing });
            let mut forge = || {
                let leaf = world.junk();
                Forgery::new(truth.clone(), odd, leaf, claim.unwrap_or(leaf))
            };
            // Of two teams of one size, the honest one should count as the smaller.
            let tries = if self.honest > Some(at) && at < SORTED_TEAMS { TRIES } else { 0 };
            let sorted = (0..tries).map(|_| forge()).find(|tree| tree.root() < truth.root());
            let tree = Rc::new(sorted.unwrap_or_else(forge));
            commitments.extend(std::iter::repeat_n(tree, size - usize::from(is_honest)));
        }
        commitments
    }
}

impl Splitters {
    pub fn new(strategy: Strategy) -> Self {
        let root = Tournament { plays_to_end: true, is_final: true, ..Tournament::default() };
        Self {
            strategy,
            rng: ChaCha8Rng::seed_from_u64(strategy.seed),
            tournaments: HashMap::from([(TournamentId::ROOT, root)]),
            scripts: HashMap::new(),
            losers: HashSet::new(),
        }
    }

    /// Follows the play. `lie_of` gives the first false leaf of a Sybil's latest commitment in a stage.
    pub fn see(&mut self, rules: &Rules, event: &Event, lie_of: impl Fn(u32, usize) -> Position) {
        match *event {
            Event::Opened { tournament, parent: Some(parent), .. } => {
                let outer = self.tournaments[&parent.tournament];
                let plays_to_end = outer.plays_to_end && outer.teams <= Schedule::ENDGAME_TEAMS;
                let is_final = outer.is_final && outer.teams == 2;
                self.tournaments.insert(
                    tournament,
                    Tournament { plays_to_end, is_final, ..Default::default() },
                );
            }
            Event::RoundStarted { tournament, teams, bye, .. } => {
                let held = self.tournaments.entry(tournament).or_default();
                *held = Tournament {
                    teams,
                    bye,
                    has_begun_round: false,
                    has_stalling_pair: false,
                    ..*held
                };
            }
            Event::MatchStarted { id, teams } => {
                let contenders = teams.map(|team| Contender::of(rules, team, &lie_of));
                self.write_script(id, teams, contenders);
            }
            Event::MatchEnded { id, .. } | Event::MatchDrawn { id, .. } => {
                let script = self.scripts.remove(&id).expect("each match has one");
                self.losers.remove(&script.loser);
            }
            _ => {}
        }
    }

    fn write_script(&mut self, id: MatchId, teams: [TeamId; 2], sides: [Contender; 2]) {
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
        // The honest party cannot lose, so its team can only if it has enough copies to give up.
        let too_few =
            sides[0].is_in_last_stage || sides[loser].members < self.strategy.parts[0] as usize;
        loser ^= usize::from(sides[loser].has_honest && too_few);
        let is_spare =
            |side: &Contender| side.members == 1 && side.has_whole_reserve && !side.has_honest;
        let winner_stalls = self.strategy.stallers > 0
            && sides.iter().all(is_spare)
            && !std::mem::replace(&mut tournament.has_stalling_pair, true);
        let loses_by_proof = sides[loser].lie < sides[1 - loser].lie;
        self.losers.insert(teams[loser]);
        self.scripts.insert(id, Script { loser: teams[loser], loses_by_proof, winner_stalls });
    }

    /// When `team` answers a prompt of a match, if it does. It takes every allowance. In the last
    /// stage the loser also spends its reserve, which it will not need again.
    pub fn arrival(&self, team: TeamId, prompt: &Prompt) -> Option<Millis> {
        let script = self.scripts.get(&prompt.id.of_match()?)?;
        let stalls = match (prompt.interval.stride.0, prompt.task, script.loser == team) {
            (1.., ..) => false,
            (_, Task::Open { node, levels }, true) if !script.loses_by_proof => {
                if node.height == levels {
                    return None;
                }
                false
            }
            (_, Task::Open { .. }, true) => prompt.id.turn == 0,
            (_, _, true) => return None,
            (_, Task::Open { .. }, false) => script.winner_stalls && !script.loses_by_proof,
            (_, task, false) => script.winner_stalls && matches!(task, Task::Prove { .. }),
        };
        Some(if stalls { prompt.deadline } else { prompt.due } - Millis(1))
    }

    /// The entries into the outermost tournament.
    pub fn enter_root(
        &mut self,
        world: &mut World,
        parties: &[u32],
        prompt: &Prompt,
    ) -> Vec<Entry> {
        let is_copied = self.strategy.honest_team < self.strategy.teams;
        let sizes = self.strategy.sizes(parties.len() + usize::from(is_copied), &mut self.rng);
        let honest = is_copied.then(|| (self.strategy.honest_team as usize).min(sizes.len() - 1));
        let commitments = Split { sizes, honest, handicap: 0 }.commit(world, prompt.interval, None);
        let entry = |(party, commitment): (&u32, _)| (*party, prompt.issued, commitment);
        parties.iter().zip(commitments).map(entry).collect()
    }

    /// The entries of the Sybils of `team`, whose match has gone to the next stage.
    pub fn enter_inner(
        &mut self,
        world: &mut World,
        rules: &Rules,
        (team, mut parties): (TeamId, Vec<u32>),
        prompt: &Prompt,
        claim: Hash,
    ) -> Vec<Entry> {
        let (loses, has_honest) = (self.losers.contains(&team), has_honest(rules, team));
        if self.strategy.sheds && !loses {
            parties.truncate(self.kept_by_shedding(rules, team, parties.len()));
        }
        // Those with the most reserve come first, and stall. The least that they do is enter late.
        let reserve = |party: &u32| seat_of(rules, *party).map(|seat| seat.reserve);
        if self.strategy.stallers > 0 || self.strategy.entry_stall != EntryStall::None {
            parties.sort_by_cached_key(|party| std::cmp::Reverse(reserve(party)));
        }
        let stall =
            if loses && !parties.is_empty() { self.strategy.entry_stall } else { EntryStall::None };
        if stall == EntryStall::TimesOut && parties.len() > 1 {
            parties.remove(0);
        }
        let late = parties.first().filter(|_| stall == EntryStall::Late).and_then(reserve);

        let sizes = self.inner_sizes(prompt, parties.len() + usize::from(has_honest), loses);
        // The honest party's copies are the last of the large teams, which is the one to survive.
        let parts = self.strategy.parts[usize::from(prompt.interval.stride.0 > 0)] as usize;
        let honest = has_honest.then(|| if loses { parts.min(sizes.len()) - 1 } else { 0 });
        let split = Split { sizes, honest, handicap: u64::from(loses) };
        let commitments = split.commit(world, prompt.interval, Some(claim));
        // The late one joins the largest team, and the next ones are the teams of one.
        let order = parties.iter().take(1).chain(parties.iter().skip(1).rev());
        let lateness = late.into_iter().chain(std::iter::repeat(Millis(0)));
        let times = lateness.map(|late| prompt.due + late - Millis(1));
        order.zip(times).zip(commitments).map(|((party, at), tree)| (*party, at, tree)).collect()
    }

    /// The sizes of the inner teams of one side, the larger first.
    fn inner_sizes(&self, prompt: &Prompt, members: usize, loses: bool) -> Vec<usize> {
        let Strategy { parts, winner_parts, endgame_parts, stallers, .. } = self.strategy;
        let is_last_stage = prompt.interval.stride.0 == 0;
        let Tournament { plays_to_end, is_final, .. } = self.tournaments[&prompt.id.tournament];
        if plays_to_end && (loses || is_final) {
            // The last stage is then a knock-out, which is longest if each member is a team.
            return even_sizes(
                members,
                if is_last_stage { members } else { endgame_parts as usize },
            );
        }
        let parts = if loses { parts[usize::from(!is_last_stage)] } else { winner_parts } as usize;
        let stallers =
            if loses && is_last_stage { (stallers as usize).min(members / 4) } else { 0 };
        [even_sizes(members - stallers, parts), vec![1; stallers]].concat()
    }

    /// A winner gives up a quarter at most, to be smaller than the team that sits out.
    fn kept_by_shedding(&self, rules: &Rules, team: TeamId, sybils: usize) -> usize {
        let bye = self.tournaments[&team.tournament].bye.map_or(0, |bye| rules.members(bye).len());
        Some(bye.saturating_sub(2))
            .filter(|kept| 4 * kept >= 3 * sybils && *kept > 0)
            .unwrap_or(sybils)
    }
}
