//! A testnet whose referee is a contract.

mod events;
mod gas;

use super::{
    Chain, Error, ErrorKind, Options, Progress, Report,
    chaos_runner::ChaosRunner,
    describe_setup,
    fleet::{BOOTSTRAP, Fleet},
    plan::Plan,
};
use events::EventTracker;
use prt_chain::{
    Account, Address, DEFAULT_MAX_FEE, Endpoint, Limits, Log, RefereeContract, Sender, U256, abi,
    terms::{self, DEFAULT_BOND},
};
use prt_client::contract::{ContractClient, ContractDispute, Opening};
use prt_protocol::{Challenge, Hash};
use serde_json::json;
use std::{
    ops::ControlFlow,
    path::Path,
    time::{Duration, Instant},
};

/// Each account's wei: 100 ether.
const FUNDS: u128 = 1000 * DEFAULT_BOND;
/// The longest wait for the honest parties' withdrawals.
const WITHDRAWAL_TIMEOUT: Duration = Duration::from_secs(60);

pub(super) fn terms_of(challenge: &Challenge) -> Result<abi::Terms, Error> {
    terms::terms_of(challenge, U256::from(DEFAULT_BOND))
        .map_err(|error| Error::new(ErrorKind::InvalidOptions, error))
}

fn failed(error: prt_chain::Error) -> Error {
    Error::new(ErrorKind::Referee, error)
}

fn fund(endpoint: &Endpoint, account: Address) -> Result<(), Error> {
    // `anvil` knows this name too.
    match endpoint.call("hardhat_setBalance", json!([account.to_string(), format!("{FUNDS:#x}")])) {
        Err(error @ prt_chain::Error::Refused { .. }) => {
            let advice =
                "a testnet needs a node for development that can fund accounts, such as anvil";
            Err(Error::new(ErrorKind::Referee, format!("{error}; {advice}")))
        }
        other => other.map(drop).map_err(failed),
    }
}

async fn deploy(url: &str, submitter: Account) -> Result<RefereeContract, Error> {
    let endpoint =
        Endpoint::new(url).map_err(|error| Error::new(ErrorKind::InvalidOptions, error))?;
    let deploy = move || {
        fund(&endpoint, submitter.address())?;
        let limits = Limits { chain_id: None, cost: U256::from(FUNDS) };
        let deployment = prt_chain::deploy(&endpoint, &submitter, &limits, drop).map_err(failed)?;
        RefereeContract::connect(&endpoint, deployment.referee, None).map_err(failed)
    };
    tokio::task::spawn_blocking(deploy)
        .await
        .map_err(|error| Error::new(ErrorKind::Referee, error))?
}

/// What the launcher reads in one round.
struct Reading {
    dispute: ContractDispute,
    logs: Vec<Log>,
    /// Each honest party's standing, and what it is owed.
    honest: Vec<(abi::Standing, U256)>,
}

/// Waits a moment, and reads the dispute with its events from the block `from` on.
async fn read(
    client: &ContractClient,
    opening: &Opening,
    from: u64,
    honest: &[Address],
) -> Result<Reading, Error> {
    let dispute = loop {
        tokio::time::sleep(client.contract.poll_interval()).await;
        if let Some(dispute) = client.look(opening.id, Some(opening)).await.map_err(failed)? {
            break dispute;
        }
    };
    let honest = honest.to_vec();
    let read = move |contract: &RefereeContract| {
        let id = dispute.game.id;
        // The dispute may be that of a final block, which is older than a withdrawal.
        let head = contract.head()?;
        let mut logs = Vec::new();
        let blocks = from.max(dispute.summary.openedIn)..=head.number;
        contract.read_logs(&[None, Some(id.0.into())], blocks, |log| {
            logs.push(log);
            ControlFlow::Continue(())
        })?;
        let own = |account: &Address| {
            Ok((contract.standing(id, *account, &head)?, contract.owed(id, *account, &head)?))
        };
        let honest = honest.iter().map(own).collect::<Result<_, prt_chain::Error>>()?;
        Ok(Reading { dispute, logs, honest })
    };
    client.ask(read).await.map_err(failed)
}

pub(super) async fn play(
    options: &Options,
    chain: &Chain,
    plan: Plan,
    fleet: &mut Fleet,
    directory: &Path,
    progress: &mut dyn FnMut(Progress),
) -> Result<Report, Error> {
    let identity = fleet.identity("submitter")?;
    let bootstrap = fleet.start_servers(options, &identity).await?.swap_remove(BOOTSTRAP);
    let url = match chain {
        Chain::Anvil => fleet.start_anvil().await?,
        Chain::Url(url) => url.trim().into(),
    };
    let submitter = fleet.account("submitter")?;
    let contract = deploy(&url, submitter.clone()).await?;
    let referee = format!(
        "--chain {url} --referee {} --min-allowance 0s --min-reserve 0s --max-clock 1y",
        contract.address
    );
    fleet.add_parties(options, &plan, &bootstrap, &referee)?;
    describe_setup(options, &plan, fleet)
        .into_iter()
        .for_each(|line| progress(Progress::Line(line)));
    progress(Progress::Line(format!(
        "the referee is {} on chain {}",
        contract.address, contract.chain_id
    )));

    let sender = Sender::new(submitter, DEFAULT_MAX_FEE);
    let configure = |config: &mut prt_network::Config| {
        config.setting_names = options.setting_names;
        config.bootstrap.push(bootstrap);
        config.max_connections += options.parties();
    };
    let client = ContractClient::start(contract, Some(sender), configure).await;
    let mut client = client.map_err(|error| Error::new(ErrorKind::Network, error))?;
    client.serve(&options.machine).await;
    let accounts = fleet.parties.iter().map(|party| Ok(fleet.account(&party.name)?.address()));
    let accounts = accounts.collect::<Result<Vec<_>, Error>>()?;
    let unfunded = accounts.clone();
    client
        .ask(move |contract| {
            unfunded.into_iter().try_for_each(|account| fund(&contract.endpoint, account))
        })
        .await?;
    let mut chaos = ChaosRunner::new(&plan.faults, options.honest, fleet);
    fleet.start_parties(|process| chaos.holds(process)).await?;

    let opening =
        client.opening(terms_of(&plan.challenge)?, U256::ZERO).expect("the client has a sender");
    let mut tracker = EventTracker::new(&fleet.parties, &accounts, directory.join("events.jsonl"))?;
    let honest = &accounts[..options.honest];
    let began = Instant::now();
    chaos.start_clock();
    let (mut entry_closed, mut ended) = (None, None);
    let last = loop {
        let mut reading = std::pin::pin!(read(&client, &opening, tracker.next_block, honest));
        let reading = loop {
            if let Some(reading) = chaos.run_beside(&mut reading, fleet, progress).await? {
                break reading?;
            }
        };
        let ContractDispute { summary, block, .. } = &reading.dispute;
        if entry_closed.is_none() && block.time >= summary.entryCloses {
            entry_closed = Some(began.elapsed());
            progress(Progress::Line(format!(
                "entry closed; parties: {}, teams: {}",
                summary.parties, summary.teams
            )));
        }
        tracker.push(&reading.logs, |line| progress(Progress::Line(line)))?;
        if summary.outcome != abi::Outcome::UnderWay {
            let ended = *ended.get_or_insert(began.elapsed());
            let mut owed = (fleet.first_party..).zip(&reading.honest);
            let are_paid =
                owed.all(|(process, (_, owed))| owed.is_zero() || chaos.is_killed(process));
            if are_paid || began.elapsed() > ended + WITHDRAWAL_TIMEOUT {
                break reading;
            }
        }
    };

    let report = Report {
        chaos: chaos.injected,
        seconds: ended.unwrap_or_default().as_secs_f64(),
        entry_seconds: entry_closed.map(|time| time.as_secs_f64()),
        honest_reserve_seconds: last.honest.first().map(|(standing, _)| standing.reserve.into()),
        ..Report::of_processes(&plan, fleet).await
    };
    let mut report = tracker.add_to(report, last.dispute.summary.winner);
    add_outcome(&mut report, &client, last.dispute, fleet, accounts).await?;
    Ok(report)
}

/// Adds who has won, and what it has cost.
async fn add_outcome(
    report: &mut Report,
    client: &ContractClient,
    ContractDispute { game, summary, block, .. }: ContractDispute,
    fleet: &Fleet,
    accounts: Vec<Address>,
) -> Result<(), Error> {
    let honest = accounts.first().copied().filter(|_| fleet.parties[0].honest);
    let read = move |contract: &RefereeContract| {
        let has_won = |account: &Address| {
            Ok(contract.standing(game.id, *account, &block)?.duty == abi::Duty::Won)
        };
        let have_won =
            accounts.iter().map(has_won).collect::<Result<Vec<_>, prt_chain::Error>>()?;
        let balance = honest.map(|account| contract.endpoint.balance(account)).transpose()?;
        Ok((have_won, balance, gas::transactions_since(contract, summary.openedIn)?))
    };
    let (have_won, balance, transactions) = client.ask(read).await.map_err(failed)?;
    let winners = || {
        fleet.parties.iter().zip(&have_won).filter(|(_, has_won)| **has_won).map(|(party, _)| party)
    };
    let is_settled = summary.outcome == abi::Outcome::Settled;
    report.outcome = if is_settled { "settled" } else { "no-winner" };
    report.final_state_hash = is_settled.then_some(Hash(summary.finalHash.0));
    report.honest_won = report.final_state_hash == Some(report.true_state_hash)
        && winners().any(|party| party.honest);
    report.winners = winners().map(|party| party.name.clone()).collect();
    report.parties = summary.parties;
    report.teams = summary.teams;

    let own = || transactions.iter().filter(|one| Some(one.from) == honest);
    report.total_gas = Some(transactions.iter().map(|one| one.gas).sum());
    report.refused_moves = Some(transactions.iter().filter(|one| one.has_failed).count() as u64);
    report.honest_gas = honest.map(|_| own().map(|one| one.gas).sum());
    report.honest_transactions = honest.map(|_| own().count() as u64);
    report.honest_gain_wei =
        balance.map(|balance| (balance.saturating_to::<i128>() - FUNDS as i128).to_string());
    Ok(())
}
