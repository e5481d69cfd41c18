//! How efficiently nodes fetch a state, and how much they ask of its providers. The times are virtual,
//! so they are exact.

use crate::{
    hosts::{HONEST, Hosts, REFEREE, SUBMITTER, identity, machine},
    simulate,
};
use prt_emulator_core::ChunkIndex;
use prt_network::{
    Config, Event, Role,
    runtime::now,
    simulation::Link,
    wire::{Request, Response},
};
use prt_protocol::{Challenge, Hash, Millis, Stride};
use std::time::Duration;

pub const FAST: Link =
    Link { latency: Duration::from_millis(1), bits_per_second: 1_000_000_000, loss: 0.0 };

/// Has `nodes` on fast links fetch `pages` through the submitter's uplink. Returns the efficiency
/// in time and in bytes: 1.0 means that it took only as much as sending the state once.
fn fetch(nodes: usize, pages: u32, bits_per_second: u64) -> (f64, f64) {
    simulate(1, 0.0, async |simulation| {
        let uplink = Link { latency: Duration::from_millis(50), bits_per_second, loss: 0.0 };
        let links = [FAST, uplink].into_iter().chain(vec![FAST; nodes]);
        let mut hosts = Hosts::new(simulation, links.map(|link| (link, None)));
        (0..hosts.all.len()).filter(|host| *host != SUBMITTER).for_each(|host| hosts.start(host));
        let initial = machine(pages);
        let [referee, sender] = [REFEREE, SUBMITTER].map(|host| identity(host).party());
        let mut terms =
            Challenge::new(referee, sender, initial.state_hash(), Stride(8), vec![Stride(0)]);
        terms.max_wait = Some(Millis(3_600_000));
        let bytes = ChunkIndex::new(&initial).bytes() as f64;
        let (client, _) = hosts.submitter(Some(initial)).await;
        client.clients()[0].open(identity(SUBMITTER).sign(terms)).await.unwrap();
        let began = now();
        for node in HONEST..hosts.all.len() {
            hosts.wait_for(node, "fetched_chunks", 0.0).await;
        }
        let sent = hosts.simulation.sent(Hosts::peer(SUBMITTER));
        let shares = (
            8.0 * bytes / bits_per_second as f64 / (now() - began).as_secs_f64(),
            bytes / sent as f64,
        );
        println!("{nodes} nodes, {bits_per_second} bit/s: {shares:.2?}");
        shares
    })
}

#[test]
fn one_node_uses_most_of_any_link_and_fetches_little_twice() {
    for (pages, rate) in [(128, 128_000), (512, 1_000_000), (4096, 10_000_000)] {
        let (time, bytes) = fetch(1, pages, rate);
        assert!(time > 0.8 && bytes > 0.95, "{rate} bit/s: {time:.2}, {bytes:.2}");
    }
}

#[test]
fn eight_nodes_behind_one_uplink_pass_chunks_among_themselves() {
    for rate in [128_000, 1_000_000] {
        let (time, bytes) = fetch(8, 512, rate);
        assert!(time > 0.6 && bytes > 0.6, "{rate} bit/s: {time:.2}, {bytes:.2}");
    }
}

/// A peer bans a node that keeps sending it over 200 requests a second. So a corrupt referee must not be
/// able to aim that many at the submitter of another referee's job.
#[test]
fn one_referee_of_a_panel_causes_only_its_share_of_the_requests_to_a_peer() {
    const SECONDS: u64 = 20;
    let requests = simulate(1, 0.0, async |simulation| {
        let mut hosts = Hosts::new(simulation, [(FAST, None); 5]);
        hosts.other_referees = vec![3, 4];
        (0..hosts.all.len()).filter(|host| *host != SUBMITTER).for_each(|host| hosts.start(host));
        let key = identity(SUBMITTER);
        let referee = identity(REFEREE);
        let config = Config::new(key.clone(), Role::Submitter(referee.peer()));
        let (network, mut events) = hosts.simulation.join(config, FAST);
        let counting = tokio::spawn(async move {
            let end = now() + Duration::from_secs(SECONDS);
            let mut requests = 0;
            while let Ok(Some(event)) = tokio::time::timeout_at(end.into(), events.recv()).await {
                if let Event::Request { reply, .. } = event {
                    reply.send(Response::Chunks(vec![None]));
                    requests += 1;
                }
            }
            requests
        });
        for nobody_has in (0..=255).map(|byte| Hash([byte; 32])) {
            let mut terms = Challenge::new(
                referee.party(),
                key.party(),
                nobody_has,
                Stride(8),
                vec![Stride(0)],
            );
            terms.max_wait = Some(Millis(3_600_000));
            network.request_with_retries(referee.peer(), Request::Submit(key.sign(terms))).await;
        }
        counting.await.unwrap()
    });
    assert!((256..SECONDS * 200 / 3).contains(&requests), "{requests} in {SECONDS} s");
}
