//! Plays one dispute block by block, and checks what must hold of every dispute.

use crate::{
    chain::{Chain, FUNDS, Receipt},
    party::{Conduct, Party},
    truth::Truth,
};
use alloy::primitives::B256;
use prt_chain::{
    Address, Call, SolEventInterface, U256,
    abi::{self, Duty, IRefereeEvents},
    moves::Game,
};
use prt_emulator_core::Verifier;
use prt_protocol::{Answer, Hash, Step, StepVerifier, Task};
use rand::{
    RngExt, SeedableRng,
    rngs::ChaCha8Rng,
    seq::{IndexedRandom, SliceRandom},
};
use std::collections::HashMap;

/// With more parties than this, the clock stops only for what the honest ones can see.
const MAX_WATCHED: usize = 32;

pub struct Setup {
    pub terms: abi::Terms,
    pub reward: u128,
    pub gas_price: u128,
    pub parties: Vec<Conduct>,
    /// Whether whoever builds the blocks reorders moves, front-runs them, replays old ones and ends other matches.
    pub has_hostile_builder: bool,
    pub seed: u64,
}

struct Transaction {
    /// The index of a party.
    from: usize,
    call: Call,
    is_forged: bool,
}

pub struct Dispute<'a> {
    pub chain: &'a mut Chain,
    truth: &'a mut Truth,
    setup: Setup,
    rng: ChaCha8Rng,
    pub game: Game,
    pub submitter: Address,
    /// Those of the setup, and last the builder.
    pub parties: Vec<Party>,
    openings: HashMap<u128, Vec<B256>>,
    history: Vec<Call>,
    pub endings: Vec<abi::Ended>,
    pub total_gas: u64,
    balance_before: u128,
}

impl<'a> Dispute<'a> {
    pub fn open(chain: &'a mut Chain, truth: &'a mut Truth, setup: Setup) -> Self {
        let submitter = chain.account();
        let balance_before = chain.balance(chain.referee);
        let open = abi::openCall {
            terms: setup.terms.clone(),
            nonce: U256::ZERO,
            contact: vec![1; 64].into(),
        };
        let receipt = chain.send(submitter, &Call::paying(&open, U256::from(setup.reward)), 0);
        let id = receipt.logs.unwrap()[0].topics()[1];
        let game =
            Game::new(chain.referee, Hash(id.0), &chain.view(abi::summaryCall { id })).unwrap();
        let builder = Conduct { moves: 0, ..Conduct::sybil(None, crate::party::Pace::Erratic) };
        let conducts = setup.parties.iter().chain([&builder]);
        let parties = conducts.map(|conduct| Party::new(chain.account(), *conduct)).collect();
        Self {
            rng: ChaCha8Rng::seed_from_u64(setup.seed),
            chain,
            truth,
            setup,
            game,
            submitter,
            parties,
            openings: HashMap::new(),
            history: Vec::new(),
            endings: Vec::new(),
            total_gas: receipt.gas,
            balance_before,
        }
    }

    pub fn id(&self) -> B256 {
        self.game.id.0.into()
    }

    pub fn summary(&mut self) -> abi::Summary {
        self.chain.view(abi::summaryCall { id: self.id() })
    }

    pub fn standing(&mut self, party: usize) -> abi::Standing {
        self.chain.view(abi::standingCall { id: self.id(), account: self.parties[party].account })
    }

    pub fn owed(&mut self, account: Address) -> u128 {
        self.chain.view(abi::owedCall { id: self.id(), account }).to()
    }

    fn active(&self) -> Vec<usize> {
        (0..self.parties.len()).filter(|party| self.parties[*party].is_active()).collect()
    }

    /// Plays until there is an outcome.
    pub fn play(&mut self) {
        self.play_until(|_| false);
    }

    /// Plays until there is an outcome, or until a party is about to act on a standing for which `is_reached` holds.
    pub fn play_until(&mut self, is_reached: impl Fn(&abi::Standing) -> bool) -> Option<usize> {
        loop {
            let summary = self.summary();
            if summary.outcome != abi::Outcome::UnderWay {
                return None;
            }
            let now = self.chain.time();
            assert!(now < summary.latestEnd, "the dispute outlasts its latest end");
            let mut block = Vec::new();
            for party in self.active() {
                let standing = self.standing(party);
                assert!(
                    standing.duty != Duty::Out || !self.parties[party].conduct.is_honest,
                    "{standing:?}"
                );
                if is_reached(&standing) {
                    return Some(party);
                }
                if !self.has_seen(party, &standing) {
                    self.parties[party].see(standing, &mut self.rng);
                }
                if self.parties[party].acts_at.take_if(|time| *time <= now).is_some() {
                    block.extend(self.act(party));
                }
            }
            if block.is_empty() {
                let end =
                    if now < summary.entryCloses { summary.entryCloses } else { summary.latestEnd };
                self.skip_to_next_event(end);
            }
            if self.setup.has_hostile_builder {
                self.tamper_with(&mut block, summary.teams);
            }
            block.into_iter().for_each(|transaction| self.include(transaction));
        }
    }

    fn has_seen(&self, party: usize, standing: &abi::Standing) -> bool {
        self.parties[party].seen.as_ref() == Some(standing)
    }

    /// Sets the clock to when a party acts or its standing changes, or else to `end`.
    fn skip_to_next_event(&mut self, end: u64) {
        let mut watched = self.active();
        let planned = watched.iter().filter_map(|party| self.parties[*party].acts_at);
        let mut changed = planned.fold(end, u64::min);
        if watched.len() > MAX_WATCHED {
            let waiting = watched.iter().filter_map(|party| self.parties[*party].seen.as_ref());
            changed =
                waiting.map(|seen| seen.deadline).filter(|time| *time != 0).fold(changed, u64::min);
            watched.retain(|party| self.parties[*party].conduct.is_honest);
        }
        let mut same = self.chain.time();
        let mut probe = changed - 1;
        while probe > same {
            self.chain.set_time(probe);
            let is_same = watched.iter().all(|party| {
                let standing = self.standing(*party);
                self.has_seen(*party, &standing)
            });
            *(if is_same { &mut same } else { &mut changed }) = probe;
            probe = same.midpoint(changed);
        }
        self.chain.set_time(changed);
    }

    /// The call with which `party` would do its duty, after `change` has had its answer.
    pub fn call_of(
        &mut self,
        party: usize,
        standing: &abi::Standing,
        change: impl Fn(&mut Answer),
    ) -> Option<Call> {
        let Some(prompt) = self.game.prompt(standing) else { return self.game.claim(standing) };
        let mut answer =
            self.parties[party].answer(self.truth, standing.stage, &prompt, &mut self.rng);
        if let (Task::Prove { agreed, rival, .. }, Answer::Prove(access_log)) =
            (prompt.task, &answer)
        {
            let next = Verifier.next_hash(&agreed, access_log).ok()?;
            if next == rival && !self.parties[party].conduct.concedes {
                return None;
            }
        }
        change(&mut answer);
        let rival = self.openings.get(&standing.matchKey).map_or(&[][..], |labels| labels);
        self.game.call(standing, &answer, rival, &[1; 64])
    }

    fn act(&mut self, from: usize) -> Vec<Transaction> {
        let standing = self.parties[from].seen.clone().unwrap();
        let mut transactions = Vec::new();
        let is_checked =
            matches!(standing.duty, Duty::Open | Duty::Compare | Duty::Seal | Duty::Prove);
        if self.parties[from].conduct.forges && is_checked {
            let place: u32 = self.rng.random();
            let forged = self.call_of(from, &standing, |answer| damage(answer, place as usize));
            transactions.extend(forged.map(|call| Transaction { from, call, is_forged: true }));
        }
        let call = self.call_of(from, &standing, |_| ());
        assert!(call.is_some() || !self.parties[from].conduct.is_honest);
        transactions.extend(call.map(|call| Transaction { from, call, is_forged: false }));
        self.parties[from].conduct.moves -= 1;
        transactions
    }

    fn tamper_with(&mut self, block: &mut Vec<Transaction>, teams: u32) {
        let from = self.parties.len() - 1;
        let mut calls = Vec::new();
        let copied = block.iter().filter(|one| !one.is_forged && self.rng.random_ratio(1, 3));
        calls.extend(copied.map(|one| one.call.clone()));
        calls.extend(self.history.choose(&mut self.rng).cloned());
        // Any match, even one that does not exist.
        let mut key = 0;
        for _ in 0..self.rng.random_range(1..=self.game.challenge.strides.len()) {
            key = key << 32 | u128::from(self.rng.random_range(0..=teams.max(3)));
        }
        calls.push(Call::new(&abi::endCall { id: self.id(), matchKey: key }));
        block.extend(calls.into_iter().map(|call| Transaction { from, call, is_forged: false }));
        block.shuffle(&mut self.rng);
    }

    fn include(&mut self, Transaction { from, call, is_forged }: Transaction) {
        let receipt = self.send(from, &call);
        assert!(!is_forged || receipt.logs.is_err(), "a forged move is taken");
        if receipt.logs.is_err() && self.parties[from].conduct.is_honest {
            let standing = self.standing(from);
            assert!(
                !self.has_seen(from, &standing),
                "an honest move is refused: {receipt:?} {standing:?}"
            );
        }
    }

    /// A Sybil pays far too much for gas, as if to its own blocks.
    pub fn send(&mut self, from: usize, call: &Call) -> Receipt {
        let party = &mut self.parties[from];
        let factor =
            if self.setup.has_hostile_builder && !party.conduct.is_honest { 100 } else { 1 };
        let receipt = self.chain.send(party.account, call, factor * self.setup.gas_price);
        party.gas += receipt.gas;
        party.transactions += 1;
        self.total_gas += receipt.gas;
        let Ok(logs) = &receipt.logs else { return receipt };
        self.history.push(call.clone());
        for log in logs {
            match IRefereeEvents::decode_log(log).unwrap().data {
                IRefereeEvents::Opening(opening) => {
                    drop(self.openings.insert(opening.matchKey, opening.labels))
                }
                IRefereeEvents::Ended(ended) => self.endings.push(ended),
                _ => {}
            }
        }
        receipt
    }

    pub fn true_hash(&mut self) -> B256 {
        let outermost = self.game.challenge.interval(0, Step(0)).unwrap();
        self.truth.commitment(outermost).final_hash().0.into()
    }

    /// Checks that each honest party has won, has everybody withdraw, and checks the books. Returns what is burned.
    pub fn settle_accounts(&mut self) -> u128 {
        let summary = self.summary();
        let bond: u128 = summary.terms.bond.to();
        let mut winners = 0;
        for party in 0..self.parties.len() {
            let Party { account, conduct, .. } = self.parties[party];
            let has_won = self.standing(party).duty == Duty::Won;
            let owed = self.owed(account);
            winners += u32::from(has_won);
            assert!(!has_won || owed >= bond);
            if conduct.is_honest {
                assert!(has_won && summary.finalHash == self.true_hash(), "{summary:?}");
            }
            if owed > 0 {
                let before = self.chain.balance(self.chain.referee);
                self.send(party, &self.game.withdrawal(account)).logs.unwrap();
                assert_eq!(
                    (before - self.chain.balance(self.chain.referee), self.owed(account)),
                    (owed, 0)
                );
            }
        }
        assert_eq!(winners, summary.winners);
        if self.owed(self.submitter) > 0 {
            self.chain.send(self.submitter, &self.game.withdrawal(self.submitter), 0).logs.unwrap();
        }
        let kept = if winners == 0 { 0 } else { self.setup.reward };
        assert_eq!(self.chain.balance(self.submitter), FUNDS - kept);
        let burned = self.chain.balance(self.chain.referee).checked_sub(self.balance_before);
        let burned = burned.expect("the dispute has paid out another's money");
        // No outcome changes later.
        self.chain.set_time(summary.latestEnd.max(self.chain.time()) + 1);
        assert_eq!(self.summary(), summary);
        burned
    }

    /// How much richer `party` is than at the start, in wei.
    pub fn gain(&self, party: usize) -> i128 {
        self.chain.balance(self.parties[party].account) as i128 - FUNDS as i128
    }
}

pub fn damage(answer: &mut Answer, place: usize) {
    match answer {
        Answer::Open(labels) => {
            let count = labels.len();
            labels[place % count].0[0] ^= 1;
        }
        Answer::Commit { proof, .. } | Answer::Seal(proof) => proof.leaf.0[place % 32] ^= 1,
        Answer::Prove(access_log) => {
            let count = access_log.len();
            access_log[place % count] ^= 1;
        }
    }
}
