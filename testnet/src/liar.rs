//! The dishonest party: the honest node, with both of its conduct hooks overridden.

use crate::{
    Cheat, Prefix,
    cheat::ConductKind,
    dishonest::{DishonestMachine, InnerLie},
};
use futures::{FutureExt, future::BoxFuture};
use prt_emulator_core::{Machine, Snapshot, Verifier};
use prt_network::wire::Gossip;
use prt_node::{Conduct, Turn};
use prt_protocol::{
    Answer, Hash, InvalidPrompt, Party, PartyId, Prompt, PromptId, Step, StepVerifier, Stride,
    Task, TournamentId,
};
use std::{sync::Arc, time::Duration};
use tokio::time::{sleep, sleep_until};

/// For each prompt, a spammer sends this many junk access logs of this size, and as many bad moves.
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
    /// The conduct of `party`, which plays `cheat`. Put it in the node's
    /// [`Settings`](prt_node::Settings).
    ///
    /// With a `prefix`, the liar starts from the shared honest run just before its lie, and needs
    /// no snapshot budget of its own.
    pub fn new(cheat: Cheat, party: PartyId, prefix: Option<Arc<Prefix>>) -> Self {
        Self { cheat, party, prefix }
    }

    /// The lie that sets this liar's inner commitments apart from those of its outer team. Two
    /// liars that split begin to lie at different steps, so one of them wins their match.
    fn inner_lie(&self, outer: Stride) -> Option<InnerLie> {
        let salt = Hash::from(self.party);
        let true_steps = match self.cheat.conduct? {
            ConductKind::Throw => 0,
            ConductKind::Split => {
                let drawn = u64::from_le_bytes(std::array::from_fn(|at| salt.0[at]));
                drawn.checked_rem(outer.steps() - 1)?
            }
            _ => return None,
        };
        Some(InnerLie { outer, salt, true_steps })
    }

    /// Gives `party` the leaves and a snapshot of the shared honest run, from before the lie.
    /// Returns that snapshot.
    fn reuse_prefix(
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
        let reused = self.reuse_prefix(party, machine, prompt);
        let outer = party.challenge().strides[0];
        let inner_lie = self.inner_lie(outer).filter(|_| prompt.interval.stride < outer);
        let mut machine = DishonestMachine { honest: machine, lie: self.cheat.lie, inner_lie };
        let answer = party.work(&mut machine, prompt, keep_going)?;
        if let Some(shared) = reused.filter(|_| answer.is_some()) {
            // A party always keeps a snapshot of its current step. Go back to the shared snapshot,
            // which costs no extra memory.
            party.recall_snapshot(shared.step(), shared.clone());
            party.reach(&mut machine, shared.step(), || true)?;
        }
        Ok(answer)
    }

    fn play(&self, turn: Turn, answer: Answer) -> BoxFuture<'static, ()> {
        let prompt = *turn.prompt();
        let conduct = self.cheat.conduct;
        let outermost = prompt.id.tournament == TournamentId::ROOT;
        let is_entry = matches!(answer, Answer::Commit { .. });
        // A liar never sends an access log that proves its rival right. It does send one that
        // proves both teams wrong.
        let helps_rival = match (prompt.task, &answer) {
            (Task::Prove { agreed, rival, .. }, Answer::Prove(access_log)) => {
                Verifier.next_hash(&agreed, access_log) == Ok(rival)
            }
            _ => false,
        };
        async move {
            match conduct {
                _ if is_entry && outermost => turn.play(answer).await,
                Some(ConductKind::Silent) => {}
                Some(ConductKind::Spam) if !is_entry => spam(&turn, answer).await,
                Some(ConductKind::Throw) if outermost => forge(&turn, answer).await,
                Some(ConductKind::ForgeLog) if helps_rival => forge(&turn, answer).await,
                _ if helps_rival => {}
                Some(ConductKind::Stall) => {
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

/// Makes `answer` invalid. `variant` picks the damage, such as which byte is flipped.
fn tampered(mut answer: Answer, variant: usize) -> Answer {
    let flip_bit = |hash: &mut Hash| hash.0[variant % 32] ^= 1;
    match &mut answer {
        Answer::Open(labels) => labels.iter_mut().rev().take(1).for_each(flip_bit),
        Answer::Seal(proof) | Answer::Commit { proof, .. } => flip_bit(&mut proof.leaf),
        Answer::Prove(access_log) if variant == 0 => access_log.push(0),
        Answer::Prove(access_log) if variant == 1 => drop(access_log.pop()),
        Answer::Prove(access_log) => {
            let at = access_log.len() - access_log.len() / variant;
            access_log.iter_mut().skip(at).take(1).for_each(|byte| *byte ^= 1);
        }
    }
    answer
}

/// Sends four invalid variants of `answer`.
async fn forge(turn: &Turn, answer: Answer) {
    for variant in 0..4 {
        if let Err(refusal) = turn.send(tampered(answer.clone(), variant)).await {
            tracing::info!(
                "a forged move was refused: {}",
                prt_records::printable(&refusal.to_string())
            );
        }
    }
}

/// Floods the team with junk access logs, and the referee with invalid moves. The gossip carries a
/// valid pass and names a future prompt, since teammates would reject anything worse.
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
        let _ = turn.send(tampered(answer.clone(), round.into())).await;
        sleep(SPAM_PAUSE).await;
    }
}
