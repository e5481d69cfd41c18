//! Long-polling the referee for changes. Gossip reports most changes sooner, but may be lost. The
//! watcher reports all of them.

use prt_network::{
    Network, PeerId,
    runtime::{now, rng},
    wire::{Known, Request, Response, Status, Watch},
};
use prt_protocol::Hash;
use prt_records::printable;
use rand::RngExt;
use std::{
    collections::BTreeMap,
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
pub(crate) struct WatchEntry {
    pub known: Known,
    pub max_delay: Duration,
}

/// The disputes to watch, by id. Their tasks write it, and the [`Watcher`] reads it.
pub(crate) type WatchList = watch::Sender<BTreeMap<Hash, WatchEntry>>;

pub(crate) struct Changes {
    /// The disputes that are under way.
    pub live: Vec<Hash>,
    /// For each dispute that changed: what the node knew when it asked, and the new status. That is
    /// `None` if the referee does not know the dispute.
    pub statuses: Vec<(Known, Option<Status>)>,
}

pub(crate) struct Watcher {
    network: Network,
    referee: PeerId,
    watch_list: watch::Receiver<BTreeMap<Hash, WatchEntry>>,
    /// A random number, by which the referee can tell two processes with one key apart.
    instance: u64,
    live: Vec<Hash>,
    last_warning: Option<Instant>,
}

impl Watcher {
    pub fn new(network: Network, referee: PeerId, watch_list: &WatchList) -> Self {
        let (watch_list, instance) = (watch_list.subscribe(), rng().random());
        Self { network, referee, watch_list, instance, live: Vec::new(), last_warning: None }
    }

    /// Sends each change to `changes`, until its receiver is dropped.
    pub async fn run(mut self, changes: mpsc::Sender<Changes>) {
        loop {
            let known: Vec<_> =
                self.watch_list.borrow_and_update().values().map(|entry| entry.known).collect();
            let (asked, mut watch_list) = (now(), self.watch_list.clone());
            let (network, referee) = (self.network.clone(), self.referee);
            let request = Request::Watch(Watch::new(self.instance, &self.live, known.clone()));
            // The referee compares with what this request says we know. If we learn more by gossip
            // meanwhile, we replace the request.
            let outdated = async {
                let _ = watch_list.changed().await;
                pause(&mut watch_list, now()).await;
            };
            let response = tokio::select! {
                biased;
                response = network.request_with_retries(referee, request) => response,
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
        response: Response,
        known: Vec<Known>,
    ) -> Option<Vec<(Known, Option<Status>)>> {
        let Response::Watched(watched) = response else {
            return self.poll_each_dispute(known).await;
        };
        if watched.key_is_shared {
            let setting = self.network.setting_names().of("data_dir");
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

    /// The fallback for a referee of release 1, which has no `Watch` request.
    async fn poll_each_dispute(
        &mut self,
        known: Vec<Known>,
    ) -> Option<Vec<(Known, Option<Status>)>> {
        match self.network.request_with_retries(self.referee, Request::Live).await {
            Response::Live(live) => self.live = live,
            Response::Declined(reason) => {
                let (setting, reason) =
                    (self.network.setting_names().of("referee"), printable(&reason));
                self.warn_rate_limited(&format!("check {setting}: that peer says: {reason}"));
                return None;
            }
            _ => return None,
        }
        let (network, referee) = (&self.network, self.referee);
        let ask = async |known: Known| match network
            .request_with_retries(referee, Request::Status(known.dispute))
            .await
        {
            Response::Status(status) => (known, Some(*status)),
            _ => (known, None),
        };
        Some(futures::future::join_all(known.into_iter().map(ask)).await)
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
