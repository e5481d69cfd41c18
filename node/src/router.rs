//! A node's loop for one referee: it learns of disputes, starts a task for each, and passes events
//! to those tasks.

use crate::{
    dispute::{self, DisputeEvent, StatusReply, ending::is_final},
    node::Context,
    store_dir::StoreDir,
    watch::{Changes, Watcher},
};
use futures::FutureExt;
use prt_network::{
    PeerId, PendingGossip, Verdict,
    wire::{Gossip, Topic},
};
use prt_protocol::{Challenge, Hash};
use prt_records::{party_of, peer_of};
use std::{collections::BTreeMap, sync::Arc, time::Duration};
use tokio::{sync::mpsc, task::JoinSet};

/// The most disputes that one router follows or queues, however many its referee announces.
const MAX_DISPUTES: usize = 256;
const DISPUTE_INBOX: usize = 64;

/// A network event that concerns one referee.
pub(crate) enum RouterEvent {
    Connected,
    Gossip(Box<Gossip>, PendingGossip),
}

/// Follows the referee of `context` for as long as `events` is open.
pub(crate) async fn run(context: Arc<Context>, events: mpsc::Receiver<RouterEvent>) {
    let watcher =
        Watcher::new(context.network.clone(), context.settings.referee, &context.watch_list);
    let router = Router { context, disputes: BTreeMap::new(), tasks: JoinSet::new() };
    let (sender, changes) = mpsc::channel(1);
    tokio::join!(biased; router.run(events, changes), watcher.run(sender));
}

/// Warns of each unfinished dispute in the store whose referee is not one of `referees`.
pub(crate) fn warn_of_unfollowed_disputes(store_dir: Option<&StoreDir>, referees: &[PeerId]) {
    for challenge in store_dir.map(StoreDir::unfinished).unwrap_or_default() {
        if peer_of(&challenge.referee).is_none_or(|referee| !referees.contains(&referee)) {
            tracing::warn!(
                dispute = %challenge.id().short(),
                "the store holds an unfinished dispute of another referee, which is not being defended"
            );
        }
    }
}

struct Router {
    context: Arc<Context>,
    /// The inbox of each dispute's task, or none for a dispute that is under way but over for us.
    disputes: BTreeMap<Hash, Option<mpsc::Sender<DisputeEvent>>>,
    tasks: JoinSet<Hash>,
}

impl Router {
    async fn run(
        mut self,
        mut events: mpsc::Receiver<RouterEvent>,
        mut changes: mpsc::Receiver<Changes>,
    ) {
        self.context.network.subscribe(Topic::Announcements(self.context.settings.referee));
        self.resume();
        loop {
            tokio::select! {
                biased;
                Some(ended) = self.tasks.join_next() => match ended {
                    Ok(id) => drop(self.disputes.insert(id, None)),
                    Err(error) => tracing::error!(%error, "a dispute's task failed"),
                },
                Some(changes) = changes.recv() => self.on_changes(changes),
                received = events.recv() => match received {
                    Some(RouterEvent::Gossip(gossip, pending)) => self.on_gossip(*gossip, pending),
                    Some(RouterEvent::Connected) => {
                        self.disputes.values().flatten().for_each(|inbox| drop(inbox.try_send(DisputeEvent::Reconnected)));
                    }
                    None => return,
                },
            }
        }
    }

    fn resume(&mut self) {
        let referee = party_of(&self.context.settings.referee);
        let stored =
            self.context.store_dir.as_deref().map(StoreDir::unfinished).unwrap_or_default();
        for challenge in stored.into_iter().filter(|stored| Some(stored.referee) == referee) {
            self.follow(challenge.id(), Some(challenge));
        }
    }

    fn on_changes(&mut self, Changes { live, statuses }: Changes) {
        for (asked, status) in statuses {
            let id = asked.dispute;
            let is_latest = self
                .context
                .watch_list
                .borrow()
                .get(&id)
                .is_some_and(|latest| latest.known == asked);
            match (self.disputes.get(&id), status) {
                (Some(Some(inbox)), status) => {
                    let _ = inbox.try_send(DisputeEvent::StatusReply(Box::new(StatusReply {
                        status,
                        known_records: asked.records,
                    })));
                }
                // The referee's transcript has gone back to a point where we were still playing.
                (Some(None), Some(status)) if is_latest && !is_final(&status) => self.forget(id),
                (Some(None), Some(status)) if is_latest => {
                    dispute::watch_for_change(&self.context, id, Some(&status), Duration::MAX)
                }
                _ => {}
            }
        }
        let is_over = |id: &&Hash| self.disputes[*id].is_none() && !live.contains(id);
        self.disputes
            .keys()
            .filter(is_over)
            .copied()
            .collect::<Vec<_>>()
            .into_iter()
            .for_each(|id| self.forget(id));
        live.iter().for_each(|id| self.follow(*id, None));
        self.context.admission.with(|queue| queue.set_order(&live, prt_network::runtime::now()));
    }

    fn forget(&mut self, id: Hash) {
        self.disputes.remove(&id);
        self.context.watch_list.send_if_modified(|all| all.remove(&id).is_some());
    }

    fn follow(&mut self, id: Hash, challenge: Option<Challenge>) {
        if !self.disputes.contains_key(&id) && self.disputes.len() < MAX_DISPUTES {
            let (sender, inbox) = mpsc::channel(DISPUTE_INBOX);
            self.disputes.insert(id, Some(sender));
            let (context, ticket) = (self.context.clone(), self.context.admission.enqueue(id));
            self.tasks
                .spawn(dispute::follow(context, id, challenge, ticket, inbox).map(move |()| id));
        }
    }

    fn on_gossip(&mut self, gossip: Gossip, pending: PendingGossip) {
        let (dispute, event) = match gossip {
            Gossip::AccessLog { pass, prompt, log } => (
                pass.body.dispute,
                DisputeEvent::AccessLog { pass: Box::new(pass), prompt, access_log: log, pending },
            ),
            // The referee sends to every subscriber itself, so a copy from us would only add to
            // what a large network costs each party.
            by_referee => {
                self.context.network.validate_gossip(pending, Verdict::Ignore);
                match by_referee {
                    Gossip::Challenge(signed) => {
                        // A challenge that the referee signed in place of the submitter is the
                        // version 1 form, which lacks some terms. The dispute's task then reads the
                        // transcript.
                        let is_whole = signed.signer == signed.body.submitter;
                        return self.follow(signed.body.id(), is_whole.then_some(signed.body));
                    }
                    Gossip::Outcome { dispute, .. } => (dispute, DisputeEvent::Over),
                    Gossip::Notice { dispute, team, records, now, notice } => {
                        (dispute, DisputeEvent::Notice { team, records, now, notice })
                    }
                    _ => return,
                }
            }
        };
        // An event that a full inbox drops is harmless, since the watcher reports the change later.
        // Teammates may fill only half of the inbox, so that they cannot crowd out the referee.
        if let Some(Some(inbox)) = self.disputes.get(&dispute)
            && (inbox.capacity() > DISPUTE_INBOX / 2
                || !matches!(event, DisputeEvent::AccessLog { .. }))
        {
            let _ = inbox.try_send(event);
        }
    }
}
