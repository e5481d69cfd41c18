//! A proof on the command line: reading one, checking what it shows, and saying that.

use crate::{console::Console, prove::MAX_LENGTH};
use anyhow::{Context, bail};
use prt_emulator_core::{ProvenRange, RangeProofError, verify_range};
use prt_protocol::Hash;
use serde_json::{Value, json};
use std::{io::Read, path::Path};

/// How much of the content a person is shown.
const SHOWN_BYTES: usize = 2048;
/// The drive whose content a proof may show from the initial state.
const INPUT_DRIVE: &str = "input";

pub struct Proof<'a> {
    path: &'a Path,
    bytes: Vec<u8>,
}

/// What a proof has shown.
pub struct Shown {
    pub range: ProvenRange,
    /// Whether it is part of the initial state, and not of the final one.
    is_initial: bool,
}

impl<'a> Proof<'a> {
    /// Reads the proof at `path` from `file`, but no further than its header says that it goes.
    pub fn read(path: &'a Path, file: impl Read) -> anyhow::Result<Self> {
        let bytes = prt_verifier::read_proof(file, 2 * MAX_LENGTH)
            .with_context(|| format!("cannot read {}", path.display()))?;
        Ok(Self { path, bytes })
    }

    /// What the proof shows of the state `last`, or why it does not hold. With `file`, it must show that
    /// output file. With `initial`, it may show the input drive of that state instead.
    pub fn check(
        &self,
        initial: Option<Hash>,
        last: Hash,
        file: Option<&Path>,
    ) -> anyhow::Result<Result<Shown, String>> {
        let path = self.path.display();
        let wanted = file.map(prt_linux::output_name).transpose()?;
        let mut verified = verify_range(&last, &self.bytes);
        let mut is_initial = false;
        if let Err(RangeProofError::OtherState(state)) = verified
            && Some(state) == initial
        {
            verified = verify_range(&state, &self.bytes);
            is_initial = true;
        }
        let range = match verified {
            Ok(range) => range,
            Err(error @ RangeProofError::NotAProof) => {
                bail!("{path}: {error}; `prt prove` makes one")
            }
            Err(error @ RangeProofError::Version(_)) => {
                bail!("{path}: {error}; use a newer release")
            }
            Err(error) => return Ok(Err(error.to_string())),
        };
        let shown = Shown { range, is_initial };
        Ok(match shown.fault(wanted.as_deref()) {
            Some(fault) => Err(fault),
            None => Ok(shown),
        })
    }
}

impl Shown {
    /// Why this is not what the user asked for, or could be mistaken for a result, if so.
    fn fault(&self, wanted: Option<&Path>) -> Option<String> {
        let ProvenRange { drive, exit_code, file, .. } = &self.range;
        // A submitter can put a made-up result anywhere in the initial state.
        if self.is_initial && drive.as_ref().is_none_or(|drive| drive.name != INPUT_DRIVE) {
            return Some(
                "the proof does not belong to the result: it shows the job's initial state, outside its \
                 input drive; check it alone, with the initial hash in --state-hash"
                    .into(),
            );
        }
        match (wanted, file) {
            (Some(wanted), Some(shown)) if wanted != shown => {
                Some(format!("the proof shows {shown:?}, and not {wanted:?}"))
            }
            (Some(_), None) => Some(
                "the proof shows bytes at an address, and no file; make it with `prt prove --file`"
                    .into(),
            ),
            (_, Some(_)) if exit_code.is_none() => {
                Some("the machine has not halted, so its output is not final".into())
            }
            _ => None,
        }
    }

    /// Adds the keys of a proof to `object`.
    pub fn add_keys(&self, object: &mut Value) {
        let range = &self.range;
        object["state"] = if self.is_initial { "initial" } else { "final" }.into();
        object["file"] = json!(range.file.as_deref().map(Path::to_string_lossy));
        object["start"] = range.start.into();
        object["length"] = range.bytes.len().into();
        object["drive"] = json!(range.drive.as_ref().map(|drive| &drive.name));
        object["text"] = as_text(&range.bytes).into();
        if !self.is_initial {
            object["halted"] = range.exit_code.is_some().into();
            object["exit_code"] = range.exit_code.into();
        }
    }

    pub fn describe(&self) -> String {
        let ProvenRange { start, bytes, drive, exit_code, file, .. } = &self.range;
        let place = match (file, drive) {
            (Some(name), _) => format!("that are the whole output file {name:?}"),
            (None, Some(drive)) => {
                format!("at offset {} of drive {}", start - drive.start, drive.name)
            }
            (None, None) => format!("at address {start:#x}"),
        };
        let state = match exit_code {
            _ if self.is_initial => "the job's initial state".into(),
            Some(code) => format!("a machine that halted with exit code {code}"),
            None => "a machine that has not halted".into(),
        };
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
        let more =
            if shown.len() < bytes.len() { "\n… and more, which --out writes" } else { "" };
        format!("{} bytes {place}, in {state}\n{content}{more}", bytes.len())
    }
}

fn as_text(bytes: &[u8]) -> Option<&str> {
    str::from_utf8(bytes).ok().filter(|text| !text.contains('\0'))
}
