//! Single rules, each at its edge.

use crate::{
    chain::{Chain, ETHER, GWEI},
    dispute::{Dispute, Setup},
    party::{Conduct, Lie, Pace},
    truth::Truth,
};
use alloy::primitives::aliases::{U24, U96};
use prt_chain::{
    Call, SolCall, U256,
    abi::{self, Duty, Ending, Outcome},
};
use prt_protocol::Answer;

const BOND: u128 = ETHER / 10;
const ALLOWANCE: u64 = 10;
const RESERVE: u64 = 100;

fn terms(truth: &Truth) -> abi::Terms {
    let allowance = U24::from(ALLOWANCE);
    abi::Terms {
        initialHash: truth.initial_hash().0.into(),
        bond: U96::from(BOND),
        entryWindow: allowance,
        openingAllowance: allowance,
        commitmentAllowance: allowance,
        logAllowance: allowance,
        reserve: U24::from(RESERVE),
        stepLimit: 10,
        strides: [5, 0, 0, 0].into(),
    }
}

fn honest() -> Conduct {
    Conduct::honest(Pace::After(1))
}

/// At these steps, a match needs its seal in both stages.
fn liar(salt: u64) -> Conduct {
    Conduct::sybil(Some(Lie { step: 64 + 2 * (salt + 1) + 1, salt }), Pace::After(1))
}

fn silent(salt: u64) -> Conduct {
    Conduct { moves: 1, ..liar(salt) }
}

fn with_dispute(parties: &[Conduct], reward: u128, test: impl FnOnce(&mut Dispute)) {
    let mut truth = Truth::of("addi");
    let setup = Setup {
        terms: terms(&truth),
        reward,
        gas_price: GWEI,
        parties: parties.into(),
        has_hostile_builder: false,
        seed: 0,
    };
    test(&mut Dispute::open(&mut Chain::new(), &mut truth, setup));
}

fn endings(dispute: &Dispute) -> Vec<Ending> {
    dispute.endings.iter().map(|ended| ended.ending).collect()
}

/// Plays until a party has this duty, and returns it with its standing and its call.
fn reach(dispute: &mut Dispute, duty: Duty) -> (usize, abi::Standing, Call) {
    let party = dispute.play_until(|standing| standing.duty == duty).unwrap();
    let standing = dispute.standing(party);
    let call = dispute.call_of(party, &standing, |_| ()).unwrap();
    (party, standing, call)
}

#[track_caller]
fn assert_refused(dispute: &mut Dispute, party: usize, call: &Call, error: &str) {
    assert_eq!(dispute.send(party, call).logs.unwrap_err(), error);
}

#[test]
fn terms_that_cannot_be_played_are_refused() {
    let mut chain = Chain::new();
    let submitter = chain.account();
    let valid = terms(&Truth::of("addi"));
    let mut open = |contact: usize, change: fn(&mut abi::Terms)| {
        let mut call = abi::openCall {
            terms: valid.clone(),
            nonce: U256::ZERO,
            contact: vec![0; contact].into(),
        };
        change(&mut call.terms);
        chain.send(submitter, &Call::new(&call), 0).logs.err()
    };
    let changes: [fn(&mut abi::Terms); 11] = [
        |terms| (terms.stepLimit, terms.strides) = (0, [0; 4].into()),
        |terms| terms.stepLimit = 63,
        |terms| terms.stepLimit = 5,
        |terms| terms.strides = [5, 5, 0, 0].into(),
        |terms| terms.strides = [5, 0, 2, 0].into(),
        |terms| terms.strides = [5, 4, 3, 2].into(),
        |terms| terms.bond = U96::from(3_999_999),
        |terms| terms.entryWindow = U24::ZERO,
        |terms| terms.openingAllowance = U24::ZERO,
        |terms| terms.commitmentAllowance = U24::ZERO,
        |terms| terms.logAllowance = U24::ZERO,
    ];
    for change in changes {
        assert_eq!(open(0, change).unwrap(), "InvalidTerms");
    }
    assert_eq!(open(257, |_| ()).unwrap(), "ContactTooLong");
    assert_eq!(open(256, |_| ()), None);
    assert_eq!(open(0, |_| ()).unwrap(), "AlreadyOpened");
    assert_eq!(
        open(0, |terms| (terms.stepLimit, terms.strides) = (62, [61, 2, 1, 0].into())),
        None
    );
}

#[test]
fn an_entry_needs_the_bond_a_whole_proof_and_the_window() {
    with_dispute(&[honest(), liar(0), liar(1)], 0, |dispute| {
        let (_, standing, entry) = reach(dispute, Duty::Enter);
        for value in [0, BOND - 1, BOND + 1] {
            assert_refused(
                dispute,
                0,
                &Call { value: U256::from(value), ..entry.clone() },
                "WrongBond",
            );
        }
        let shorten = |answer: &mut Answer| {
            let Answer::Commit { proof, .. } = answer else { unreachable!() };
            proof.siblings.pop();
        };
        let short = dispute.call_of(0, &standing, shorten).unwrap();
        assert_refused(dispute, 0, &short, "WrongLabels");
        dispute.chain.set_time(standing.deadline - 1);
        dispute.send(0, &entry).logs.unwrap();
        assert_refused(dispute, 0, &entry, "AlreadyEntered");
        assert_eq!(
            (dispute.summary().outcome, dispute.owed(dispute.parties[0].account)),
            (Outcome::UnderWay, 0)
        );

        dispute.chain.set_time(standing.deadline);
        assert_refused(dispute, 1, &entry, "NotPrompted");
        assert_eq!(dispute.summary().outcome, Outcome::Settled);
        assert_eq!(dispute.settle_accounts(), 0);
    });
}

#[test]
fn a_move_is_taken_until_its_deadline_and_a_timeout_from_then_on() {
    for duty in [Duty::Open, Duty::Compare, Duty::Seal] {
        for is_late in [false, true] {
            with_dispute(&[liar(0), liar(1)], 0, |dispute| {
                let (party, standing, call) = reach(dispute, duty);
                assert_eq!(
                    [standing.due, standing.deadline],
                    [ALLOWANCE, ALLOWANCE + RESERVE].map(|time| standing.issued + time)
                );
                let end =
                    Call::new(&abi::endCall { id: dispute.id(), matchKey: standing.matchKey });
                dispute.chain.set_time(standing.deadline - u64::from(!is_late));
                if is_late {
                    assert_refused(dispute, party, &call, "Late");
                    dispute.send(1 - party, &end).logs.unwrap();
                    assert_eq!(
                        (endings(dispute), dispute.standing(party).duty),
                        (vec![Ending::Timeout], Duty::Out)
                    );
                } else {
                    assert_refused(dispute, 1 - party, &end, "NotPrompted");
                    dispute.send(party, &call).logs.unwrap();
                    assert_eq!(
                        [party, 1 - party].map(|one| dispute.standing(one).reserve),
                        [1, 100]
                    );
                }
            });
        }
    }
}

#[test]
fn only_members_that_are_still_in_enter_an_inner_tournament_and_each_once() {
    // The second party shares the honest claim, and falls silent before the first inner tournament.
    let teammate = Conduct { moves: 1, ..Conduct::sybil(None, Pace::After(1)) };
    with_dispute(&[liar(0), honest(), teammate, liar(1)], 0, |dispute| {
        dispute.parties[3].conduct.pace = Pace::After(2);
        let is_honest_entry =
            |standing: &abi::Standing| standing.duty == Duty::EnterInner && standing.rank == 0;
        dispute.play_until(is_honest_entry).unwrap();
        let standing = dispute.standing(1);
        let entry = dispute.call_of(1, &standing, |_| ()).unwrap();
        let mut elsewhere = abi::enterInnerCall::abi_decode(&entry.data).unwrap();
        elsewhere.start += 32;
        assert_refused(dispute, 1, &Call::new(&elsewhere), "NotPrompted");
        assert_refused(dispute, 0, &entry, "NotAMember");
        dispute.send(1, &entry).logs.unwrap();
        assert_refused(dispute, 1, &entry, "NotAMember");

        dispute
            .play_until(|standing| standing.duty == Duty::EnterInner && standing.matchKey == 1)
            .unwrap();
        let standing = dispute.standing(1);
        let entry = dispute.call_of(1, &standing, |_| ()).unwrap();
        assert_refused(dispute, 2, &entry, "NotAMember");
        dispute.play();
        assert_eq!(endings(dispute), [Ending::Proof, Ending::Inner, Ending::Proof, Ending::Inner]);
        assert_eq!(
            (dispute.standing(2).duty, dispute.owed(dispute.parties[2].account)),
            (Duty::Out, 0)
        );
        dispute.settle_accounts();
    });
}

#[test]
fn a_bye_comes_at_the_latest_time_or_once_somebody_has_cleared_the_dead_match() {
    let seconds = [false, true].map(|clears| {
        let mut seconds = 0;
        with_dispute(&[Conduct { clears, ..honest() }, silent(0), silent(1)], 0, |dispute| {
            dispute.play();
            let expected = if clears { &[Ending::Dead, Ending::Bye][..] } else { &[Ending::Bye] };
            assert_eq!(endings(dispute), expected);
            seconds = dispute.chain.time() - dispute.summary().entryCloses;
            dispute.settle_accounts();
            let bounty = if clears { BOND / 32 } else { 0 };
            let share = (BOND + bounty / 2) as i128;
            assert!((dispute.gain(0) - share).abs() < (BOND / 200) as i128, "{}", dispute.gain(0));
        });
        seconds
    });
    // In each stage: two openings, the comparison, the seal, the claim, and a commitment or an access log.
    assert_eq!(seconds, [12 * ALLOWANCE + 5 * RESERVE + 1, 2 * (ALLOWANCE + RESERVE) + 1]);
}

#[test]
fn with_no_winner_the_bonds_are_burned_and_the_reward_goes_back() {
    for parties in [&[][..], &[silent(0), silent(1)]] {
        with_dispute(parties, ETHER, |dispute| {
            dispute.play();
            assert_eq!(
                (dispute.summary().outcome, dispute.owed(dispute.submitter)),
                (Outcome::NoWinner, ETHER)
            );
            assert_eq!(dispute.settle_accounts(), parties.len() as u128 * BOND);
        });
    }
}

#[test]
fn winners_share_the_reward_and_padding_a_move_earns_nothing() {
    let owed = [0, 100_000].map(|padding| {
        let mut owed = [0; 2];
        with_dispute(&[honest(), Conduct::honest(Pace::After(3)), liar(0)], ETHER, |dispute| {
            let (party, _, mut call) = reach(dispute, Duty::Open);
            call.data.extend(vec![0; padding]);
            dispute.send(party, &call).logs.unwrap();
            dispute.play();
            assert_eq!(endings(dispute), [Ending::Proof, Ending::Inner]);
            owed = [0, 1].map(|party| dispute.owed(dispute.parties[party].account));
            let burned = dispute.settle_accounts();
            assert!((BOND * 48 / 100..BOND / 2).contains(&burned), "{burned}");
            let again = dispute.game.withdrawal(dispute.submitter);
            assert_refused(dispute, 0, &again, "NothingOwed");
        });
        owed
    });
    assert_eq!(owed[0], owed[1]);
    let [first, second] = owed[0];
    assert!(first > second && second > BOND + ETHER / 2 + BOND / 5);
}

#[test]
fn a_lost_bond_repays_the_winners_gas_and_half_of_the_rest_is_burned() {
    with_dispute(&[honest(), liar(0)], 0, |dispute| {
        dispute.play();
        let spent = u128::from(dispute.parties[0].gas) * GWEI;
        let repaid = BOND - 2 * dispute.settle_accounts();
        assert!((spent * 98 / 100..spent * 105 / 100).contains(&repaid), "{repaid} for {spent}");
    });
}

#[test]
fn a_search_finds_open_disputes_and_those_with_a_stake() {
    with_dispute(&[honest(), liar(0)], 0, |dispute| {
        let found = |dispute: &mut Dispute| {
            [0, 1, 2].map(|party| {
                let account = dispute.parties[party].account;
                let found = dispute.chain.view(abi::searchCall {
                    account,
                    from: U256::ZERO,
                    to: U256::from(1),
                });
                (found.own == [dispute.id()], found.others == [dispute.id()])
            })
        };
        let [own, open, neither] = [(true, false), (false, true), (false, false)];
        assert_eq!(found(dispute), [open; 3]);
        reach(dispute, Duty::Open);
        assert_eq!(found(dispute), [own, own, neither]);
        dispute.play();
        assert_eq!(found(dispute), [own, neither, neither]);
        dispute.settle_accounts();
        assert_eq!(found(dispute), [neither; 3]);
    });
}
