//! A seeded search for the [`Strategy`] that is worst for the honest party.

use super::{Attack, Report, Setup, strategy::Strategy, tournament, world::World};
use rand::{RngExt, SeedableRng, rngs::ChaCha8Rng};

/// With more Sybils than this, the search uses only this many, and then plays the strategy that it
/// found with all of them.
const MAX_SEARCH_SYBILS: u32 = 1 << 10;
/// The search plays these first, and goes on from the one with the highest score.
const STARTS: [Attack; 8] = [
    Attack::ThreeTeams,
    Attack::FiveTeams,
    Attack::Champion,
    Attack::ManyTeams,
    Attack::Outnumber,
    Attack::Shed,
    Attack::EntryTimeout,
    Attack::StallPairs,
];

fn play(
    setup: &Setup,
    strategy: Strategy,
    progress: &mut dyn FnMut(f64),
) -> Result<Report, String> {
    let mut world = World::new(setup);
    world.strategy = Some(strategy);
    tournament::play(world, progress)
}

/// Greater is worse for the honest party.
fn score(setup: &Setup, report: &Report) -> (f64, f64) {
    let matches = report.matches_in_a_row as f64;
    if setup.attack == Attack::SearchDelay {
        (report.delay_seconds, matches)
    } else {
        (matches, report.honest_matches as f64)
    }
}

/// The worst run that a search finds. With a late entry, it also tries the strategy that is worst without
/// one, since each climb can get stuck below the other.
pub fn worst(setup: &Setup, progress: &mut dyn FnMut(f64)) -> Result<Report, String> {
    if !setup.late_entry {
        return climb(setup, false, progress);
    }
    let late = climb(setup, true, &mut |done| progress(done / 2.0))?;
    if !late.honest_won {
        return Ok(late);
    }
    let other = climb(setup, false, &mut |done| progress(0.5 + done / 2.0))?;
    let is_worse = !other.honest_won || score(setup, &other) > score(setup, &late);
    Ok(if is_worse { other } else { late })
}

/// Hill climbing, with or without a `late_entry`: each try changes 1 to 4 choices of the best strategy so
/// far. That is then played in `setup`. A run that the honest party loses ends the search.
fn climb(setup: &Setup, late_entry: bool, progress: &mut dyn FnMut(f64)) -> Result<Report, String> {
    let small = Setup { dishonest: setup.dishonest.min(MAX_SEARCH_SYBILS), late_entry, ..*setup };
    let mut rng = ChaCha8Rng::seed_from_u64(setup.seed);
    let mut starts = STARTS.into_iter().filter_map(|attack| Strategy::of(attack, &small));
    let mut best: Option<(Strategy, Report)> = None;
    let tries = setup.tries.max(1);
    let is_whole = small.dishonest == setup.dishonest;
    let share = if is_whole { 1.0 } else { 0.5 };
    for tried in 0..tries {
        progress(share * f64::from(tried) / f64::from(tries));
        let mutated = || {
            let changes = 0..rng.random_range(1..=4);
            let from = best.as_ref().expect("the starts come first").0;
            changes.fold(from, |strategy, _| strategy.mutated(small.dishonest, &mut rng))
        };
        let strategy = starts.next().unwrap_or_else(mutated);
        let report = play(&small, strategy, &mut |_| ())?;
        if !report.honest_won {
            return Ok(report);
        }
        if best.as_ref().is_none_or(|best| score(setup, &report) >= score(setup, &best.1)) {
            best = Some((strategy, report));
        }
    }
    let (strategy, report) = best.expect("one was tried");
    if is_whole && late_entry == setup.late_entry {
        return Ok(report);
    }
    if is_whole {
        return play(setup, strategy, &mut |_| ());
    }
    let strategy = strategy.scaled(small.dishonest, setup.dishonest);
    play(setup, strategy, &mut |done| progress(0.5 + done / 2.0))
}
