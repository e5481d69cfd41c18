//! Long-polling the referee for changes. Gossip reports most changes sooner, but may be lost. The
//! watcher reports all of them.

use super::{Peer, compat};
use prt_network::{
    runtime::now,
    wire::{Known, Request, Response, Watch},
};
use prt_protocol::{Hash, Status};
use prt_records::printable;
use rand::RngExt;
use std::{
    collections::BTreeMap,
    sync::Arc,
    time::{Duration, Instant},
};
use tokio::{
    sync::{mpsc, watch},
    time::sleep_until,
};

/// The pause between two requests if no dispute needs a shorter one. It is well within the default
/// entry window.
const MAX_PAUSE: Duration = Duration::from_secs(4);
const WARN_EVERY: Duration = Duration::from_secs(60);

/// What the node knows of a dispute, and how soon it must hear of a change.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
struct WatchEntry {
    known: Known,
    max_delay: Duration,
}

/// The disputes to watch, by id. Their links write it, and the [`Watcher`] reads it.
#[derive(Default)]
pub(super) struct WatchList(watch::Sender<BTreeMap<Hash, WatchEntry>>);

impl WatchList {
    /// Has the watcher report, within `max_delay`, when our status differs from `status`. That is `None` for a
    /// dispute that the referee does not know.
    pub fn watch(&self, dispute: Hash, status: Option<&Status>, max_delay: Duration) {
        let records = status.map_or(0, |status| status.records);
        let digest = status.map_or(Hash([0; 32]), Status::digest);
        let entry = WatchEntry { known: Known { dispute, records, digest }, max_delay };
        self.0.send_if_modified(|all| {
            all.insert(dispute, entry)
                .is_none_or(|old| old.known.digest != digest || old.known.records > records)
        });
    }

    pub fn remove(&self, dispute: Hash) {
        self.0.send_if_modified(|all| all.remove(&dispute).is_some());
    }

    /// Whether we still know just what we did when we `asked`.
    pub fn is_latest(&self, asked: Known) -> bool {
        self.0.borrow().get(&asked.dispute).is_some_and(|latest| latest.known == asked)
    }
}

pub(super) struct Changes {
    /// The disputes that are under way.
    pub live: Vec<Hash>,
    /// For each dispute that changed: what the node knew when it asked, and the new status. That is
    /// `None` if the referee does not know the dispute.
    pub statuses: Vec<(Known, Option<Status>)>,
}

pub(super) struct Watcher {
    peer: Arc<Peer>,
    watch_list: watch::Receiver<BTreeMap<Hash, WatchEntry>>,
    /// A random number, by which the referee can tell two processes with one key apart.
    instance: u64,
    live: Vec<Hash>,
    last_warning: Option<Instant>,
}

impl Watcher {
    pub fn new(peer: Arc<Peer>) -> Self {
        let watch_list = peer.watch_list.0.subscribe();
        let instance = peer.network().runtime().rng().random();
        Self { peer, watch_list, instance, live: Vec::new(), last_warning: None }
    }

    /// Sends each change to `changes`, until its receiver is dropped.
    pub async fn run(mut self, changes: mpsc::Sender<Changes>) {
        loop {
            let known: Vec<_> =
                self.watch_list.borrow_and_update().values().map(|entry| entry.known).collect();
            let asked = now();
            let mut watch_list = self.watch_list.clone();
            let request = Request::Watch(Watch::new(self.instance, &self.live, known.clone()));
            // The referee compares with what this request says we know. If we learn more by gossip
            // meanwhile, we replace the request.
            let outdated = async {
                let _ = watch_list.changed().await;
                pause(&mut watch_list, now()).await;
            };
            let response = tokio::select! {
                biased;
                response = self.peer.ask(request) => response,
                () = outdated => continue,
            };
            if let Some(statuses) = self.read_changes(response, known).await
                && changes.send(Changes { live: self.live.clone(), statuses }).await.is_err()
            {
                return;
            }
            pause(&mut self.watch_list, asked).await;
        }
    }

    async fn read_changes(
        &mut self,
        mut response: Response,
        known: Vec<Known>,
    ) -> Option<Vec<(Known, Option<Status>)>> {
        let names = self.peer.network().setting_names();
        if !matches!(response, Response::Watched(_)) {
            response = compat::poll_each_dispute(&self.peer, &known).await;
        }
        let watched = match response {
            Response::Watched(watched) => watched,
            Response::Declined(reason) => {
                let setting = names.of("referee");
                self.warn_rate_limited(&format!(
                    "check {setting}: that peer says: {}",
                    printable(&reason)
                ));
                return None;
            }
            _ => return None,
        };
        if watched.key_is_shared {
            let setting = names.of("data_dir");
            self.warn_rate_limited(&format!("another live node has this node's key; stop one of them, and give each its own {setting}"));
        }
        self.live = watched.live;
        let asked = |id: Hash| known.iter().find(|known| known.dispute == id).copied();
        Some(
            watched
                .changed
                .into_iter()
                .filter_map(|(id, status)| Some((asked(id)?, status)))
                .collect(),
        )
    }

    fn warn_rate_limited(&mut self, warning: &str) {
        if self.last_warning.is_none_or(|last| now() - last > WARN_EVERY) {
            self.last_warning = Some(now());
            tracing::warn!("{warning}");
        }
    }
}

/// Sleeps until the shortest `max_delay` has passed since `since`. A dispute that is added
/// meanwhile can shorten the sleep.
async fn pause(watch_list: &mut watch::Receiver<BTreeMap<Hash, WatchEntry>>, since: Instant) {
    loop {
        let max_delay = watch_list
            .borrow_and_update()
            .values()
            .map(|entry| entry.max_delay)
            .fold(MAX_PAUSE, Duration::min);
        tokio::select! {
            biased;
            () = sleep_until((since + max_delay).into()) => return,
            Ok(()) = watch_list.changed() => {}
        }
    }
}
