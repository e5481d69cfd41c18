//! The referee: the real rules, and a replica that replays their transcript to check it.

use super::world::Message;
use prt_protocol::{Accepted, Challenge, Millis, PartyId, Pause, Refusal, Rules, toy::ToyVerifier};
use std::thread::{self, JoinHandle};

/// The transcript of a million Sybils is gigabytes long, so it is replayed and dropped in batches
/// of this many records.
const REPLAY_BATCH: usize = 4096;

enum Record {
    Message(PartyId, Message),
    Timeout,
    Restart(Millis),
}

pub struct Referee {
    pub rules: Rules,
    /// The thread on which the replica replays the latest batch.
    replica: Option<JoinHandle<Result<Rules, String>>>,
    /// The records that the replica has not been given yet.
    transcript: Vec<(Millis, Record)>,
}

impl Referee {
    pub fn new(challenge: Challenge) -> Result<Self, String> {
        let rules = Rules::new(challenge).map_err(|error| error.to_string())?;
        let replica = rules.clone();
        Ok(Self { rules, replica: Some(thread::spawn(|| Ok(replica))), transcript: Vec::new() })
    }

    pub fn receive(
        &mut self,
        now: Millis,
        party: PartyId,
        message: Message,
    ) -> Result<Accepted, Refusal> {
        let accepted = handle(&mut self.rules, now, party, &message)?;
        if let Accepted::New { .. } = accepted {
            self.transcript.push((now, Record::Message(party, message)));
        }
        Ok(accepted)
    }

    pub fn time_out(&mut self, now: Millis) {
        if self.rules.handle_timeout(now) {
            self.transcript.push((now, Record::Timeout));
        }
    }

    /// Crashes, and recovers from the transcript after being down for `down`.
    pub fn restart(&mut self, now: Millis, down: Millis) -> Result<(), String> {
        let recovered = self.audit()?;
        let replica = std::mem::replace(&mut self.rules, recovered);
        self.replica = Some(thread::spawn(|| Ok(replica)));
        if self.rules.handle_pause(now, Pause::Restart, down) {
            self.transcript.push((now, Record::Restart(down)));
        }
        Ok(())
    }

    /// Hands the records to the replica once there is a full batch.
    pub fn compact(&mut self) -> Result<(), String> {
        if self.transcript.len() >= REPLAY_BATCH {
            let replica = self.take_replica()?;
            let transcript = std::mem::take(&mut self.transcript);
            self.replica = Some(thread::spawn(move || replay(replica, transcript)));
        }
        Ok(())
    }

    /// Checks that replaying the whole transcript gives the referee's state, and returns the
    /// replayed rules. Drain the referee's events first.
    pub fn audit(&mut self) -> Result<Rules, String> {
        let replica = replay(self.take_replica()?, std::mem::take(&mut self.transcript))?;
        if replica == self.rules {
            Ok(replica)
        } else {
            Err("the transcript gives another state".into())
        }
    }

    fn take_replica(&mut self) -> Result<Rules, String> {
        let replaying = self.replica.take().ok_or("the transcript was audited twice")?;
        replaying.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    }
}

fn handle(
    rules: &mut Rules,
    now: Millis,
    party: PartyId,
    message: &Message,
) -> Result<Accepted, Refusal> {
    match message {
        Message::Move(mv) => rules.handle_move(now, party, mv, &ToyVerifier),
        Message::Update(update) => rules.handle_update(now, party, update),
    }
}

fn replay(mut rules: Rules, transcript: Vec<(Millis, Record)>) -> Result<Rules, String> {
    for (now, record) in transcript {
        let is_recorded = match record {
            Record::Message(party, message) => {
                matches!(handle(&mut rules, now, party, &message), Ok(Accepted::New { .. }))
            }
            Record::Timeout => rules.handle_timeout(now),
            Record::Restart(down) => rules.handle_pause(now, Pause::Restart, down),
        };
        if !is_recorded {
            return Err(format!("record {} does not replay", rules.records()));
        }
    }
    while rules.poll_event().is_some() {}
    Ok(rules)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::simulate::{Setup, world::World};

    #[test]
    fn a_change_that_the_transcript_lacks_fails_the_audit() {
        let mut referee = Referee::new(World::new(&Setup::new(0)).challenge).unwrap();
        while referee.rules.poll_event().is_some() {}
        assert_eq!(referee.restart(Millis(5), Millis(9)), Ok(()));
        referee.rules.handle_pause(Millis(6), Pause::Freeze, Millis(1));
        assert_eq!(referee.audit().err().unwrap(), "the transcript gives another state");
    }
}
