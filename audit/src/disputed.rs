//! The steps that the matches of a transcript come down to.

use prt_protocol::{
    Answer, Ending, Event, Hash, MatchId, PartyId, Step, Stride, TeamId, TournamentId,
};
use prt_records::transcript::{Input, Record};
use prt_verifier::{StepDescription, describe};
use std::collections::HashMap;

/// One team of a match in the last stage.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Claim {
    /// The team's commitment.
    pub computation_hash: Hash,
    /// Those who entered it.
    pub members: Vec<PartyId>,
    /// Its hash of the state after the step.
    pub after: Hash,
}

/// A match that has come down to one step, and has ended.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct DisputedStep {
    /// Counted from 1.
    pub step: Step,
    /// The state hash before it, on which the teams agree.
    pub agreed: Hash,
    /// The left team's, and the right one's.
    pub claims: [Claim; 2],
    /// What the access log has shown. `None` if the match has ended by timeout.
    pub proof: Option<StepDescription>,
}

/// Follows the events of an audited transcript.
#[derive(Debug, Default)]
pub struct DisputedSteps {
    /// The teams of each tournament whose stride is one step.
    last_stages: HashMap<TournamentId, HashMap<u32, (Hash, Vec<PartyId>)>>,
    diverged: HashMap<MatchId, (Step, Hash, [Hash; 2])>,
}

impl DisputedSteps {
    /// Takes the next record with the events that it has caused. Returns the matches that it ends at a step.
    pub fn push(&mut self, record: &Record, events: &[Event]) -> Vec<DisputedStep> {
        let mut ended = Vec::new();
        for event in events {
            match *event {
                Event::Opened { tournament, interval, .. } if interval.stride == Stride(0) => {
                    self.last_stages.insert(tournament, HashMap::new());
                }
                Event::Entered { ref pass, computation_hash, .. } => {
                    if let Some(teams) = self.last_stages.get_mut(&pass.team.tournament) {
                        teams
                            .entry(pass.team.index)
                            .or_insert((computation_hash, Vec::new()))
                            .1
                            .push(pass.party);
                    }
                }
                Event::Diverged { id, step, agreed, claims }
                    if self.last_stages.contains_key(&id.tournament) =>
                {
                    self.diverged.insert(id, (Step(step.0 + 1), agreed, claims));
                }
                Event::MatchEnded { id, teams, ending, .. } => {
                    ended.extend(self.end(record, id, teams, ending))
                }
                _ => {}
            }
        }
        ended
    }

    fn end(
        &mut self,
        record: &Record,
        id: MatchId,
        teams: [TeamId; 2],
        ending: Ending,
    ) -> Option<DisputedStep> {
        let (step, agreed, hashes) = self.diverged.remove(&id)?;
        let claim = |side: usize| {
            let (computation_hash, members) =
                self.last_stages.get(&id.tournament)?.get(&teams[side].index)?.clone();
            Some(Claim { computation_hash, members, after: hashes[side] })
        };
        let mut proof = None;
        if let (Ending::Proof, Input::Move(signed)) = (ending, &record.input)
            && let Answer::Prove(access_log) = &signed.body.answer
        {
            proof = describe(&agreed, access_log).ok();
        }
        Some(DisputedStep { step, agreed, claims: [claim(0)?, claim(1)?], proof })
    }
}
