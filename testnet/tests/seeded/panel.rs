//! One job with three referees, of which one is corrupt or dies, under the faults of `scenario`.

use crate::{
    hosts::{HONEST, Hosts, REFEREE, SUBMITTER, identity, machine},
    scenario::{Run, TIME_LIMIT, cheat, fault, inject, job, link, wait_for_records},
    simulate,
    transfers::FAST,
};
use prt_certificate::{Demands, DoubtKind};
use prt_client::{Action, RefereeState};
use prt_protocol::{Challenge, Machine as _, Millis, Schedule, Stride};
use rand::{RngExt, SeedableRng, rngs::ChaCha8Rng};
use std::time::Duration;
use tokio::time::{sleep, timeout};

/// Plays one seed, and returns whether the corrupt or dead referee gave no result.
pub fn play(seed: u64) -> bool {
    let mut rng = ChaCha8Rng::seed_from_u64(seed);
    simulate(seed, [0.0, 0.1, 1.0][seed as usize % 3], async |simulation| {
        let mut cheats = vec![None; 3];
        cheats.extend(
            (0..rng.random_range(1..=2)).map(|_| Some(cheat(&mut rng, "split").parse().unwrap())),
        );
        let bad = cheats.len();
        cheats.extend([None; 2]);
        let links: Vec<_> = cheats.into_iter().map(|cheat| (link(&mut rng), cheat)).collect();
        let mut hosts = Hosts::new(simulation, links);
        hosts.other_referees = vec![bad, bad + 1];
        let kind = ["ignore", "fast-clock", "two-outcomes", "false-winners"].get(seed as usize % 5);
        hosts.all[bad].corruption =
            kind.map(|kind| format!("{kind}:{}", Hosts::peer(HONEST)).parse().unwrap());
        timeout(TIME_LIMIT, dispute(&mut hosts, bad, &mut rng))
            .await
            .unwrap_or_else(|_| panic!("seed {seed} never ends"))
    })
}

async fn dispute(hosts: &mut Hosts, bad: usize, rng: &mut ChaCha8Rng) -> bool {
    let (initial, mut terms, mut truth) = job(Schedule::Rounds, rng);
    let honest = identity(HONEST).party();
    terms.required = vec![honest];
    (0..hosts.all.len()).filter(|host| *host != SUBMITTER).for_each(|host| hosts.start(host));
    let (client, _) = hosts.submitter(Some(initial)).await;

    let faults = async {
        if hosts.all[bad].corruption.is_none() {
            sleep(Duration::from_millis(rng.random_range(0..15_000))).await;
            hosts.kill(bad, None).await;
        }
        for _ in 0..rng.random_range(0..=3) {
            wait_for_records(hosts, rng).await;
            inject(hosts, fault(rng, bad), rng, &mut Run::default()).await;
        }
    };
    let key = identity(SUBMITTER);
    let submit = || client.follow(&terms, &[], Action::Open(&key), |_| false);
    let (first, ()) = tokio::join!(biased; submit(), faults);
    // A second referee that is down or restored just then may leave the first try with no quorum.
    assert!(first.accepted().is_none_or(|hash| hash == truth.state_hash()), "{first:?}");
    let last = submit().await;
    assert_eq!(last.accepted(), Some(truth.state_hash()), "{last:?}");
    let certificate = last.certificate(truth.snapshot().root_chunk()).unwrap();
    assert!(certificate.verify(client.panel(), &[]).unwrap().winners.contains(&honest));
    last.referees[1].result().is_none()
}

#[test]
fn a_strict_checker_does_not_wait_for_ever_for_a_referee_that_plays_on() {
    simulate(1, 0.0, async |simulation| {
        let liar = HONEST + 1;
        let referees = [REFEREE, HONEST + 2, HONEST + 3];
        let mut cheats = [None; 6];
        cheats[liar] = Some("reg:x0@40,silent".parse().unwrap());
        let mut hosts = Hosts::new(simulation, cheats.map(|cheat| (FAST, cheat)));
        hosts.other_referees = referees[1..].into();
        referees.into_iter().chain([HONEST]).for_each(|host| hosts.start(host));
        let keys = referees.map(|host| identity(host).party());
        let initial = machine(1);
        let submitter = identity(SUBMITTER);
        let hash = initial.state_hash();
        let mut job = Challenge::with_default_terms(keys[0], submitter.party(), hash, Stride(8), 0);
        job.allowances.opening = Millis(3_600_000);
        let (mut client, _) = hosts.submitter(Some(initial)).await;
        client.set_demands(Demands::strict());

        // The liar comes in time only for the last referee, and holds up its match for an hour.
        let open = async |at: usize| {
            let challenge = submitter.sign(job.for_referee(keys[at]));
            client.clients()[at].open(challenge).await.unwrap();
        };
        open(0).await;
        open(1).await;
        hosts.wait_for(HONEST, "result=\"won\"", 1.0).await;
        hosts.start(liar);
        open(2).await;

        let report = client.follow(&job, &[], Action::Wait, |_| false).await;
        assert!(matches!(report.referees[2].state, RefereeState::UnderWay), "{report:?}");
        let kinds: Vec<_> = report.verdict().doubts.iter().map(|doubt| doubt.kind).collect();
        assert_eq!((report.accepted(), kinds), (None, vec![DoubtKind::Dissent]));
    });
}
