//! Gas is the same on every host, so its limits are tested. `benches/disputes.rs` prints the figures.

use crate::{
    scenarios::{Attack, Cost, measure},
    truth::Truth,
};

#[test]
#[ignore = "it plays two thousand parties"]
fn a_thousand_sybils_cost_at_most_twelve_times_the_gas_of_one_and_pay_for_it() {
    let mut truth = Truth::of("primes");
    for attack in [Attack::Play, Attack::Silence] {
        let [one, many] = [1, 1023].map(|count| measure(&mut truth, attack, count));
        let least = one.iter().map(|cost| cost.honest_gas).min().unwrap();
        assert!(one.iter().all(|cost| cost.total_gas <= 3_000_000), "{one:?}");
        for cost @ Cost { honest_gas, honest_gain, .. } in one.into_iter().chain(many) {
            assert!(
                honest_gas <= 12 * least && honest_gain >= 0,
                "{attack:?}: {cost:?}, against one {least}"
            );
        }
    }
}
