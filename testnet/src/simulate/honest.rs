//! The honest party: the real strategy, in a process that can crash.

use super::{
    sybils::RETRY,
    world::{HONEST_RUN, Message, World},
};
use prt_protocol::{
    Hash, Millis, Move, Party, Prompt, PromptId, Task, Update, UpdateKind, toy::Toy,
};
use std::collections::HashMap;

const SNAPSHOT_BUDGET: u64 = 1024;

pub struct Honest {
    dispute: Hash,
    party: Party<Toy>,
    /// When the party last answered each prompt.
    answered: HashMap<PromptId, Millis>,
    up_from: Millis,
}

impl Honest {
    /// Starts the party with no memory of the dispute. It is down until `up_from`.
    pub fn start(world: &World, up_from: Millis) -> Self {
        let party = Party::new(world.challenge.clone(), world.initial, SNAPSHOT_BUDGET);
        Self { dispute: world.challenge.id(), party, answered: HashMap::new(), up_from }
    }

    /// The message that the party sends when it receives `prompt`. Until its run is done, it signs
    /// up again each time. That counts as a report of progress, whether or not the last one was
    /// lost.
    pub fn on_prompt(&mut self, now: Millis, prompt: &Prompt) -> Result<Option<Message>, String> {
        let signs_up = self.party.challenge().max_wait.is_some();
        if signs_up && now < HONEST_RUN && prompt.task == (Task::Commit { claim: None }) {
            let sign_up = Update::new(self.dispute, UpdateKind::SignUp { work: 0 });
            return Ok(Some(Message::Update(sign_up)));
        }
        Ok(self.answer_prompt(now, prompt)?.map(Message::Move))
    }

    /// The party's move for `prompt`, unless it is down or sent that move less than [`RETRY`] ago.
    pub fn answer_prompt(&mut self, now: Millis, prompt: &Prompt) -> Result<Option<Move>, String> {
        let waiting = self.answered.get(&prompt.id).is_some_and(|sent| now < *sent + RETRY);
        if now < self.up_from || waiting {
            return Ok(None);
        }
        self.answered.insert(prompt.id, now);
        let answer = self.party.answer(&mut Toy::new(0, 0), prompt).map_err(|e| e.to_string())?;
        Ok(Some(Move { dispute: self.dispute, prompt: prompt.id, answer }))
    }
}
