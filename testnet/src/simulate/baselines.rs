//! The simpler algorithms that the paper compares with, on the tournament's machine, lies and
//! clocks.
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
struct Party {
    number: u32,
    lie: Option<Lie>,
    final_hash: Hash,
    reserve: Millis,
}

impl Party {
    /// The hash that this party claims for a `step` before the last, whose true hash is `truth`.
    fn claim_at(&self, step: Step, truth: Hash) -> Hash {
        self.lie.filter(|lie| lie.step <= step).map_or(truth, |lie| lie.hash)
    }
}

struct Dispute {
    world: World,
    report: Report,
}

impl Dispute {
    /// Opens the dispute, in which every party claims a final hash.
    fn open(mut world: World) -> (Self, Vec<Party>) {
        let truth = world.state(world.end()).state_hash();
        let reserve = world.challenge.reserve;
        let numbers = 0..=world.setup.dishonest;
        let party = |number| {
            let lie = (number != HONEST).then(|| world.lie());
            let (lie, final_hash) = match lie {
                Some(lie) if world.throws(number) => (Some(Lie { step: Step(1), ..lie }), truth),
                lie => (lie, lie.map_or(truth, |lie| lie.hash)),
            };
            Party { number, lie, final_hash, reserve }
        };
        let parties: Vec<_> = numbers.map(party).collect();
        let mut dispute = Self { world, report: Report::default() };
        dispute.count(&parties, Answer::Open(vec![truth]));
        (dispute, parties)
    }

    /// Counts a move like `answer` from each of `parties`.
    fn count(&mut self, parties: &[Party], answer: Answer) {
        self.report.referee_moves += parties.len() as u64;
        if parties.iter().any(|party| party.number == HONEST) {
            let dispute = Hash([0; 32]);
            let prompt = PromptId::entry(TournamentId::ROOT);
            self.report.honest_moves += 1;
            self.report.honest_bytes +=
                codec::encode(&Move { dispute, prompt, answer }).len() as u64;
        }
    }

    /// Asks all of `parties` at once, drops those that time out, and returns the time taken.
    fn ask(&mut self, parties: &mut Vec<Party>, answer: Answer) -> Millis {
        let attack = self.world.setup.attack;
        let allowance = self.world.challenge.allowances.opening;
        // Sixteen samples are enough: the slowest of many round trips is about as slow.
        let round_trips =
            (0..parties.len().min(16)).map(|_| self.world.latency() + self.world.latency());
        let mut slowest = round_trips.max().unwrap_or_default();
        parties.retain_mut(|party| {
            if party.number == HONEST || !matches!(attack, Attack::Silent | Attack::Stall) {
                return true;
            }
            let deadline = allowance + std::mem::take(&mut party.reserve);
            slowest = slowest.max(deadline - Millis((attack == Attack::Stall).into()));
            attack == Attack::Stall
        });
        self.count(parties, answer);
        slowest
    }

    /// Bisects to a step before which all of `parties` agree and after which they do not. Keeps the
    /// parties whose claim the access log proves, and returns the time taken.
    fn search(&mut self, parties: &mut Vec<Party>) -> Millis {
        self.report.honest_matches += u64::from(parties.iter().any(|p| p.number == HONEST));
        let mut low = Step(0);
        let mut high = self.world.end();
        let mut time = Millis(0);
        let mut agreed = self.world.challenge.initial_hash;
        let mut claims: Vec<_> = parties.iter().map(|party| party.final_hash).collect();
        while high.0 - low.0 > 1 {
            let middle = Step(low.0.midpoint(high.0));
            let truth = self.world.state(middle).state_hash();
            time = time + self.ask(parties, Answer::Open(vec![truth]));
            if parties.len() < claims.len() {
                self.report.matches.by_timeout += 1;
                return time;
            }
            let answers: Vec<_> =
                parties.iter().map(|party| party.claim_at(middle, truth)).collect();
            if answers.iter().all(|hash| *hash == answers[0]) {
                low = middle;
                agreed = answers[0];
            } else {
                high = middle;
                claims = answers;
            }
        }
        // No two lies are alike, so the state that all agree on is true, and all have its access
        // log.
        let access_log = self.world.state(low).access_log();
        time = time + self.ask(parties, Answer::Prove(access_log.clone()));
        let mut claims = claims.into_iter();
        parties.retain(|party| {
            let before = Hash::computed();
            let next = ToyVerifier.next_hash(&agreed, &access_log).ok();
            let hashes = Hash::computed() - before;
            self.report.referee_steps += 1;
            self.report.referee_hashes += hashes;
            self.report.referee_hashes_for_honest +=
                if party.number == HONEST { hashes } else { 0 };
            next == claims.next()
        });
        self.report.matches.by_proof += 1;
        time
    }

    /// Plays the part of a bracket under `slot`, and returns its winner and when that is known.
    fn bracket(&mut self, representatives: &[Party], slot: usize) -> (Option<Party>, Millis) {
        if let Some(team) = slot.checked_sub(representatives.len()) {
            return (Some(representatives[team]), Millis(0));
        }
        let [left, right] =
            [2 * slot, 2 * slot + 1].map(|slot| self.bracket(representatives, slot));
        let mut parties: Vec<_> = left.0.into_iter().chain(right.0).collect();
        let time = if parties.len() == 2 { self.search(&mut parties) } else { Millis(0) };
        (parties.pop(), left.1.max(right.1) + time)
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

/// The multi-party dispute of Canetti, Riva and Rothblum. With one liar it is their two-party one.
pub fn linear(world: World, progress: &mut dyn FnMut(f64)) -> Report {
    let (mut dispute, mut parties) = Dispute::open(world);
    let all = parties.len() as f64;
    let mut time = Millis(0);
    while parties.iter().any(|party| party.final_hash != parties[0].final_hash) {
        time = time + dispute.search(&mut parties);
        progress(1.0 - (parties.len() as f64 / all).powi(2));
    }
    dispute.close(parties.first().map(|party| party.final_hash), time)
}

/// The referee holds the initial state, and runs every step.
pub fn reexecute(world: World) -> Report {
    let (mut dispute, parties) = Dispute::open(world);
    let mut toy = dispute.world.initial;
    let before = Hash::computed();
    while !toy.is_halted() {
        dispute.report.referee_steps += 1;
        toy.run_to(Step(dispute.report.referee_steps));
    }
    let result = toy.state_hash();
    dispute.report.referee_hashes = Hash::computed() - before;
    dispute
        .close(parties.iter().map(|party| party.final_hash).find(|hash| *hash == result), Millis(0))
}

/// Forms teams by final hash, and plays a bracket of two-party disputes.
pub fn naive_bracket(world: World) -> Report {
    let (mut dispute, parties) = Dispute::open(world);
    // The referee cannot tell members apart, so the quickest answers for its team. That is a Sybil
    // if the team has one. Sybils come last here, so they replace the honest party in the map.
    let teams: BTreeMap<_, _> = parties.into_iter().map(|p| (p.final_hash, p)).collect();
    let (winner, time) = dispute.bracket(&teams.into_values().collect::<Vec<_>>(), 1);
    dispute.close(winner.map(|party| party.final_hash), time)
}
