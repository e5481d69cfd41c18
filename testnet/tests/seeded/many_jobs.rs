//! Many jobs at once, with liars that make each last as long as they can. None may use up the honest node.

use crate::{
    hosts::{HONEST, Hosts, REFEREE, SUBMITTER, identity, machine},
    scenario::{Fault, Run, TIME_LIMIT, inject, job, wait_for_records},
    simulate,
    transfers::FAST,
};
use prt_certificate::{Demands, DoubtKind, Panel};
use prt_client::Client;
use prt_emulator_core::{Engine, Machine, Snapshot};
use prt_network::{Network, Role};
use prt_protocol::{Answer, Challenge, Hash, Machine as _, Millis, Schedule, Step, Stride};
use prt_records::transcript::Input;
use rand::{RngExt, SeedableRng, rngs::ChaCha8Rng, seq::IndexedRandom};
use std::time::Duration;
use tokio::time::{sleep, timeout};

const LIAR: usize = HONEST + 1;

/// Starts the hosts, and a client of all their referees that refuses a result that left any node out.
async fn start(hosts: &mut Hosts, initial: &Snapshot) -> (Client, Network) {
    (0..hosts.all.len()).filter(|host| *host != SUBMITTER).for_each(|host| hosts.start(host));
    let referees = [REFEREE].iter().chain(&hosts.other_referees);
    let referees: Vec<_> = referees.map(|host| identity(*host).party()).collect();
    let panel = Panel::new(referees.clone(), Some(referees.len())).unwrap();
    let config = hosts.config(SUBMITTER, Role::Submitter(Hosts::peer(REFEREE)));
    let (network, events) = hosts.simulation.join(config, FAST);
    let mut client =
        Client::new(network.clone(), events, panel, Some(initial.clone())).await.unwrap();
    let mut demands = Demands::strict();
    demands.waived = vec![DoubtKind::ShortClocks, DoubtKind::ClosedEntry];
    client.set_demands(demands);
    (client, network)
}

/// Opens `count` jobs that differ from `terms` only in their nonce, at each referee.
async fn open(client: &Client, hosts: &Hosts, terms: &Challenge, count: u64) -> Vec<Challenge> {
    let mut jobs = Vec::new();
    for nonce in 0..count {
        let mut job = terms.clone();
        job.nonce = nonce;
        let referees = [REFEREE].iter().chain(&hosts.other_referees);
        for (one, referee) in client.clients().iter().zip(referees) {
            let challenge = job.for_referee(identity(*referee).party());
            one.open(identity(SUBMITTER).sign(challenge)).await.unwrap();
        }
        jobs.push(job);
    }
    jobs
}

/// Waits for each job, and checks that the honest node alone has won it.
async fn assert_won(client: &Client, jobs: &[Challenge], truth: Hash) {
    for job in jobs {
        let report = client.wait(job, |_| {}).await.unwrap();
        assert_eq!(report.accepted(), Some(truth), "{:?}: {report:?}", report.verdict());
        assert_eq!(report.winners(), [identity(HONEST).party()]);
    }
}

/// The time and the answer of each move of the honest node in the first referee's dispute of `job`.
async fn honest_moves(network: &Network, job: &Challenge) -> Vec<(Millis, Answer)> {
    let mut moves = Vec::new();
    let mut from = 0;
    loop {
        let records = network.records(Hosts::peer(REFEREE), job.id(), from, 256).await.unwrap();
        if records.is_empty() {
            return moves;
        }
        from += records.len() as u64;
        for record in records {
            if let Input::Move(mv) = record.input
                && mv.signer == identity(HONEST).party()
            {
                moves.push((record.receipt.body.time, mv.body.answer));
            }
        }
    }
}

#[test]
fn a_default_node_wins_all_of_100_jobs_while_a_liar_stalls_every_one() {
    simulate(1, 0.0, async |simulation| {
        let cheats = [None, None, None, Some("reg:x0@40,stall".parse().unwrap())];
        let mut hosts = Hosts::new(simulation, cheats.map(|cheat| (FAST, cheat)));
        hosts.all[LIAR].limits.disputes = 100;
        let initial = machine(1);
        let (client, network) = start(&mut hosts, &initial).await;
        let [referee, submitter] = [REFEREE, SUBMITTER].map(|host| identity(host).party());
        let hash = initial.state_hash();
        let image = initial.image_bytes();
        let terms = Challenge::with_default_terms(referee, submitter, hash, Stride(36), image);
        let jobs = open(&client, &hosts, &terms, 100).await;

        let mut truth = Machine::new(&initial, Engine::Reference);
        truth.run_to(Step(1 << 36));
        timeout(TIME_LIMIT, assert_won(&client, &jobs, truth.state_hash())).await.unwrap();
        for job in &jobs {
            let moves = honest_moves(&network, job).await;
            let entered = moves[0].0;
            let (proved, last) = moves.last().unwrap();
            assert!(entered < job.entry_window, "it waited for a stalled dispute: {entered:?}");
            assert!(matches!(last, Answer::Prove(_)) && *proved > job.reserve, "{proved:?}");
        }
        assert!(hosts.metric(HONEST, "parked_disputes") >= 84.0);
    });
}

/// Plays one seed, and returns how often the honest node parked a dispute since it last started.
pub fn play(seed: u64) -> u64 {
    let mut rng = ChaCha8Rng::seed_from_u64(seed);
    simulate(seed, [0.0, 0.1, 1.0][seed as usize % 3], async |simulation| {
        let mut cheats = vec![None; 3];
        for _ in 0..rng.random_range(1..=2) {
            let conduct = ["stall", "stall", "silent"].choose(&mut rng).unwrap();
            let cheat = format!("reg:x0@{},{conduct}", rng.random_range(1..=100));
            cheats.push(Some(cheat.parse().unwrap()));
        }
        let second_referee = rng.random_bool(0.3).then_some(cheats.len());
        cheats.extend(second_referee.map(|_| None));
        let mut hosts = Hosts::new(simulation, cheats.into_iter().map(|cheat| (FAST, cheat)));
        hosts.other_referees.extend(second_referee);
        timeout(TIME_LIMIT, crowd(&mut hosts, &mut rng))
            .await
            .unwrap_or_else(|_| panic!("seed {seed} never ends"));
        hosts.metric(HONEST, "parked_disputes") as u64
    })
}

async fn crowd(hosts: &mut Hosts, rng: &mut ChaCha8Rng) {
    let (initial, mut terms, mut truth) = job(Schedule::Rounds, rng);
    // A stalled dispute lasts longer than this, so a job that waits for the end of another misses entry.
    terms.max_wait = Some(terms.reserve);
    terms.allowance_growth = Challenge::DEFAULT_ALLOWANCE_GROWTH;
    let referees = 1 + hosts.other_referees.len() as u64;
    let limits = &mut hosts.all[HONEST].limits;
    // One of these is so tight that only one job fits at a time, or two.
    let room = rng.random_range(1..=2) * referees;
    match rng.random_range(0..3) {
        0 => limits.disputes = room as usize,
        1 => limits.memory = room * (initial.memory_size() + (64 << 10)),
        _ => limits.disk = room * (6 * initial.memory_size() + (16 << 20)),
    }
    let (client, _network) = start(hosts, &initial).await;
    let jobs = open(&client, hosts, &terms, rng.random_range(4..=8)).await;

    // All have signed up by then.
    sleep(terms.entry_window.into()).await;
    for _ in 0..rng.random_range(0..=2) {
        sleep(Duration::from_secs(rng.random_range(0..150))).await;
        wait_for_records(hosts, rng).await;
        let faults = [Fault::Crash(HONEST), Fault::Crash(HONEST), Fault::Crash(REFEREE)];
        inject(hosts, *faults.choose(rng).unwrap(), rng, &mut Run::default()).await;
    }
    assert_won(&client, &jobs, truth.state_hash()).await;
    let last = client.wait(&jobs[jobs.len() - 1], |_| {}).await.unwrap();
    let state = client.final_state(&last).unwrap().whole().await.unwrap();
    assert_eq!(state.state_hash(), truth.state_hash());
}
