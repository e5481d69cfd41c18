//! Requests that go out, and requests that come in.

use super::{Answered, Driver};
use crate::{
    Event, Reply, RequestError,
    behaviour::{MAX_REQUESTS, REQUEST_TIMEOUT},
    wire::{Request, Response, WireError},
};
use libp2p::{
    PeerId,
    request_response::{self, Message, OutboundFailure, OutboundRequestId, ResponseChannel},
};
use prt_protocol::Answer;
use std::{
    collections::{HashMap, VecDeque},
    time::Instant,
};
use tokio::sync::mpsc::error::TrySendError;

#[derive(Default)]
pub(super) struct Requests(HashMap<PeerId, Outbox>);

#[derive(Default)]
struct Outbox {
    /// Waiting for a connection, or for a free stream.
    waiting: VecDeque<(Instant, Request, Answered)>,
    sent: HashMap<OutboundRequestId, Answered>,
}

/// What a request takes from its sender's credit: about the work that it causes.
fn cost(request: &Result<Request, WireError>) -> u32 {
    match request {
        Ok(Request::Move(mv)) => match &mv.body.answer {
            Answer::Prove(log) => 1 + log.len() as u32 / 4096,
            _ => 1,
        },
        Ok(Request::Records { limit, .. } | Request::RecordsV2 { limit, .. }) => {
            1 + (*limit).min(256) / 64
        }
        Ok(Request::Details { required, .. }) => 5 + required.len() as u32 / 32,
        Ok(Request::Submit(_) | Request::Summaries(None)) | Err(_) => 10,
        Ok(_) => 1,
    }
}

impl Driver {
    pub(super) fn ask(&mut self, peer: PeerId, request: Request, answered: Answered) {
        let waiting = &mut self.requests.0.entry(peer).or_default().waiting;
        // Only moves have deadlines.
        let at = match request {
            Request::Move(_) => {
                waiting.iter().take_while(|held| matches!(held.1, Request::Move(_))).count()
            }
            _ => waiting.len(),
        };
        waiting.insert(at, (Instant::now(), request, answered));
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
                    let id = self.swarm.behaviour_mut().requests.send_request(&peer, Ok(request));
                    outbox.sent.insert(id, answered);
                }
            }
        } else if !self.dialing.expects(&peer) {
            for (.., answered) in outbox.waiting.drain(..) {
                let _ = answered.send(Err(RequestError("the peer cannot be reached".into())));
            }
        }
    }

    pub(super) fn expire_requests(&mut self) {
        self.requests.0.retain(|_, outbox| {
            for (since, request, answered) in std::mem::take(&mut outbox.waiting) {
                if since.elapsed() < REQUEST_TIMEOUT {
                    outbox.waiting.push_back((since, request, answered));
                } else {
                    let _ = answered.send(Err(RequestError("no connection to the peer".into())));
                }
            }
            !outbox.waiting.is_empty() || !outbox.sent.is_empty()
        });
    }

    pub(super) fn respond(&mut self, channel: ResponseChannel<Response>, response: Response) {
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
            Failed { peer, connection_id, request_id, error } => {
                if matches!(error, OutboundFailure::Timeout) {
                    // The path may be dead. A new dial finds another.
                    self.swarm.close_connection(connection_id);
                }
                (peer, request_id, Err(RequestError(crate::printable(&error.to_string()))))
            }
            _ => return,
        };
        if let Some(answered) = self.requests.0.get_mut(&peer).and_then(|o| o.sent.remove(&id)) {
            let _ = answered.send(result);
        }
        self.flush_requests(peer);
    }

    fn on_request(
        &mut self,
        from: PeerId,
        request: Result<Request, WireError>,
        channel: ResponseChannel<Response>,
    ) {
        if !self.spend(from, cost(&request)) {
            return self.respond(channel, Response::Busy);
        }
        let request = match request {
            Ok(request) => Box::new(request),
            Err(error) => return self.respond(channel, Response::Declined(error.to_string())),
        };
        let reply = Reply { channel, commands: self.commands.clone() };
        match self.events.try_send(Event::Request { from, request, arrived: Instant::now(), reply })
        {
            Err(TrySendError::Full(Event::Request { reply, .. })) => {
                self.respond(reply.channel, Response::Busy);
                self.note_shedding();
            }
            Err(TrySendError::Closed(Event::Request { reply, .. })) => {
                self.respond(reply.channel, Response::Busy);
            }
            _ => {}
        }
    }
}
