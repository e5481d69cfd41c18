//! The referee: the real rules, and a replica that is fed nothing but their log.

use prt_protocol::{
    Accepted, Challenge, Millis, Move, PartyId, Pause, Refusal, Rules, toy::ToyVerifier,
};

/// The log of a million Sybils is gigabytes long, so it is replayed and dropped in pieces.
const PIECE: usize = 1024;

enum Record {
    Move(PartyId, Move),
    Timeout,
    Restart(Millis),
}

pub struct Referee {
    pub rules: Rules,
    replica: Rules,
    log: Vec<(Millis, Record)>,
}

impl Referee {
    pub fn new(challenge: Challenge) -> Result<Self, String> {
        let rules = Rules::new(challenge).map_err(|error| error.to_string())?;
        Ok(Self { replica: rules.clone(), rules, log: Vec::new() })
    }

    pub fn take(&mut self, now: Millis, party: PartyId, mv: Move) -> Result<Accepted, Refusal> {
        let accepted = self.rules.handle_move(now, party, &mv, &ToyVerifier)?;
        if let Accepted::New { .. } = accepted {
            self.log.push((now, Record::Move(party, mv)));
        }
        Ok(accepted)
    }

    pub fn time_out(&mut self, now: Millis) {
        if self.rules.handle_timeout(now) {
            self.log.push((now, Record::Timeout));
        }
    }

    /// Crashes, and goes on after `down` from what the log gives.
    pub fn restart(&mut self, now: Millis, down: Millis) -> Result<(), String> {
        self.audit()?;
        std::mem::swap(&mut self.rules, &mut self.replica);
        if self.rules.handle_pause(now, Pause::Restart, down) {
            self.log.push((now, Record::Restart(down)));
        }
        Ok(())
    }

    /// Keeps the log short.
    pub fn compact(&mut self) -> Result<(), String> {
        if self.log.len() < PIECE { Ok(()) } else { self.replay() }
    }

    /// Checks that the whole log leads to the referee's state, once its events have been drained.
    pub fn audit(&mut self) -> Result<(), String> {
        self.replay()?;
        (self.replica == self.rules).then_some(()).ok_or("the log gives another state".into())
    }

    fn replay(&mut self) -> Result<(), String> {
        for (now, record) in self.log.drain(..) {
            let logged = match record {
                Record::Move(party, mv) => matches!(
                    self.replica.handle_move(now, party, &mv, &ToyVerifier),
                    Ok(Accepted::New { .. })
                ),
                Record::Timeout => self.replica.handle_timeout(now),
                Record::Restart(down) => self.replica.handle_pause(now, Pause::Restart, down),
            };
            if !logged {
                return Err(format!("record {} does not replay", self.replica.records()));
            }
        }
        while self.replica.poll_event().is_some() {}
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::simulate::{Setup, world::World};

    #[test]
    fn a_change_that_the_log_lacks_fails_the_audit() {
        let mut referee = Referee::new(World::new(&Setup::new(0)).challenge).unwrap();
        while referee.rules.poll_event().is_some() {}
        assert_eq!(referee.restart(Millis(5), Millis(9)), Ok(()));
        assert_eq!(referee.audit(), Ok(()));
        referee.rules.handle_pause(Millis(6), Pause::Freeze, Millis(1));
        assert!(referee.audit().is_err());
    }
}
