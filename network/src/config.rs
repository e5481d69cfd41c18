//! How a peer joins: its role, its addresses, and the referees that it follows.

use crate::{Event, PeerAddress, compat::UNSTATED_VERSION};
use libp2p::{Multiaddr, PeerId, identity::Keypair};
use prt_records::Identity;
use std::path::PathBuf;

/// What a peer is for.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Role {
    /// Serves Kademlia and relays.
    Bootstrap,
    /// Serves Kademlia, can be reached through the relays, and gets [`Event::Tick`]. With no
    /// bootstrap peer it is its own, and relays too.
    Referee,
    /// Keeps a connection to this referee, and hears its gossip. Once it
    /// [provides](crate::Network::provide) a state, it can be reached through the relays.
    Party(PeerId),
    /// Keeps a connection to this referee, and can be reached through the relays.
    Submitter(PeerId),
    /// Follows no peer, since its referee is a contract. It stays connected to its bootstrap peers.
    /// Once it [provides](crate::Network::provide) a state, it can be reached through them.
    OnChain,
}

/// How to join. Start from [`Config::new`] and change fields.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Config {
    /// The peer's key, which gives it its id.
    pub identity: Identity,
    /// Which protocols it serves, and which peers it stays connected to.
    pub role: Role,
    /// For a party or a submitter: the rest of its panel. It treats each of these referees as it does
    /// the one in its role, and gives each a share of its queues.
    pub other_referees: Vec<PeerId>,
    /// Where to listen. If empty, on loopback.
    pub listen: Vec<Multiaddr>,
    /// A directory in which to remember the port and the referee's address, so that after a restart the
    /// peer needs no bootstrap peer, and others find it at the same port.
    pub remember_in: Option<PathBuf>,
    /// Further addresses to advertise, for a host behind port forwarding.
    pub announce: Vec<Multiaddr>,
    /// The peers to join through. The referee may be one of them.
    pub bootstrap: Vec<PeerAddress>,
    /// Past this many connections, each new one displaces an old one.
    pub max_connections: usize,
    /// The names under which the role's HTTP server may be asked, beside `localhost` and IP addresses.
    /// With none, a server that is not on loopback takes any.
    pub http_hosts: Vec<String>,
    /// How messages name a setting that the operator should change.
    pub setting_names: SettingNames,
    /// The version of the messages that the role answers, which its peers are told. For a role of this
    /// release, set it to [`MESSAGES_VERSION`](crate::wire::MESSAGES_VERSION). The default promises only
    /// version 1, so peers try the earlier form of a request first.
    pub messages_version: u8,
}

/// How a program's users spell its settings: as flags, as keys of a file, or in some other way.
///
/// A role names a setting when it tells its operator what to change, and when it tells a peer why it
/// declines.
#[derive(Debug, Clone, Copy)]
pub struct SettingNames(pub fn(&str) -> String);

impl SettingNames {
    /// What users call `setting`, which is in snake case, like `max_memory`.
    pub fn of(&self, setting: &str) -> String {
        self.0(setting)
    }
}

impl Default for SettingNames {
    fn default() -> Self {
        Self(|setting| format!("the setting `{setting}`"))
    }
}

impl Config {
    /// A peer on a free loopback port that knows nobody.
    pub fn new(identity: Identity, role: Role) -> Self {
        Self {
            identity,
            role,
            other_referees: Vec::new(),
            listen: Vec::new(),
            remember_in: None,
            announce: Vec::new(),
            bootstrap: Vec::new(),
            http_hosts: Vec::new(),
            setting_names: SettingNames::default(),
            messages_version: UNSTATED_VERSION,
            max_connections: match role {
                Role::Bootstrap | Role::Referee => 4096,
                Role::Submitter(_) | Role::OnChain => 512,
                Role::Party(_) => 48,
            },
        }
    }

    pub(crate) fn keypair(&self) -> Keypair {
        Keypair::ed25519_from_bytes(self.identity.secret()).expect("any 32 bytes are a key")
    }

    pub(crate) fn relays(&self) -> bool {
        let is_alone = self.bootstrap.iter().all(|other| other.peer == self.identity.peer());
        self.role == Role::Bootstrap || self.role == Role::Referee && is_alone
    }

    fn first_referee(&self) -> Option<PeerId> {
        match self.role {
            Role::Bootstrap | Role::Referee | Role::OnChain => None,
            Role::Party(referee) | Role::Submitter(referee) => Some(referee),
        }
    }

    /// The referees that this peer follows, each once.
    pub(crate) fn referees(&self) -> impl Iterator<Item = PeerId> {
        let first = self.first_referee();
        let others = &self.other_referees;
        let is_new = move |at: &usize| {
            first.is_some_and(|first| first != others[*at]) && !others[..*at].contains(&others[*at])
        };
        first.into_iter().chain((0..others.len()).filter(is_new).map(|at| others[at]))
    }

    pub(crate) fn follows(&self, peer: &PeerId) -> bool {
        self.first_referee()
            .is_some_and(|first| first == *peer || self.other_referees.contains(peer))
    }

    pub(crate) fn has_panel(&self) -> bool {
        self.referees().nth(1).is_some()
    }

    /// Whether `peer` is a party's only referee, and so has no limits. One of a panel is not trusted
    /// that far.
    pub(crate) fn is_unlimited(&self, peer: &PeerId) -> bool {
        self.role == Role::Party(*peer) && !self.has_panel()
    }

    /// The peers that may look up `referee` for us, or relay to it. Another referee of the panel could
    /// cut us off that way, so it counts only if we were given no address for `referee`.
    pub(crate) fn intermediaries_for(&self, referee: PeerId) -> impl Iterator<Item = &PeerAddress> {
        let has_address = self.bootstrap.iter().any(|given| given.peer == referee);
        self.bootstrap
            .iter()
            .filter(move |way| way.peer != referee && !(has_address && self.follows(&way.peer)))
    }

    pub(crate) fn connected_event(&self, referee: PeerId) -> Event {
        match self.first_referee() == Some(referee) {
            true => Event::Connected,
            false => Event::OtherRefereeConnected(referee),
        }
    }
}
