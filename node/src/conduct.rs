//! The two places where a party could differ from an honest one.

use crate::Turn;
use futures::{FutureExt, future::BoxFuture};
use prt_emulator::{Machine, Snapshot};
use prt_protocol::{Answer, InvalidPrompt, Party, Prompt};

/// How a party computes and moves. The defaults are honest; tests and studies override them.
pub trait Conduct: Send + Sync + 'static {
    /// Works on `prompt` as [`Party::work`] does, on a workshop thread.
    fn work(
        &self,
        party: &mut Party<Snapshot>,
        machine: &mut Machine,
        prompt: &Prompt,
        keep_going: &mut dyn FnMut() -> bool,
    ) -> Result<Option<Answer>, InvalidPrompt> {
        party.work(machine, prompt, keep_going)
    }

    /// Decides what to send for a prompt, and when. The future is dropped once the prompt is past.
    fn play(&self, turn: Turn, answer: Answer) -> BoxFuture<'static, ()> {
        turn.play(answer).boxed()
    }
}

/// The conduct that keeps every default.
#[derive(Debug, Clone, Copy, Default)]
pub struct Honest;

impl Conduct for Honest {}
