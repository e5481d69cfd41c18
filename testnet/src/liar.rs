//! The dishonest party: the honest one, with a patch.

use crate::{
    Cheat, Prefix,
    cheat::Manner,
    dishonest::{Dishonest, Veil},
};
use futures::{FutureExt, future::BoxFuture};
use prt_emulator::{Machine, Snapshot, Verifier};
use prt_network::wire::Gossip;
use prt_node::{Conduct, Turn};
use prt_protocol::{
    Answer, Hash, InvalidPrompt, Party, PartyId, Prompt, PromptId, Step, StepVerifier, Stride,
    Task, TournamentId,
};
use std::{sync::Arc, time::Duration};
use tokio::time::{sleep, sleep_until};

/// For each prompt, a spammer sends this many junk logs of this size, and as many bad moves.
const SPAM_ROUNDS: u8 = 12;
const SPAM_BYTES: usize = 4096;
const SPAM_PAUSE: Duration = Duration::from_millis(25);

/// The [`Conduct`] of a party that cheats.
#[derive(Debug)]
pub struct Liar {
    cheat: Cheat,
    party: PartyId,
    prefix: Option<Arc<Prefix>>,
}

impl Liar {
    /// With a `prefix`, the liar starts from the shared honest run just before its lie, and needs
    /// no snapshot budget of its own.
    pub fn new(cheat: Cheat, party: PartyId, prefix: Option<Arc<Prefix>>) -> Self {
        Self { cheat, party, prefix }
    }

    /// What sets its inner commitments apart from those of its outer team. Two liars that split
    /// leave the truth at different steps, so one of them wins their match.
    fn veil(&self, outer: Stride) -> Option<Veil> {
        let salt = Hash::from(self.party);
        let true_steps = match self.cheat.manner? {
            Manner::Throw => 0,
            Manner::Split => {
                let drawn = u64::from_le_bytes(std::array::from_fn(|at| salt.0[at]));
                drawn.checked_rem(outer.steps() - 1)?
            }
            _ => return None,
        };
        Some(Veil { outer, salt, true_steps })
    }

    /// Lends the party what it has in common with the honest run, and returns the lent step.
    fn borrow(
        &self,
        party: &mut Party<Snapshot>,
        machine: &mut Machine,
        prompt: &Prompt,
    ) -> Option<Snapshot> {
        let root = party.challenge().interval(0, Step(0))?;
        let run = self.prefix.as_ref()?.run(machine, party.snapshots().next()?.1, root)?;
        let last_true = self.cheat.lie.map_or(root.end(), |lie| Step(lie.step.0 - 1));
        let mut wanted = match prompt.task {
            Task::Prove { step, .. } => step,
            _ => prompt.interval.start,
        };
        if party.leaves(root).is_none() && prompt.interval == root {
            party.recall_leaves(root, run.leaves_until(last_true)).ok()?;
            wanted = last_true;
        }
        let snapshot = run.nearest(wanted.min(last_true));
        party.recall_snapshot(snapshot.step(), snapshot.clone());
        Some(snapshot.clone())
    }
}

impl Conduct for Liar {
    fn work(
        &self,
        party: &mut Party<Snapshot>,
        machine: &mut Machine,
        prompt: &Prompt,
        keep_going: &mut dyn FnMut() -> bool,
    ) -> Result<Option<Answer>, InvalidPrompt> {
        let borrowed = self.borrow(party, machine, prompt);
        let outer = party.challenge().strides[0];
        let veil = self.veil(outer).filter(|_| prompt.interval.stride < outer);
        let mut machine = Dishonest { honest: machine, lie: self.cheat.lie, veil };
        let answer = party.work(&mut machine, prompt, keep_going)?;
        if let Some(shared) = borrowed.filter(|_| answer.is_some()) {
            // A party always keeps the snapshot where it stands, so stand on one that costs nothing.
            party.recall_snapshot(shared.step(), shared.clone());
            party.reach(&mut machine, shared.step(), || true)?;
        }
        Ok(answer)
    }

    fn play(&self, turn: Turn, answer: Answer) -> BoxFuture<'static, ()> {
        let (prompt, manner) = (*turn.prompt(), self.cheat.manner);
        let outermost = prompt.id.tournament == TournamentId::ROOT;
        let is_entry = matches!(answer, Answer::Commit { .. });
        // No liar proves its rival right. It does end a match that both have lost.
        let helps_rival = match (prompt.task, &answer) {
            (Task::Prove { agreed, rival, .. }, Answer::Prove(log)) => {
                Verifier.next_hash(&agreed, log) == Ok(rival)
            }
            _ => false,
        };
        async move {
            match manner {
                _ if is_entry && outermost => turn.play(answer).await,
                Some(Manner::Silent) => {}
                Some(Manner::Spam) if !is_entry => spam(&turn, answer).await,
                Some(Manner::Throw) if outermost => forge(&turn, answer).await,
                Some(Manner::ForgeLog) if helps_rival => forge(&turn, answer).await,
                _ if helps_rival => {}
                Some(Manner::Stall) => {
                    let margin = Duration::from(prompt.due - prompt.issued) / 4;
                    sleep_until((turn.deadline() - margin.min(Duration::from_secs(1))).into())
                        .await;
                    let _ = turn.send(answer).await;
                }
                _ => turn.play(answer).await,
            }
        }
        .boxed()
    }
}

/// `answer`, spoilt in the `way`th of many ways.
fn spoilt(mut answer: Answer, way: usize) -> Answer {
    let spoil = |hash: &mut Hash| hash.0[way % 32] ^= 1;
    match &mut answer {
        Answer::Open(labels) => labels.iter_mut().rev().take(1).for_each(spoil),
        Answer::Seal(proof) | Answer::Commit { proof, .. } => spoil(&mut proof.leaf),
        Answer::Prove(log) if way == 0 => log.push(0),
        Answer::Prove(log) if way == 1 => drop(log.pop()),
        Answer::Prove(log) => {
            let at = log.len() - log.len() / way;
            log.iter_mut().skip(at).take(1).for_each(|byte| *byte ^= 1);
        }
    }
    answer
}

async fn forge(turn: &Turn, answer: Answer) {
    for way in 0..4 {
        if let Err(refusal) = turn.send(spoilt(answer.clone(), way)).await {
            tracing::info!(
                "a forged move was refused: {}",
                prt_records::printable(&refusal.to_string())
            );
        }
    }
}

/// Its gossip bears a true pass and a prompt to come, which is the most that teammates put up with.
async fn spam(turn: &Turn, answer: Answer) {
    for round in 0..SPAM_ROUNDS {
        if let Some(pass) = turn.pass().cloned() {
            let prompt = PromptId { turn: u8::MAX, ..turn.prompt().id };
            turn.network().publish(Gossip::AccessLog {
                pass,
                prompt,
                log: vec![round; SPAM_BYTES],
            });
        }
        let _ = turn.send(spoilt(answer.clone(), round.into())).await;
        sleep(SPAM_PAUSE).await;
    }
}
