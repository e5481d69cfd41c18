//! Pausing a party as a phase begins, so that chaos can inject a fault exactly there.

use crate::Phase;
use futures::{FutureExt, future::BoxFuture};
use prt_emulator_core::{Machine, Snapshot};
use prt_node::{Conduct, Turn};
use prt_protocol::{Answer, InvalidPrompt, Party, Prompt};
use std::{collections::HashSet, sync::Arc};
use tokio::sync::watch;

/// A [`Conduct`] that holds back another conduct's moves in some phases, until each is released.
pub struct Hold {
    inner: Arc<dyn Conduct>,
    held: watch::Sender<HashSet<Phase>>,
    announce: Box<dyn Fn(Phase) + Send + Sync>,
}

impl Hold {
    /// Wraps `inner`, and holds its moves in `phases`. `announce` is called whenever a move is
    /// held.
    pub fn new(
        inner: Arc<dyn Conduct>,
        phases: &[Phase],
        announce: impl Fn(Phase) + Send + Sync + 'static,
    ) -> Self {
        Self {
            inner,
            held: watch::Sender::new(phases.iter().copied().collect()),
            announce: Box::new(announce),
        }
    }

    /// Lets the party move in `phase` from now on.
    pub fn release(&self, phase: Phase) {
        self.held.send_if_modified(|held| held.remove(&phase));
    }
}

impl Conduct for Hold {
    fn work(
        &self,
        party: &mut Party<Snapshot>,
        machine: &mut Machine,
        prompt: &Prompt,
        keep_going: &mut dyn FnMut() -> bool,
    ) -> Result<Option<Answer>, InvalidPrompt> {
        self.inner.work(party, machine, prompt, keep_going)
    }

    fn play(&self, turn: Turn, answer: Answer) -> BoxFuture<'static, ()> {
        let phase = Phase::of(turn.prompt());
        let inner = self.inner.clone();
        let mut held = self.held.subscribe();
        if held.borrow().contains(&phase) {
            (self.announce)(phase);
        }
        async move {
            let _ = held.wait_for(|held| !held.contains(&phase)).await;
            inner.play(turn, answer).await;
        }
        .boxed()
    }
}
