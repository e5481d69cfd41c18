//! Why a client's request failed.

use crate::{lookup::ANSWER_TIMEOUT, server::STATE_SEARCH};
use prt_certificate::{Invalid, Verdict};
use prt_emulator_core::DriveError;
use prt_network::wire::Response;
use prt_protocol::{Hash, InvalidChallenge, Outcome, PartyId, Refusal, VoidCause};
use prt_records::{party_name, printable};

/// Why submitting, following or cancelling a job, or getting its result, failed.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The referee declined the request, for this reason. For example, it has too many disputes.
    #[error("the referee declined: {0}")]
    Declined(String),
    /// The referee does not know the dispute, or its response does not fit the request.
    #[error("the referee does not know the dispute, or answered out of turn")]
    Lost,
    /// The dispute is settled, but the final state with this hash cannot be fetched, for this
    /// reason.
    #[error("cannot get the final state {0}: {1}")]
    Unavailable(Hash, String),
    /// The referee cannot decode the request, because it runs an earlier release.
    #[error("the referee runs release 1 or 2, and cannot read this request; upgrade it")]
    OldReferee,
    /// The dispute is settled on this hash, but each of its winners says that it no longer has that
    /// state.
    #[error("the winners no longer keep the final state {0}")]
    NoLongerKept(Hash),
    /// The rules do not allow the request, such as a cancellation by another key than the
    /// submitter's.
    #[error("the referee refused: {}", printable(&.0.to_string()))]
    Refused(Refusal),
    /// The outcome that the referee signed does not pass the checks.
    #[error("{0}")]
    Unproven(OutcomeFault),
    /// This member of the panel is not a valid Ed25519 key, so no peer can have it.
    #[error("referee {} is not a valid key", party_name(.0))]
    InvalidReferee(PartyId),
    /// The job's terms cannot be played.
    #[error(transparent)]
    InvalidTerms(#[from] InvalidChallenge),
    /// The job has no result. To get one, it may have to be submitted again.
    #[error(transparent)]
    NoResult(NoResult),
    /// The job has settled, but this verdict does not accept its result.
    #[error("the result is not accepted: {}", .0.refusal().unwrap_or_default())]
    NotAccepted(Verdict),
    /// The job is about a machine with this initial hash, and not about the one that was given.
    #[error("the job is about the machine {0}, and not about this one")]
    WrongMachine(Hash),
    /// Only this submitter may open or cancel the job.
    #[error("only its submitter may cancel or open a dispute, and that is {}", party_name(.0))]
    NotSubmitter(PartyId),
    /// This text is neither a dispute's id nor the start of one.
    #[error("{0:?} is no dispute's id, which is 0x and hex digits")]
    InvalidId(String),
    /// No job or several have the id that was asked for.
    #[error("{count} disputes match {id}{}", clauses(failures))]
    NoUniqueMatch {
        /// The id, or the start of it.
        id: String,
        /// How many jobs have it.
        count: usize,
        /// What the referees that might have known more did instead.
        failures: Vec<String>,
    },
    /// The peer that was named as the only referee declines to list its disputes, for this reason.
    #[error("that peer says: {0}")]
    NotAReferee(String),
    /// The referee did not answer in time, for this reason.
    #[error("no answer from the referee in {ANSWER_TIMEOUT:?}: {0}")]
    NoAnswer(String),
    /// The certificate of the earlier job does not hold for this client's panel.
    #[error("the earlier job's certificate does not hold: {0}")]
    InvalidCertificate(Invalid),
    /// The machine cannot come after the earlier job.
    #[error(transparent)]
    NotAfter(#[from] DriveError),
    /// No node serves the state drive with this hash, which the earlier job left.
    #[error("no node has served the earlier job's state {0} in {STATE_SEARCH:?}")]
    StateGone(Hash),
}

/// Why a job has no result.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum NoResult {
    /// Its submitter cancelled it.
    #[error("the job was cancelled")]
    Cancelled,
    /// No party entered, or each was proved wrong or ran out of time.
    #[error("the dispute has no winner")]
    NoWinner,
    /// The referees may have turned a party away.
    #[error("{}", Outcome::Void(*.0))]
    Void(VoidCause),
    /// These required parties have withdrawn or are out. The dispute goes on.
    #[error("a required party has withdrawn or is out")]
    RequiredGone(Vec<PartyId>),
    /// The referees are still playing.
    #[error("the job is still under way")]
    UnderWay,
    /// Too few referees have signed one outcome, and this is what each has said. If some are down, waiting again
    /// later may help.
    #[error("too few referees have signed one outcome{}", clauses(.0))]
    NoQuorum(Vec<String>),
}

/// Each of `sentences` after a semicolon.
fn clauses(sentences: &[String]) -> String {
    sentences.iter().map(|sentence| format!("; {sentence}")).collect()
}

/// Why a referee's signed outcome proves nothing.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum OutcomeFault {
    /// A signature is wrong, or the statement is about another dispute.
    #[error("{0}")]
    InvalidVote(Invalid),
    /// The statement lists more winners than the protocol allows.
    #[error("it lists more winners than a referee may")]
    TooManyWinners,
    /// The transcript's last record is missing, or is not the one that the statement names.
    #[error("its transcript does not end with the outcome that it signed")]
    TranscriptMismatch,
}

impl From<Response> for Error {
    /// The error for a response that is not the one that the request expects.
    fn from(response: Response) -> Self {
        match response {
            _ if response.is_malformed() => Self::OldReferee,
            Response::Declined(reason) => Self::Declined(printable(&reason)),
            _ => Self::Lost,
        }
    }
}
