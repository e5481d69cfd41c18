//! One match: bisection, the seal, and the access log.
//!
//! | phase | who must answer | then |
//! |---|---|---|
//! | `Bisect` | both teams | `Bisect` lower down; at the leaves, `Seal` |
//! | `Seal` | either; skipped if the agreed hash is known | `Prove`, or an inner tournament |
//! | `Prove` | either | each team with another claim is out |
//!
//! A team wins by timeout only if it has answered itself, so two silent teams are both out.

use super::{
    Rules,
    team::Place,
    tournament::{Parent, Slot},
};
use crate::{
    Answer, Ending, Event, Hash, MAX_ACCESS_LOG_BYTES, MatchId, Millis, Move, Node, PartyId,
    Position, Prompt, PromptId, Refusal, Step, StepVerifier, Task, TeamId, commitment::fold,
};

/// A match that has a prompt open. A side is an index into `teams`.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(super) struct Match {
    teams: [TeamId; 2],
    turn: u8,
    issued: Millis,
    timer: Option<Millis>,
    phase: Phase,
}

#[derive(Debug, Clone, PartialEq, Eq)]
enum Phase {
    Bisect {
        /// The leftmost node of its height on which the teams differ.
        node: Node,
        /// Each side's label for `node`.
        labels: [Hash; 2],
        /// The nearest node to its left, with the label on which the teams agree.
        agreed: Option<(Node, Hash)>,
        /// The side that has already opened `node`, if any, with the labels that it showed.
        first: Option<(usize, Vec<Hash>)>,
    },
    Seal {
        step: Step,
        claims: [Hash; 2],
        node: Node,
        label: Hash,
    },
    Prove {
        step: Step,
        claims: [Hash; 2],
        agreed: Hash,
    },
}

impl Match {
    fn has_answered(&self, side: usize) -> bool {
        matches!(self.phase, Phase::Bisect { first: Some((first, _)), .. } if first == side)
    }
}

impl Rules {
    pub(super) fn start_match(&mut self, id: MatchId, teams: [TeamId; 2]) {
        self.events.push_back(Event::MatchStarted { id, teams });
        let phase = Phase::Bisect {
            node: self.tournament(id.tournament).interval.root(),
            labels: teams.map(|team| self.team(team).computation_hash),
            agreed: None,
            first: None,
        };
        self.begin_turn(id, teams, 0, phase);
    }

    /// The match that `team` is playing, with its side.
    fn match_of(&self, team: TeamId) -> Option<(MatchId, &Match, usize)> {
        let id = MatchId { tournament: team.tournament, slot: self.team(team).slot };
        let Slot::Playing(state) = self.slot(id)? else { return None };
        Some((id, state, state.teams.iter().position(|side| *side == team)?))
    }

    pub(super) fn team_prompt(&self, team: TeamId) -> Option<Prompt> {
        let (id, state, side) = self.match_of(team)?;
        (!state.has_answered(side)).then(|| self.prompt(id, state, side))
    }

    fn prompt(&self, id: MatchId, state: &Match, side: usize) -> Prompt {
        let allowances = self.allowances();
        let (task, allowance) = match state.phase {
            Phase::Bisect { node, .. } => {
                (Task::Open { node, levels: self.levels_below(node) }, allowances.opening)
            }
            Phase::Seal { node, .. } => (Task::Seal { node }, allowances.opening),
            Phase::Prove { step, claims, agreed } => {
                let claim = claims[side];
                let rival = claims[1 - side];
                (Task::Prove { step, agreed, claim, rival }, allowances.log)
            }
        };
        let due = state.issued + allowance;
        Prompt {
            id: PromptId { tournament: id.tournament, slot: id.slot, turn: state.turn },
            interval: self.tournament(id.tournament).interval,
            task,
            issued: state.issued,
            due,
            deadline: due + self.team(state.teams[side]).membership.reserve(),
        }
    }

    fn levels_below(&self, node: Node) -> u8 {
        node.height.min(self.challenge.opening_levels)
    }

    fn begin_turn(&mut self, id: MatchId, teams: [TeamId; 2], turn: u8, phase: Phase) {
        let state = Match { teams, turn, issued: self.now, timer: None, phase };
        for (side, team) in teams.into_iter().enumerate() {
            self.events.push_back(Event::Prompted { team, prompt: self.prompt(id, &state, side) });
        }
        self.store_match(id, state);
    }

    /// Puts the match back in its slot, with a timer at the latest deadline of the sides that have
    /// yet to answer.
    fn store_match(&mut self, id: MatchId, mut state: Match) {
        let unanswered = (0..2).filter(|side| !state.has_answered(*side));
        state.timer = unanswered.map(|side| self.prompt(id, &state, side).deadline).max();
        self.reschedule(id, None, state.timer);
        *self.slot_mut(id) = Slot::Playing(Box::new(state));
    }

    /// Takes the match out of its slot and cancels its timer. The slot is left as [`Slot::Nested`],
    /// which is right if an inner tournament follows.
    fn take_match(&mut self, id: MatchId) -> Match {
        let Slot::Playing(state) = std::mem::replace(self.slot_mut(id), Slot::Nested) else {
            unreachable!("only a match in play has a prompt or a timer")
        };
        self.reschedule(id, state.timer, None);
        *state
    }

    pub(super) fn time_out(&mut self, id: MatchId) {
        let state = self.take_match(id);
        let winner = (0..2).find(|side| state.has_answered(*side));
        self.end_match(id, state.teams, winner, Ending::Timeout);
    }

    /// Applies an opening, a seal or an access log.
    pub(super) fn answer_in_match(
        &mut self,
        now: Millis,
        party: PartyId,
        mv: &Move,
        verifier: &impl StepVerifier,
    ) -> Result<(), Refusal> {
        let place = self.member_of.get(&party).map(|index| self.members[*index as usize].place);
        let Some(Place::InTeam { team, .. }) = place else { return Err(Refusal::NotPrompted) };
        let (id, state, side) = self.match_of(team).ok_or(Refusal::NotPrompted)?;
        let prompt = self.prompt(id, state, side);
        if prompt.id != mv.prompt || state.has_answered(side) {
            return Err(Refusal::NotPrompted);
        }
        if now >= prompt.deadline {
            return Err(Refusal::Late);
        }
        let shown = self.check(&state.phase, side, &mv.answer, verifier)?;
        let rival_expired = now >= self.prompt(id, state, 1 - side).deadline;

        self.now = now;
        let mut state = self.take_match(id);
        let teams = state.teams;
        let next_turn = state.turn + 1;
        let stopped =
            if matches!(state.phase, Phase::Bisect { .. }) { side..side + 1 } else { 0..2 };
        for &team in &teams[stopped] {
            let membership = &mut self.team_mut(team).membership;
            membership.charge(now - prompt.due);
            let reserve = membership.reserve();
            self.events.push_back(Event::Answered { id, team, by: party, reserve });
        }
        match state.phase {
            Phase::Bisect { ref mut first, node, agreed, .. } => match first.take() {
                None => {
                    *first = Some((side, shown));
                    self.store_match(id, state);
                }
                Some((_, rival)) => {
                    let opened = if side == 0 { [shown, rival] } else { [rival, shown] };
                    self.descend(id, teams, next_turn, node, agreed, opened);
                }
            },
            Phase::Seal { .. } if rival_expired => {
                self.end_match(id, teams, Some(side), Ending::Timeout);
            }
            Phase::Seal { step, claims, .. } => {
                self.seal(Parent { id, teams, claims }, next_turn, step, shown[0]);
            }
            Phase::Prove { claims, .. } => {
                let winner = claims.iter().position(|claim| *claim == shown[0]);
                self.end_match(id, teams, winner, Ending::Proof);
            }
        }
        Ok(())
    }

    /// Checks an answer, and returns the hashes that it proves: the opened labels, the agreed state
    /// hash, or the true next state hash.
    fn check(
        &self,
        phase: &Phase,
        side: usize,
        answer: &Answer,
        verifier: &impl StepVerifier,
    ) -> Result<Vec<Hash>, Refusal> {
        let reason = match (phase, answer) {
            (Phase::Bisect { node, labels, .. }, Answer::Open(opened)) => {
                if opened.len() == 1 << self.levels_below(*node) && fold(opened) == labels[side] {
                    return Ok(opened.clone());
                }
                "the labels do not hash to the team's node".into()
            }
            (Phase::Seal { node, label, .. }, Answer::Seal(proof)) => {
                if proof.label(node.height) == Some(*label) {
                    return Ok(vec![proof.leaf]);
                }
                "the proof does not lead to the agreed node".into()
            }
            (Phase::Prove { .. }, Answer::Prove(access_log))
                if access_log.len() > MAX_ACCESS_LOG_BYTES =>
            {
                format!("an access log is at most {MAX_ACCESS_LOG_BYTES} bytes")
            }
            (Phase::Prove { agreed, .. }, Answer::Prove(access_log)) => {
                match verifier.next_hash(agreed, access_log) {
                    Ok(next) => return Ok(vec![next]),
                    Err(error) => error.to_string(),
                }
            }
            _ => "the prompt asks for another kind of move".into(),
        };
        Err(Refusal::Invalid(reason))
    }

    /// Follows the first difference between two openings of `node`.
    fn descend(
        &mut self,
        id: MatchId,
        teams: [TeamId; 2],
        turn: u8,
        node: Node,
        agreed: Option<(Node, Hash)>,
        [left, right]: [Vec<Hash>; 2],
    ) {
        let levels = self.levels_below(node);
        let at = left.iter().zip(&right).position(|(a, b)| a != b);
        let at = at.expect("equal labels hash to equal nodes, and these nodes differ");
        let before = at.checked_sub(1).map(|at| (node.descendant(levels, at as u64), left[at]));
        let node = node.descendant(levels, at as u64);
        let labels = [left[at], right[at]];
        let agreed = before.or(agreed);
        if node.height > 0 {
            let phase = Phase::Bisect { node, labels, agreed, first: None };
            return self.begin_turn(id, teams, turn, phase);
        }
        let tournament = self.tournament(id.tournament);
        let step = tournament.interval.before(Position(node.index));
        let parent = Parent { id, teams, claims: labels };
        match agreed {
            None => self.seal(parent, turn, step, tournament.start_hash),
            Some((Node { height: 0, .. }, leaf)) => self.seal(parent, turn, step, leaf),
            Some((node, label)) => {
                self.begin_turn(id, teams, turn, Phase::Seal { step, claims: labels, node, label });
            }
        }
    }

    /// Ends bisection: the teams agree on the hash at `step`, and differ a stride later. The last
    /// stage asks for an access log, and any other opens an inner tournament.
    fn seal(&mut self, parent: Parent, turn: u8, step: Step, agreed: Hash) {
        let Parent { id, teams, claims } = parent;
        self.events.push_back(Event::Diverged { id, step, agreed, claims });
        if self.tournament(id.tournament).stage + 1 == self.challenge.strides.len() {
            self.begin_turn(id, teams, turn, Phase::Prove { step, claims, agreed });
        } else {
            self.open_inner(parent, step, agreed);
        }
    }
}
