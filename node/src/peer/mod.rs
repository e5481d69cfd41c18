//! The referee of the gossip network, which is a peer.
//!
//! Gossip brings news quickly, and `watch` brings it reliably. This module passes both to the `link` of each
//! dispute. A link sends inputs and keeps their receipts through its `exchange`, and hears teammates through `team`.

mod compat;
mod exchange;
mod link;
pub(crate) mod receipt_file;
mod receipts;
mod team;
mod topic_quota;
mod watch;

pub use exchange::withdraw_from_all;

use crate::{
    node::Context,
    referee::{JobNews, Referee},
};
use futures::{FutureExt, future::BoxFuture};
use link::{LinkEvent, PeerLink};
use parking_lot::Mutex;
use prt_network::{
    Event, Network, PeerId, PendingGossip, Verdict,
    runtime::now,
    wire::{Gossip, Request, Response, Topic},
};
use prt_protocol::{
    Challenge, Hash,
    party_state::{Stop, is_final},
};
use prt_records::{party_of, peer_of};
use std::{collections::BTreeMap, fmt, sync::Arc, time::Duration};
use tokio::{sync::mpsc, task::JoinSet};
use topic_quota::TopicQuota;
use watch::{Changes, WatchList, Watcher};

/// The most events that may wait for one referee, and for one dispute.
const REFEREE_INBOX: usize = 1024;
const DISPUTE_INBOX: usize = 128;

/// A network event that concerns one referee.
pub(crate) enum PeerEvent {
    Connected,
    Gossip(Box<Gossip>, PendingGossip),
}

/// The inbox of each referee. An event goes only to the one that it concerns, so that no referee can speak for
/// another.
#[derive(Default)]
pub(crate) struct Inboxes(BTreeMap<PeerId, mpsc::Sender<PeerEvent>>);

impl Inboxes {
    /// `first` is the referee of the network's role.
    pub fn dispatch(&self, network: &Network, first: PeerId, event: Event) {
        // `reserved` places of the inbox must stay free: gossip from a referee may fill three
        // quarters of it, and gossip from teammates half.
        let (referee, event, reserved) = match event {
            Event::Connected => (Some(first), PeerEvent::Connected, 0),
            Event::OtherRefereeConnected(referee) => (Some(referee), PeerEvent::Connected, 0),
            Event::Gossip(gossip, pending) => match &*gossip {
                Gossip::AccessLog { pass, .. } => {
                    (peer_of(&pass.signer), PeerEvent::Gossip(gossip, pending), REFEREE_INBOX / 2)
                }
                _ => (Some(pending.source), PeerEvent::Gossip(gossip, pending), REFEREE_INBOX / 4),
            },
            _ => return,
        };
        match (referee.and_then(|referee| self.0.get(&referee)), event) {
            (Some(inbox), event) if inbox.capacity() > reserved => drop(inbox.try_send(event)),
            (None, PeerEvent::Gossip(_, pending)) => {
                network.validate_gossip(pending, Verdict::Reject)
            }
            _ => {}
        }
    }
}

/// What the links to one referee share.
struct Peer {
    context: Arc<Context>,
    id: PeerId,
    watch_list: WatchList,
    topics: Mutex<TopicQuota>,
}

impl Peer {
    fn network(&self) -> &Network {
        &self.context.network
    }

    async fn ask(&self, request: Request) -> Response {
        self.network().request_with_retries(self.id, request).await
    }

    /// Dials the first `most` of the peers that the referee names in answer to `request`.
    async fn dial(self: Arc<Self>, request: Request, most: usize) {
        if let Ok(Response::Contacts(contacts)) = self.network().request(self.id, request).await {
            for contact in contacts.into_iter().take(most) {
                self.network().connect_for(self.id, contact);
            }
        }
    }

    async fn checked_challenge(
        &self,
        dispute: Hash,
        known: Option<Challenge>,
    ) -> Result<Challenge, Stop> {
        let cannot_play = |reason: String| Stop::CannotPlay { reason, withdrawal: None };
        let challenge = match known {
            Some(challenge) => challenge,
            None => {
                match self.network().challenge(self.id, dispute).await.map_err(|other| *other) {
                    Ok(signed) => signed.body,
                    Err(Response::Declined(reason)) => {
                        let reason = prt_records::printable(&reason);
                        return Err(cannot_play(format!("the referee declined: {reason}")));
                    }
                    Err(_) => {
                        self.watch_list.watch(dispute, None, Duration::MAX);
                        return Err(Stop::Unknown);
                    }
                }
            }
        };
        challenge.validate().map_err(|error| cannot_play(error.to_string()))?;
        if Some(challenge.referee) != party_of(&self.id) {
            return Err(cannot_play("it names another referee".into()));
        }
        Ok(challenge)
    }
}

pub(crate) struct PeerReferee {
    peer: Arc<Peer>,
    events: mpsc::Receiver<PeerEvent>,
    changes: mpsc::Receiver<Changes>,
    /// The inbox of each dispute's link. It is closed once the party has left.
    links: BTreeMap<Hash, mpsc::Sender<LinkEvent>>,
    _watcher: JoinSet<()>,
}

impl PeerReferee {
    /// Starts to follow the referee `id`, and adds its inbox to `inboxes`.
    pub fn start(context: Arc<Context>, id: PeerId, inboxes: &mut Inboxes) -> Self {
        let (inbox, events) = mpsc::channel(REFEREE_INBOX);
        inboxes.0.insert(id, inbox);
        context.network.subscribe(Topic::Announcements(id));
        let topics = Mutex::new(TopicQuota::new(context.referees, now()));
        let peer = Arc::new(Peer { context, id, watch_list: WatchList::default(), topics });
        let (sender, changes) = mpsc::channel(1);
        let mut watcher = JoinSet::new();
        watcher.spawn(Watcher::new(peer.clone()).run(sender));
        Self { peer, events, changes, links: BTreeMap::new(), _watcher: watcher }
    }

    fn on_changes(&self, Changes { live, statuses }: Changes) -> JobNews {
        let watch_list = &self.peer.watch_list;
        let mut reopened = Vec::new();
        for (asked, status) in statuses {
            let id = asked.dispute;
            let Some(link) = self.links.get(&id) else { continue };
            if !link.is_closed() {
                let _ = link.try_send(LinkEvent::reply(status, asked.records));
            } else if let Some(status) = status
                && watch_list.is_latest(asked)
            {
                if is_final(&status) {
                    watch_list.watch(id, Some(&status), Duration::MAX);
                } else {
                    reopened.push(id);
                }
            }
        }
        JobNews::Live { live, reopened }
    }

    fn on_gossip(&self, gossip: Gossip, pending: PendingGossip) -> Option<JobNews> {
        if let Gossip::AccessLog { pass, prompt, log } = gossip {
            // Teammates may fill only a quarter of the inbox, so that they cannot crowd out the referee.
            let link = self.links.get(&pass.body.dispute)?;
            if link.capacity() > DISPUTE_INBOX / 4 * 3 {
                let _ = link.try_send(LinkEvent::AccessLog {
                    pass: Box::new(pass),
                    prompt,
                    access_log: log,
                    pending,
                });
            }
            return None;
        }
        // The referee sends to every subscriber itself, so a copy from us would only add to what a large
        // network costs each party.
        self.peer.network().validate_gossip(pending, Verdict::Ignore);
        let (dispute, event) = match gossip {
            Gossip::Challenge(signed) => {
                return Some(JobNews::Opened(signed.body.id(), compat::whole_terms(signed)));
            }
            Gossip::Outcome { dispute, .. } => (dispute, LinkEvent::Over),
            Gossip::Notice { dispute, team, records, now, notice } => {
                (dispute, LinkEvent::Notice { team, records, now, notice })
            }
            _ => return None,
        };
        // An event that a full inbox drops is harmless, since the watcher reports the change later.
        let _ = self.links.get(&dispute)?.try_send(event);
        None
    }
}

impl Referee for PeerReferee {
    type Link = PeerLink;

    fn dispute_of(&self, challenge: &Challenge) -> Option<Hash> {
        (Some(challenge.referee) == party_of(&self.peer.id)).then(|| challenge.id())
    }

    async fn next_news(&mut self) -> Option<JobNews> {
        loop {
            let event = tokio::select! {
                biased;
                Some(changes) = self.changes.recv() => return Some(self.on_changes(changes)),
                event = self.events.recv() => event?,
            };
            match event {
                PeerEvent::Gossip(gossip, pending) => {
                    if let Some(news) = self.on_gossip(*gossip, pending) {
                        return Some(news);
                    }
                }
                PeerEvent::Connected => {
                    for link in self.links.values() {
                        let _ = link.try_send(LinkEvent::Reconnected);
                    }
                }
            }
        }
    }

    fn join(
        &mut self,
        dispute: Hash,
        known: Option<Challenge>,
    ) -> BoxFuture<'static, Result<(Challenge, PeerLink), Stop>> {
        let (sender, inbox) = mpsc::channel(DISPUTE_INBOX);
        self.links.insert(dispute, sender.clone());
        let peer = self.peer.clone();
        let join = async move {
            let challenge = peer.checked_challenge(dispute, known).await?;
            let link = PeerLink::new(peer, &challenge, sender, inbox);
            Ok((challenge, link))
        };
        join.boxed()
    }

    fn forget(&mut self, dispute: Hash) {
        self.links.remove(&dispute);
        self.peer.watch_list.remove(dispute);
    }
}

impl fmt::Display for PeerReferee {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.peer.id.fmt(f)
    }
}
