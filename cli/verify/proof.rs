//! Proofs on the command line: reading them, checking what they show, and saying that.

use crate::{audit::open, console::Console, prove::MAX_LENGTH};
use anyhow::{Context, bail, ensure};
use prt_emulator_core::{INPUT_DRIVE, ProvenRange, RangeProofError, verify_range};
use prt_protocol::Hash;
use serde_json::{Value, json};
use std::{
    io::Read,
    path::{Path, PathBuf},
};

/// How much of the content a person is shown.
const SHOWN_BYTES: usize = 2048;
const OF_EARLIER_JOB: &str =
    "is of an earlier job than the last; to check that job's file, end the series with it";

#[derive(clap::Args)]
#[group(skip)]
pub struct Flags {
    /// A proof from `prt prove`, of a certified job's result or input; may be repeated
    #[arg(long, value_name = "FILE")]
    pub proof: Vec<PathBuf>,
    /// A file of the last job's /output that a proof must show; may be repeated
    #[arg(long, value_name = "NAME")]
    file: Vec<PathBuf>,
    /// A file of the last job's /input that a proof must show; may be repeated
    #[arg(long, value_name = "NAME")]
    input_file: Vec<PathBuf>,
    /// Write the proven bytes into this file
    #[arg(long, value_name = "FILE")]
    pub out: Option<PathBuf>,
}

/// The states of one job, to which a proof may belong.
pub struct Job {
    /// `None` if the user trusts only the one hash.
    pub initial_hash: Option<Hash>,
    pub final_hash: Hash,
    /// The name of its certificate, if there are several.
    pub certificate: Option<String>,
}

pub struct Proof<'a> {
    path: &'a Path,
    bytes: Vec<u8>,
}

/// What a proof has shown.
pub struct Shown {
    pub range: ProvenRange,
    /// Whether it is part of the initial state, and not of the final one.
    pub is_initial: bool,
    /// The name of the certificate that it belongs to, if there are several.
    pub certificate: Option<String>,
    /// Whether that is the last one. Otherwise an old bill could pass for the latest.
    pub is_of_last_job: bool,
}

impl Flags {
    /// Reads the files of `--proof`.
    pub fn read(&self) -> anyhow::Result<Vec<Proof<'_>>> {
        let needs_proof =
            self.out.is_some() || !self.file.is_empty() || !self.input_file.is_empty();
        ensure!(
            !self.proof.is_empty() || !needs_proof,
            "--out, --file and --input-file are about a proof; give --proof too"
        );
        ensure!(
            self.out.is_none() || self.proof.len() == 1,
            "--out takes the bytes of one proof; give a single --proof"
        );
        self.proof.iter().map(|path| Proof::read(path, open(path)?)).collect()
    }

    /// What `proofs` show of `jobs`. The inner error says why one does not hold, or which file none shows.
    pub fn check(
        &self,
        proofs: &[Proof],
        jobs: &[Job],
    ) -> anyhow::Result<Result<Vec<Shown>, String>> {
        let outputs = self.file.iter().map(|name| Ok((false, prt_linux::output_name(name)?)));
        let inputs = self.input_file.iter().map(|name| Ok((true, prt_linux::input_name(name)?)));
        let wanted: Vec<_> = outputs.chain(inputs).collect::<anyhow::Result<_>>()?;
        let mut all = Vec::new();
        for proof in proofs {
            match proof.check(jobs)? {
                Ok(shown) => all.push(shown),
                Err(fault) if proofs.len() == 1 => return Ok(Err(fault)),
                Err(fault) => {
                    return Ok(Err(format!("{}: {fault}", super::series::name(proof.path))));
                }
            }
        }
        for (is_input, name) in &wanted {
            let showing = || all.iter().filter(|shown| shown.file() == Some((*is_input, name)));
            if showing().next().is_none() {
                return Ok(Err(not_shown(&all, *is_input, name)));
            }
            if !showing().any(|shown| shown.is_of_last_job) {
                return Ok(Err(format!("the proof of {name:?} {OF_EARLIER_JOB}")));
            }
        }
        if self.out.is_some() && all.iter().any(|shown| !shown.is_of_last_job) {
            return Ok(Err(format!("the proof for --out {OF_EARLIER_JOB}")));
        }
        Ok(Ok(all))
    }
}

fn place(is_input: bool) -> &'static str {
    if is_input { "input" } else { "output" }
}

/// Says that none of `proofs` shows the file `name`, and what a single one shows instead.
fn not_shown(proofs: &[Shown], is_input: bool, name: &Path) -> String {
    let wanted = place(is_input);
    let [only] = proofs else { return format!("no proof shows the {wanted} file {name:?}") };
    match only.file() {
        Some((is, shown)) if is == is_input => {
            format!("the proof shows {shown:?}, and not {name:?}")
        }
        Some((is, shown)) => {
            format!("the proof shows the {} file {shown:?}, and no {wanted} file", place(is))
        }
        None => format!(
            "the proof shows bytes at an address, and no file; make it with `prt prove {}`",
            if is_input { "--input-file" } else { "--file" }
        ),
    }
}

impl<'a> Proof<'a> {
    /// Reads the proof at `path` from `file`, but no further than its header says that it goes.
    pub fn read(path: &'a Path, file: impl Read) -> anyhow::Result<Self> {
        let bytes = prt_verifier::read_proof(file, 2 * MAX_LENGTH)
            .with_context(|| format!("cannot read {}", path.display()))?;
        Ok(Self { path, bytes })
    }

    /// What the proof shows of one of `jobs`, or why it does not hold.
    fn check(&self, jobs: &[Job]) -> anyhow::Result<Result<Shown, String>> {
        let path = self.path.display();
        let is_known = |state: Hash| {
            jobs.iter().any(|job| job.final_hash == state || job.initial_hash == Some(state))
        };
        let mut state = jobs[jobs.len() - 1].final_hash;
        let mut verified = verify_range(&state, &self.bytes);
        if let Err(RangeProofError::OtherState(other)) = verified
            && is_known(other)
        {
            state = other;
            verified = verify_range(&state, &self.bytes);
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
        let starting = jobs.iter().rfind(|job| job.initial_hash == Some(state));
        let ending = jobs.iter().rfind(|job| job.final_hash == state);
        let is_initial = range.input_file.is_some() || ending.is_none();
        let job = if is_initial { starting } else { ending };
        // With no certificate, only a machine that has halted is known to have run.
        let is_past_the_start = match ending {
            Some(Job { initial_hash: None, .. }) => range.exit_code.is_some(),
            _ => starting.is_none(),
        };
        if is_initial && is_past_the_start {
            return Ok(Err(
                "the proof shows the input drive after the run, which may have changed it".into(),
            ));
        }
        let certificate = job.and_then(|job| job.certificate.clone());
        let last = &jobs[jobs.len() - 1];
        let is_of_last_job = last.final_hash == state || last.initial_hash == Some(state);
        let shown = Shown { range, is_initial, certificate, is_of_last_job };
        Ok(match shown.fault() {
            Some(fault) => Err(fault.into()),
            None => Ok(shown),
        })
    }
}

impl Shown {
    /// Whether the file that it shows is of the input, and its name.
    fn file(&self) -> Option<(bool, &PathBuf)> {
        let input = self.range.input_file.as_ref().map(|name| (true, name));
        input.or(self.range.file.as_ref().map(|name| (false, name)))
    }

    pub fn is_of_a_file(&self) -> bool {
        self.file().is_some()
    }

    /// Why this could be mistaken for a result, if so.
    fn fault(&self) -> Option<&'static str> {
        let ProvenRange { drive, exit_code, file, .. } = &self.range;
        // A submitter can put a made-up result anywhere in the initial state.
        if self.is_initial && drive.as_ref().is_none_or(|drive| drive.name != INPUT_DRIVE) {
            return Some(
                "the proof does not belong to the result: it shows the job's initial state, outside its \
                 input drive; check it alone, with the initial hash in --state-hash",
            );
        }
        let is_unfinished = file.is_some() && exit_code.is_none();
        is_unfinished.then_some("the machine has not halted, so its output is not final")
    }

    /// Adds the keys of a proof to `object`.
    pub fn add_keys(&self, object: &mut Value) {
        let range = &self.range;
        object["state"] = if self.is_initial { "initial" } else { "final" }.into();
        object["file"] = json!(range.file.as_deref().map(Path::to_string_lossy));
        object["input_file"] = json!(range.input_file.as_deref().map(Path::to_string_lossy));
        object["start"] = range.start.into();
        object["length"] = range.bytes.len().into();
        object["drive"] = json!(range.drive.as_ref().map(|drive| &drive.name));
        object["text"] = as_text(&range.bytes).into();
        if !self.is_initial {
            object["halted"] = range.exit_code.is_some().into();
            object["exit_code"] = range.exit_code.into();
        }
    }

    /// With `quotes`, the content cannot be mistaken for the description of another proof. That of an initial
    /// state is always quoted, since the submitter wrote it.
    pub fn describe(&self, quotes: bool) -> String {
        let ProvenRange { start, bytes, drive, exit_code, .. } = &self.range;
        let place = match (self.file(), drive) {
            (Some((is_input, name)), _) => {
                format!("that are the whole {} file {name:?}", place(is_input))
            }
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
        let content = if quotes || self.is_initial {
            Vec::from_iter(content.lines().map(|line| format!("| {line}"))).join("\n")
        } else {
            content
        };
        let more =
            if shown.len() < bytes.len() { "\n… and more, which --out writes" } else { "" };
        let job = self.certificate.as_ref().map(|name| format!("{name}: ")).unwrap_or_default();
        format!("{job}{} bytes {place}, in {state}\n{content}{more}", bytes.len())
    }
}

fn as_text(bytes: &[u8]) -> Option<&str> {
    str::from_utf8(bytes).ok().filter(|text| !text.contains('\0'))
}
