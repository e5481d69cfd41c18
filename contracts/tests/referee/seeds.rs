//! Disputes drawn from seeds. `SEEDS=0..10000` plays that range.

use crate::{
    chain::{Chain, ETHER, GWEI},
    dispute::{Dispute, Setup},
    party::{Conduct, Lie, Pace},
    truth::Truth,
};
use alloy::primitives::aliases::{U24, U96};
use prt_chain::{abi, terms::GAS_PER_BOND};
use rand::{
    RngExt, SeedableRng,
    rngs::ChaCha8Rng,
    seq::{IndexedRandom, IteratorRandom, SliceRandom},
};
use std::{
    collections::BTreeMap,
    ops::Range,
    panic::{AssertUnwindSafe, catch_unwind},
};

const DEFAULT_SEEDS: Range<u64> = 0..200;
/// A chain serves this many disputes, so that they share the contract's money.
const DISPUTES_PER_CHAIN: usize = 50;

fn draw_terms(truth: &Truth, rng: &mut ChaCha8Rng) -> abi::Terms {
    let limit = rng.random_range(1..=11_u8);
    let outer_stages = rng.random_range(0..4);
    let mut strides = (1..limit).sample(rng, outer_stages);
    strides.sort_by(|one, other| other.cmp(one));
    strides.resize(4, 0);
    let bond = *[GAS_PER_BOND.into(), ETHER / 1000, ETHER / 10].choose(rng).unwrap();
    let mut seconds = |range| U24::from(rng.random_range::<u32, Range<_>>(range));
    abi::Terms {
        initialHash: truth.initial_hash().0.into(),
        bond: U96::from(bond),
        entryWindow: seconds(1..20),
        openingAllowance: seconds(1..8),
        commitmentAllowance: seconds(1..30),
        logAllowance: seconds(1..30),
        reserve: seconds(0..40),
        stepLimit: limit,
        strides: strides[..].try_into().unwrap(),
    }
}

fn draw_parties(terms: &abi::Terms, rng: &mut ChaCha8Rng) -> Vec<Conduct> {
    let honest = *[0, 1, 1, 1, 1, 1, 1, 2, 2, 3].choose(rng).unwrap();
    let mut parties = vec![Conduct::honest(Pace::Censored(terms.reserve.to())); honest];
    parties.iter_mut().for_each(|party| party.clears = rng.random());
    // Few lies make large teams. Lies at one step make matches in which both teams are wrong.
    let steps = 1_u64 << terms.stepLimit;
    let lies: Vec<_> = (0..*[1, 2, 4, 32].choose(rng).unwrap())
        .map(|salt| Lie {
            step: if rng.random_ratio(1, 6) { steps } else { rng.random_range(1..=steps) },
            salt,
        })
        .collect();
    // The longest delays come when all Sybils stall, and byes when most fall silent.
    let all_stall = rng.random_ratio(1, 3);
    let silent_share = *[0.0, 0.3, 0.9].choose(rng).unwrap();
    let split_share = *[0.2, 0.9].choose(rng).unwrap();
    for _ in 0..*[0, 1, 1, 2, 3, 4, 5, 7, 8, 12].choose(rng).unwrap() {
        let pace = *[Pace::After(0), Pace::Stalling, Pace::Erratic].choose(rng).unwrap();
        parties.push(Conduct {
            is_honest: false,
            lie: rng.random_bool(1.0 - split_share / 2.0).then(|| *lies.choose(rng).unwrap()),
            splits_from: rng.random_bool(split_share).then(|| *[1, 1, 2, 3].choose(rng).unwrap()),
            pace: if all_stall { Pace::Stalling } else { pace },
            moves: if rng.random_bool(silent_share) { rng.random_range(1..=4) } else { u32::MAX },
            forges: rng.random_ratio(1, 4),
            concedes: rng.random_ratio(1, 4),
            clears: rng.random_ratio(1, 4),
        });
    }
    parties.shuffle(rng);
    parties
}

/// Returns how each match ended, and the outcome.
fn play(chain: &mut Chain, truth: &mut Truth, seed: u64) -> Vec<String> {
    let mut rng = ChaCha8Rng::seed_from_u64(seed);
    let terms = draw_terms(truth, &mut rng);
    let bond: u128 = terms.bond.to();
    let setup = Setup {
        parties: draw_parties(&terms, &mut rng),
        terms,
        reward: *[0, 7, ETHER].choose(&mut rng).unwrap(),
        gas_price: *[0, GWEI, 100 * GWEI].choose(&mut rng).unwrap(),
        has_hostile_builder: rng.random_ratio(2, 3),
        seed,
    };
    let mut dispute = Dispute::open(chain, truth, setup);
    dispute.play();
    let summary = dispute.summary();
    let burned = dispute.settle_accounts();

    // Half of each lost bond is burned, after the bounties and the gas that was spent, up to the repaid price.
    let lost = u128::from(summary.parties - summary.winners) * bond;
    let dead = dispute.endings.iter().filter(|ended| ended.ending == abi::Ending::Dead).count();
    let gas = u128::from(dispute.total_gas) * 5 / 4;
    let repaid = dead as u128 * bond / 32 + gas * (bond / u128::from(GAS_PER_BOND));
    assert!(burned >= lost.saturating_sub(repaid) / 2, "{burned} of {lost}");

    let stage = |key: u128| key.ilog2() / 32 + 1;
    let endings = dispute
        .endings
        .iter()
        .map(|ended| format!("{:?} in stage {}", ended.ending, stage(ended.matchKey)));
    endings.chain([format!("{:?}", summary.outcome)]).collect()
}

#[test]
fn the_honest_party_wins_the_dispute_ends_and_the_contract_can_pay() {
    let seeds = std::env::var("SEEDS").map_or(DEFAULT_SEEDS, |given| {
        let (from, to) = given.split_once("..").expect("SEEDS is a range, such as 0..10000");
        from.parse().unwrap()..to.parse().unwrap()
    });
    let threads = std::thread::available_parallelism().unwrap().get();
    let play_share = |first| {
        let mut truth = Truth::of("addi");
        let own: Vec<_> = seeds.clone().skip(first).step_by(threads).collect();
        let mut played = Vec::new();
        for seeds in own.chunks(DISPUTES_PER_CHAIN) {
            let mut chain = Chain::new();
            for &seed in seeds {
                played.push(
                    catch_unwind(AssertUnwindSafe(|| play(&mut chain, &mut truth, seed)))
                        .map_err(|_| seed),
                );
            }
        }
        played
    };
    let played: Vec<_> = std::thread::scope(|scope| {
        let shares: Vec<_> =
            (0..threads).map(|first| scope.spawn(move || play_share(first))).collect();
        shares.into_iter().flat_map(|share| share.join().unwrap()).collect()
    });
    let failed: Vec<_> = played.iter().filter_map(|one| one.as_ref().err()).collect();
    assert!(failed.is_empty(), "these seeds fail: {failed:?}");

    let mut seen = BTreeMap::<_, u64>::new();
    played.into_iter().flatten().flatten().for_each(|name| *seen.entry(name).or_default() += 1);
    println!("{seen:#?}");
    if seeds.count() >= DEFAULT_SEEDS.count() {
        for name in [
            "Proof in stage 4",
            "Timeout in stage 3",
            "Inner in stage 3",
            "Bye in stage 2",
            "Dead in stage 2",
            "NoWinner",
        ] {
            assert!(seen.contains_key(name), "no seed has had: {name}");
        }
    }
}
