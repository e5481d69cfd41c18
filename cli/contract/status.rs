//! `prt status --chain`.

use super::{Named, describe, find};
use crate::{
    output::{Output, Status},
    verdict,
};
use prt_certificate::Demands;
use prt_client::contract::ContractDispute;
use serde_json::json;

/// How many of the latest disputes are listed.
const LISTED: usize = 32;

pub fn run(named: &Named, wanted: Option<&str>, out: &Output) -> anyhow::Result<Status> {
    let contract = named.connect()?;
    let found = wanted.map(|text| find(&contract, text)).transpose()?;
    let head = contract.head()?;
    let ids = found.map_or_else(|| contract.recent(LISTED, &head), |id| Ok(vec![id]))?;
    let mut text = String::new();
    let mut objects = Vec::new();
    for id in ids {
        let Some(dispute) = ContractDispute::read(&contract, id, &head)? else { continue };
        let judged = dispute.verdict(&contract, &Demands::default())?;
        text += &crate::status::lines(
            format!("{id}  {}", describe::standing(&dispute)),
            dispute.result(),
            &judged,
            Vec::new(),
        );
        let mut object = describe::to_json(&dispute);
        verdict::add_keys(&mut object, &judged);
        objects.push(object);
    }
    out.result(
        &json!({ "disputes": objects }),
        if text.is_empty() { "no disputes" } else { &text },
    )?;
    Ok(Status::Done)
}
