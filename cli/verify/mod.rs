//! `prt verify`.

mod expected;
mod proof;
mod series;

use crate::{
    audit::open,
    certificate,
    destination::OutputFile,
    output::{Output, Status},
    panel::Quorum,
    values, verdict,
};
use anyhow::{Context, bail};
use proof::{Job, Proof, Shown};
use prt_certificate::{Demands, Verdict};
use prt_network::PeerId;
use prt_protocol::Hash;
use serde_json::{Value, json};
use std::{io::Read, path::PathBuf};

/// Check certificates from `prt submit`, or a proof from `prt prove`, with no network
#[derive(clap::Args)]
#[command(after_help = "Examples:
  prt verify job.certificate --referee PEER1,PEER2,PEER3 --machine job --strict
  prt verify january.json february.json --referee PEERS --program billing --starts-from empty --strict
  prt verify january.json --referee PEERS --program HASH --strict --proof mine.proof --input-file house-7.csv
  prt verify job.certificate --referee PEER --machine job --strict --require MY_NODE --proof bill.proof --file bill.txt
  prt verify bill.proof --state-hash 0x5c1e…")]
pub struct Args {
    /// The certificate, or those of a series of jobs, oldest first. With --state-hash, it may be a proof
    #[arg(value_name = "CERTIFICATE", required = true)]
    paths: Vec<PathBuf>,
    /// The referees that you trust: the whole panel, and not only those that signed
    #[arg(long, env = "PRT_REFEREE", value_name = "PEER,…", value_delimiter = ',', value_parser = values::peer)]
    referee: Vec<PeerId>,
    #[command(flatten)]
    quorum: Quorum,
    #[command(flatten)]
    verdict: verdict::Flags,
    #[command(flatten)]
    expected: expected::Flags,
    #[command(flatten)]
    proofs: proof::Flags,
    /// A final state hash that you trust, to check a proof with no certificate
    #[arg(long, value_name = "HASH")]
    state_hash: Option<Hash>,
}

/// What genuine files have shown.
struct Checked {
    text: String,
    object: Value,
    verdict: Verdict,
    proofs: Vec<Shown>,
}

impl Args {
    /// Checks a proof against a hash that the user trusts.
    fn check_bare_proof(
        &self,
        file: impl Read,
        state: Hash,
        demands: &Demands,
        out: &Output,
    ) -> anyhow::Result<Result<Checked, String>> {
        let path = self.paths[0].display();
        if self.paths.len() > 1 {
            bail!("{path} is no certificate, and --state-hash checks one proof at a time")
        }
        let others = [
            ("--proof", !self.proofs.proof.is_empty(), None),
            ("--referee", !self.referee.is_empty(), Some("PRT_REFEREE")),
            ("--quorum", self.quorum.quorum.is_some(), Some("PRT_QUORUM")),
            ("--require", !demands.required.is_empty(), Some("PRT_REQUIRE")),
        ];
        let expected = self.expected.given().map(|(flag, is_given)| (flag, is_given, None));
        for (flag, is_given, variable) in expected.into_iter().chain(others) {
            match variable.filter(|name| std::env::var_os(name).is_some()) {
                _ if !is_given => {}
                // It may have been set for other commands.
                Some(name) => {
                    out.warn(&format!("{flag} and {name} have no effect on a proof alone"))
                }
                None => bail!(
                    "{flag} needs a certificate, and {path} is none; give the proof in --proof"
                ),
            }
        }
        let job = Job { initial_hash: None, final_hash: state, certificate: None };
        let checked = self.proofs.check(&[Proof::read(&self.paths[0], file)?], &[job])?;
        Ok(checked.map(|proofs| {
            let mut verdict = Verdict::of_trusted_hash();
            if !proofs[0].is_initial {
                verdict.check_exit_code(proofs[0].range.exit_code, demands);
            }
            let text = verdict
                .refusal()
                .map_or("valid: ".into(), |cause| format!("not accepted: {cause}"));
            let object = json!({ "valid": verdict.accepted });
            Checked { text, object, verdict, proofs }
        }))
    }
}

pub fn run(args: Args, out: &Output) -> anyhow::Result<Status> {
    let destination = args.proofs.out.as_ref().map(|path| OutputFile::check("--out", path));
    let destination = destination.transpose()?;
    let demands = args.verdict.demands();
    let first = &args.paths[0];
    let mut file = open(first)?;
    let is_json = certificate::is_json(&mut file)
        .with_context(|| format!("cannot read {}", first.display()))?;
    let checked = match args.state_hash {
        Some(state) if !is_json => args.check_bare_proof(file, state, &demands, out)?,
        _ => series::check(&args, file, &demands, out)?,
    };
    let Checked { mut text, mut object, verdict, proofs } =
        checked.unwrap_or_else(|reason| Checked {
            text: format!("invalid: {reason}"),
            object: json!({ "valid": false, "reason": reason }),
            verdict: Verdict::default(),
            proofs: Vec::new(),
        });
    verdict::show_doubts(&verdict, out);
    verdict::add_keys(&mut object, &verdict);
    if let Some(cause) = verdict.refusal() {
        object["reason"] = cause.into();
    } else if let Some(first) = proofs.first() {
        if !args.proofs.proof.is_empty() && proofs.iter().any(|proof| !proof.is_of_a_file()) {
            out.warn("the proof shows bytes at an address, and neither a file's name nor its end");
        }
        if let Some(destination) = destination {
            destination.write(&first.range.bytes)?;
        }
        if proofs.len() == 1 && first.is_of_last_job {
            first.add_keys(&mut object);
        }
        let keys = |proof: &Shown| {
            let mut keys = json!({ "certificate": proof.certificate });
            proof.add_keys(&mut keys);
            keys
        };
        object["proofs"] = proofs.iter().map(keys).collect();
        text += if args.paths.len() > 1 { "\n" } else { "" };
        let quotes = proofs.len() > 1 || args.paths.len() > 1;
        let described = proofs.iter().map(|proof| proof.describe(quotes).trim_end().to_owned());
        text += &Vec::from_iter(described).join("\n\n");
    }
    out.result(&object, &text)?;
    Ok(Status::of(verdict.accepted))
}
