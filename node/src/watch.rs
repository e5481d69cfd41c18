//! Asking the referee what has changed. Gossip brings most news sooner, and this brings all of it for
//! certain.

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

/// The pause between two requests if no dispute needs a shorter one. It is well within the default entry
/// window.
const LONGEST_PAUSE: Duration = Duration::from_secs(4);
const COMPLAIN_EVERY: Duration = Duration::from_secs(60);

/// What the node knows of a dispute, and how soon it must hear of a change.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Interest {
    pub known: Known,
    pub within: Duration,
}

pub(crate) type Interests = watch::Sender<BTreeMap<Hash, Interest>>;

pub(crate) struct Changes {
    pub live: Vec<Hash>,
    /// Each status, or none if the referee does not know the dispute, with what the node knew when it
    /// asked.
    pub statuses: Vec<(Known, Option<Status>)>,
}

pub(crate) struct Watcher {
    network: Network,
    referee: PeerId,
    interests: watch::Receiver<BTreeMap<Hash, Interest>>,
    instance: u64,
    live: Vec<Hash>,
    complained: Option<Instant>,
}

impl Watcher {
    pub fn new(network: Network, referee: PeerId, interests: &Interests) -> Self {
        let (interests, instance) = (interests.subscribe(), rng().random());
        Self { network, referee, interests, instance, live: Vec::new(), complained: None }
    }

    /// Sends what changes, until nobody takes it.
    pub async fn run(mut self, changes: mpsc::Sender<Changes>) {
        loop {
            let known: Vec<_> =
                self.interests.borrow_and_update().values().map(|one| one.known).collect();
            let (asked, mut interests) = (now(), self.interests.clone());
            let (network, referee) = (self.network.clone(), self.referee);
            let request = Request::Watch(Watch::new(self.instance, &self.live, known.clone()));
            // The referee judges by what we said, so what we learn otherwise calls for a new request.
            let outdated = async {
                let _ = interests.changed().await;
                pause(&mut interests, now()).await;
            };
            let response = tokio::select! {
                biased;
                response = network.insist(referee, request) => response,
                () = outdated => continue,
            };
            if let Some(statuses) = self.read(response, known).await
                && changes.send(Changes { live: self.live.clone(), statuses }).await.is_err()
            {
                return;
            }
            pause(&mut self.interests, asked).await;
        }
    }

    async fn read(
        &mut self,
        response: Response,
        known: Vec<Known>,
    ) -> Option<Vec<(Known, Option<Status>)>> {
        let Response::Watched(watched) = response else { return self.poll(known).await };
        if watched.key_is_shared {
            self.complain("another live node has this node's key; stop one of them, and give each its own --data-dir");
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

    /// A referee of release 1 must be asked about each dispute.
    async fn poll(&mut self, known: Vec<Known>) -> Option<Vec<(Known, Option<Status>)>> {
        match self.network.insist(self.referee, Request::Live).await {
            Response::Live(live) => self.live = live,
            Response::Declined(reason) => {
                self.complain(&format!("check --referee: that peer says: {}", printable(&reason)));
                return None;
            }
            _ => return None,
        }
        let (network, referee) = (&self.network, self.referee);
        let ask = async |known: Known| match network
            .insist(referee, Request::Status(known.dispute))
            .await
        {
            Response::Status(status) => (known, Some(*status)),
            _ => (known, None),
        };
        Some(futures::future::join_all(known.into_iter().map(ask)).await)
    }

    fn complain(&mut self, complaint: &str) {
        if self.complained.is_none_or(|last| now() - last > COMPLAIN_EVERY) {
            self.complained = Some(now());
            tracing::warn!("{complaint}");
        }
    }
}

/// Waits from `since` for as long as the most urgent dispute allows, which may come meanwhile.
async fn pause(interests: &mut watch::Receiver<BTreeMap<Hash, Interest>>, since: Instant) {
    loop {
        let within = interests
            .borrow_and_update()
            .values()
            .map(|one| one.within)
            .fold(LONGEST_PAUSE, Duration::min);
        tokio::select! {
            biased;
            () = sleep_until((since + within).into()) => return,
            Ok(()) = interests.changed() => {}
        }
    }
}
