//! The honest party wins, for random terms, lies, conducts and orders of delivery.

use crate::harness::*;
use prt_protocol::{toy::Toy, *};
use rand::{RngExt, SeedableRng, rngs::ChaCha8Rng, seq::IndexedRandom};
use std::collections::{BTreeMap, HashSet};

#[derive(Clone, Copy, PartialEq)]
enum Conduct {
    Diligent,
    /// Skips some prompts for good.
    Flaky,
    /// Answers at the last moment, or just after it.
    Stalling,
    /// Also sends what other parties would, and what they did.
    Mimicking,
}

struct Game {
    rng: ChaCha8Rng,
    harness: Harness,
    conducts: Vec<Conduct>,
    /// Moves in flight, sorted by their time of arrival and then by a random number.
    in_flight: BTreeMap<(u64, u32), (usize, Move)>,
    sent: Vec<Move>,
    seen: HashSet<(usize, PromptId)>,
    reserves: Vec<u64>,
    /// How late the honest party, party 0, may still be.
    slack: u64,
}

impl Game {
    fn new(seed: u64, most_stages: usize) -> Self {
        let mut rng = ChaCha8Rng::seed_from_u64(seed);
        let limit = rng.random_range(1..=8u8);
        let mut strides: Vec<u8> = (1..limit).rev().filter(|_| rng.random_ratio(1, 3)).collect();
        strides.truncate(most_stages - 1);
        strides.push(0);
        let toy = Toy::new(rng.random(), rng.random_range(0..=3 << limit >> 1));
        let mut challenge = terms(toy, limit, &strides);
        challenge.opening_levels = rng.random_range(1..=5);
        challenge.schedule = [Schedule::Bracket, Schedule::Rounds][seed as usize % 2];

        // A small pool of lies makes parties share them. A party that undoes its lie within a
        // stride becomes the honest party's teammate.
        let pool: Vec<Vec<Lie>> = (0..rng.random_range(1..12))
            .map(|_| {
                let step = rng.random_range(1..=1 << limit);
                let added = rng.random_range(1..3u64);
                let undo = (step + rng.random_range(1..4), added.wrapping_neg());
                [(step, added), undo][..rng.random_range(1..=2)].to_vec()
            })
            .collect();
        let mut parties = vec![vec![]];
        let mut conducts = vec![Conduct::Diligent];
        for _ in 0..rng.random_range(0..20) {
            let count = rng.random_range(0..3);
            parties.push(pool.sample(&mut rng, count).flatten().copied().collect());
            let all = [Conduct::Diligent, Conduct::Flaky, Conduct::Stalling, Conduct::Mimicking];
            conducts.push(*all.choose(&mut rng).unwrap());
        }
        let parties: Vec<&[Lie]> = parties.iter().map(Vec::as_slice).collect();
        Self {
            rng,
            harness: Harness::new(toy, challenge, &parties),
            reserves: vec![RESERVE; conducts.len()],
            conducts,
            in_flight: BTreeMap::new(),
            sent: Vec::new(),
            seen: HashSet::new(),
            slack: RESERVE - 1,
        }
    }

    fn post(&mut self, at: u64, party: usize, mv: Move) {
        self.in_flight.insert((at, self.rng.random()), (party, mv));
    }

    fn react(&mut self, party: usize, prompt: Prompt) {
        let mv = self.harness.answer(party, &prompt);
        let timely = self.rng.random_range(prompt.issued.0..prompt.due.0);
        let at = match self.conducts[party] {
            _ if party == 0 && prompt.deadline > prompt.due && self.rng.random_ratio(1, 5) => {
                let late = self.rng.random_range(0..=self.slack);
                self.slack -= late;
                prompt.due.0 + late
            }
            Conduct::Diligent => timely,
            Conduct::Flaky if self.rng.random_ratio(2, 3) => return,
            Conduct::Flaky => timely,
            Conduct::Stalling => prompt.deadline.0 - u64::from(self.rng.random_ratio(19, 20)),
            Conduct::Mimicking => {
                let other = self.rng.random_range(0..self.conducts.len());
                let old = self.sent.choose(&mut self.rng).unwrap_or(&mv).clone();
                let relabelled = Move { prompt: prompt.id, ..old.clone() };
                for copy in [self.harness.answer(other, &prompt), old, relabelled] {
                    self.post(prompt.issued.0, party, copy);
                }
                timely
            }
        };
        if self.rng.random_ratio(1, 8) {
            let again = at + self.rng.random_range(0..3 * RESERVE);
            self.post(again, party, mv.clone());
        }
        self.sent.push(mv.clone());
        self.post(at, party, mv);
    }

    fn play(&mut self) {
        while let Some(deadline) = self.harness.rules.next_deadline() {
            for party in 0..self.conducts.len() {
                let Some(prompt) = self.harness.prompt(party) else { continue };
                if self.seen.insert((party, prompt.id)) {
                    self.react(party, prompt);
                }
            }
            // The referee may get to a timeout late, after moves that came later.
            let handled = deadline.0 + self.rng.random_range(0..2) * self.rng.random_range(0..300);
            match self.in_flight.first_entry().filter(|next| next.key().0 < handled) {
                Some(next) => {
                    self.harness.now = self.harness.now.max(next.key().0);
                    let (party, mv) = next.remove();
                    let next_move =
                        self.harness.prompt(party).is_some_and(|open| open.id == mv.prompt);
                    let result = self.harness.send(party, &mv);
                    assert!(party != 0 || !next_move || result.is_ok(), "{result:?}");
                }
                None => assert!(self.harness.tick(handled)),
            }
            assert!(!matches!(self.harness.standing(0), Standing::Out(_) | Standing::Absent));
            for (party, reserve) in self.reserves.iter_mut().enumerate() {
                let Some(seat) = self.harness.seat(party) else { continue };
                assert!(seat.reserve.0 <= *reserve, "the reserve of party {party} grew");
                *reserve = seat.reserve.0;
            }
            assert!(self.reserves[0] > self.slack, "the honest party paid for another's delay");
        }
        self.harness.finish(&[]);
        self.harness.assert_won(0);
    }

    fn honest_matches(&self) -> u32 {
        let matches =
            self.seen.iter().filter(|seen| seen.0 == 0).filter_map(|seen| seen.1.of_match());
        matches.collect::<HashSet<_>>().len() as u32
    }
}

/// Plays many games, and checks that they covered every way for a match to end.
fn play_all(seeds: u64, most_stages: usize, check: impl Fn(&Game)) {
    let mut endings = Vec::new();
    for seed in 0..seeds {
        println!("seed {seed}");
        let mut game = Game::new(seed, most_stages);
        game.play();
        check(&game);
        endings.extend(game.harness.endings());
    }
    let count = |ending| endings.iter().filter(|other| **other == ending).count() as u64;
    assert!(count(Ending::Proof) > seeds / 2 && count(Ending::Timeout) > seeds / 4);
    assert_eq!(count(Ending::Inner) > seeds / 4, most_stages > 1);
}

#[test]
fn the_honest_party_wins_in_any_number_of_stages() {
    play_all(1600, Challenge::MAX_STAGES, |_| ());
}

#[test]
fn in_one_stage_the_honest_party_plays_at_most_log_teams_matches() {
    play_all(500, 1, |game| {
        assert!(game.honest_matches() <= game.harness.rules.teams().next_power_of_two().ilog2());
    });
}
