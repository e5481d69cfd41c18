//! `prt verify`.

use crate::{
    audit::open,
    certificate,
    destination::OutputFile,
    details, machine,
    output::{Output, Status},
    panel::Quorum,
    proof::{Proof, Shown},
    values, verdict,
};
use anyhow::{Context, bail, ensure};
use prt_certificate::{Certificate, Demands, ReadError, Verdict};
use prt_network::PeerId;
use prt_protocol::Hash;
use serde_json::{Value, json};
use std::{
    io::{BufRead, Read},
    path::PathBuf,
};

/// Check a certificate from `prt submit`, or a proof from `prt prove`, with no network
#[derive(clap::Args)]
#[command(after_help = "Examples:
  prt verify job.certificate --referee PEER1,PEER2,PEER3 --machine job --strict
  prt verify job.certificate --referee PEER --machine job --strict --require MY_NODE --proof bill.proof --file bill.txt
  prt verify bill.proof --state-hash 0x5c1e…")]
pub struct Args {
    /// The certificate, or with --state-hash a proof
    #[arg(value_name = "CERTIFICATE")]
    path: PathBuf,
    /// The referees that you trust: the whole panel, and not only those that signed
    #[arg(long, env = "PRT_REFEREE", value_name = "PEER,…", value_delimiter = ',', value_parser = values::peer)]
    referee: Vec<PeerId>,
    #[command(flatten)]
    quorum: Quorum,
    #[command(flatten)]
    verdict: verdict::Flags,
    /// The machine that the certificate must be about
    #[arg(long, value_name = "MACHINE", conflicts_with = "initial_hash")]
    machine: Option<PathBuf>,
    /// The state hash at step 0 of the machine that the certificate must be about
    #[arg(long, value_name = "HASH")]
    initial_hash: Option<Hash>,
    /// A proof from `prt prove`, to check against the certified result or its input drive
    #[arg(long, value_name = "FILE")]
    proof: Option<PathBuf>,
    /// The file of the job's /output that the proof must show
    #[arg(long, value_name = "NAME")]
    file: Option<PathBuf>,
    /// A final state hash that you trust, to check a proof with no certificate
    #[arg(long, value_name = "HASH")]
    state_hash: Option<Hash>,
    /// Write the proven bytes into this file
    #[arg(long, value_name = "FILE")]
    out: Option<PathBuf>,
}

/// What genuine files have shown.
struct Checked {
    text: String,
    object: Value,
    verdict: Verdict,
    proof: Option<Shown>,
}

impl Args {
    /// Returns the inner error if the files are not genuine, or not about what the flags name.
    fn check_certificate(
        &self,
        file: impl Read,
        demands: &Demands,
    ) -> anyhow::Result<Result<Checked, String>> {
        let path = self.path.display();
        let mut bytes = Vec::new();
        file.take(Certificate::MAX_BYTES as u64 + 4)
            .read_to_end(&mut bytes)
            .with_context(|| format!("cannot read {path}"))?;
        let certificate = match Certificate::from_json(&bytes) {
            Ok(certificate) => certificate,
            Err(error @ ReadError::Damaged(_)) => return Ok(Err(error.to_string())),
            Err(error @ ReadError::Version(_)) => bail!("{path}: {error}; use a newer release"),
            Err(error) => bail!("{path}: {error}; for a proof alone, give --state-hash"),
        };
        ensure!(
            !self.referee.is_empty(),
            "anybody can sign a certificate, so name the referees that you trust in --referee; this one \
             says that it is signed by {}",
            details::peers(&certificate.signers().take(4).collect::<Vec<_>>()).join(",")
        );
        let needs_proof = self.out.is_some() || self.file.is_some();
        ensure!(
            self.proof.is_some() || !needs_proof,
            "--out and --file are about a proof; give --proof too"
        );
        let panel = self.quorum.of(self.referee.iter().copied())?;
        let expected = match &self.machine {
            Some(path) => Some(machine::load(path)?.state_hash()),
            None => self.initial_hash,
        };
        let proof = match &self.proof {
            Some(path) => Some(Proof::read(path, open(path)?)?),
            None => None,
        };

        let shown = match certificate.judge(&panel, expected, demands) {
            Ok(shown) => shown,
            Err(fault) => return Ok(Err(fault.to_string())),
        };
        let last = shown.final_state_hash;
        if self.state_hash.is_some_and(|wanted| wanted != last) {
            return Ok(Err(format!("it shows another final state hash, which is {last}")));
        }
        let proof = match proof {
            Some(proof) => {
                proof.check(Some(shown.terms.initial_hash), last, self.file.as_deref())?.map(Some)
            }
            None => Ok(None),
        };
        let (text, object) = certificate::describe(&shown, &panel);
        Ok(proof.map(|proof| Checked { text, object, verdict: shown.verdict, proof }))
    }

    /// Checks a proof against a hash that the user trusts.
    fn check_bare_proof(
        &self,
        file: impl Read,
        state: Hash,
        demands: &Demands,
        out: &Output,
    ) -> anyhow::Result<Result<Checked, String>> {
        for (flag, is_given, variable) in [
            ("--proof", self.proof.is_some(), None),
            ("--machine", self.machine.is_some(), None),
            ("--initial-hash", self.initial_hash.is_some(), None),
            ("--referee", !self.referee.is_empty(), Some("PRT_REFEREE")),
            ("--quorum", self.quorum.quorum.is_some(), Some("PRT_QUORUM")),
            ("--require", !demands.required.is_empty(), Some("PRT_REQUIRE")),
        ] {
            let path = self.path.display();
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
        let checked = Proof::read(&self.path, file)?.check(None, state, self.file.as_deref())?;
        Ok(checked.map(|shown| {
            let mut verdict = Verdict::of_trusted_hash();
            verdict.check_exit_code(shown.range.exit_code, demands);
            let text = verdict
                .refusal()
                .map_or("valid: ".into(), |cause| format!("not accepted: {cause}"));
            let object = json!({ "valid": verdict.accepted });
            Checked { text, object, verdict, proof: Some(shown) }
        }))
    }
}

pub fn run(args: Args, out: &Output) -> anyhow::Result<Status> {
    let destination = args.out.as_ref().map(|path| OutputFile::check("--out", path)).transpose()?;
    let demands = args.verdict.demands();
    let mut file = open(&args.path)?;
    let head = file.fill_buf().with_context(|| format!("cannot read {}", args.path.display()))?;
    let is_json = head.iter().find(|byte| byte.is_ascii_graphic()) == Some(&b'{');
    let checked = match args.state_hash {
        Some(state) if !is_json => args.check_bare_proof(file, state, &demands, out)?,
        _ => args.check_certificate(file, &demands)?,
    };
    let Checked { mut text, mut object, verdict, proof } =
        checked.unwrap_or_else(|reason| Checked {
            text: format!("invalid: {reason}"),
            object: json!({ "valid": false, "reason": reason }),
            verdict: Verdict::default(),
            proof: None,
        });
    verdict::show_doubts(&verdict, out);
    verdict::add_keys(&mut object, &verdict);
    if let Some(cause) = verdict.refusal() {
        object["reason"] = cause.into();
    } else if let Some(proof) = proof {
        if args.proof.is_some() && proof.range.file.is_none() {
            out.warn("the proof shows bytes at an address, and neither a file's name nor its end");
        }
        if let Some(destination) = destination {
            destination.write(&proof.range.bytes)?;
        }
        proof.add_keys(&mut object);
        text += &proof.describe();
    }
    out.result(&object, &text)?;
    Ok(Status::of(verdict.accepted))
}
