//! The libp2p defaults that would bite, each between real peers on loopback.

use crate::{DISPUTE, largest_log, notice, receipt, team};
use futures::future::join_all;
use prt_network::{Config, Event, Network, PeerAddress, RequestErrorKind, Role, Verdict, wire::*};
use prt_protocol::{PromptId, TournamentId};
use prt_records::Identity;
use std::time::Duration;
use tokio::{
    io::AsyncWriteExt,
    net::{TcpListener, TcpStream},
    sync::mpsc::Receiver,
};

async fn start(
    key: &Identity,
    role: Role,
    bootstrap: &[PeerAddress],
) -> (Network, Receiver<Event>) {
    let mut config = Config::new(key.clone(), role);
    config.bootstrap = bootstrap.into();
    Network::start(config).await.unwrap()
}

/// A peer that answers each request with the largest chunks.
async fn server(key: &Identity, role: Role, bootstrap: &[PeerAddress]) -> Network {
    let (network, mut events) = start(key, role, bootstrap).await;
    tokio::spawn(async move {
        while let Some(event) = events.recv().await {
            if let Event::Request { request, reply, .. } = event {
                let count = if let Request::Chunks(names) = *request { names.len() } else { 0 };
                reply.send(Response::Chunks(vec![Some(Chunk(vec![1; 4096])); count]));
            }
        }
    });
    network
}

/// Turns a hang into a failure.
async fn soon<T>(work: impl Future<Output = T>) -> T {
    tokio::time::timeout(Duration::from_secs(120), work).await.expect("it never happened")
}

async fn next_gossip(events: &mut Receiver<Event>) -> (Gossip, prt_network::PendingGossip) {
    loop {
        if let Event::Gossip(gossip, heard) = events.recv().await.unwrap() {
            return (*gossip, heard);
        }
    }
}

/// Publishes `gossip` until it is heard, since a subscription takes a moment to travel.
async fn deliver(
    from: &Network,
    gossip: &Gossip,
    to: &mut Receiver<Event>,
) -> prt_network::PendingGossip {
    soon(async {
        loop {
            from.publish(gossip.clone());
            while let Ok((heard, handle)) =
                tokio::time::timeout(Duration::from_millis(100), next_gossip(to)).await
            {
                if heard == *gossip {
                    return handle;
                }
            }
        }
    })
    .await
}

#[tokio::test]
async fn a_party_with_150_topics_hears_what_was_published_before_it_subscribed() {
    let key = Identity::generate();
    let referee = server(&key, Role::Referee, &[]).await;
    let (party, mut events) =
        start(&Identity::generate(), Role::Party(key.peer()), referee.addresses()).await;
    soon(party.request_with_retries(key.peer(), Request::Live)).await;
    for index in 0..150 {
        referee.publish(notice(index, 1));
        party.subscribe(Topic::Team(DISPUTE, team(index)));
    }
    for _ in 0..150 {
        soon(next_gossip(&mut events)).await;
    }
    deliver(&referee, &notice(149, 2), &mut events).await;
}

#[tokio::test]
async fn hundreds_of_requests_at_once_and_one_too_large_close_nothing_for_good() {
    let key = Identity::generate();
    let referee = server(&key, Role::Referee, &[]).await;
    let (party, _events) =
        start(&Identity::generate(), Role::Party(key.peer()), referee.addresses()).await;
    let answers =
        soon(join_all((0..600).map(|_| party.request_with_retries(key.peer(), Request::Live))))
            .await;
    assert!(answers.iter().all(|answer| *answer == Response::Chunks(Vec::new())));
    let names = |count| Request::Chunks(vec![ChunkName { level: 0, hash: DISPUTE }; count]);
    let too_large = party.request(key.peer(), names(MAX_REQUEST_BYTES / 33 + 1)).await;
    assert_eq!(too_large.unwrap_err().kind(), RequestErrorKind::NoResponse);
    let unknown = party.request(Identity::generate().peer(), Request::Live).await;
    assert_eq!(unknown.unwrap_err().kind(), RequestErrorKind::Unreachable);
    while party
        .request(key.peer(), names(2 * MAX_CHUNKS))
        .await
        .map(|busy| assert_eq!(busy, Response::Busy))
        .is_ok()
    {}
    assert!(
        matches!(soon(party.request_with_retries(key.peer(), names(MAX_CHUNKS))).await, Response::Chunks(all) if all.len() == MAX_CHUNKS)
    );
}

#[tokio::test]
async fn teammates_forward_large_logs_only_once_judged_and_nobody_suppresses_a_copy() {
    let referee = Identity::generate().peer();
    let keys = [(); 3].map(|()| Identity::generate());
    let mut line =
        join_all(keys.iter().map(|key| start(key, Role::Party(referee), &[]))).await.into_iter();
    let [(first, _events), (middle, mut relayed), (last, mut received)] =
        [(); 3].map(|()| line.next().unwrap());
    for end in [&first, &last] {
        end.connect(Contact {
            party: keys[1].party(),
            addresses: vec![middle.addresses()[0].address.clone()],
        });
    }
    [&first, &middle, &last].iter().for_each(|peer| peer.subscribe(Topic::Team(DISPUTE, team(0))));
    deliver(&middle, &largest_log(&keys[0], 0), &mut received).await;

    // The same content from another source is another message.
    let content = largest_log(&keys[0], 1);
    assert_eq!(deliver(&last, &content, &mut relayed).await.source, keys[2].peer());
    while deliver(&first, &content, &mut relayed).await.source != keys[0].peer() {}

    let forwarded = soon(async {
        for fill in 2.. {
            middle.validate_gossip(
                deliver(&first, &largest_log(&keys[0], fill), &mut relayed).await,
                Verdict::Forward,
            );
            while let Ok((gossip, heard)) =
                tokio::time::timeout(Duration::from_millis(300), next_gossip(&mut received)).await
            {
                if heard.source == keys[0].peer() {
                    return gossip;
                }
            }
        }
        unreachable!()
    });
    assert_ne!(forwarded.await, content, "it was never validated");
}

#[tokio::test]
async fn silent_sockets_keep_nobody_out() {
    let referee = Identity::generate().peer();
    let key = Identity::generate();
    let node = server(&key, Role::Party(referee), &[]).await;
    let address = node.addresses()[0].address.clone();
    let port: u16 = address.to_string().rsplit('/').next().unwrap().parse().unwrap();
    let mut sockets = Vec::new();
    for _ in 0..100 {
        sockets.push(TcpStream::connect(("127.0.0.1", port)).await.unwrap());
    }
    let (visitor, _events) = start(&Identity::generate(), Role::Party(referee), &[]).await;
    visitor.connect(Contact { party: key.party(), addresses: vec![address] });
    assert_eq!(visitor.request(key.peer(), Request::Live).await, Ok(Response::Chunks(Vec::new())));
}

/// Passes connections on to `target`. Once one side of a connection ends, the other stays open,
/// as it does when a host loses power.
async fn lingering_proxy(target: &PeerAddress) -> PeerAddress {
    let port: u16 = target.address.to_string().rsplit('/').next().unwrap().parse().unwrap();
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address =
        format!("/ip4/127.0.0.1/tcp/{}", listener.local_addr().unwrap().port()).parse().unwrap();
    tokio::spawn(async move {
        while let Ok((mut near, _)) = listener.accept().await {
            tokio::spawn(async move {
                let mut far = TcpStream::connect(("127.0.0.1", port)).await.unwrap();
                let (mut reader, mut writer) = far.split();
                let (mut near_reader, mut near_writer) = near.split();
                tokio::select! {
                    _ = tokio::io::copy(&mut near_reader, &mut writer) => {}
                    _ = tokio::io::copy(&mut reader, &mut near_writer) => drop(near_writer.shutdown().await),
                }
                std::future::pending::<()>().await;
            });
        }
    });
    PeerAddress { peer: target.peer, address }
}

#[tokio::test]
async fn a_party_that_restarts_while_its_old_connection_lingers_hears_and_is_heard() {
    let referee = Identity::generate().peer();
    let [key, mate] = [(); 2].map(|()| Identity::generate());
    let (teammate, mut heard_by_teammate) = start(&mate, Role::Party(referee), &[]).await;
    teammate.subscribe(Topic::Team(DISPUTE, team(0)));
    let contact = Contact {
        party: mate.party(),
        addresses: vec![lingering_proxy(&teammate.addresses()[0]).await.address],
    };
    for run in 0..2 {
        let (party, mut events) = start(&key, Role::Party(referee), &[]).await;
        party.subscribe(Topic::Team(DISPUTE, team(0)));
        let log = Gossip::AccessLog {
            pass: receipt(&key),
            prompt: PromptId::entry(TournamentId(3)),
            log: vec![run],
        };
        let redial = async {
            loop {
                party.connect(contact.clone());
                tokio::time::sleep(Duration::from_millis(100)).await;
            }
        };
        let talk = async {
            deliver(&party, &log, &mut heard_by_teammate).await;
            deliver(&teammate, &log, &mut events).await;
        };
        tokio::select! { () = talk => {}, () = redial => {} }
    }
}

#[tokio::test]
async fn a_relay_circuit_carries_far_more_than_128_kib() {
    let (relay, _events) = start(&Identity::generate(), Role::Bootstrap, &[]).await;
    let key = Identity::generate();
    // Kademlia does not list a submitter, so the circuit is the only way to it.
    let _submitter =
        server(&key, Role::Submitter(Identity::generate().peer()), relay.addresses()).await;
    let (party, _events) =
        start(&Identity::generate(), Role::Party(Identity::generate().peer()), &[]).await;
    let circuit = format!("{}/p2p-circuit", relay.addresses()[0]).parse().unwrap();
    let contact = Contact { party: key.party(), addresses: vec![circuit] };
    // Its reservation takes a moment.
    soon(async {
        party.connect(contact.clone());
        while party.request(key.peer(), Request::Live).await.is_err() {
            tokio::time::sleep(Duration::from_millis(100)).await;
            party.connect(contact.clone());
        }
    })
    .await;
    for _ in 0..8 {
        let names = vec![ChunkName { level: 0, hash: DISPUTE }; MAX_CHUNKS];
        assert!(matches!(
            party.request(key.peer(), Request::Chunks(names)).await,
            Ok(Response::Chunks(_))
        ));
    }
    assert!(relay.traffic().sent() > 2 << 20);
}

#[tokio::test]
async fn a_stranger_at_one_address_does_not_hide_the_peer_at_another() {
    let referee = Identity::generate().peer();
    let key = Identity::generate();
    let wanted = server(&key, Role::Party(referee), &[]).await;
    let stranger = server(&Identity::generate(), Role::Party(referee), &[]).await;
    let (party, _events) = start(&Identity::generate(), Role::Party(referee), &[]).await;
    // The way to the wanted peer opens only once the stranger has shaken hands.
    let gate = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let far = format!("/ip4/127.0.0.1/tcp/{}", gate.local_addr().unwrap().port()).parse().unwrap();
    let addresses =
        vec![party.addresses()[0].address.clone(), stranger.addresses()[0].address.clone(), far];
    party.connect(Contact { party: key.party(), addresses });
    let port: u16 =
        wanted.addresses()[0].address.to_string().rsplit('/').next().unwrap().parse().unwrap();
    tokio::spawn(async move {
        while stranger.traffic().received() < 200 {
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
        let mut near = gate.accept().await.unwrap().0;
        let mut far = TcpStream::connect(("127.0.0.1", port)).await.unwrap();
        tokio::io::copy_bidirectional(&mut near, &mut far).await
    });
    assert_eq!(party.request(key.peer(), Request::Live).await, Ok(Response::Chunks(Vec::new())));
}

#[tokio::test]
async fn gossip_with_a_bad_signature_or_on_a_foreign_topic_gets_its_sender_banned() {
    use libp2p::{
        Swarm, Transport, core::upgrade::Version, gossipsub, identity::Keypair, noise, swarm, tcp,
        yamux,
    };
    for is_signed in [false, true] {
        let (party, _events) =
            start(&Identity::generate(), Role::Party(Identity::generate().peer()), &[]).await;
        party.subscribe(Topic::Team(DISPUTE, team(0)));
        let pair = Keypair::generate_ed25519();
        let transport = tcp::tokio::Transport::default()
            .upgrade(Version::V1Lazy)
            .authenticate(noise::Config::new(&pair).unwrap());
        let author = if is_signed {
            gossipsub::MessageAuthenticity::Signed(pair.clone())
        } else {
            gossipsub::MessageAuthenticity::RandomAuthor
        };
        let settings = gossipsub::ConfigBuilder::default()
            .validation_mode(gossipsub::ValidationMode::Permissive)
            .build()
            .unwrap();
        let gossip: gossipsub::Behaviour = gossipsub::Behaviour::new(author, settings).unwrap();
        let transport = transport.multiplex(yamux::Config::default()).boxed();
        let mut junk = Swarm::new(
            transport,
            gossip,
            pair.public().to_peer_id(),
            swarm::Config::with_tokio_executor(),
        );
        junk.dial(party.addresses()[0].address.clone()).unwrap();
        soon(async {
            loop {
                match futures::StreamExt::select_next_some(&mut junk).await {
                    swarm::SwarmEvent::Behaviour(gossipsub::Event::Subscribed {
                        topic, ..
                    }) => {
                        // The party leaves the topic before it reads any of this.
                        if is_signed {
                            party.unsubscribe(Topic::Team(DISPUTE, team(0)));
                        }
                        for _ in 0..if is_signed { 100 } else { 1 } {
                            junk.behaviour_mut().publish(topic.clone(), vec![0; 32 << 10]).unwrap();
                        }
                    }
                    swarm::SwarmEvent::ConnectionClosed { cause, .. } => {
                        break assert!(!matches!(
                            cause,
                            Some(swarm::ConnectionError::KeepAliveTimeout)
                        ));
                    }
                    _ => {}
                }
            }
        })
        .await;
    }
}

#[tokio::test]
#[ignore = "idles for a minute"]
async fn an_unused_connection_is_closed() {
    let referee = Identity::generate().peer();
    let key = Identity::generate();
    let provider = server(&key, Role::Party(referee), &[]).await;
    let (party, _events) = start(&Identity::generate(), Role::Party(referee), &[]).await;
    party.subscribe(Topic::Announcements(referee));
    party.connect(Contact {
        party: key.party(),
        addresses: vec![provider.addresses()[0].address.clone()],
    });
    party.request(key.peer(), Request::Live).await.unwrap();
    assert!(party.is_connected(&key.party()));
    soon(async {
        while party.is_connected(&key.party()) {
            tokio::time::sleep(Duration::from_millis(100)).await;
        }
    })
    .await;
}

#[tokio::test]
async fn a_party_that_was_favoured_while_away_keeps_each_connection_through_a_flood() {
    let key = Identity::generate();
    let party = Identity::generate();
    let mut config = Config::new(key.clone(), Role::Referee);
    config.max_connections = 8;
    let (referee, mut requests) = Network::start(config).await.unwrap();
    referee.prioritise(party.peer());
    tokio::spawn(async move {
        while let Some(event) = requests.recv().await {
            if let Event::Request { reply, .. } = event {
                reply.send(Response::Unknown);
            }
        }
    });
    let join = async |own: Identity| {
        let (network, events) = start(&own, Role::Party(key.peer()), referee.addresses()).await;
        soon(network.request_with_retries(key.peer(), Request::Live)).await;
        (network, events)
    };
    let (network, mut events) = join(party).await;
    for _ in 0..2 {
        let strangers = join_all((0..16).map(|_| join(Identity::generate()))).await;
        drop(strangers);
        soon(network.request_with_retries(key.peer(), Request::Live)).await;
        let heard = std::iter::from_fn(|| events.try_recv().ok());
        assert_eq!(heard.filter(|event| matches!(event, Event::Connected)).count(), 1);
        network.disconnect(key.peer());
        soon(network.request_with_retries(key.peer(), Request::Live)).await;
    }
}
