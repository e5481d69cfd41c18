//! How the Sybils split into teams at each entry.

use super::{Splitters, TournamentState, has_honest, seat_of};
use crate::simulate::{
    forgery::Forgery,
    strategy::{EntryStall, Strategy},
    world::World,
};
use prt_protocol::{Hash, Interval, Millis, Position, Prompt, Rules, TeamId};
use std::rc::Rc;

/// The first 16 teams each try up to 256 commitments to find one that sorts before the true one.
const TRIES: usize = 256;
const SORTED_TEAMS: usize = 16;

/// An entry: who sends it, when, and with which commitment.
pub type Entry = (u32, Millis, Rc<Forgery>);

/// Divides `total` into at most `parts` nearly equal sizes, the larger first: 7 in 3 gives 3, 2, 2.
fn even_sizes(total: usize, parts: usize) -> Vec<usize> {
    let parts = parts.min(total);
    (0..parts).map(|at| (total + parts - 1 - at) / parts).collect()
}

/// The teams that some parties form at one entry.
struct Split {
    sizes: Vec<usize>,
    /// The index of the team that has the honest party, which counts towards its size.
    honest: Option<usize>,
    /// The first team lies this many places before the last place where it could, and each further
    /// team one place earlier. In a proof, the team with the later lie wins.
    lie_offset: u64,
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
            let place =
                places - 1 - (self.lie_offset + at as u64) % places + u64::from(spacing > 0);
            let first_false =
                Position(if is_honest { interval.leaves() } else { place << spacing });
            let mut forge = || {
                let leaf = world.random_hash();
                Forgery::new(truth.clone(), first_false, leaf, claim.unwrap_or(leaf))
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
        let commitments =
            Split { sizes, honest, lie_offset: 0 }.commit(world, prompt.interval, None);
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
        let loses = self.losers.contains(&team);
        let has_honest = has_honest(rules, team);
        if self.strategy.sheds && !loses {
            parties.truncate(self.kept_by_shedding(rules, team, parties.len()));
        }
        // Those with the most reserve come first, since they are the ones to stall.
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
        let split = Split { sizes, honest, lie_offset: u64::from(loses) };
        let commitments = split.commit(world, prompt.interval, Some(claim));
        // The late Sybil joins the largest team. Those with the next most reserve become the teams
        // of one.
        let order = parties.iter().take(1).chain(parties.iter().skip(1).rev());
        let lateness = late.into_iter().chain(std::iter::repeat(Millis(0)));
        let times = lateness.map(|late| prompt.due + late - Millis(1));
        order.zip(times).zip(commitments).map(|((party, at), tree)| (*party, at, tree)).collect()
    }

    /// The sizes of the inner teams of one side, the larger first.
    fn inner_sizes(&self, prompt: &Prompt, members: usize, loses: bool) -> Vec<usize> {
        let Strategy { parts, winner_parts, endgame_parts, stallers, .. } = self.strategy;
        let is_last_stage = prompt.interval.stride.0 == 0;
        let TournamentState { plays_to_end, is_final, .. } =
            self.tournaments[&prompt.id.tournament];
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

    /// How many Sybils a winning team keeps, so as to be smaller than the team that sits out. It
    /// keeps them all if that would cost more than a quarter.
    fn kept_by_shedding(&self, rules: &Rules, team: TeamId, sybils: usize) -> usize {
        let bye = self.tournaments[&team.tournament].bye.map_or(0, |bye| rules.members(bye).len());
        Some(bye.saturating_sub(2))
            .filter(|kept| 4 * kept >= 3 * sybils && *kept > 0)
            .unwrap_or(sybils)
    }
}
