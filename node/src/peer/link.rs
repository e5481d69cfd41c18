//! One dispute at a referee peer. Replies, notices and the watcher's reports all become statuses here.

use super::{Peer, exchange::Exchange, team::Teams};
use crate::referee::{Aftermath, Input, Link};
use futures::{
    FutureExt,
    future::{BoxFuture, Fuse, FusedFuture},
};
use prt_network::{
    PeerId, PendingGossip,
    runtime::now,
    wire::{Gossip, Notice, Request, Response},
};
use prt_protocol::{
    Challenge, Millis, Outcome, PromptId, Refusal, Standing, Status, TeamId,
    party_state::{Event, Recorded, Stop},
};
use prt_records::{Receipt, Signed};
use prt_transfer::Providers;
use std::{
    sync::Arc,
    time::{Duration, Instant},
};
use tokio::{sync::mpsc, time::sleep_until};

/// Until a notice from the referee has come on our team's topic, we poll for our status: first
/// after 40 ms, and then with a delay that triples. Past `MAX_POLL_DELAY` we leave it to the
/// watcher.
const FIRST_POLL_DELAY: Duration = Duration::from_millis(40);
const MAX_POLL_DELAY: Duration = Duration::from_secs(2);

pub(super) enum LinkEvent {
    /// What the referee answered when it was asked.
    Reply(Box<Event>),
    Reconnected,
    Over,
    Notice {
        team: TeamId,
        records: u64,
        now: Millis,
        notice: Notice,
    },
    AccessLog {
        pass: Box<Signed<Receipt>>,
        prompt: PromptId,
        access_log: Vec<u8>,
        pending: PendingGossip,
    },
}

impl LinkEvent {
    /// The answer to a question that was asked when we knew `known_records`. It has no `status` if the referee
    /// does not know the dispute.
    pub fn reply(status: Option<Status>, known_records: u64) -> Self {
        Self::Reply(Box::new(
            status.map_or(Event::Unknown, |status| Event::Status { status, known_records }),
        ))
    }
}

pub(crate) struct PeerLink {
    exchange: Arc<Exchange>,
    inbox: mpsc::Receiver<LinkEvent>,
    teams: Teams,
    /// The status that the party holds.
    status: Option<Status>,
    /// How soon it must hear of a change.
    max_delay: Duration,
    next_poll: Option<Instant>,
    backoff: Duration,
    polling: Fuse<BoxFuture<'static, Option<LinkEvent>>>,
    checking_receipts: Fuse<BoxFuture<'static, ()>>,
}

impl PeerLink {
    pub(super) fn new(
        peer: Arc<Peer>,
        challenge: &Challenge,
        sender: mpsc::Sender<LinkEvent>,
        inbox: mpsc::Receiver<LinkEvent>,
    ) -> Self {
        let allowances = challenge.allowances;
        let shortest = allowances.opening.min(allowances.commitment).min(allowances.log);
        Self {
            teams: Teams::new(peer.clone(), challenge),
            exchange: Arc::new(Exchange::new(peer, challenge, sender)),
            inbox,
            status: None,
            max_delay: (Duration::from(shortest) / 4).max(FIRST_POLL_DELAY),
            next_poll: Some(now()),
            backoff: FIRST_POLL_DELAY,
            polling: Fuse::terminated(),
            checking_receipts: Fuse::terminated(),
        }
    }

    fn known_records(&self) -> u64 {
        self.status.as_ref().map_or(0, |status| status.records)
    }

    fn poll_within(&mut self, wait: Duration) {
        let at = now() + wait;
        self.next_poll = Some(self.next_poll.map_or(at, |due| due.min(at)));
    }

    fn begin_poll(&mut self) {
        let exchange = self.exchange.clone();
        let known_records = self.known_records();
        let poll = async move {
            match exchange.peer.ask(Request::Status(exchange.dispute)).await {
                Response::Status(status) => Some(LinkEvent::reply(Some(*status), known_records)),
                Response::Unknown => Some(LinkEvent::reply(None, known_records)),
                _ => None,
            }
        };
        self.polling = poll.boxed().fuse();
        self.next_poll = None;
    }

    fn on_event(&mut self, event: LinkEvent) -> Option<Event> {
        match event {
            LinkEvent::Reply(event) => Some(*event),
            LinkEvent::Over => {
                self.poll_within(Duration::ZERO);
                None
            }
            LinkEvent::Reconnected => {
                self.teams.reset_confirmations();
                self.backoff = FIRST_POLL_DELAY;
                self.poll_within(Duration::ZERO);
                Some(Event::Reconnected)
            }
            LinkEvent::Notice { team, records, now, notice } => {
                self.teams.confirm(team);
                let status = self.status_after_notice(team, records, now, notice)?;
                Some(Event::Status { status, known_records: 0 })
            }
            LinkEvent::AccessLog { pass, prompt, access_log, pending } => {
                let open = self.status.as_ref().and_then(|status| status.standing.prompt());
                let wanted = open.filter(|open| open.id == prompt);
                let is_answer = self.teams.validate_access_log(&pass, &access_log, wanted, pending);
                is_answer.then_some(Event::TeammateLog(prompt, access_log))
            }
        }
    }

    fn status_after_notice(
        &mut self,
        team: TeamId,
        records: u64,
        now: Millis,
        notice: Notice,
    ) -> Option<Status> {
        let held = self.status.as_ref().filter(|held| held.records < records)?;
        if let Standing::Playing { seat, .. } = &held.standing
            && seat.teams.last() == Some(&team)
            && notice != Notice::Out
        {
            let prompt = if let Notice::Prompted(prompt) = notice { Some(prompt) } else { None };
            let standing = Standing::Playing { seat: seat.clone(), prompt };
            return Some(Status { records, now, standing, outcome: None });
        }
        // We are out, or back in an outer team: only the referee knows our new seat.
        self.poll_within(Duration::ZERO);
        None
    }
}

impl Link for PeerLink {
    async fn next_event(&mut self) -> Event {
        loop {
            let may_poll = self.next_poll.is_some() && self.polling.is_terminated();
            let event = tokio::select! {
                biased;
                polled = &mut self.polling => {
                    if polled.is_none() {
                        self.poll_within(MAX_POLL_DELAY);
                    }
                    polled
                }
                () = sleep_until(self.next_poll.unwrap_or_else(now).into()), if may_poll => {
                    self.begin_poll();
                    None
                }
                () = &mut self.checking_receipts => None,
                // The exchange holds a sender, so this never ends.
                event = self.inbox.recv() => event,
            };
            if let Some(event) = event.and_then(|event| self.on_event(event)) {
                return event;
            }
        }
    }

    fn watch(&mut self, status: Status) {
        self.exchange.peer.watch_list.watch(self.exchange.dispute, Some(&status), self.max_delay);
        if self.status.as_ref().is_none_or(|held| held.standing != status.standing) {
            self.backoff = FIRST_POLL_DELAY;
        }
        if let Standing::Playing { seat, .. } = &status.standing {
            self.teams.join_teams(seat);
            if !self.teams.hears_referee() && self.backoff < self.max_delay.min(MAX_POLL_DELAY) {
                self.poll_within(self.backoff);
                self.backoff *= 3;
            }
        }
        self.status = Some(status);
    }

    fn send(&self, input: Input) -> BoxFuture<'static, Result<Recorded, Refusal>> {
        self.exchange.clone().send(input, self.known_records()).boxed()
    }

    fn check_receipts(&mut self) {
        self.checking_receipts = self.exchange.clone().check_receipts().boxed().fuse();
    }

    fn pass(&self) -> Option<Signed<Receipt>> {
        let Standing::Playing { seat, .. } = &self.status.as_ref()?.standing else { return None };
        self.exchange.receipts.lock().pass(*seat.teams.last()?)
    }

    fn share_log(&self, prompt: PromptId, log: Vec<u8>) {
        if let Some(pass) = self.pass() {
            self.exchange.peer.network().publish(Gossip::AccessLog { pass, prompt, log });
        }
    }

    fn providers(&self) -> (PeerId, Providers) {
        (self.exchange.peer.id, Providers::Ask(Box::new(Request::Providers(self.exchange.dispute))))
    }

    /// The referee names the submitter first, which may be unable to dial us.
    fn offer_result(&self) -> BoxFuture<'static, ()> {
        self.exchange.peer.clone().dial(Request::Providers(self.exchange.dispute), 1).boxed()
    }

    /// The watcher goes on while the dispute is under way for others, in case the referee is restored to a point
    /// where we were still playing.
    async fn leave(self, stop: &Stop) -> Aftermath {
        let exchange = self.exchange.clone();
        drop(self);
        let watch_list = &exchange.peer.watch_list;
        let mut was_cancelled = false;
        match stop {
            Stop::Unknown => watch_list.watch(exchange.dispute, None, Duration::MAX),
            Stop::CannotPlay { withdrawal, .. } => {
                watch_list.remove(exchange.dispute);
                if let Some(withdrawal) = withdrawal {
                    let _ = exchange.clone().send(Input::Update(withdrawal.clone()), 0).await;
                }
            }
            Stop::Ended(ended) => {
                watch_list.watch(exchange.dispute, Some(&ended.status), Duration::MAX);
                if ended.status.outcome == Some(Outcome::NoWinner) {
                    let request =
                        Request::Details { dispute: exchange.dispute, required: Vec::new() };
                    let response = exchange.peer.ask(request).await;
                    was_cancelled =
                        matches!(response, Response::Details(details) if details.cancelled);
                }
            }
        }
        exchange.clone().check_receipts().await;
        Aftermath { was_cancelled, has_entered: exchange.receipts.lock().has_entered() }
    }
}
