//! Answering one prompt.

use super::{Action, Actions, DisputeClock, Note, Recorded, TurnId};
use crate::{Answer, Challenge, Millis, Prompt, PromptId, Refusal, Step, Task, TournamentId};
use std::time::{Duration, Instant};

/// Member 1 of a team waits 1/16 of the allowance, members 2 and 3 wait 2/16, and so on, up to half of it.
/// So a team sends about one answer, and no member relies on another.
const SLOTS_PER_ALLOWANCE: u32 = 16;
const MIN_RESEND_DELAY: Duration = Duration::from_millis(250);
const MAX_RESEND_DELAY: Duration = Duration::from_secs(4);

#[derive(Debug, Clone, PartialEq, Eq)]
enum Phase {
    /// Every member computes at once, even if a teammate is likely to answer first.
    Computing,
    /// The conduct has the answer.
    Offered,
    /// The members of lower rank have until then to answer.
    Deferring(Answer, Instant),
    Sent(Answer),
    /// A referee that was restored from a backup refuses a move that is ahead of its transcript, and may
    /// then catch up before the party sees any difference. So the move is sent again at this time.
    Refused(Answer, Instant),
    /// The move is recorded, too late or taken back, or cannot be made.
    Done,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub(super) struct Turn {
    id: TurnId,
    prompt: Prompt,
    rank: u32,
    /// When half of the allowance is gone.
    halfway: Instant,
    deadline: Instant,
    has_noted_refusal: bool,
    phase: Phase,
}

fn check_prompt(challenge: &Challenge, prompt: &Prompt) -> Result<(), &'static str> {
    let stage =
        challenge.stage_of(&prompt.interval).ok_or("the prompt does not fit the challenge")?;
    // An entry that is signed for the outermost tournament vouches for a result. A referee must not get
    // one that ends in some earlier state.
    if prompt.id.tournament == TournamentId::ROOT && stage != 0 {
        return Err("the prompt's interval is not that of its tournament");
    }
    Ok(())
}

/// The step whose access log `task` asks for, counted from 1.
pub fn disputed_step(task: &Task) -> Option<Step> {
    match task {
        Task::Prove { step, .. } => Some(Step(step.0.saturating_add(1))),
        Task::Commit { .. } | Task::Open { .. } | Task::Seal { .. } => None,
    }
}

impl Turn {
    pub fn begin(
        id: TurnId,
        prompt: Prompt,
        rank: u32,
        challenge: &Challenge,
        clock: DisputeClock,
        actions: &mut Actions,
    ) -> Self {
        let phase = match check_prompt(challenge, &prompt) {
            Ok(()) => {
                actions.extend(
                    disputed_step(&prompt.task).map(|step| Action::Note(Note::StepDisputed(step))),
                );
                let due = clock.instant_of(prompt.due);
                actions.push_back(Action::Compute { turn: id, prompt, due });
                Phase::Computing
            }
            Err(reason) => {
                actions.extend([Action::Rest, Action::Note(Note::CannotAnswer(reason.into()))]);
                Phase::Done
            }
        };
        let half = Millis((prompt.due - prompt.issued).0 / 2);
        let halfway = clock.instant_of(prompt.issued + half);
        let deadline = clock.instant_of(prompt.deadline);
        Self { id, prompt, rank, halfway, deadline, has_noted_refusal: false, phase }
    }

    pub fn id(&self) -> TurnId {
        self.id
    }

    /// Whether `prompt` asks what this turn answers. Its times may have moved.
    pub fn answers(&self, prompt: &Prompt) -> bool {
        let own = &self.prompt;
        own.id == prompt.id && own.interval == prompt.interval && own.task == prompt.task
    }

    fn allowance(&self) -> Duration {
        (self.prompt.due - self.prompt.issued).into()
    }

    pub fn on_computed(&mut self, answer: Result<Answer, String>, actions: &mut Actions) {
        if self.phase != Phase::Computing {
            return;
        }
        match answer {
            Ok(answer) => {
                self.phase = Phase::Offered;
                let Self { id, prompt, deadline, .. } = *self;
                actions.push_back(Action::Offer { turn: id, prompt, answer, deadline });
            }
            Err(reason) => {
                self.phase = Phase::Done;
                actions.push_back(Action::Note(Note::CannotAnswer(reason)));
            }
        }
    }

    pub fn on_teammate_log(
        &mut self,
        prompt: PromptId,
        access_log: Vec<u8>,
        actions: &mut Actions,
    ) {
        if prompt == self.prompt.id && matches!(self.prompt.task, Task::Prove { .. }) {
            self.on_computed(Ok(Answer::Prove(access_log)), actions);
        }
    }

    /// An entry goes at once, since each member makes its own. So does any move of the member that
    /// `answered_last`, whose teammates of lower rank may be gone.
    pub fn play(&mut self, now: Instant, answer: Answer, answered_last: bool) {
        if self.phase != Phase::Offered {
            return;
        }
        let mut at = now;
        if !matches!(answer, Answer::Commit { .. }) && !answered_last {
            let slots = u32::BITS - self.rank.leading_zeros();
            let wait = self.allowance() / SLOTS_PER_ALLOWANCE * slots;
            at += wait.min(self.halfway.saturating_duration_since(now));
        }
        self.phase = Phase::Deferring(answer, at);
    }

    pub fn retract(&mut self) {
        self.phase = Phase::Done;
    }

    pub fn next_timeout(&self) -> Option<Instant> {
        match self.phase {
            Phase::Deferring(_, at) | Phase::Refused(_, at) => Some(at),
            Phase::Computing | Phase::Offered | Phase::Sent(_) | Phase::Done => None,
        }
    }

    /// Sends the answer if its time has come.
    pub fn poll(&mut self, now: Instant, actions: &mut Actions) {
        let (Phase::Deferring(answer, at) | Phase::Refused(answer, at)) = &self.phase else {
            return;
        };
        if now < *at {
            return;
        }
        if let Phase::Deferring(Answer::Prove(access_log), _) = &self.phase {
            actions.push_back(Action::ShareLog(self.prompt.id, access_log.clone()));
        }
        actions.push_back(Action::SendMove(self.id, self.prompt.id, answer.clone()));
        self.phase = Phase::Sent(answer.clone());
    }

    pub fn on_result(
        &mut self,
        now: Instant,
        result: Result<Recorded, Refusal>,
        actions: &mut Actions,
    ) {
        let Phase::Sent(answer) = &self.phase else { return };
        let Err(refusal) = result else {
            self.phase = Phase::Done;
            return actions.push_back(Action::Played);
        };
        // The other team's answer, or a different one from a teammate, may have come first.
        let is_usual = matches!(refusal, Refusal::NotPrompted | Refusal::Over);
        if !is_usual && !self.has_noted_refusal {
            self.has_noted_refusal = true;
            actions.push_back(Action::Note(Note::MoveRefused(refusal)));
        }
        self.phase = if now > self.deadline {
            actions.push_back(Action::Played);
            Phase::Done
        } else {
            let pause = (self.allowance() / 4).clamp(MIN_RESEND_DELAY, MAX_RESEND_DELAY);
            Phase::Refused(answer.clone(), now + pause)
        };
    }
}
