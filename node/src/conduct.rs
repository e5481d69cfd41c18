//! The two hooks through which a party can differ from an honest one.

use crate::Turn;
use futures::{FutureExt, future::BoxFuture};
use prt_emulator_core::{Machine, Snapshot};
use prt_protocol::{
    Answer, Hash, Interval, InvalidPrompt, Millis, Party, Prompt, PromptId, Step, Task,
    TournamentId,
};

/// How a party computes and moves. The defaults are honest; tests and studies override them.
pub trait Conduct: Send + Sync + 'static {
    /// Works on `prompt` as [`Party::work`] does, on a thread of the
    /// [`WorkerPool`](crate::WorkerPool). It returns `None` if `keep_going` asked for a pause, and
    /// is then called again.
    ///
    /// # Errors
    ///
    /// [`InvalidPrompt`] if the prompt does not fit the party's challenge. The node then logs the
    /// error and sends no answer.
    fn work(
        &self,
        party: &mut Party<Snapshot>,
        machine: &mut Machine,
        prompt: &Prompt,
        keep_going: &mut dyn FnMut() -> bool,
    ) -> Result<Option<Answer>, InvalidPrompt> {
        party.work(machine, prompt, keep_going)
    }

    /// Decides what to send for a prompt, and when. The future is dropped once the prompt is no
    /// longer open.
    fn play(&self, turn: Turn, answer: Answer) -> BoxFuture<'static, ()> {
        turn.play(answer).boxed()
    }
}

/// The conduct of an honest party. It overrides nothing.
#[derive(Debug, Clone, Copy, Default)]
pub struct Honest;

impl Conduct for Honest {}

/// The work that no referee asks for. A conduct decides how the machine runs, and takes only prompts, so this
/// is put to it as one.
pub(crate) enum OwnWork {
    /// The first run, which makes the outermost commitment.
    Run,
    /// Running to this step, for the snapshots on the way.
    Reach(Step),
}

impl OwnWork {
    pub fn as_prompt(&self, outermost: Interval) -> Prompt {
        let unread = Hash([0; 32]);
        let task = match *self {
            Self::Run => Task::Commit { claim: None },
            Self::Reach(step) => Task::Prove { step, agreed: unread, claim: unread, rival: unread },
        };
        let id = PromptId::entry(TournamentId::ROOT);
        Prompt {
            id,
            interval: outermost,
            task,
            issued: Millis(0),
            due: Millis(0),
            deadline: Millis(0),
        }
    }
}
