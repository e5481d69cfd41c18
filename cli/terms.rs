//! A job's terms, in words and in JSON.

use crate::details::{list, peers, time};
use prt_protocol::{Allowances, Challenge};
use prt_records::party_name;
use serde_json::{Value, json};

/// The machine and the terms in words, and the terms in JSON. `grown` are the allowances after they grew with the time that entry
/// took.
pub fn describe(terms: &Challenge, grown: &Allowances) -> (String, Value) {
    let strides: Vec<_> = terms.strides.iter().map(|stride| stride.0.to_string()).collect();
    let wait =
        terms.max_wait.map_or("no sign-up".into(), |wait| format!("longest wait {}", time(wait)));
    let text = [
        format!("initial state hash {}", terms.initial_hash),
        format!("submitter {}", party_name(&terms.submitter)),
        format!(
            "step limit 2^{}, strides {}, schedule {}",
            terms.step_limit.0,
            strides.join(","),
            terms.schedule
        ),
        format!(
            "roster: {}",
            list(terms.roster.as_deref().unwrap_or_default(), "none, open to all")
        ),
        format!("required: {}", list(&terms.required, "nobody")),
        format!(
            "entry window {}, {wait}, entry work {} bits, entry limit {}",
            time(terms.entry_window),
            terms.entry_work,
            terms.entry_limit
        ),
        format!(
            "allowances: opening {}, commitment {}, access log {}, growth {}%; reserve {}\n",
            time(grown.opening),
            time(grown.commitment),
            time(grown.log),
            terms.allowance_growth,
            time(terms.reserve)
        ),
    ];
    let object = json!({
        "submitter": party_name(&terms.submitter), "step_limit": terms.step_limit.steps().to_string(),
        "strides": terms.strides, "opening_levels": terms.opening_levels, "schedule": terms.schedule,
        "roster": terms.roster.as_deref().map(peers), "required": peers(&terms.required),
        "entry_window": terms.entry_window, "max_wait": terms.max_wait, "entry_work": terms.entry_work,
        "entry_limit": terms.entry_limit, "allowances": grown, "reserve": terms.reserve,
        "allowance_growth": terms.allowance_growth, "machine_version": terms.machine_version,
    });
    (text.join("\n"), object)
}
