//! Long polling. The referee holds a party's request until its standing changes, so a party that only
//! waits costs one request in 45 seconds.

use super::Service;
use prt_network::{
    PeerId, Reply,
    runtime::now,
    wire::{Known, Response, Status, Watch, Watched},
};
use prt_protocol::{Hash, PartyId, Standing};
use prt_records::party_of;
use std::{
    collections::{BTreeMap, HashMap, HashSet},
    time::{Duration, Instant},
};

/// Past this many, a request is answered at once, as if the party polled.
const MAX_HELD: usize = 1 << 13;
const MAX_KNOWN: usize = 256;
/// One watch looks up only so many disputes in the store. The next one asks about the rest.
const MAX_STORED: usize = 8;
/// The most processes that the referee tells apart for one key.
const MAX_INSTANCES: usize = 4;
const REMEMBER_INSTANCES: Duration = Duration::from_secs(120);
const SWEEP_EVERY: Duration = Duration::from_secs(1);

struct Held {
    reply: Reply,
    since: Instant,
    /// The standing in each live dispute, as the party knows it.
    standings: Vec<(Known, Standing)>,
}

/// The processes that have lately used one key.
struct Instances {
    /// Their instance numbers. The one that asked most recently comes last.
    seen: Vec<u64>,
    asked: Instant,
    /// When an earlier instance last asked again. That shows two live processes: after a mere restart,
    /// the earlier one never asks again.
    shared: Option<Instant>,
}

pub(super) struct Watches {
    held: BTreeMap<(PartyId, u64), Held>,
    instances: HashMap<PartyId, Instances>,
    /// The digest of the disputes that were under way when the held requests came.
    live: Hash,
    swept: Instant,
}

impl Watches {
    pub fn new() -> Self {
        Self { held: BTreeMap::new(), instances: HashMap::new(), live: Hash([0; 32]), swept: now() }
    }

    fn is_shared(&self, party: &PartyId) -> bool {
        let shared = self.instances.get(party).and_then(|known| known.shared);
        shared.is_some_and(|last| now() - last < REMEMBER_INSTANCES)
    }

    fn note_instance(&mut self, party: PartyId, instance: u64) {
        if self.instances.len() >= 4 * MAX_HELD && !self.instances.contains_key(&party) {
            return;
        }
        let new = || Instances { seen: Vec::new(), asked: now(), shared: None };
        let known = self.instances.entry(party).or_insert_with(new);
        if known.seen.last() != Some(&instance) && known.seen.contains(&instance) {
            known.shared = Some(now());
        }
        known.seen.retain(|other| *other != instance);
        known.seen.drain(..known.seen.len().saturating_sub(MAX_INSTANCES - 1));
        known.seen.push(instance);
        known.asked = now();
    }
}

fn is_current(known: &Known, status: Option<&Status>) -> bool {
    status.is_some_and(|status| status.records >= known.records && status.digest() == known.digest)
}

fn is_same(old: &Standing, new: &Standing) -> bool {
    old == new || matches!((old, new), (Standing::Invited(_), Standing::Invited(_)))
}

impl Service {
    pub(super) fn watch(&mut self, from: PeerId, watch: Watch, reply: Reply) {
        let Some(party) = party_of(&from).filter(|_| watch.known.len() <= MAX_KNOWN) else {
            return reply.send(Response::Declined(format!("watch at most {MAX_KNOWN} disputes")));
        };
        let was_shared = self.watches.is_shared(&party);
        self.watches.note_instance(party, watch.instance);
        let is_shared = self.watches.is_shared(&party);
        if is_shared && !was_shared {
            tracing::warn!(party = %from, "two live processes use one key");
        }
        // Answer the held requests of earlier processes. One that is still alive will ask again, and so
        // be noticed.
        let others = (party, 0)..=(party, u64::MAX);
        let is_replaced = |key: &(_, u64), _: &mut Held| key.1 == watch.instance || !was_shared;
        for (_, held) in self.watches.held.extract_if(others, is_replaced).collect::<Vec<_>>() {
            self.release(party, held);
        }

        let mut standings = Vec::new();
        let mut changed = Vec::new();
        let mut seen = HashSet::new();
        let mut stored = 0;
        for known in watch.known.into_iter().filter(|known| seen.insert(known.dispute)) {
            let is_stored = self.rules(known.dispute).is_none();
            stored += usize::from(is_stored);
            if is_stored && stored > MAX_STORED {
                continue;
            }
            // If the store cannot be read, report no change.
            let Ok(status) = self.status(Some(party), known.dispute) else { continue };
            if !is_current(&known, status.as_deref()) {
                changed.push((known.dispute, status.map(|status| *status)));
            } else if let Some(status) = status.filter(|status| status.outcome.is_none()) {
                standings.push((known, status.standing));
            }
        }
        let has_changed =
            !changed.is_empty() || watch.live != self.watches.live || is_shared != was_shared;
        let own = self.watches.held.range((party, 0)..=(party, u64::MAX)).count();
        if has_changed || self.watches.held.len() >= MAX_HELD || own >= MAX_INSTANCES {
            return reply.send(self.watched(&party, changed));
        }
        self.watches.held.insert((party, watch.instance), Held { reply, since: now(), standings });
    }

    fn watched(&self, party: &PartyId, changed: Vec<(Hash, Option<Status>)>) -> Response {
        let mut watched = Watched::default();
        watched.live = self.live_ids();
        watched.changed = changed;
        watched.key_is_shared = self.watches.is_shared(party);
        Response::Watched(watched)
    }

    fn release(&self, party: PartyId, held: Held) {
        let statuses = held.standings.iter().filter_map(|(known, _)| {
            let status = self.status(Some(party), known.dispute).ok()?.map(|status| *status);
            (!is_current(known, status.as_ref())).then_some((known.dispute, status))
        });
        held.reply.send(self.watched(&party, statuses.collect()));
    }

    fn release_all(&mut self, is_due: impl Fn(&Self, &PartyId, &Held) -> bool) {
        let due = self.watches.held.iter().filter(|((party, _), held)| is_due(self, party, held));
        for key in due.map(|(key, _)| *key).collect::<Vec<_>>() {
            self.watches.held.remove(&key).into_iter().for_each(|held| self.release(key.0, held));
        }
    }

    /// Answers the parties for whom something has changed.
    pub(super) fn wake_watches(&mut self) {
        let live = Watch::live_digest(&self.live_ids());
        let is_same_set = std::mem::replace(&mut self.watches.live, live) == live;
        self.release_all(|service, party, held| {
            let is_unchanged = |(known, old): &(Known, Standing)| {
                service
                    .rules(known.dispute)
                    .is_some_and(|rules| is_same(old, &rules.standing(party)))
            };
            !(is_same_set && held.standings.iter().all(is_unchanged))
        });
    }

    pub(super) fn expire_watches(&mut self) {
        let now = now();
        if now - self.watches.swept >= SWEEP_EVERY {
            self.watches.swept = now;
            self.watches.instances.retain(|_, known| now - known.asked < REMEMBER_INSTANCES);
            self.watches.held.retain(|_, held| held.reply.is_open());
            self.release_all(|_, _, held| now - held.since + SWEEP_EVERY >= Watch::HOLD);
        }
    }
}
