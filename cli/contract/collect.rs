//! `prt submit --chain` and `prt result --chain`.

use super::{Named, describe, find};
use crate::{
    chain::account_in, collect::Collector, details, output::Status, peer, progress, values, verdict,
};
use anyhow::{Context, ensure};
use prt_chain::{RefereeContract, Sender, U256, ether, terms::Choices};
use prt_client::contract::{ContractClient, ContractDispute, Opening, Sighting, computation};
use prt_emulator_core::Snapshot;
use prt_protocol::Hash;
use prt_storage::CHAIN_KEY_FILE;
use std::path::Path;

const OTHER_TERMS: [&str; 7] =
    ["bond", "reward", "max_steps", "strides", "entry_window", "allowance", "reserve"];

/// The flags of `prt submit` that only a contract takes.
#[derive(clap::Args)]
#[group(skip)]
#[command(next_help_heading = "On a chain")]
pub struct Flags {
    /// What each party must post [default: 0.1]
    #[arg(long, value_name = "ETHER", requires = "chain", value_parser = values::ether)]
    pub bond: Option<U256>,
    /// A fee for the winners to share. It comes back if there are none [default: 0]
    #[arg(long, value_name = "ETHER", requires = "chain", value_parser = values::ether)]
    reward: Option<U256>,
    /// Open no dispute, but serve the machine for this one, which a contract or an earlier call has opened. Nodes
    /// find it through --bootstrap
    #[arg(long, value_name = "ID", requires_all = ["chain", "bootstrap"], conflicts_with_all = OTHER_TERMS)]
    dispute: Option<String>,
}

impl Collector<'_> {
    /// `prt submit`.
    pub fn submit_to(
        &self,
        named: &Named,
        machine: &Snapshot,
        choices: &Choices,
        flags: &Flags,
        data_dir: &Path,
    ) -> anyhow::Result<Status> {
        let terms = choices.terms(machine.state_hash(), machine.image_bytes())?;
        let contract = named.connect()?;
        let opened = flags.dispute.as_deref().map(|text| find(&contract, text)).transpose()?;
        let sender = Sender::new(account_in(data_dir, self.out)?, self.max_fee());
        peer::block_on(peer::cores(), async {
            let interrupt = peer::interrupt()?;
            let mut client = self.join(contract, Some(sender)).await?;
            client.serve(machine).await;
            let (id, opening) = match opened {
                Some(id) => {
                    let wanted = client
                        .look(id, None)
                        .await?
                        .map(|dispute| dispute.game.challenge.initial_hash);
                    let wanted = wanted.context("a reorganisation has taken the dispute away")?;
                    ensure!(
                        wanted == machine.state_hash(),
                        prt_client::Error::WrongMachine(wanted)
                    );
                    (id, None)
                }
                None => {
                    let opening = client
                        .opening(terms, flags.reward.unwrap_or_default())
                        .expect("it has a sender");
                    (opening.id, Some(opening))
                }
            };
            tokio::select! {
                biased;
                () = interrupt => {
                    self.out.note(&format!(
                        "the dispute goes on if it was opened; until entry closes, nodes need the machine, which \
                         `prt submit --dispute {id}` serves again through a bootstrap peer; collect the result with\n{}",
                        self.command(id)
                    ));
                    Ok(Status::Interrupted)
                }
                status = self.wait_and_finish(&client, id, opening.as_ref()) => status,
            }
        })
    }

    /// `prt result`. With the submitter's `data_dir`, it takes back a reward that nobody has won.
    pub fn collect_from(
        &self,
        named: &Named,
        wanted: &str,
        data_dir: Option<&Path>,
    ) -> anyhow::Result<Status> {
        let contract = named.connect()?;
        let id = find(&contract, wanted)?;
        let with_key = data_dir.filter(|directory| directory.join(CHAIN_KEY_FILE).exists());
        let account = with_key.map(|directory| account_in(directory, self.out)).transpose()?;
        let sender = account.map(|account| Sender::new(account, self.max_fee()));
        peer::block_on(peer::cores(), async {
            let interrupt = peer::interrupt()?;
            let client = self.join(contract, sender).await?;
            tokio::select! {
                status = self.wait_and_finish(&client, id, None) => status,
                () = interrupt => Ok(Status::Interrupted),
            }
        })
    }

    async fn join(
        &self,
        contract: RefereeContract,
        sender: Option<Sender>,
    ) -> anyhow::Result<ContractClient> {
        Ok(ContractClient::start(contract, sender, |config| self.configure(config)).await?)
    }

    async fn wait_and_finish(
        &self,
        client: &ContractClient,
        id: Hash,
        opening: Option<&Opening>,
    ) -> anyhow::Result<Status> {
        let mut line = progress::Progress::new();
        let mut has_shown_terms = false;
        let mut show_terms = |dispute: &ContractDispute| {
            if !std::mem::replace(&mut has_shown_terms, true) {
                let verb = if opening.is_some() { "opened " } else { "" };
                self.out.note(&format!("{verb}dispute {id}\n{}", describe::terms(dispute)));
            }
        };
        let show = |sighting: Sighting<'_>| match sighting {
            Sighting::Dispute(dispute) => {
                show_terms(dispute);
                line.show(None, || describe::standing(dispute));
            }
            Sighting::Proved(step) => {
                line.hide();
                self.out.note(&details::proved(step));
            }
            Sighting::Nothing => line.show(None, || "waiting for a block with the dispute".into()),
            Sighting::Trouble(error) => {
                line.show(None, || format!("waiting for the chain: {error}"))
            }
        };
        let dispute = client.follow(id, opening, show).await?;
        drop(line);
        show_terms(&dispute);
        self.out.note(&describe::standing(&dispute));
        self.hand_over(client, &dispute).await.with_context(|| {
            format!(
                "the dispute is over, but is not collected (`{}` tries again)",
                self.command(id)
            )
        })
    }

    /// Prints the outcome with the verdict, and writes the result if that accepts it.
    async fn hand_over(
        &self,
        client: &ContractClient,
        dispute: &ContractDispute,
    ) -> anyhow::Result<Status> {
        let demands = self.demands();
        let judge = {
            let (dispute, demands) = (dispute.clone(), demands.clone());
            move |contract: &RefereeContract| dispute.verdict(contract, &demands)
        };
        let mut verdict = client.ask(judge).await?;
        let mut written = None;
        if verdict.accepted {
            let state = client.final_state(dispute);
            let summary =
                progress::waiting_for("the winners to serve the result", state.summary()).await?;
            verdict.check_exit_code(summary.exit_code, &demands);
            if verdict.accepted {
                let computed = computation(dispute, &state, &summary).await?;
                written = Some(self.write(&state, summary, computed).await?);
            }
        } else if dispute.result().is_none() {
            let amount =
                progress::waiting_for("the reward to come back", client.withdraw(dispute)).await?;
            if !amount.is_zero() {
                self.out.note(&format!("took back {} ether", ether(amount)));
            }
        }
        verdict::show_doubts(&verdict, self.out);
        let mut object = describe::to_json(dispute);
        object["certificate"] = serde_json::Value::Null;
        self.conclude(describe::outcome(dispute).into(), object, &verdict, written.as_ref())
    }
}
