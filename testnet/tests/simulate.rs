//! The simulator's attacks and algorithms.

use prt_testnet::simulate::{Algorithm, Attack, Error, Report, Setup, simulate};

const SPLITTING: [Attack; 10] = [
    Attack::ThreeTeams,
    Attack::FiveTeams,
    Attack::ManyTeams,
    Attack::Champion,
    Attack::Outnumber,
    Attack::Shed,
    Attack::EntryTimeout,
    Attack::StallPairs,
    Attack::Search,
    Attack::SearchDelay,
];

fn setup(dishonest: u32, attack: Attack, change: impl FnOnce(&mut Setup)) -> Setup {
    let mut setup = Setup::new(dishonest);
    setup.attack = attack;
    setup.steps = 256;
    setup.tries = 12;
    change(&mut setup);
    setup
}

fn play(setup: Setup) -> Report {
    simulate(&setup, |_| ()).unwrap_or_else(|error| panic!("{setup:?}: {error}"))
}

#[test]
fn the_honest_party_wins_every_attack_through_loss_and_crashes() {
    let kinds = Attack::NAMES.len() as u64;
    for (seed, name) in (0..16 * kinds).zip(Attack::NAMES.iter().cycle()) {
        let attack = name.parse().unwrap();
        let dishonest = [1, 2, 7, 24, 60][seed as usize % 5];
        let setup = setup(dishonest, attack, |setup| {
            setup.seed = seed;
            setup.stages = 1 + (seed / kinds % 4) as u8;
            setup.loss = 0.05;
            setup.algorithm =
                [Algorithm::Tournament, Algorithm::Rounds][(seed / kinds / 4 % 2) as usize];
        });
        let report = play(setup);
        assert!(report.honest_won, "{setup:?}: {report:?}");
        assert!(report.honest_matches <= report.matches_in_a_row, "{setup:?}: {report:?}");
        // The splitting attacks choose their losers, and let some of them time out.
        if !SPLITTING.contains(&attack) {
            assert_eq!(report.matches.by_proof == 0, attack == Attack::Silent, "{setup:?}");
            let may_time_out = matches!(attack, Attack::Silent | Attack::Nested);
            assert!(may_time_out || report.matches.by_timeout == 0, "{setup:?}");
        }
        if setup.stages == 1 {
            assert!(report.honest_matches <= (dishonest + 1).next_power_of_two().ilog2().into());
        }
    }
}

/// A run in rounds with no faults.
fn in_rounds(dishonest: u32, attack: Attack, stages: u8) -> Report {
    let report = play(setup(dishonest, attack, |setup| {
        setup.algorithm = Algorithm::Rounds;
        setup.stages = stages;
        setup.loss = 0.0;
        setup.crashes = 0;
        setup.steps = 1 << 16;
    }));
    assert!(report.honest_won, "{attack}: {report:?}");
    report
}

#[test]
fn in_rounds_no_attack_forces_more_than_four_matches_for_each_doubling() {
    for attack in SPLITTING.into_iter().chain([Attack::Nested]) {
        let report = in_rounds(1 << 10, attack, 2);
        assert!(report.matches_in_a_row <= 40, "{attack}: {report:?}");
    }
    // The bound is nearly reached, and in a bracket the Sybils force about twice as many.
    assert!(in_rounds(1 << 10, Attack::FiveTeams, 2).matches_in_a_row >= 28);
    let bracket = play(setup(1 << 10, Attack::Nested, |setup| setup.stages = 2));
    assert_eq!((bracket.honest_matches, bracket.matches_in_a_row), (76, 76));
}

#[test]
fn in_rounds_distinct_lies_force_logarithmically_many_matches() {
    for (dishonest, outer) in [(1, 1), (63, 6), (64, 7), (200, 8)] {
        assert_eq!(in_rounds(dishonest, Attack::Distinct, 1).matches_in_a_row, outer);
        assert_eq!(in_rounds(dishonest, Attack::Distinct, 2).matches_in_a_row, 2 * outer);
    }
}

#[test]
fn each_way_to_stall_adds_to_the_delay() {
    let attacks = [Attack::FiveTeams, Attack::EntryTimeout, Attack::StallPairs];
    let delays = attacks.map(|attack| in_rounds(1 << 10, attack, 2).delay_seconds);
    assert!(delays.is_sorted_by(|less, more| 1.15 * less < *more), "{delays:?}");
}

#[test]
fn in_rounds_the_referees_work_for_each_move_does_not_grow() {
    let [few, many] = [256, 4096].map(|dishonest| {
        let report = in_rounds(dishonest, Attack::FiveTeams, 2);
        [report.referee_hashes, report.referee_moves]
            .map(|count| count as f64 / f64::from(dishonest))
    });
    assert!(many[0] < 1.1 * few[0] && many[1] < 1.1 * few[1], "{few:?} and {many:?}");
}

#[test]
fn the_terms_of_submit_can_be_played_for_its_step_limit() {
    let report = play(setup(16, Attack::StallPairs, |setup| {
        setup.algorithm = Algorithm::Rounds;
        setup.submit_terms = true;
        setup.steps = 1 << 36;
    }));
    assert!(report.honest_won && report.matches_in_a_row > 5, "{report:?}");
}

#[test]
fn the_honest_party_alone_wins_without_a_match() {
    for name in Attack::NAMES {
        let report = play(setup(0, name.parse().unwrap(), |_| ()));
        assert_eq!((report.honest_won, report.honest_matches), (true, 0));
    }
}

#[test]
fn sybils_that_abuse_sign_up_delay_a_slow_honest_party_by_the_longest_wait_at_most() {
    // The honest run takes 600 s, the longest wait is 3,600 s, and the matches take a few seconds.
    for (attack, entry) in
        [(Attack::NoShow, 3600.0), (Attack::Withdraw, 600.0), (Attack::LateSignUp, 3600.0)]
    {
        let report = play(setup(40, attack, |setup| (setup.loss, setup.crashes) = (0.0, 0)));
        assert!(report.honest_won && report.matches.by_timeout == 0, "{attack}: {report:?}");
        assert!((entry..entry + 30.0).contains(&report.delay_seconds), "{attack}: {report:?}");
    }
}

#[test]
fn the_seed_decides_the_run() {
    let run = |seed| play(setup(50, Attack::Throw, |setup| (setup.seed, setup.stages) = (seed, 3)));
    assert_eq!(run(1), run(1));
    assert_ne!(run(1), run(2));
}

#[test]
fn late_entries_force_only_logarithmically_many_matches() {
    for (dishonest, matches) in [(1, 1), (2, 2), (63, 6), (64, 7)] {
        let report = play(setup(dishonest, Attack::Late, |setup| setup.steps = 1 << 12));
        assert_eq!(report.honest_matches, matches);
    }
}

#[test]
fn the_referees_work_for_each_move_does_not_grow() {
    let [few, many] = [32, 2048].map(|dishonest| {
        let report = play(setup(dishonest, Attack::Distinct, |setup| setup.loss = 0.0));
        report.referee_hashes as f64 / report.referee_moves as f64
    });
    assert!(many < 1.1 * few, "{few} and {many}");
}

#[test]
fn a_party_that_cannot_reach_the_referee_loses() {
    let report = play(setup(8, Attack::Distinct, |setup| setup.loss = 0.9));
    assert_eq!((report.outcome, report.honest_won), ("settled", false));
}

#[test]
fn the_linear_algorithm_takes_a_search_for_each_lie() {
    for dishonest in [1, 10] {
        let report = play(setup(dishonest, Attack::Distinct, |setup| {
            setup.algorithm = Algorithm::Linear;
            setup.steps = 1 << 16;
        }));
        let searches = u64::from(dishonest);
        assert!(report.honest_won);
        assert_eq!((report.honest_matches, report.matches.by_proof), (searches, searches));
        assert_eq!(report.honest_moves, 1 + searches * (16 + 1));
    }
}

#[test]
fn reexecution_runs_every_step() {
    let report = play(setup(9, Attack::Distinct, |setup| setup.algorithm = Algorithm::Reexecute));
    assert_eq!((report.honest_won, report.honest_matches, report.referee_steps), (true, 0, 256));
}

#[test]
fn only_the_naive_bracket_can_be_thrown() {
    for name in Algorithm::NAMES {
        let algorithm = name.parse().unwrap();
        for attack in [Attack::Distinct, Attack::Silent, Attack::Stall, Attack::Throw] {
            let report = play(setup(16, attack, |setup| setup.algorithm = algorithm));
            let thrown = (algorithm, attack) == (Algorithm::NaiveBracket, Attack::Throw);
            assert_eq!(
                (report.outcome, report.honest_won),
                ("settled", !thrown),
                "{name} {attack}"
            );
        }
    }
}

#[test]
fn an_invalid_setup_is_refused() {
    let changes: [fn(&mut Setup); 12] = [
        |setup| setup.opening_levels = Some(0),
        |setup| (setup.submit_terms, setup.stages) = (true, 2),
        |setup| (setup.submit_terms, setup.algorithm) = (true, Algorithm::Linear),
        |setup| setup.dishonest = u32::MAX,
        |setup| setup.stages = 0,
        |setup| setup.stages = 9,
        |setup| (setup.stages, setup.steps) = (3, 4),
        |setup| setup.steps = u64::MAX,
        |setup| setup.loss = f64::NAN,
        |setup| (setup.algorithm, setup.stages) = (Algorithm::Linear, 2),
        |setup| (setup.algorithm, setup.dishonest) = (Algorithm::Linear, 1 << 20),
        |setup| (setup.algorithm, setup.attack) = (Algorithm::Reexecute, Attack::Nested),
    ];
    for change in changes {
        let result = simulate(&setup(1, Attack::Distinct, change), |_| ());
        assert!(matches!(result, Err(Error::Setup(_))), "{result:?}");
    }
}

#[test]
fn a_late_entry_adds_its_own_wait_and_a_share_to_the_delay() {
    for dishonest in [16, 256] {
        let [on_time, late] = [false, true].map(|late_entry| {
            play(setup(dishonest, Attack::StallPairs, |setup| {
                setup.algorithm = Algorithm::Rounds;
                setup.submit_terms = true;
                setup.steps = 1 << 36;
                setup.late_entry = late_entry;
            }))
        });
        assert!(on_time.honest_won && late.honest_won && late.matches.by_proof > 0);
        let longest_wait = 3435.0;
        let growth = (late.delay_seconds - longest_wait) / on_time.delay_seconds;
        assert!((1.1..1.6).contains(&growth), "{dishonest} Sybils: {growth}");
    }
}
