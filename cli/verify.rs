//! `prt verify`.

use crate::{
    console::Console,
    destination::OutputFile,
    output::{Output, Status},
    prove::MAX_LENGTH,
};
use anyhow::{Context, bail};
use prt_emulator::{ProvenRange, RangeProofError, verify_range};
use prt_protocol::Hash;
use serde_json::json;
use std::{fs, io::Read, path::PathBuf};

/// How much of the content a person is shown.
const SHOWN_BYTES: usize = 2048;

/// Check a proof from `prt prove` against a state hash, with no machine
#[derive(clap::Args)]
#[command(after_help = "Example:\n  prt verify result.proof --state-hash 0x5c1e…")]
pub struct Args {
    /// The proof
    proof: PathBuf,
    /// The hash that you trust, such as a dispute's final state hash
    #[arg(long, value_name = "HASH")]
    state_hash: Hash,
    /// Write the proven bytes into this file
    #[arg(long, value_name = "FILE")]
    out: Option<PathBuf>,
}

pub fn run(args: Args, out: &Output) -> anyhow::Result<Status> {
    let file = args.out.map(|path| OutputFile::check("--out", &path)).transpose()?;
    let (mut proof, path) = (Vec::new(), args.proof.display());
    fs::File::open(&args.proof)
        .and_then(|file| file.take(MAX_LENGTH + (1 << 20)).read_to_end(&mut proof))
        .with_context(|| format!("cannot read {path}"))?;
    let range = match verify_range(&args.state_hash, &proof) {
        Ok(range) => range,
        Err(error @ RangeProofError::NotAProof) => bail!("{path}: {error}; `prt prove` makes one"),
        Err(error @ RangeProofError::Version(_)) => bail!("{path}: {error}; use a newer release"),
        Err(error) => {
            let result = json!({ "valid": false, "reason": error.to_string() });
            out.result(&result, &format!("invalid: {error}"))?;
            return Ok(Status::Negative);
        }
    };
    file.iter().try_for_each(|file| file.write(&range.bytes))?;
    let result = json!({
        "valid": true,
        "start": range.start,
        "length": range.bytes.len(),
        "drive": range.drive.as_ref().map(|drive| &drive.name),
        "halted": range.exit_code.is_some(),
        "exit_code": range.exit_code,
        "text": as_text(&range.bytes),
    });
    out.result(&result, &describe(&range))?;
    Ok(Status::Done)
}

fn as_text(bytes: &[u8]) -> Option<&str> {
    str::from_utf8(bytes).ok().filter(|text| !text.contains('\0'))
}

fn describe(ProvenRange { start, bytes, drive, exit_code, .. }: &ProvenRange) -> String {
    let place = drive.as_ref().map_or(format!("address {start:#x}"), |drive| {
        format!("offset {} of drive {}", start - drive.start, drive.name)
    });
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
    format!("valid: {} bytes at {place}, in a machine that {state}\n{content}{more}", bytes.len())
}
