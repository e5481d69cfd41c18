//! Requests that go out, and requests that come in.

use super::{Answered, Driver, events::Source};
use crate::{
    Event, Reply, RequestError,
    RequestErrorKind::{self, NoResponse, QueueFull, Unreachable},
    Shed,
    behaviour::{MAX_REQUESTS, REQUEST_TIMEOUT},
    event::ReplyTo,
    wire::{Request, Response, WireError},
};
use libp2p::{
    PeerId,
    request_response::{self, Message, OutboundRequestId, ResponseChannel},
};
use prt_protocol::{Answer, UpdateKind};
use prt_records::printable;
use std::{
    collections::{HashMap, VecDeque},
    time::Instant,
};

/// Requests that may wait for one peer. More fail at once.
const MAX_WAITING: usize = 1024;
const MALFORMED_COST: u32 = 10;

#[derive(Default)]
pub(super) struct Requests(HashMap<PeerId, Outbox>);

#[derive(Default)]
struct Outbox {
    /// Waiting for a connection, or for a free stream.
    waiting: VecDeque<(Instant, Request, Answered)>,
    /// Each with its deadline. One that has timed out keeps its stream, and has no caller left.
    sent: HashMap<OutboundRequestId, Option<(Instant, Answered)>>,
    last_response: Option<Instant>,
}

fn fail(answered: Answered, kind: RequestErrorKind, message: &str) {
    let _ = answered.send(Err(RequestError::new(kind, message)));
}

/// Whether `request` may make a party of its sender.
fn is_sign_up_or_entry(request: &Request) -> bool {
    match request {
        Request::Move(mv) => {
            // No commitment is that high, and the room for entries is sized for small ones.
            matches!(&mv.body.answer, Answer::Commit { proof, .. } if proof.siblings.len() <= 64)
        }
        Request::Update(update) => matches!(update.body.kind, UpdateKind::SignUp { .. }),
        _ => false,
    }
}

impl Driver {
    pub(super) fn ask(&mut self, peer: PeerId, request: Request, answered: Answered) {
        let waiting = &mut self.requests.0.entry(peer).or_default().waiting;
        // Moves go before all else, since only they have deadlines.
        let at = match request {
            Request::Move(_) => {
                waiting.iter().take_while(|held| matches!(held.1, Request::Move(_))).count()
            }
            _ => waiting.len(),
        };
        waiting.insert(at, (Instant::now(), request, answered));
        if waiting.len() > MAX_WAITING
            && let Some((_, _, last)) = waiting.pop_back()
        {
            fail(last, QueueFull, "too many requests wait");
        }
        self.peers.note_use(&peer);
        self.flush_requests(peer);
    }

    /// Sends what can be sent to `peer`, or fails what never will be.
    pub(super) fn flush_requests(&mut self, peer: PeerId) {
        let Some(outbox) = self.requests.0.get_mut(&peer) else { return };
        if self.swarm.is_connected(&peer) {
            while outbox.sent.len() < MAX_REQUESTS
                && let Some((_, request, answered)) = outbox.waiting.pop_front()
            {
                if !answered.is_closed() {
                    let deadline = Instant::now() + request.timeout();
                    let id = self.swarm.behaviour_mut().requests.send_request(&peer, Ok(request));
                    outbox.sent.insert(id, Some((deadline, answered)));
                }
            }
        } else if !self.dialing.expects(&peer) {
            for (_, _, answered) in outbox.waiting.drain(..) {
                fail(answered, Unreachable, "the peer cannot be reached");
            }
        }
    }

    pub(super) fn expire_requests(&mut self) {
        let now = Instant::now();
        let mut silent = Vec::new();
        self.requests.0.retain(|peer, outbox| {
            for (since, request, answered) in std::mem::take(&mut outbox.waiting) {
                match now - since < REQUEST_TIMEOUT {
                    true => outbox.waiting.push_back((since, request, answered)),
                    false => fail(answered, Unreachable, "no connection to the peer"),
                }
            }
            let is_silent = outbox.last_response.is_none_or(|last| now - last > REQUEST_TIMEOUT);
            for sent in outbox.sent.values_mut() {
                if let Some((_, answered)) = sent.take_if(|(deadline, _)| *deadline < now) {
                    fail(answered, NoResponse, "no response in time");
                    silent.extend(is_silent.then_some(*peer));
                }
            }
            !outbox.waiting.is_empty() || !outbox.sent.is_empty()
        });
        // The path may be dead, and a new dial finds another. One that is only slow is left alone.
        silent.into_iter().for_each(|peer| self.disconnect(peer));
    }

    pub(super) fn respond(
        &mut self,
        peer: PeerId,
        channel: ResponseChannel<Response>,
        response: Response,
    ) {
        if response.is_free() {
            self.credit.refund(peer, 1);
        }
        // It fails only if the peer has gone.
        let _ = self.swarm.behaviour_mut().requests.send_response(channel, response);
    }

    pub(super) fn on_requests(
        &mut self,
        event: request_response::Event<Result<Request, WireError>, Response>,
    ) {
        use request_response::Event::{Message as Arrived, OutboundFailure as Failed};
        let (peer, id, result) = match event {
            Arrived { peer, message: Message::Request { request, channel, .. }, .. } => {
                return self.on_request(peer, request, channel);
            }
            Arrived { peer, message: Message::Response { request_id, response }, .. } => {
                (peer, request_id, Ok(response))
            }
            Failed { peer, request_id, error, .. } => {
                let is_unsent = matches!(error, request_response::OutboundFailure::DialFailure);
                let kind = if is_unsent { Unreachable } else { NoResponse };
                (peer, request_id, Err(RequestError::new(kind, &printable(&error.to_string()))))
            }
            _ => return,
        };
        if let Some(outbox) = self.requests.0.get_mut(&peer) {
            outbox.last_response = result.is_ok().then(Instant::now).or(outbox.last_response);
            if let Some((_, answered)) = outbox.sent.remove(&id).flatten() {
                let _ = answered.send(result);
            }
        }
        self.flush_requests(peer);
    }

    fn on_request(
        &mut self,
        from: PeerId,
        request: Result<Request, WireError>,
        channel: ResponseChannel<Response>,
    ) {
        self.peers.note_use(&from);
        let sender = self.peers.get(&from).map(|peer| (peer.host, peer.has_priority()));
        let Some((host, has_priority)) = sender
            .filter(|_| self.spend(from, request.as_ref().map_or(MALFORMED_COST, Request::cost)))
        else {
            return self.respond(from, channel, Response::Busy);
        };
        let request = match request {
            Ok(request) => Box::new(request),
            Err(error) => {
                return self.respond(from, channel, Response::Declined(error.to_string()));
            }
        };
        let loss = match has_priority {
            true => Shed::Party,
            false if is_sign_up_or_entry(&request) => Shed::Entrant,
            false => Shed::Newcomer,
        };
        let source = Source { peer: from, host, loss };
        if let Err(shed) = self.events.admit(source) {
            shed.into_iter().for_each(|shed| self.note_shedding(shed));
            return self.respond(from, channel, Response::Busy);
        }
        let reply = Reply(ReplyTo::Swarm(from, channel, self.commands.clone()));
        self.events
            .push(Event::Request { from, request, arrived: Instant::now(), reply }, Some(source));
    }
}
