//! `prt chain`.

use crate::{
    output::{Output, Status},
    values,
};
use anyhow::bail;
use prt_chain::{Account, Deployment, Endpoint, Error, Limits, Sending, U256, ether};
use prt_storage::CHAIN_KEY_FILE;
use serde_json::json;
use std::{
    os::unix::fs::PermissionsExt,
    path::{Path, PathBuf},
};

/// Work with an Ethereum chain
#[derive(clap::Args)]
#[command(after_help = "Example:\n  prt chain deploy --chain http://127.0.0.1:8545 --data-dir me")]
pub struct Args {
    #[command(subcommand)]
    command: Command,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Print the address of a data directory's account, making its key if there is none
    #[command(after_help = "Example:\n  prt chain address --data-dir me")]
    Address(Key),
    /// Deploy the referee, and the contracts that verify a step and a result. They have had no outside audit
    #[command(
        after_help = "Example:\n  prt chain deploy --chain http://127.0.0.1:8545 --chain-id 31337 --data-dir me"
    )]
    Deploy {
        #[command(flatten)]
        key: Key,
        /// The JSON-RPC endpoint of an Ethereum node
        #[arg(long, env = "PRT_CHAIN", hide_env_values = true, value_name = "URL")]
        chain: String,
        /// Send nothing unless the node is on the chain with this id
        #[arg(long, env = "PRT_CHAIN_ID", value_name = "N")]
        chain_id: Option<u64>,
        /// Send nothing if the fees could add up to more than this
        #[arg(long, value_name = "ETHER", default_value = "0.25", value_parser = values::ether)]
        max_cost: U256,
    },
}

#[derive(clap::Args)]
struct Key {
    /// The data directory, which is made if need be
    #[arg(long, env = "PRT_DATA_DIR", value_name = "DIR")]
    data_dir: PathBuf,
}

/// The account of a data directory. Its key is made if there is none.
pub fn account_in(data_dir: &Path, out: &Output) -> anyhow::Result<Account> {
    let account = Account::in_data_dir(data_dir)?;
    let file = data_dir.join(CHAIN_KEY_FILE);
    if file.metadata()?.permissions().mode() & 0o077 != 0 {
        out.warn(&format!(
            "other users may use {}, and so its funds; give it mode 600",
            file.display()
        ));
    }
    Ok(account)
}

pub fn run(args: Args, out: &Output) -> anyhow::Result<Status> {
    match args.command {
        Command::Address(key) => {
            let address = account_in(&key.data_dir, out)?.address().to_string();
            out.result(&json!({ "address": address }), &address)?;
        }
        Command::Deploy { key, chain, chain_id, max_cost } => {
            let endpoint = Endpoint::new(&chain)?;
            let show = |Sending { contract, hash, address, cost }| {
                out.note(&format!(
                    "creating {contract} at {address} for at most {} ether, in the transaction {hash}",
                    ether(cost)
                ))
            };
            let limits = Limits { chain_id, cost: max_cost };
            let Deployment { chain_id, verifier, result_verifier, referee, gas } =
                match prt_chain::deploy(&endpoint, &account_in(&key.data_dir, out)?, &limits, show)
                {
                    Err(error @ Error::TooCostly { .. }) => {
                        bail!("{error}; wait for lower fees, or raise --max-cost")
                    }
                    other => other?,
                };
            out.result(
                &json!({
                    "chain_id": chain_id, "verifier": verifier.to_string(),
                    "result_verifier": result_verifier.to_string(), "referee": referee.to_string(), "gas": gas,
                }),
                &format!(
                    "deployed on chain {chain_id} for {gas} gas\nstep verifier {verifier}\nresult verifier {result_verifier}\nreferee {referee}"
                ),
            )?;
        }
    }
    Ok(Status::Done)
}
