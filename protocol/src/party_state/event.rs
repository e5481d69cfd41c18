//! What goes into a [`PartyState`](super::PartyState), and what comes out.

use super::Stop;
use crate::{Answer, Progress, Prompt, PromptId, Refusal, Status, Step, UpdateKind};
use std::time::Instant;

/// Numbers a party's turns, so that a late result of an earlier one is not taken for the current one's.
/// A prompt's id would not do: a referee that has lost records may use it again for another task.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct TurnId(pub(super) u64);

/// How a referee took an input.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Recorded {
    /// It made a new record.
    New,
    /// It has that record already, perhaps from a teammate.
    Repeated,
}

/// Something that has happened to a party.
#[derive(Debug, Clone, PartialEq, Eq)]
#[expect(clippy::large_enum_variant, reason = "an event is handled at once, and most are statuses")]
pub enum Event {
    /// The referee has said where the party stands.
    Status {
        /// What it said.
        status: Status,
        /// The length of the transcript as the party knew it when it asked, or 0 if it did not ask. A
        /// status with fewer records cannot be merely out of date: the referee has lost records.
        known_records: u64,
    },
    /// The referee does not know the dispute.
    Unknown,
    /// The referee is back. It may have restarted, and from an older store.
    Reconnected,
    /// So many other referees have seen the job cancelled that this dispute can settle nothing.
    CancelledElsewhere,
    /// A teammate has sent an access log, and the step verifier takes it.
    TeammateLog(PromptId, Vec<u8>),
    /// [`Action::FindWork`] is done.
    WorkFound(u64),
    /// [`Action::Prepare`] has come this far.
    Progress(Progress),
    /// [`Action::Prepare`] is done, or says why the party cannot play.
    Prepared(Result<(), String>),
    /// [`Action::Compute`] is done.
    Computed(TurnId, Result<Answer, String>),
    /// After [`Action::Offer`], the party is to send this answer when an honest one would.
    Play(TurnId, Answer),
    /// The conduct has taken back its [`Play`](Self::Play).
    Retract(TurnId),
    /// The referee has answered the latest [`Action::SendUpdate`].
    UpdateSent(Result<Recorded, Refusal>),
    /// The referee has answered a move of this turn.
    MoveSent {
        /// The turn, which is often over by now.
        turn: TurnId,
        /// Whether the move was an entry.
        is_entry: bool,
        /// The referee's answer.
        result: Result<Recorded, Refusal>,
    },
}

/// Something that a party's driver must do.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Action {
    /// This is now the party's status: report any other.
    Watch(Status),
    /// Find out whether the referee has lost records that it gave the party receipts for.
    CheckReceipts,
    /// Search for the entry's proof of work.
    FindWork,
    /// Get the machine, and run it to make the outermost commitment.
    Prepare {
        /// Whether the party is in the dispute already, as after a restart. It must then defend its claim
        /// even if the node has no room.
        has_entered: bool,
    },
    /// Send this until the referee answers, in place of any earlier update.
    SendUpdate(UpdateKind),
    /// End the last turn, and compute the answer to `prompt`.
    Compute {
        /// The new turn.
        turn: TurnId,
        /// The referee's request.
        prompt: Prompt,
        /// When the allowance ends.
        due: Instant,
    },
    /// Stop computing, and offer `answer` to the party's conduct. An honest one [plays](Event::Play) it.
    Offer {
        /// The current turn.
        turn: TurnId,
        /// The referee's request.
        prompt: Prompt,
        /// The party's own answer, or a teammate's access log.
        answer: Answer,
        /// When an answer is too late.
        deadline: Instant,
    },
    /// Send this access log to the teammates.
    ShareLog(PromptId, Vec<u8>),
    /// Send this answer until the referee accepts or refuses it.
    SendMove(TurnId, PromptId, Answer),
    /// The answer that was played is recorded, or too late.
    Played,
    /// End the last turn. No prompt is open, so there is time for other work.
    Rest,
    /// Tell the operator.
    Note(Note),
    /// End all work, store the result, and report it. This is the last action.
    Stop(Stop),
}

/// Something that a party's operator should know.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Note {
    /// The referee has taken the sign-up.
    SignedUp,
    /// The referee's transcript has become shorter.
    RecordsLost {
        /// Its length before.
        from: u64,
        /// Its length now.
        to: u64,
    },
    /// The party's match has come down to this step, counted from 1, and asks for its access log.
    StepDisputed(Step),
    /// The party's team has won that match.
    StepWon(Step),
    /// The party has no answer to a prompt, for this reason.
    CannotAnswer(String),
    /// The referee has refused a move that it should have taken.
    MoveRefused(Refusal),
}
