//! The task that plays one dispute.
//!
//! `prt_protocol::party_state` decides what to do, and `driver` does it: it finds the `proof_of_work`, gets the
//! machine (`acquire`), computes answers (`solver`, `runner`), and hands each to the conduct with a `turn`. At the
//! end, `ending` tells the operator and `close` stores the result.

mod acquire;
mod close;
mod driver;
mod ending;
mod proof_of_work;
mod runner;
mod solver;
pub(crate) mod turn;

use crate::{
    admission::{Queue, Ticket},
    job::Job,
    node::Context,
    referee::Link,
};
use driver::{Driver, Message};
use parking_lot::Mutex;
use prt_network::runtime::{Runtime, now};
use prt_protocol::{
    Challenge, Hash, Interval, Millis, PartyId, Progress, Step,
    party_state::{DisputeClock, Event, Stop},
};
use prt_storage::StoreError;
use std::sync::Arc;
use tokio::sync::mpsc;

/// What a dispute's work needs to know of it.
pub(crate) struct Dispute {
    context: Arc<Context>,
    id: Hash,
    challenge: Challenge,
    /// The interval of the outermost commitment.
    outermost: Interval,
    job: Arc<Job>,
    /// The dispute's share of the node's limits, held until its store is marked as finished.
    ticket: Ticket,
    /// The clock of the party's latest status, by which the allowances grow.
    clock: Mutex<DisputeClock>,
    /// Held while the dispute begins in its store. That goes on even if the party stops meanwhile.
    beginning_store: Arc<tokio::sync::Mutex<()>>,
    /// It stays short: a slice of a run sends one message, and a turn waits for the answer to each of its own.
    driver: mpsc::UnboundedSender<Message>,
}

impl Dispute {
    fn runtime(&self) -> Runtime {
        self.context.network.runtime().clone()
    }

    /// Passes `event` to the party, unless that has stopped.
    fn tell(&self, event: Event) {
        let _ = self.driver.send(Message::Event(event));
    }

    fn set_progress(&self, progress: Progress) {
        self.tell(Event::Progress(progress));
    }

    /// About what the dispute's clock shows now.
    fn clock(&self) -> Millis {
        self.clock.lock().time_at(now())
    }

    /// The referee whose own table of the store holds the leaves of `interval`, if they are not shared.
    fn leaves_owner(&self, interval: Interval) -> Option<PartyId> {
        let is_own = self.context.has_panel() && interval != self.outermost;
        is_own.then_some(self.challenge.referee)
    }
}

fn log_error(result: Result<(), StoreError>) {
    result.unwrap_or_else(|error| tracing::error!("{error}"));
}

/// Plays the dispute `id` until it is over for us, and stores its result.
pub(crate) async fn play(
    context: Arc<Context>,
    id: Hash,
    ticket: Ticket,
    joined: Result<(Challenge, impl Link), Stop>,
) {
    let (challenge, link) = match joined {
        Ok(joined) => joined,
        Err(stop) => return ending::report_early_stop(&context, id, &stop),
    };
    let (sender, messages) = mpsc::unbounded_channel();
    let dispute = Arc::new(Dispute {
        context: context.clone(),
        id,
        job: context.jobs.of(&challenge),
        ticket,
        outermost: challenge.interval(0, Step(0)).expect("the challenge is valid"),
        challenge,
        clock: Mutex::new(DisputeClock::new(Millis(0), now())),
        beginning_store: Arc::default(),
        driver: sender,
    });
    dispute.job.provider_requests.lock().extend([link.providers()]);
    let (stop, link, solver) = Driver::new(dispute.clone(), link).run(messages).await;
    let offer_result = link.offer_result();

    // The referee may be down, and the disk slow. Neither holds up what needs only the other.
    let leave = async {
        ending::report_early_stop(&context, id, &stop);
        let aftermath = link.leave(&stop).await;
        if aftermath.was_cancelled {
            dispute.job.cancelled_at.send_modify(|all| _ = all.insert(dispute.challenge.referee));
        }
        if let Stop::Ended(ended) = &stop {
            ending::report(
                &context,
                id,
                ended.result(aftermath.was_cancelled, aftermath.has_entered),
            );
        }
    };
    let store = async {
        if close::store_result(&dispute, solver, &stop).await {
            offer_result.await;
        }
        // Dropping the ticket is not enough: a conduct may hold the `Dispute` a while longer.
        dispute.ticket.with(Queue::remove);
    };
    tokio::join!(biased; leave, store);
}
