//! A relay's places, against peers that libp2p's own parts make up.

use futures::StreamExt;
use libp2p::{
    Multiaddr, Swarm, Transport,
    core::upgrade::Version,
    identity::Keypair,
    noise, relay,
    swarm::{
        self, SwarmEvent,
        dial_opts::{DialOpts, PeerCondition},
    },
    tcp, yamux,
};
use prt_network::{Config, Network, Role};
use prt_records::Identity;
use std::time::Duration;

fn client() -> Swarm<relay::client::Behaviour> {
    let pair = Keypair::generate_ed25519();
    let peer = pair.public().to_peer_id();
    let (circuits, behaviour) = relay::client::new(peer);
    let transport = circuits
        .or_transport(tcp::tokio::Transport::default())
        .upgrade(Version::V1Lazy)
        .authenticate(noise::Config::new(&pair).unwrap())
        .multiplex(yamux::Config::default());
    let settings =
        swarm::Config::with_tokio_executor().with_idle_connection_timeout(Duration::from_secs(600));
    Swarm::new(transport.boxed(), behaviour, peer, settings)
}

async fn until(
    swarm: &mut Swarm<relay::client::Behaviour>,
    is_wanted: impl Fn(&SwarmEvent<relay::client::Event>) -> bool,
) -> String {
    loop {
        let event = swarm.select_next_some().await;
        if is_wanted(&event) {
            return format!("{event:?}");
        }
    }
}

#[tokio::test]
async fn circuits_that_are_never_answered_count_for_their_host() {
    let mut config = Config::new(Identity::generate(), Role::Bootstrap);
    config.max_connections = 64;
    let (relay, _events) = Network::start(config).await.unwrap();
    let address: Multiaddr = relay.addresses()[0].to_string().parse().unwrap();

    // It holds a reservation, and its connection then never runs again.
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    let circuit: Multiaddr = format!("{address}/p2p-circuit").parse().unwrap();
    let listen = circuit.clone();
    let reserve = move || {
        let silent = runtime.block_on(async {
            let mut silent = client();
            silent.listen_on(listen).unwrap();
            until(&mut silent, |event| matches!(event, SwarmEvent::Behaviour(_))).await;
            silent
        });
        (silent, runtime)
    };
    let (silent, runtime) = tokio::task::spawn_blocking(reserve).await.unwrap();

    let mut source = client();
    source.dial(address).unwrap();
    until(&mut source, |event| matches!(event, SwarmEvent::ConnectionEstablished { .. })).await;
    // A host may have an eighth of the 64 places.
    for _ in 0..9 {
        let options = DialOpts::peer_id(*silent.local_peer_id()).condition(PeerCondition::Always);
        source.dial(options.addresses(vec![circuit.clone()]).build()).unwrap();
    }
    let refusal =
        until(&mut source, |event| matches!(event, SwarmEvent::OutgoingConnectionError { .. }))
            .await;
    runtime.shutdown_background();
    assert!(refusal.contains("ResourceLimitExceeded"), "{refusal}");
}
