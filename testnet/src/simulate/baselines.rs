//! The algorithms that the paper starts from, with the tournament's machine, lies and clocks.
//!
//! Parties claim only a final hash, so nothing binds what they say about earlier steps.

use super::{
    Attack, Report,
    world::{HONEST, Lie, World},
};
use prt_protocol::{
    Answer, Hash, Machine, Millis, Move, PromptId, Step, StepVerifier, TournamentId, codec,
    toy::ToyVerifier,
};
use std::collections::BTreeMap;

#[derive(Clone, Copy)]
struct Player {
    party: u32,
    lie: Option<Lie>,
    final_hash: Hash,
    reserve: Millis,
}

impl Player {
    /// What it says of the state at `step`, before the end, whose hash is `truth`.
    fn says(&self, step: Step, truth: Hash) -> Hash {
        self.lie.filter(|lie| lie.step <= step).map_or(truth, |lie| lie.hash)
    }
}

struct Court {
    world: World,
    report: Report,
}

impl Court {
    /// Takes every party's final hash.
    fn open(mut world: World) -> (Self, Vec<Player>) {
        let (truth, reserve) = (world.state(world.end()).state_hash(), world.challenge.reserve);
        let parties = 0..=world.setup.dishonest;
        let player = |party| {
            let lie = (party != HONEST).then(|| world.lie());
            let (lie, final_hash) = match lie {
                Some(lie) if world.throws(party) => (Some(Lie { step: Step(1), ..lie }), truth),
                lie => (lie, lie.map_or(truth, |lie| lie.hash)),
            };
            Player { party, lie, final_hash, reserve }
        };
        let players: Vec<_> = parties.map(player).collect();
        let mut court = Self { world, report: Report::default() };
        court.count(&players, Answer::Open(vec![truth]));
        (court, players)
    }

    /// Counts a move like `answer` from each of `players`.
    fn count(&mut self, players: &[Player], answer: Answer) {
        self.report.referee_moves += players.len() as u64;
        if players.iter().any(|player| player.party == HONEST) {
            let (dispute, prompt) = (Hash([0; 32]), PromptId::entry(TournamentId::ROOT));
            self.report.honest_moves += 1;
            self.report.honest_bytes +=
                codec::encode(&Move { dispute, prompt, answer }).len() as u64;
        }
    }

    /// Asks all of `players` at once, drops those that time out, and returns the time taken.
    fn ask(&mut self, players: &mut Vec<Player>, answer: Answer) -> Millis {
        let (attack, allowance) =
            (self.world.setup.attack, self.world.challenge.allowances.opening);
        // The slowest of a crowd is about as slow as the slowest of a few.
        let round_trips =
            (0..players.len().min(16)).map(|_| self.world.latency() + self.world.latency());
        let mut slowest = round_trips.max().unwrap_or_default();
        players.retain_mut(|player| {
            if player.party == HONEST || !matches!(attack, Attack::Silent | Attack::Stall) {
                return true;
            }
            let deadline = allowance + std::mem::take(&mut player.reserve);
            slowest = slowest.max(deadline - Millis((attack == Attack::Stall).into()));
            attack == Attack::Stall
        });
        self.count(players, answer);
        slowest
    }

    /// Searches for a step before which all of `players` agree and after which they do not, keeps
    /// those whose access logs bear them out, and returns the time taken.
    fn search(&mut self, players: &mut Vec<Player>) -> Millis {
        self.report.honest_matches += u64::from(players.iter().any(|p| p.party == HONEST));
        let (mut low, mut high, mut time) = (Step(0), self.world.end(), Millis(0));
        let mut agreed = self.world.challenge.initial_hash;
        let mut claims: Vec<_> = players.iter().map(|player| player.final_hash).collect();
        while high.0 - low.0 > 1 {
            let middle = Step(low.0.midpoint(high.0));
            let truth = self.world.state(middle).state_hash();
            time = time + self.ask(players, Answer::Open(vec![truth]));
            if players.len() < claims.len() {
                self.report.matches.by_timeout += 1;
                return time;
            }
            let said: Vec<_> = players.iter().map(|player| player.says(middle, truth)).collect();
            if said.iter().all(|hash| *hash == said[0]) {
                (low, agreed) = (middle, said[0]);
            } else {
                (high, claims) = (middle, said);
            }
        }
        // No two lies are alike, so all agree only on the truth, and all have its log.
        let log = self.world.state(low).access_log();
        time = time + self.ask(players, Answer::Prove(log.clone()));
        let mut claims = claims.into_iter();
        players.retain(|player| {
            let before = Hash::computed();
            let next = ToyVerifier.next_hash(&agreed, &log).ok();
            let hashes = Hash::computed() - before;
            self.report.referee_steps += 1;
            self.report.referee_hashes += hashes;
            self.report.referee_hashes_for_honest +=
                if player.party == HONEST { hashes } else { 0 };
            next == claims.next()
        });
        self.report.matches.by_proof += 1;
        time
    }

    /// Plays the part of a bracket under `slot`, and returns its winner and when that is known.
    fn bracket(&mut self, speakers: &[Player], slot: usize) -> (Option<Player>, Millis) {
        if let Some(team) = slot.checked_sub(speakers.len()) {
            return (Some(speakers[team]), Millis(0));
        }
        let [left, right] = [2 * slot, 2 * slot + 1].map(|slot| self.bracket(speakers, slot));
        let mut players: Vec<_> = left.0.into_iter().chain(right.0).collect();
        let time = if players.len() == 2 { self.search(&mut players) } else { Millis(0) };
        (players.pop(), left.1.max(right.1) + time)
    }

    fn close(self, result: Option<Hash>, time: Millis) -> Report {
        Report {
            outcome: if result.is_some() { "settled" } else { "no-winner" },
            honest_won: result == Some(self.world.state(self.world.end()).state_hash()),
            delay_seconds: (self.world.challenge.entry_window + time).0 as f64 / 1000.0,
            ..self.report
        }
    }
}

/// Canetti's multi-party dispute. With one liar it is the two-party one.
pub fn linear(world: World, progress: &mut dyn FnMut(f64)) -> Report {
    let (mut court, mut players) = Court::open(world);
    let (all, mut time) = (players.len() as f64, Millis(0));
    while players.iter().any(|player| player.final_hash != players[0].final_hash) {
        time = time + court.search(&mut players);
        progress(1.0 - (players.len() as f64 / all).powi(2));
    }
    court.close(players.first().map(|player| player.final_hash), time)
}

/// The referee holds the initial state, and runs every step.
pub fn reexecute(world: World) -> Report {
    let (mut court, players) = Court::open(world);
    let (mut toy, before) = (court.world.initial, Hash::computed());
    while !toy.is_halted() {
        court.report.referee_steps += 1;
        toy.run_to(Step(court.report.referee_steps));
    }
    let result = toy.state_hash();
    court.report.referee_hashes = Hash::computed() - before;
    court.close(
        players.iter().map(|player| player.final_hash).find(|hash| *hash == result),
        Millis(0),
    )
}

/// Teams by final hash, in a bracket of two-party disputes.
pub fn naive_bracket(world: World) -> Report {
    let (mut court, players) = Court::open(world);
    // The referee cannot tell members apart, so the quickest speaks for a team: that is a Sybil if
    // it has one, and Sybils come last here.
    let teams: BTreeMap<_, _> = players.into_iter().map(|p| (p.final_hash, p)).collect();
    let (winner, time) = court.bracket(&teams.into_values().collect::<Vec<_>>(), 1);
    court.close(winner.map(|player| player.final_hash), time)
}
