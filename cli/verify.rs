//! `prt verify`.

use crate::{
    certificate,
    console::Console,
    destination::OutputFile,
    details, machine,
    output::{Output, Status},
    panel::Quorum,
    prove::MAX_LENGTH,
    values,
};
use anyhow::{Context, bail, ensure};
use prt_certificate::{Certificate, ReadError};
use prt_emulator::{ProvenRange, RangeProofError, verify_range};
use prt_network::PeerId;
use prt_protocol::{Hash, PartyId};
use serde_json::{Value, json};
use std::{
    fs,
    io::Read,
    path::{Path, PathBuf},
};

/// How much of the content a person is shown.
const SHOWN_BYTES: usize = 2048;

/// Check a certificate from `prt submit`, or a proof from `prt prove`, with no network
#[derive(clap::Args)]
#[command(after_help = "Examples:
  prt verify job.certificate --referee PEER1,PEER2,PEER3 --machine job
  prt verify job.certificate --referee PEER1,PEER2,PEER3 --proof bill.proof --file bill.txt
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
    /// Parties that you trust: a referee counts only if all of them are among its winners
    #[arg(long, env = "PRT_REQUIRE", value_name = "PEER,…", value_delimiter = ',', value_parser = values::party)]
    require: Vec<PartyId>,
    /// The machine that the certificate must be about
    #[arg(long, value_name = "MACHINE", conflicts_with = "initial_hash")]
    machine: Option<PathBuf>,
    /// The state hash at step 0 of the machine that the certificate must be about
    #[arg(long, value_name = "HASH")]
    initial_hash: Option<Hash>,
    /// A proof from `prt prove`, to check against the certified result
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

/// What has been shown, or why it does not hold.
type Verdict<T> = Result<T, String>;

fn read(path: &Path) -> anyhow::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    fs::File::open(path)
        .and_then(|file| file.take(2 * MAX_LENGTH).read_to_end(&mut bytes))
        .with_context(|| format!("cannot read {}", path.display()))?;
    Ok(bytes)
}

impl Args {
    fn check_proof(
        &self,
        path: &Path,
        proof: &[u8],
        state: Hash,
    ) -> anyhow::Result<Verdict<ProvenRange>> {
        let (path, wanted) =
            (path.display(), self.file.as_deref().map(prt_linux::output_name).transpose()?);
        let range = match verify_range(&state, proof) {
            Ok(range) => range,
            Err(error @ RangeProofError::NotAProof) => {
                bail!("{path}: {error}; `prt prove` makes one")
            }
            Err(error @ RangeProofError::Version(_)) => {
                bail!("{path}: {error}; use a newer release")
            }
            Err(error) => return Ok(Err(error.to_string())),
        };
        Ok(match (wanted, &range.file) {
            (Some(wanted), Some(shown)) if wanted != *shown => {
                Err(format!("the proof shows {shown:?}, and not {wanted:?}"))
            }
            (Some(_), None) => Err(
                "the proof shows bytes at an address, and no file; make it with `prt prove --file`"
                    .into(),
            ),
            _ => Ok(range),
        })
    }

    fn check_certificate(
        &self,
        bytes: &[u8],
        out: &Output,
    ) -> anyhow::Result<Verdict<(String, Value, Option<ProvenRange>)>> {
        let path = self.path.display();
        let certificate = match Certificate::from_json(bytes) {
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
        let machine = self.machine.as_deref().map(machine::load).transpose()?;
        let proof =
            self.proof.as_deref().map(|path| read(path).map(|bytes| (path, bytes))).transpose()?;

        let shown = match certificate.verify(&panel, &self.require) {
            Ok(shown) => shown,
            Err(fault) => return Ok(Err(fault.to_string())),
        };
        let (initial, last) = (shown.terms.initial_hash, shown.final_state_hash);
        if machine
            .map(|machine| machine.state_hash())
            .or(self.initial_hash)
            .is_some_and(|wanted| wanted != initial)
        {
            return Ok(Err(format!(
                "it is about another machine, whose initial state hash is {initial}"
            )));
        }
        if self.state_hash.is_some_and(|wanted| wanted != last) {
            return Ok(Err(format!("it shows another final state hash, which is {last}")));
        }
        let range = match proof
            .map(|(path, bytes)| self.check_proof(path, &bytes, last))
            .transpose()?
            .transpose()
        {
            Ok(Some(ProvenRange { file: Some(_), exit_code: None, .. })) => {
                return Ok(Err(
                    "the job stopped at its step limit, so its output is not final".into()
                ));
            }
            Ok(range) => range,
            Err(cause) => return Ok(Err(cause)),
        };
        certificate::warnings(&shown).into_iter().for_each(|warning| out.warn(warning));
        if range.as_ref().is_some_and(|range| range.file.is_none()) {
            out.warn("the proof shows bytes at an address, and neither a file's name nor its end");
        }
        let (text, object) = certificate::describe(&shown, &panel);
        Ok(Ok((text, object, range)))
    }
}

pub fn run(args: Args, out: &Output) -> anyhow::Result<Status> {
    let file = args.out.as_ref().map(|path| OutputFile::check("--out", path)).transpose()?;
    let bytes = read(&args.path)?;
    let is_json = bytes.iter().find(|byte| byte.is_ascii_graphic()) == Some(&b'{');
    let verdict = match args.state_hash.filter(|_| !is_json) {
        Some(state) => {
            let is_alone =
                args.proof.is_none() && args.machine.is_none() && args.initial_hash.is_none();
            ensure!(
                is_alone,
                "--proof, --machine and --initial-hash need a certificate, and {} is none",
                args.path.display()
            );
            let shown = |range| ("valid: ".into(), json!({ "valid": true }), Some(range));
            args.check_proof(&args.path, &bytes, state)?.map(shown)
        }
        None => args.check_certificate(&bytes, out)?,
    };
    let (mut text, mut result, range) = match verdict {
        Ok(shown) => shown,
        Err(reason) => {
            out.result(
                &json!({ "valid": false, "reason": reason }),
                &format!("invalid: {reason}"),
            )?;
            return Ok(Status::Negative);
        }
    };
    if let Some(range) = range {
        file.iter().try_for_each(|file| file.write(&range.bytes))?;
        for (key, value) in [
            ("file", json!(range.file.as_deref().map(Path::to_string_lossy))),
            ("start", json!(range.start)),
            ("length", json!(range.bytes.len())),
            ("drive", json!(range.drive.as_ref().map(|drive| &drive.name))),
            ("halted", json!(range.exit_code.is_some())),
            ("exit_code", json!(range.exit_code)),
            ("text", json!(as_text(&range.bytes))),
        ] {
            result[key] = value;
        }
        text += &describe(&range);
    }
    out.result(&result, &text)?;
    Ok(Status::Done)
}

fn as_text(bytes: &[u8]) -> Option<&str> {
    str::from_utf8(bytes).ok().filter(|text| !text.contains('\0'))
}

fn describe(ProvenRange { start, bytes, drive, exit_code, file, .. }: &ProvenRange) -> String {
    let place = drive.as_ref().map_or(format!("address {start:#x}"), |drive| {
        format!("offset {} of drive {}", start - drive.start, drive.name)
    });
    let place = file
        .as_ref()
        .map_or(format!("at {place}"), |name| format!("that are the whole output file {name:?}"));
    let state =
        exit_code.map_or("has not halted".into(), |code| format!("halted with exit code {code}"));
    let shown = &bytes[..bytes.len().min(SHOWN_BYTES)];
    let content = match as_text(bytes) {
        Some(_) => Console::default().text(shown),
        None => {
            let line = |row: &[u8]| {
                row.iter().map(|byte| format!("{byte:02x}")).collect::<Vec<_>>().join(" ")
            };
            shown.chunks(16).map(line).collect::<Vec<_>>().join("\n")
        }
    };
    let more = if shown.len() < bytes.len() { "\n… and more, which --out writes" } else { "" };
    format!("{} bytes {place}, in a machine that {state}\n{content}{more}", bytes.len())
}
