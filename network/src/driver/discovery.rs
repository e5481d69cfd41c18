//! Kademlia and identify: finding the referee, and who holds a state.

use super::Driver;
use crate::{
    address::{is_relayed, shortlist},
    behaviour::{KADEMLIA, MAX_PROVIDER_RECORDS},
    compat::UNSTATED_VERSION,
    dial_failure::DialFailure,
};
use libp2p::{
    PeerId, identify,
    kad::{
        self, GetProvidersOk, InboundRequest, QueryId, QueryResult, RecordKey, store::RecordStore,
    },
    relay,
};
use prt_protocol::Hash;
use prt_records::printable;
use rand::seq::IteratorRandom;
use std::collections::{HashMap, VecDeque};
use tokio::sync::oneshot;

/// How many providers one look-up dials.
const PROVIDERS: usize = 4;

#[derive(Default)]
pub(super) struct Discovery {
    look_ups: HashMap<PeerId, QueryId>,
    /// Who holds what, oldest first. Kademlia drops an expired record only when it is asked for.
    records: VecDeque<(RecordKey, PeerId)>,
    providers: HashMap<QueryId, oneshot::Sender<Vec<PeerId>>>,
}

impl Driver {
    /// Kademlia, with the bootstrap peers put back that it may have dropped while they were down.
    fn kademlia(&mut self) -> &mut kad::Behaviour<kad::store::MemoryStore> {
        let kademlia = &mut self.swarm.behaviour_mut().kademlia;
        for bootstrap in &self.config.bootstrap {
            kademlia.add_address(&bootstrap.peer, bootstrap.address.clone());
        }
        kademlia
    }

    /// The query dials `peer` itself as soon as somebody names its address.
    pub(super) fn look_up(&mut self, peer: PeerId) {
        if !self.discovery.look_ups.contains_key(&peer) {
            let query = self.kademlia().get_closest_peers(peer);
            self.discovery.look_ups.insert(peer, query);
        }
    }

    pub(super) fn provide(&mut self, state: Hash, holds: bool) {
        let key = RecordKey::new(&state.0);
        if !holds {
            return self.kademlia().stop_providing(&key);
        }
        self.want_circuits();
        if let Err(error) = self.kademlia().start_providing(key) {
            tracing::debug!(%error, "cannot announce a state");
        }
    }

    pub(super) fn find_providers(&mut self, state: Hash, found: oneshot::Sender<Vec<PeerId>>) {
        let query = self.kademlia().get_providers(RecordKey::new(&state.0));
        self.discovery.providers.insert(query, found);
    }

    pub(super) fn on_kademlia(&mut self, event: kad::Event) {
        match event {
            kad::Event::OutboundQueryProgressed { id, result, step, .. } => {
                if let QueryResult::GetProviders(Ok(GetProvidersOk::FoundProviders {
                    providers,
                    ..
                })) = result
                {
                    let local = *self.swarm.local_peer_id();
                    let others = providers.into_iter().filter(|peer| *peer != local);
                    self.on_providers(id, others.sample(&mut rand::rng(), PROVIDERS));
                }
                if step.last {
                    self.discovery.providers.remove(&id);
                    self.discovery.look_ups.retain(|_, query| *query != id);
                }
            }
            kad::Event::InboundRequest {
                request: InboundRequest::AddProvider { record: Some(mut record) },
            } if record.key.as_ref().len() == size_of::<Hash>() => {
                record.addresses = shortlist(record.addresses);
                let store = self.swarm.behaviour_mut().kademlia.store_mut();
                let held = &mut self.discovery.records;
                let name = (record.key.clone(), record.provider);
                if !store.providers(&name.0).iter().any(|old| old.provider == name.1) {
                    held.push_back(name);
                }
                if held.len() > MAX_PROVIDER_RECORDS
                    && let Some((key, provider)) = held.pop_front()
                {
                    store.remove_provider(&key, &provider);
                }
                // A state with many providers may have no room for one more.
                let _ = store.add_provider(record);
            }
            _ => {}
        }
    }

    /// Dials now, since Kademlia keeps the providers' addresses only while the query runs.
    fn on_providers(&mut self, query: QueryId, providers: Vec<PeerId>) {
        if !providers.is_empty()
            && let Some(found) = self.discovery.providers.remove(&query)
        {
            for peer in &providers {
                self.dial_known(*peer);
            }
            let _ = found.send(providers);
        }
    }

    /// Keeps what a referee says of its version, as in `prt/3` and `prt/0.1.3`.
    fn note_version(&self, referee: PeerId, messages: &str, release: &str) {
        let stated = messages.strip_prefix("prt/").and_then(|number| number.parse().ok());
        let version = stated.unwrap_or(UNSTATED_VERSION);
        if self.shared.directory().versions.insert(referee, version) != Some(version) {
            tracing::info!(%referee, "the referee runs {}", printable(release));
        }
    }

    pub(super) fn on_identify(&mut self, event: identify::Event) {
        let identify::Event::Received { peer_id, info, .. } = event else { return };
        let addresses = shortlist(info.listen_addrs);
        self.dialing.learn(&peer_id, &addresses);
        if self.config.follows(&peer_id) {
            self.note_version(peer_id, &info.protocol_version, &info.agent_version);
            self.on_referee_identified(peer_id, info.protocols.contains(&relay::HOP_PROTOCOL_NAME));
        }
        if info.protocols.contains(&KADEMLIA) {
            // What it says now replaces what it said, so that no peer can grow the table.
            let kademlia = &mut self.swarm.behaviour_mut().kademlia;
            kademlia.remove_peer(&peer_id);
            for address in addresses.iter().filter(|address| !is_relayed(address)) {
                kademlia.add_address(&peer_id, address.clone());
            }
        }
        let is_given = self.config.bootstrap.iter().any(|given| given.peer == peer_id);
        if is_given && !info.protocols.contains(&KADEMLIA) && !self.config.follows(&peer_id) {
            self.note_failure(peer_id, DialFailure::NoBootstrapPeer(peer_id));
        }
        let Some(peer) = self.peers.get(&peer_id) else { return };
        self.shared.directory().addresses.insert(peer_id, addresses);
        if peer.is_only_relayed() {
            self.plan_direct_dials(peer_id);
        }
    }
}
