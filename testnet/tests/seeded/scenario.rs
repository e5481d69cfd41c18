//! One dispute under faults, all drawn from a seed.

use crate::{
    hosts::{HONEST, Hosts, REFEREE, SUBMITTER, identity, machine},
    simulate,
    transfers::FAST,
};
use prt_audit::Auditor;
use prt_client::{Settled, Terms};
use prt_emulator_core::{Engine, Machine, Snapshot};
use prt_network::{Network, simulation::Link};
use prt_protocol::{Allowances, Answer, Challenge, Machine as _, Millis, Schedule, Step, Stride};
use prt_records::{Receipt, transcript::Input};
use rand::{RngExt, SeedableRng, rngs::ChaCha8Rng, seq::IndexedRandom};
use std::{collections::HashSet, time::Duration};
use tokio::time::{sleep, timeout};

pub const STEP_LIMIT: Stride = Stride(8);
const MAX_FAULTS: usize = 4;
/// `MAX_FAULTS` outages of this length fit in the reserve, with the time to notice each and
/// recover.
const MAX_OUTAGE_SECONDS: f64 = 12.0;
const RESERVE: Millis = Millis(120_000);
pub const TIME_LIMIT: Duration = Duration::from_secs(3 * 3600);

/// What happened in a run that the honest node won.
#[derive(Default)]
pub struct Run {
    pub crashes: usize,
    /// Whether the honest node was among those, so that its metrics began again.
    pub has_restarted_node: bool,
    pub partitions: usize,
    /// The restores that removed records from the transcript.
    pub restores: usize,
    pub proofs: usize,
    pub last_receipt: Option<Receipt>,
}

#[derive(Debug, Clone, Copy)]
pub enum Fault {
    Crash(usize),
    /// A node crashes, and loses all but its key.
    Wipe(usize),
    Partition(usize),
    /// A backup is taken, and a little later the host is set back to it.
    Restore(usize),
}

pub fn link(rng: &mut ChaCha8Rng) -> Link {
    Link {
        latency: Duration::from_millis(*[1, 10, 25, 100, 150].choose(rng).unwrap()),
        bits_per_second: *[128_000, 1_000_000, 100_000_000].choose(rng).unwrap(),
        loss: *[0.0, 0.01, 0.05].choose(rng).unwrap(),
    }
}

pub fn cheat(rng: &mut ChaCha8Rng, teammate: &str) -> String {
    let lie = format!("reg:x0@{}", rng.random_range(1..=STEP_LIMIT.steps()));
    let conduct =
        *["", "", "", ",forge-log", ",silent", ",stall", teammate, "spam"].choose(rng).unwrap();
    if conduct.starts_with(char::is_alphabetic) { conduct.into() } else { lie + conduct }
}

pub fn fault(rng: &mut ChaCha8Rng, hosts: usize) -> Fault {
    let node = if rng.random_bool(0.7) { HONEST } else { rng.random_range(HONEST..hosts) };
    match rng.random_range(0..10) {
        0 => Fault::Crash(REFEREE),
        1 | 2 => Fault::Crash(node),
        3 => Fault::Wipe(node),
        4 => Fault::Restore(node),
        5 | 6 => Fault::Partition(if rng.random_bool(0.2) { SUBMITTER } else { node }),
        _ => Fault::Restore(REFEREE),
    }
}

/// Waits for a few more records. Matches are over in seconds, so faults are timed by the transcript
/// and not by the clock.
pub async fn wait_for_records(hosts: &Hosts, rng: &mut ChaCha8Rng) {
    let target = hosts.metric(REFEREE, "referee_records") + f64::from(rng.random_range(0..8));
    let _ =
        timeout(Duration::from_secs(20), hosts.wait_for(REFEREE, "referee_records", target)).await;
    sleep(Duration::from_millis(rng.random_range(0..300))).await;
}

pub async fn inject(hosts: &mut Hosts, fault: Fault, rng: &mut ChaCha8Rng, run: &mut Run) {
    let outage = Duration::from_secs_f64(MAX_OUTAGE_SECONDS * rng.random::<f64>().powi(2));
    let (Fault::Crash(host) | Fault::Wipe(host) | Fault::Partition(host) | Fault::Restore(host)) =
        fault;
    let mut backup = None;
    if let Fault::Restore(_) = fault {
        let records = hosts.metric(host, "referee_records");
        backup = Some(hosts.backup(host));
        wait_for_records(hosts, rng).await;
        run.restores += usize::from(hosts.metric(host, "referee_records") > records);
    }
    tracing::info!(target: "prt_scenario", ?fault, ?outage);
    if let Fault::Partition(_) = fault {
        run.partitions += 1;
        hosts.simulation.cut_off(Hosts::peer(host), true);
        sleep(outage).await;
        return hosts.simulation.cut_off(Hosts::peer(host), false);
    }
    run.crashes += 1;
    run.has_restarted_node |= host == HONEST;
    hosts.kill(host, backup).await;
    if let Fault::Wipe(_) = fault {
        hosts.wipe(host);
    }
    sleep(outage).await;
    hosts.start(host);
}

pub fn play(seed: u64) -> Run {
    let mut rng = ChaCha8Rng::seed_from_u64(seed);
    let gossip_loss = *[0.0, 0.1, 1.0].choose(&mut rng).unwrap();
    simulate(seed, gossip_loss, async |simulation| {
        // Odd seeds play in rounds, where a teammate splits and does not only throw.
        let (schedule, teammate) =
            [(Schedule::Bracket, "throw"), (Schedule::Rounds, "split")][seed as usize % 2];
        let liars: Vec<_> =
            (0..rng.random_range(1..=3)).map(|_| cheat(&mut rng, teammate)).collect();
        let cheats =
            [None; 3].into_iter().chain(liars.iter().map(|cheat| Some(cheat.parse().unwrap())));
        let mut hosts =
            Hosts::new(simulation, cheats.map(|cheat| (link(&mut rng), cheat)).collect::<Vec<_>>());
        tracing::info!(target: "prt_scenario", ?liars, gossip_loss);
        timeout(TIME_LIMIT, dispute(&mut hosts, schedule, &mut rng))
            .await
            .unwrap_or_else(|_| panic!("seed {seed} never ends"))
    })
}

/// Draws a job. Returns its initial state, its terms, and the machine after its run.
pub fn job(schedule: Schedule, rng: &mut ChaCha8Rng) -> (Snapshot, Challenge, Machine) {
    let initial = machine(rng.random_range(1..=8));
    let mut truth = Machine::new(&initial, Engine::Reference);
    truth.run_to(Step(STEP_LIMIT.steps()));
    let strides =
        [&[0][..], &[4, 0], &[5, 2, 0]].choose(rng).unwrap().iter().copied().map(Stride).collect();
    let [referee, sender] = [REFEREE, SUBMITTER].map(|host| identity(host).party());
    let mut terms = Challenge::new(referee, sender, initial.state_hash(), STEP_LIMIT, strides);
    let allowance = Millis(*[4000, 10_000].choose(rng).unwrap());
    terms.allowances = Allowances { opening: allowance, commitment: allowance, log: allowance };
    terms.entry_window = Millis(10_000);
    terms.max_wait = Some(Millis(600_000));
    terms.reserve = RESERVE;
    terms.schedule = schedule;
    terms.entry_work = rng.random_range(0..4);
    (initial, terms, truth)
}

async fn dispute(hosts: &mut Hosts, schedule: Schedule, rng: &mut ChaCha8Rng) -> Run {
    let (initial, mut terms, mut truth) = job(schedule, rng);
    let honest = identity(HONEST).party();
    // Entry waits for a required node through any fault. Any other node must sign up before the
    // faults begin.
    let is_required = rng.random_bool(0.5);
    terms.required.extend(is_required.then_some(honest));

    (0..hosts.all.len()).filter(|host| *host != SUBMITTER).for_each(|host| hosts.start(host));
    let (client, network) = hosts.submitter(Some(initial.clone())).await;
    let submitter = &client.clients()[0];
    sleep(Duration::from_secs(rng.random_range(0..5))).await;
    let id = terms.id();
    let mut run = Run::default();
    let faults = async {
        while !is_required && !has_signed_up(&network, &terms).await {
            sleep(Duration::from_secs(1)).await;
        }
        for _ in 0..rng.random_range(0..=MAX_FAULTS) {
            let fault = fault(rng, hosts.all.len());
            inject(hosts, fault, rng, &mut run).await;
            wait_for_records(hosts, rng).await;
            wait_for_records(hosts, rng).await;
        }
    };
    let submit = async {
        submitter.open(identity(SUBMITTER).sign(terms.clone())).await.unwrap();
        submitter.watch(id, &[], |_| false).await.unwrap()
    };
    let (first, ()) = tokio::join!(biased; submit, faults);
    // A restore may have taken the outcome back, and the dispute is then played again.
    let last = submitter.watch(id, &[], |_| false).await.unwrap();
    for details in [first, last] {
        let result = details.summary.outcome.and_then(|outcome| outcome.final_state_hash());
        assert!(
            details.winners.contains(&honest) && result == Some(truth.state_hash()),
            "{details:?}"
        );
    }
    let settled =
        Settled { dispute: id, initial_hash: initial.state_hash(), final_hash: truth.state_hash() };
    if hosts.metric(HONEST, "result=\"won\"") > 0.0 {
        assert_eq!(
            submitter.final_state(settled).whole().await.unwrap().state_hash(),
            settled.final_hash
        );
    }

    let mut auditor = Auditor::new(Some(terms.referee));
    let mut proofs = HashSet::new();
    let mut lost = hosts.receipts(HONEST, id);
    while auditor.outcome().is_none() {
        for record in
            network.records(Hosts::peer(REFEREE), id, auditor.records(), 64).await.unwrap()
        {
            auditor.append(&record).unwrap();
            if let Input::Move(mv) = &record.input
                && let Answer::Prove(_) = mv.body.answer
            {
                proofs.insert(mv.body.prompt);
            }
            lost.retain(|receipt| receipt.body != record.receipt.body);
            run.last_receipt = Some(record.receipt.body);
        }
    }
    if !run.has_restarted_node && !lost.is_empty() {
        let reported = hosts.wait_for(HONEST, "lost_receipts", 0.0);
        assert!(timeout(RESERVE.into(), reported).await.is_ok(), "never reported: {lost:?}");
    }
    Run { proofs: proofs.len(), ..run }
}

async fn has_signed_up(network: &Network, terms: &Challenge) -> bool {
    let records =
        network.records(Hosts::peer(REFEREE), terms.id(), 0, 16).await.unwrap_or_default();
    records.iter().any(|record| matches!(&record.input, Input::Update(update) if update.signer == identity(HONEST).party()))
}

#[test]
fn a_node_that_lost_its_store_and_won_before_it_had_the_machine_again_serves_the_result() {
    simulate(1, 0.0, async |simulation| {
        let slow = Link { bits_per_second: 128_000, ..FAST };
        let mut hosts = Hosts::new(simulation, [FAST, FAST, slow].map(|link| (link, None)));
        [REFEREE, HONEST].into_iter().for_each(|host| hosts.start(host));
        // It takes the node 16 seconds to fetch this.
        let initial = machine(64);
        let mut truth = Machine::new(&initial, Engine::Reference);
        truth.run_to(Step(STEP_LIMIT.steps()));
        let (client, _) = hosts.submitter(None).await;
        let mut terms = Terms::default();
        terms.step_limit = STEP_LIMIT;
        terms.entry_window = Some(Duration::from_secs(60));
        let submission = client.prepare(initial, &identity(SUBMITTER), &terms).await.unwrap();

        let restart = async {
            sleep(Duration::from_secs(55)).await;
            assert!(hosts.metric(HONEST, "node_moves") > 0.0);
            hosts.kill(HONEST, None).await;
            hosts.wipe(HONEST);
            hosts.start(HONEST);
        };
        let (report, ()) = tokio::join!(biased; submission.settle(|_| {}), restart);
        let report = report.unwrap();
        assert_eq!(report.winners(), [identity(HONEST).party()]);
        assert_eq!(hosts.metric(HONEST, "fetched_chunks"), 0.0);
        let result = client.collect(&report).await.unwrap();
        assert_eq!(result.state.whole().await.unwrap().state_hash(), truth.state_hash());
    });
}
