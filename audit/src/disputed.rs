//! The steps that the matches of a transcript come down to.

use prt_protocol::{
    Answer, Ending, Event, Hash, MatchId, PartyId, Step, Stride, TeamId, TournamentId,
};
use prt_records::transcript::{Input, Record};
use prt_verifier::{StepDescription, describe};
use std::collections::{BTreeMap, HashMap};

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

/// A match that has come down to one step.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct DisputedStep {
    /// Counted from 1.
    pub step: Step,
    /// The state hash before it, on which the teams agree.
    pub agreed: Hash,
    /// The left team's, and the right one's.
    pub claims: [Claim; 2],
    /// `None` if the match has not ended.
    pub ending: Option<Ending>,
    /// What the access log has shown, if the match has ended by proof.
    pub proof: Option<StepDescription>,
}

/// Follows the events of an audited transcript.
#[derive(Debug, Default)]
pub struct DisputedSteps {
    /// The teams of each tournament whose stride is one step.
    last_stages: HashMap<TournamentId, HashMap<u32, (Hash, Vec<PartyId>)>>,
    teams_of_matches: HashMap<MatchId, [TeamId; 2]>,
    diverged: BTreeMap<MatchId, DisputedStep>,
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
                Event::MatchStarted { id, teams }
                    if self.last_stages.contains_key(&id.tournament) =>
                {
                    self.teams_of_matches.insert(id, teams);
                }
                Event::Diverged { id, step, agreed, claims } => {
                    if let Some(claims) = self.claims(id, claims) {
                        let step = Step(step.0 + 1);
                        self.diverged.insert(
                            id,
                            DisputedStep { step, agreed, claims, ending: None, proof: None },
                        );
                    }
                }
                Event::MatchEnded { id, ending, .. } => ended.extend(self.end(record, id, ending)),
                _ => {}
            }
        }
        ended
    }

    /// The matches that have come down to a step, and have not ended.
    pub fn into_unfinished(self) -> impl Iterator<Item = DisputedStep> {
        self.diverged.into_values()
    }

    fn claims(&mut self, id: MatchId, hashes: [Hash; 2]) -> Option<[Claim; 2]> {
        let teams = self.teams_of_matches.remove(&id)?;
        let claim = |side: usize| {
            let (computation_hash, members) =
                self.last_stages.get(&id.tournament)?.get(&teams[side].index)?.clone();
            Some(Claim { computation_hash, members, after: hashes[side] })
        };
        Some([claim(0)?, claim(1)?])
    }

    fn end(&mut self, record: &Record, id: MatchId, ending: Ending) -> Option<DisputedStep> {
        let mut disputed = self.diverged.remove(&id)?;
        disputed.ending = Some(ending);
        if let (Ending::Proof, Input::Move(signed)) = (ending, &record.input)
            && let Answer::Prove(access_log) = &signed.body.answer
        {
            disputed.proof = describe(&disputed.agreed, access_log).ok();
        }
        Some(disputed)
    }
}
