//! `prt simulate`. What it simulates is tested in `testnet/tests/simulate.rs`.

use crate::common::{Ended, run};

fn simulate(flags: &str) -> Ended {
    run(&std::env::temp_dir(), &format!("simulate --max-steps 256 {flags}"))
}

#[test]
fn it_prints_the_same_costs_for_the_same_seed() {
    let flags = "--dishonest 2^6 --stages 2 --attack nested --seed 3 --json";
    let report = simulate(flags).json(0);
    assert_eq!(report["honest_won"], true);
    for key in ["honest_matches", "honest_moves", "honest_bytes", "referee_hashes", "delay_seconds"]
    {
        assert!(report[key].as_f64().unwrap() > 7.0, "{key}: {report}");
    }
    assert_eq!(simulate(flags).json(0), report);
}

#[test]
fn a_lost_dispute_exits_with_1_and_a_senseless_one_with_2() {
    let thrown = simulate("--dishonest 16 --algorithm naive-bracket --attack throw --json");
    assert_eq!(thrown.json(1)["honest_won"], false);
    simulate("--dishonest 2^40").refused("fewer Sybils");
    simulate("--dishonest 1 --stages 0").refused("1 to 8 stages");
    simulate("--dishonest 1 --attack bribe").refused("distinct, silent");
    simulate("--dishonest 1e5 --algorithm linear").refused("quadratic");
}
