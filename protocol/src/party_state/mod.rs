//! A party's part in one dispute, as a state machine. [`Party`](crate::Party) knows what to answer, and this
//! knows when. It serves `prt-node`, and is no stable interface.

mod clock;
mod event;
mod reports;
mod stop;
#[cfg(test)]
mod tests;
mod turn;

pub use clock::DisputeClock;
pub use event::{Action, Event, Note, Recorded, TurnId};
pub use stop::{Ended, PartyResult, Stop, is_final, withdrawal};
pub use turn::disputed_step;

use crate::{
    Answer, Challenge, PartyId, Progress, Prompt, Refusal, Standing, Status, Step, Task, UpdateKind,
};
use reports::Reports;
use std::{collections::VecDeque, time::Instant};
use turn::Turn;

type Actions = VecDeque<Action>;

/// ```text
/// Starting ─▶ FindingWork ─▶ SigningUp ─▶ Preparing ─▶ Entering ─▶ Waiting ◀─▶ Answering
///    └──────────── it has entered already ─────────▶ Resuming ──────┘
/// ```
///
/// Any phase can end in `Over`. A referee that has lost the entry sends the party back to `SigningUp`.
#[derive(Debug, Clone, PartialEq, Eq)]
enum Phase {
    /// The referee has yet to say where the party stands.
    Starting,
    FindingWork,
    SigningUp,
    /// It has signed up, and fetches or runs the machine.
    Preparing(Reports),
    /// It has its commitment, and answers the invitation.
    Entering(Reports, Turn),
    /// It is playing, but has yet to get its machine back.
    Resuming,
    /// It is playing, and no prompt is open.
    Waiting,
    Answering(Turn),
    Over,
}

/// How far a party is with its machine. This outlasts a phase, since lost records take no work back.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Preparation {
    NotBegun,
    UnderWay,
    Done,
}

/// What one party does in one dispute, from hearing of it to its end. It does no I/O and reads no clock.
///
/// 1. Pass each [`Event`] to [`handle`](Self::handle). The first is the party's status.
/// 2. Perform each [`Action`] from [`poll_action`](Self::poll_action). Most lead to another event.
/// 3. When the time reaches [`next_timeout`](Self::next_timeout), call
///    [`handle_timeout`](Self::handle_timeout).
/// 4. Repeat until [`Action::Stop`].
///
/// It stores nothing. All that it does follows from the latest status, so a party that restarts, and one
/// whose referee has lost records, go on from whatever the referee says next.
#[derive(Debug)]
pub struct PartyState {
    challenge: Challenge,
    party: PartyId,
    phase: Phase,
    /// The latest status, with the clock in it.
    status: Option<(Status, DisputeClock)>,
    proof_of_work: Option<u64>,
    preparation: Preparation,
    progress: Progress,
    /// What the last status in which the party was playing asked of it.
    unanswered: Option<Task>,
    /// Whether the referee recorded this party's last answer, and not a teammate's.
    answered_last: bool,
    turns: u64,
    actions: Actions,
}

impl PartyState {
    /// The state of `party` when it hears of `challenge`, which must be [valid](Challenge::validate).
    pub fn new(challenge: Challenge, party: PartyId) -> Self {
        Self {
            challenge,
            party,
            phase: Phase::Starting,
            status: None,
            proof_of_work: None,
            preparation: Preparation::NotBegun,
            progress: Progress::Fetching,
            unanswered: None,
            answered_last: false,
            turns: 0,
            // An earlier process may have left receipts.
            actions: [Action::CheckReceipts].into(),
        }
    }

    /// The next thing to do.
    pub fn poll_action(&mut self) -> Option<Action> {
        self.actions.pop_front()
    }

    /// When the party has something to send, if nothing happens before.
    pub fn next_timeout(&self) -> Option<Instant> {
        match &self.phase {
            Phase::Preparing(reports) => reports.next_timeout(),
            Phase::Entering(reports, turn) => {
                reports.next_timeout().into_iter().chain(turn.next_timeout()).min()
            }
            Phase::Answering(turn) => turn.next_timeout(),
            Phase::Starting
            | Phase::FindingWork
            | Phase::SigningUp
            | Phase::Resuming
            | Phase::Waiting
            | Phase::Over => None,
        }
    }

    /// Sends what is due at `now`.
    pub fn handle_timeout(&mut self, now: Instant) {
        if let Some(reports) = self.phase.reports() {
            self.actions.extend(reports.poll(now, self.progress).map(Action::SendUpdate));
        }
        if let Some(turn) = self.phase.turn() {
            turn.poll(now, &mut self.actions);
        }
    }

    /// Takes what has happened at `now`.
    pub fn handle(&mut self, now: Instant, event: Event) {
        if self.phase == Phase::Over {
            return;
        }
        match event {
            Event::Status { status, known_records } => self.on_status(now, status, known_records),
            Event::Unknown => self.stop(Stop::Unknown),
            Event::Reconnected => self.suspect_lost_records(now),
            Event::CancelledElsewhere => self.on_cancelled_elsewhere(),
            Event::WorkFound(work) => self.on_work_found(now, work),
            Event::UpdateSent(result) => self.on_update_sent(now, &result),
            Event::Progress(progress) => self.progress = progress,
            Event::Prepared(Ok(())) => {
                self.preparation = Preparation::Done;
                self.follow_status(now);
            }
            Event::Prepared(Err(reason)) => self.give_up(reason),
            Event::Computed(turn, answer) => self.on_computed(turn, answer),
            Event::TeammateLog(prompt, access_log) => {
                if let Some(turn) = self.phase.turn() {
                    turn.on_teammate_log(prompt, access_log, &mut self.actions);
                }
            }
            Event::Play(turn, answer) => {
                if let Some(turn) = self.phase.turn_with(turn) {
                    turn.play(now, answer, self.answered_last);
                }
            }
            Event::Retract(turn) => {
                if let Some(turn) = self.phase.turn_with(turn) {
                    turn.retract();
                }
            }
            Event::MoveSent { turn, is_entry, result } => {
                if !is_entry && let Ok(recorded) = result {
                    self.answered_last = recorded == Recorded::New;
                }
                if let Some(turn) = self.phase.turn_with(turn) {
                    turn.on_result(now, result, &mut self.actions);
                }
            }
        }
        self.handle_timeout(now);
    }

    /// Takes `status` as the party's, unless it has a later one.
    fn on_status(&mut self, now: Instant, status: Status, known_records: u64) {
        let held = self.status.as_ref().map_or(0, |(held, _)| held.records);
        // If the party now knows fewer records than when it asked, it has seen this loss already.
        let has_lost_records = status.records < known_records && known_records <= held;
        if has_lost_records {
            self.actions
                .push_back(Action::Note(Note::RecordsLost { from: held, to: status.records }));
            self.suspect_lost_records(now);
            self.forget_turn();
        } else if status.records < held {
            return;
        } else if let Some(step) = self.step_won(&status) {
            self.actions.push_back(Action::Note(Note::StepWon(step)));
        }
        if let Standing::Playing { prompt, .. } = &status.standing {
            self.unanswered = prompt.map(|prompt| prompt.task);
        }
        if is_final(&status) {
            return self.end(status);
        }
        self.actions.push_back(Action::Watch(status.clone()));
        let clock = DisputeClock::new(status.now, now);
        self.status = Some((status, clock));
        self.follow_status(now);
    }

    /// The step whose access log was asked for, if `status` shows that the party has gone on from that match.
    fn step_won(&self, status: &Status) -> Option<Step> {
        let has_gone_on = match status.standing {
            Standing::Won => true,
            Standing::Playing { prompt, .. } => {
                status.outcome.is_none() && prompt.map(|prompt| prompt.task) != self.unanswered
            }
            Standing::Invited(_) | Standing::Absent | Standing::Out(_) => false,
        };
        if has_gone_on { disputed_step(&self.unanswered?) } else { None }
    }

    fn suspect_lost_records(&mut self, now: Instant) {
        self.actions.push_back(Action::CheckReceipts);
        if let Some(reports) = self.phase.reports() {
            reports.hurry(now);
        }
    }

    /// The referee may have lost the current turn's move, so the same prompt needs a new turn.
    fn forget_turn(&mut self) {
        match &self.phase {
            Phase::Entering(reports, _) => self.phase = Phase::Preparing(reports.clone()),
            Phase::Answering(_) => self.phase = Phase::Resuming,
            _ => {}
        }
    }

    /// Moves to the phase that the status calls for.
    fn follow_status(&mut self, now: Instant) {
        let Some((status, clock)) = self.status.clone() else { return };
        match status.standing {
            Standing::Invited(prompt) => self.follow_invitation(now, prompt, clock),
            Standing::Playing { seat, prompt } => self.follow_seat(seat.rank, prompt, clock),
            // These are final, and never held.
            Standing::Absent | Standing::Out(_) | Standing::Won => {}
        }
    }

    fn follow_invitation(&mut self, now: Instant, prompt: Prompt, clock: DisputeClock) {
        match &self.phase {
            Phase::Starting => self.sign_up(now),
            Phase::Resuming | Phase::Waiting | Phase::Answering(_) => {
                self.actions.push_back(Action::Rest);
                self.sign_up(now);
            }
            Phase::FindingWork | Phase::SigningUp | Phase::Over => {}
            Phase::Preparing(_) if self.preparation != Preparation::Done => {}
            Phase::Entering(_, turn) if turn.answers(&prompt) => {}
            Phase::Preparing(reports) | Phase::Entering(reports, _) => {
                let reports = reports.clone();
                self.phase = Phase::Entering(reports, self.begin_turn(prompt, 0, clock));
            }
        }
    }

    fn follow_seat(&mut self, rank: u32, prompt: Option<Prompt>, clock: DisputeClock) {
        if self.preparation != Preparation::Done {
            self.prepare(true);
            self.phase = Phase::Resuming;
            return;
        }
        match (&self.phase, prompt) {
            (Phase::Waiting, None) => {}
            (Phase::Answering(turn), Some(prompt)) if turn.answers(&prompt) => {}
            (_, None) => {
                self.actions.push_back(Action::Rest);
                self.phase = Phase::Waiting;
            }
            (_, Some(prompt)) => {
                self.phase = Phase::Answering(self.begin_turn(prompt, rank, clock))
            }
        }
    }

    fn sign_up(&mut self, now: Instant) {
        match self.proof_of_work {
            None => {
                self.actions.push_back(Action::FindWork);
                self.phase = Phase::FindingWork;
            }
            Some(work) if self.challenge.max_wait.is_some() => {
                self.actions.push_back(Action::SendUpdate(UpdateKind::SignUp { work }));
                self.phase = Phase::SigningUp;
            }
            Some(_) => self.on_signed_up(now),
        }
    }

    fn on_work_found(&mut self, now: Instant, work: u64) {
        self.proof_of_work = Some(work);
        if self.phase == Phase::FindingWork {
            self.sign_up(now);
        }
    }

    fn on_update_sent(&mut self, now: Instant, result: &Result<Recorded, Refusal>) {
        if self.phase == Phase::SigningUp {
            // After a refusal, the status that comes with it says whether there is anything left to do.
            if result.is_ok() {
                self.actions.push_back(Action::Note(Note::SignedUp));
            }
            self.on_signed_up(now);
        } else if let Some(reports) = self.phase.reports()
            && reports.on_result(&self.challenge, now, result)
        {
            let work = self.proof_of_work.unwrap_or(0);
            self.actions.push_back(Action::SendUpdate(UpdateKind::SignUp { work }));
        }
    }

    fn on_signed_up(&mut self, now: Instant) {
        self.prepare(false);
        self.phase = Phase::Preparing(Reports::new(&self.challenge, now));
        self.follow_status(now);
    }

    fn prepare(&mut self, has_entered: bool) {
        if self.preparation == Preparation::NotBegun {
            self.preparation = Preparation::UnderWay;
            self.actions.push_back(Action::Prepare { has_entered });
        }
    }

    fn begin_turn(&mut self, prompt: Prompt, rank: u32, clock: DisputeClock) -> Turn {
        self.turns += 1;
        Turn::begin(TurnId(self.turns), prompt, rank, &self.challenge, clock, &mut self.actions)
    }

    fn on_computed(&mut self, turn: TurnId, mut answer: Result<Answer, String>) {
        if let Ok(Answer::Commit { work, .. }) = &mut answer {
            *work = self.proof_of_work.unwrap_or(0);
        }
        if let Some(turn) = self.phase.turn_with(turn) {
            turn.on_computed(answer, &mut self.actions);
        }
    }

    /// A party that may have entered goes on: to leave would hand the dispute to a liar.
    fn on_cancelled_elsewhere(&mut self) {
        let is_invited =
            matches!(self.phase, Phase::FindingWork | Phase::SigningUp | Phase::Preparing(_));
        if is_invited && self.preparation != Preparation::Done {
            self.give_up("the job is cancelled at most of this node's referees".into());
        }
    }

    fn give_up(&mut self, reason: String) {
        let has_sign_up = self.challenge.max_wait.is_some();
        let withdrawal = has_sign_up.then(|| withdrawal(&reason));
        self.stop(Stop::CannotPlay { reason, withdrawal });
    }

    fn end(&mut self, status: Status) {
        let has_begun = self.preparation != Preparation::NotBegun;
        let roster = self.challenge.roster.as_ref();
        let ended = Ended {
            status,
            unanswered: self.unanswered,
            progress: has_begun.then_some(self.progress),
            may_enter: roster.is_none_or(|roster| roster.contains(&self.party)),
        };
        self.stop(Stop::Ended(Box::new(ended)));
    }

    fn stop(&mut self, stop: Stop) {
        self.actions.push_back(Action::Stop(stop));
        self.phase = Phase::Over;
    }
}

impl Phase {
    fn reports(&mut self) -> Option<&mut Reports> {
        match self {
            Self::Preparing(reports) | Self::Entering(reports, _) => Some(reports),
            _ => None,
        }
    }

    fn turn(&mut self) -> Option<&mut Turn> {
        match self {
            Self::Entering(_, turn) | Self::Answering(turn) => Some(turn),
            _ => None,
        }
    }

    /// The current turn, if it is that one.
    fn turn_with(&mut self, id: TurnId) -> Option<&mut Turn> {
        self.turn().filter(|turn| turn.id() == id)
    }
}
