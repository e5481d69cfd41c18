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
    /// When it last answered each prompt.
    answered: HashMap<PromptId, Millis>,
    up_from: Millis,
}

impl Honest {
    /// A party that remembers nothing, and runs from `up_from` on.
    pub fn start(world: &World, up_from: Millis) -> Self {
        let party = Party::new(world.challenge.clone(), world.initial, SNAPSHOT_BUDGET);
        Self { dispute: world.challenge.id(), party, answered: HashMap::new(), up_from }
    }

    /// What it says on hearing `prompt`. While its run goes on, it signs up again each time, which
    /// counts as a report of progress whether or not the last one was lost.
    pub fn say(&mut self, now: Millis, prompt: &Prompt) -> Result<Option<Message>, String> {
        let signs_up = self.party.challenge().max_wait.is_some();
        if signs_up && now < HONEST_RUN && prompt.task == (Task::Commit { claim: None }) {
            let sign_up = Update::new(self.dispute, UpdateKind::SignUp { work: 0 });
            return Ok(Some(Message::Update(sign_up)));
        }
        Ok(self.hear(now, prompt)?.map(Message::Move))
    }

    /// Its move on hearing `prompt`, unless it is down or has only just sent that.
    pub fn hear(&mut self, now: Millis, prompt: &Prompt) -> Result<Option<Move>, String> {
        let waiting = self.answered.get(&prompt.id).is_some_and(|sent| now < *sent + RETRY);
        if now < self.up_from || waiting {
            return Ok(None);
        }
        self.answered.insert(prompt.id, now);
        let answer = self.party.answer(&mut Toy::new(0, 0), prompt).map_err(|e| e.to_string())?;
        Ok(Some(Move { dispute: self.dispute, prompt: prompt.id, answer }))
    }
}
