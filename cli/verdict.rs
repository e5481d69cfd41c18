//! The verdict on the command line: what the user demands of a result, and the doubts in words and in JSON.

use crate::{details::peers, output::Output, values};
use anyhow::bail;
use prt_certificate::{Demands, Doubt, DoubtKind, Verdict};
use prt_protocol::PartyId;
use serde_json::{Value, json};

#[derive(clap::Args)]
pub struct Flags {
    /// Parties that you trust: accept the result only if each is a winner, and has itself signed that result.
    /// With --chain, give their accounts
    #[arg(long, env = "PRT_REQUIRE", value_name = "PEER,…", value_delimiter = ',', value_parser = values::required_party)]
    require: Vec<PartyId>,
    /// Refuse the result on any doubt, and not only if a node missed entry
    #[arg(long)]
    strict: bool,
    /// Accept the result in spite of these doubts: missed-entry, dissent, withdrawal, closed-entry,
    /// short-clocks, old-certificate, failed or unchecked-job
    #[arg(long, value_name = "KIND,…", value_delimiter = ',')]
    accept: Vec<DoubtKind>,
}

impl Flags {
    pub fn demands(&self) -> Demands {
        let mut demands = Demands::requiring(&values::distinct(&self.require));
        demands.strict = self.strict;
        demands.waived.clone_from(&self.accept);
        demands
    }

    /// Fails if a required party is not of the kind that the referee knows.
    pub fn check(&self, is_on_chain: bool) -> anyhow::Result<()> {
        match self.require.iter().find(|party| party.0.starts_with(&[0; 12]) != is_on_chain) {
            Some(_) if is_on_chain => {
                bail!("with --chain, --require takes accounts, as `prt chain address` prints them")
            }
            Some(_) => bail!("--require takes peer ids, and accounts only with --chain"),
            None => Ok(()),
        }
    }

    /// These flags, for a command line.
    pub fn words(&self) -> impl Iterator<Item = String> {
        let require = values::list_flag("--require", &peers(&self.require));
        let strict = self.strict.then(|| "--strict".into());
        [require, strict, values::list_flag("--accept", &self.accept)].into_iter().flatten()
    }
}

/// What removes a doubt of this kind.
fn remedy(kind: DoubtKind) -> Option<&'static str> {
    Some(match kind {
        DoubtKind::MissedEntry => {
            "submit the job again with a higher --max-wait, or against Sybils with --entry-work"
        }
        DoubtKind::Withdrawal => "submit the job again once those nodes can run it",
        DoubtKind::ClosedEntry | DoubtKind::ShortClocks => {
            "submit the job again with default terms"
        }
        DoubtKind::OldCertificate => {
            "get a new certificate with `prt result` from upgraded referees"
        }
        DoubtKind::UncheckedJob => "give --program, --machine or --initial-hash",
        _ => return None,
    })
}

/// The ways on from a refusal for doubts.
pub fn ways_on(verdict: &Verdict) -> Option<String> {
    let refusing = verdict.doubts.iter().filter(|doubt| doubt.refuses);
    let kinds: Vec<_> = refusing.map(|doubt| doubt.kind).collect();
    if kinds.is_empty() || !verdict.required_missing.is_empty() {
        return None;
    }
    let mut ways: Vec<_> = kinds.iter().copied().filter_map(remedy).collect();
    ways.dedup();
    let is_about_entry = |kind: &DoubtKind| *kind < DoubtKind::OldCertificate;
    if kinds.iter().any(is_about_entry) {
        ways.push("name a node that you trust in --require");
    }
    let waiver = format!("take the risk with {}", values::list_flag("--accept", &kinds)?);
    ways.push(&waiver);
    Some(format!("to go on, {}", ways.join("; or ")))
}

pub fn doubt_line(doubt: &Doubt) -> String {
    format!("{} [{}]", doubt.text, doubt.kind)
}

/// Prints a warning for each doubt, and the ways on if they refuse the result.
pub fn show_doubts(verdict: &Verdict, out: &Output) {
    for doubt in &verdict.doubts {
        out.warn(&doubt_line(doubt));
    }
    if let Some(ways) = ways_on(verdict) {
        out.note(&ways);
    }
}

/// Adds the keys `accepted`, `vouched` and `doubts` to `object`.
pub fn add_keys(object: &mut Value, verdict: &Verdict) {
    object["accepted"] = verdict.accepted.into();
    object["vouched"] = verdict.vouched.into();
    object["doubts"] = json!(verdict.doubts);
}
