//! A dispute in a contract, in words and in JSON.

use crate::{details, terms};
use prt_chain::{abi::Outcome, ether};
use prt_client::contract::ContractDispute;
use prt_protocol::Millis;
use serde_json::{Value, json};

fn phase(ContractDispute { summary, block, is_final, .. }: &ContractDispute) -> &'static str {
    match summary.outcome {
        _ if *is_final => "over",
        _ if block.time < summary.entryCloses => "entry",
        Outcome::UnderWay => "playing",
        _ => "finalizing",
    }
}

/// Its name in JSON, once it is final.
fn outcome_name(dispute: &ContractDispute) -> Option<&'static str> {
    dispute.is_final.then(|| if dispute.result().is_some() { "settled" } else { "no-winner" })
}

pub fn outcome(ContractDispute { summary, .. }: &ContractDispute) -> &'static str {
    match summary.outcome {
        Outcome::Settled if summary.teams > 1 => "settled",
        Outcome::Settled => "settled, uncontested",
        _ => "no winner",
    }
}

/// Where it stands, in one line.
pub fn standing(dispute: &ContractDispute) -> String {
    let ContractDispute { summary, block, .. } = dispute;
    let until =
        |time: u64| details::time(Millis(time.saturating_sub(block.time).saturating_mul(1000)));
    let state = match phase(dispute) {
        "entry" => format!("entry closes in {}", until(summary.entryCloses)),
        "playing" => format!("playing, for at most {} more", until(summary.latestEnd)),
        "finalizing" => format!("{}, in a block that is not final yet", outcome(dispute)),
        _ => outcome(dispute).into(),
    };
    format!("{state}: {}", details::parties_in_teams(summary.parties, summary.teams))
}

pub fn terms(ContractDispute { game, summary, .. }: &ContractDispute) -> String {
    let job = &game.challenge;
    let strides: Vec<_> = job.strides.iter().map(|stride| stride.0.to_string()).collect();
    let allowances = job.allowances;
    let [window, opening, commitment, log, reserve] =
        [job.entry_window, allowances.opening, allowances.commitment, allowances.log, job.reserve]
            .map(details::time);
    [
        format!("initial state hash {}", job.initial_hash),
        format!("submitter {}", summary.submitter),
        format!("step limit 2^{}, strides {}", job.step_limit.0, strides.join(",")),
        format!("entry window {window}, bond {} ether, reward {} ether", ether(game.bond), ether(summary.reward)),
        format!("allowances: opening {opening}, commitment {commitment}, access log {log}; reserve {reserve}"),
    ]
    .join("\n")
}

pub fn to_json(dispute: &ContractDispute) -> Value {
    let ContractDispute { game, summary, block, .. } = dispute;
    let mut terms = terms::describe(&game.challenge, &game.challenge.allowances).1;
    terms["submitter"] = summary.submitter.to_string().into();
    terms["entry_limit"] = Value::Null;
    terms["bond_wei"] = game.bond.to_string().into();
    terms["reward_wei"] = summary.reward.to_string().into();
    json!({
        "dispute": game.id, "initial_hash": game.challenge.initial_hash, "terms": terms, "block": block.number,
        "phase": phase(dispute), "outcome": outcome_name(dispute), "final_state_hash": dispute.result(),
        "parties": summary.parties, "teams": summary.teams,
    })
}
