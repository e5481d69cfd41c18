//! The honest party: the real strategy, in a process that can crash.

use super::{sybils::RETRY, world::World};
use prt_protocol::{Hash, Millis, Move, Party, Prompt, PromptId, toy::Toy};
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
