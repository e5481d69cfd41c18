//! A program that submits as release 1 did, under the names of that release, still compiles and runs.
#![expect(deprecated)]

use prt_emulator_core::{Engine, load_elf};
use prt_network::{Config, DataDir, Identity, Network, Role};
use prt_node::{Node, Pace, Settings, SubmitError, Submitter, Workshop};
use prt_protocol::{Challenge, Millis, Stride};

#[tokio::test]
async fn a_submitter_settles_a_job_and_fetches_its_result() -> Result<(), SubmitError> {
    let [referee, party] = [(); 2].map(|()| DataDir::temporary().unwrap());
    let config = Config::new(referee.identity().clone(), Role::Referee);
    let (network, events) = Network::start(config).await.unwrap();
    let address = network.addresses()[0].clone();
    let service = prt_referee::Referee::open(&referee, Default::default()).unwrap();
    tokio::spawn(service.serve(network, events, None));
    let join = async |key: &Identity, role| {
        let mut config = Config::new(key.clone(), role);
        config.bootstrap.push(address.clone());
        Network::start(config).await.unwrap()
    };

    let settings = Settings::new(address.peer, Workshop::new(Engine::default(), 1).into());
    let (network, events) = join(party.identity(), Role::Party(address.peer)).await;
    tokio::spawn(Node::open(&party, settings).unwrap().serve(network, events, None));

    let initial = load_elf(include_bytes!("../../examples/guests/hello.elf")).unwrap();
    let key = referee.identity().clone();
    let strides = Pace::strides(Stride(12));
    let mut job =
        Challenge::new(key.party(), key.party(), initial.state_hash(), Stride(12), strides);
    job.roster = Some(vec![party.identity().party()]);
    job.entry_window = Millis(600_000);
    let (network, events) = join(&Identity::generate(), Role::Submitter(address.peer)).await;
    let submitter = Submitter::new(network, events, key, address.peer, initial).await;
    let dispute = submitter.open(job).await?;
    let (outcome, summary) = submitter.follow(dispute, |_| {}).await?;
    let state = outcome.final_state_hash().unwrap();
    assert_eq!(summary.parties, 1);
    assert_eq!(submitter.final_summary(dispute, state).await?.exit_code, Some(0));
    assert_eq!(submitter.final_state(dispute, state).await?.state_hash(), state);
    Ok(())
}
