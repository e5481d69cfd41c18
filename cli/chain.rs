//! `prt chain`.

use crate::output::{Output, Status};
use prt_chain::{Account, Deployment, Endpoint};
use prt_storage::CHAIN_KEY_FILE;
use serde_json::json;
use std::{os::unix::fs::PermissionsExt, path::PathBuf};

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
    /// Deploy the contracts that verify a step and a result. They have had no outside audit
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
    },
}

#[derive(clap::Args)]
struct Key {
    /// The data directory, which is made if need be
    #[arg(long, env = "PRT_DATA_DIR", value_name = "DIR")]
    data_dir: PathBuf,
}

impl Key {
    fn account(&self, out: &Output) -> anyhow::Result<Account> {
        let account = Account::in_data_dir(&self.data_dir)?;
        let file = self.data_dir.join(CHAIN_KEY_FILE);
        if file.metadata()?.permissions().mode() & 0o077 != 0 {
            out.warn(&format!(
                "other users may use {}, and so its funds; give it mode 600",
                file.display()
            ));
        }
        Ok(account)
    }
}

pub fn run(args: Args, out: &Output) -> anyhow::Result<Status> {
    match args.command {
        Command::Address(key) => {
            let address = key.account(out)?.address().to_string();
            out.result(&json!({ "address": address }), &address)?;
        }
        Command::Deploy { key, chain, chain_id } => {
            let endpoint = Endpoint::new(&chain)?;
            let deployed = prt_chain::deploy(
                &endpoint,
                &key.account(out)?,
                chain_id,
                |name, hash, address| {
                    out.note(&format!(
                        "waiting for the transaction {hash}, which creates {name} at {address}"
                    ))
                },
            );
            let Deployment { chain_id, verifier, result_verifier, gas } = deployed?;
            out.result(
                &json!({
                    "chain_id": chain_id, "verifier": verifier.to_string(),
                    "result_verifier": result_verifier.to_string(), "gas": gas,
                }),
                &format!(
                    "deployed on chain {chain_id} for {gas} gas\nstep verifier {verifier}\nresult verifier {result_verifier}"
                ),
            )?;
        }
    }
    Ok(Status::Done)
}
