//! What a node needs from a referee. `peer` has the referee of the gossip network, and `contract` the one on a
//! chain.
//!
//! Nothing here assumes signed receipts, gossip or a sign-up. A referee may take inputs back, as a restored
//! peer or a chain that reorganises does. The party plays on from whatever status comes next.

use futures::future::BoxFuture;
use prt_network::PeerId;
use prt_protocol::{
    Answer, Challenge, Hash, PromptId, Refusal, Status, UpdateKind,
    party_state::{Event, Recorded, Stop},
};
use prt_records::{Receipt, Signed};
use prt_transfer::Providers;
use std::fmt::Display;

/// One referee, as one party sees it. It is displayed as its name in logs.
pub(crate) trait Referee: Display + Send + 'static {
    type Link: Link;

    /// The id of the dispute with these terms, if they name this referee.
    fn dispute_of(&self, challenge: &Challenge) -> Option<Hash>;

    /// Waits for news of jobs, and meanwhile feeds the links. Dropping the future loses nothing. `None` once
    /// the node's network has stopped.
    fn next_news(&mut self) -> impl Future<Output = Option<JobNews>> + Send;

    /// Starts to follow a dispute. The future gets its terms, unless they are `known`, and retries for as long
    /// as the referee is out of reach.
    fn join(
        &mut self,
        dispute: Hash,
        known: Option<Challenge>,
    ) -> BoxFuture<'static, Result<(Challenge, Self::Link), Stop>>;

    /// Drops all that is kept of a dispute whose link is gone.
    fn forget(&mut self, dispute: Hash);
}

pub(crate) enum JobNews {
    /// A dispute has opened, with these terms if they came with the news. This is quick, but may be lost.
    Opened(Hash, Option<Box<Challenge>>),
    /// This is never lost, and comes again whenever it changes.
    Live {
        /// The disputes under way, oldest first.
        live: Vec<Hash>,
        /// Those that the party has left, and in which the referee has gone back to a point where it still plays.
        reopened: Vec<Hash>,
    },
}

/// What a party sends.
pub(crate) enum Input {
    Move(PromptId, Answer),
    Update(UpdateKind),
}

/// What only the referee's side knows of how a dispute ended.
pub(crate) struct Aftermath {
    pub was_cancelled: bool,
    pub has_entered: bool,
}

/// A party's connection to its referee, for one dispute.
pub(crate) trait Link: Send + 'static {
    /// Waits for a status or other word from the referee or a teammate. Each status comes by this one route,
    /// even one in the response to an input. Dropping the future loses nothing.
    fn next_event(&mut self) -> impl Future<Output = Event> + Send;

    /// Takes `status` as the party's. Any change from it must be reported well within an allowance.
    fn watch(&mut self, status: Status);

    /// Sends `input`, and retries until the referee takes or refuses it. Sending one twice does no harm.
    fn send(&self, input: Input) -> BoxFuture<'static, Result<Recorded, Refusal>>;

    /// Starts to look for inputs that the referee took and has lost, so as to tell the operator.
    fn check_receipts(&mut self);

    /// What shows teammates that the party is in its current team.
    fn pass(&self) -> Option<Signed<Receipt>>;

    /// Sends an access log to the teammates. It may be lost.
    fn share_log(&self, prompt: PromptId, access_log: Vec<u8>);

    /// The referee, and how it names the peers that hold the initial state.
    fn providers(&self) -> (PeerId, Providers);

    /// A future that, once the result is stored, helps the submitter to reach this node.
    fn offer_result(&self) -> BoxFuture<'static, ()>;

    /// Leaves the dispute, and withdraws from it if `stop` says so.
    fn leave(self, stop: &Stop) -> impl Future<Output = Aftermath> + Send;
}
