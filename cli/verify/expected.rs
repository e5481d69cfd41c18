//! The flags that say which job a certificate must be about.

use crate::{job::read_input, machine, output::Output};
use anyhow::ensure;
use prt_certificate::{Certificate, Certified, Demands, Invalid, Panel};
use prt_protocol::Hash;
use std::path::{Path, PathBuf};

#[derive(clap::Args)]
#[group(skip)]
pub struct Flags {
    /// The program that each job must have run, whatever its input and state. For a series whose program changes,
    /// give it once for each certificate
    #[arg(long, value_name = "MACHINE|HASH", conflicts_with_all = ["machine", "initial_hash"])]
    program: Vec<PathBuf>,
    /// The input that the last job must have had. Give it once for each certificate to check them all
    #[arg(long, value_name = "PATH|HASH")]
    input: Vec<PathBuf>,
    /// The state drive that the first job must have started with
    #[arg(long, value_name = "empty|HASH", value_parser = origin)]
    starts_from: Option<Origin>,
    /// The machine that the certificate must be about, with its input and state
    #[arg(long, value_name = "MACHINE", conflicts_with = "initial_hash")]
    machine: Option<PathBuf>,
    /// The state hash at step 0 of the machine that the certificate must be about
    #[arg(long, value_name = "HASH")]
    initial_hash: Option<Hash>,
}

#[derive(Clone, Copy)]
enum Origin {
    Empty,
    State(Hash),
}

fn origin(text: &str) -> Result<Origin, &'static str> {
    match text {
        "empty" => Ok(Origin::Empty),
        _ => text.parse().map(Origin::State).map_err(|_| "give `empty`, or a state drive's hash"),
    }
}

/// What one certificate must be about.
#[derive(Clone, Default)]
pub struct Expected<'a> {
    initial_hash: Option<Hash>,
    program_hash: Option<Hash>,
    input: Option<&'a Path>,
    origin: Option<Origin>,
}

/// A hash counts as one even if a file has that name, since a stranger may have named the files.
fn as_hash(path: &Path) -> Option<Hash> {
    path.to_str()?.parse().ok()
}

fn program_hash(path: &Path) -> anyhow::Result<Hash> {
    if let Some(hash) = as_hash(path) {
        return Ok(hash);
    }
    let program = machine::load(path)?;
    prt_linux::check_takes_input(&program).map_err(|error| {
        anyhow::anyhow!("--program {}: {error}; check it with --machine", path.display())
    })?;
    Ok(program.parts().program_hash)
}

impl Flags {
    /// Each flag, with whether it is given.
    pub fn given(&self) -> [(&'static str, bool); 5] {
        [
            ("--program", !self.program.is_empty()),
            ("--input", !self.input.is_empty()),
            ("--starts-from", self.starts_from.is_some()),
            ("--machine", self.machine.is_some()),
            ("--initial-hash", self.initial_hash.is_some()),
        ]
    }

    /// What each of `count` certificates must be about.
    pub fn for_each_of(&self, count: usize) -> anyhow::Result<Vec<Expected<'_>>> {
        for (flag, given) in [("--program", &self.program), ("--input", &self.input)] {
            ensure!(
                given.len() <= 1 || given.len() == count,
                "{flag} is given {} times for {count} certificate(s); give it once, or once for each",
                given.len()
            );
        }
        ensure!(
            count == 1 || self.machine.is_none() && self.initial_hash.is_none(),
            "--machine and --initial-hash name a single job; for a series give --program"
        );
        let initial_hash = match &self.machine {
            Some(path) => Some(machine::load(path)?.state_hash()),
            None => self.initial_hash,
        };
        let mut all = vec![Expected { initial_hash, ..Expected::default() }; count];
        let programs = self.program.iter().map(|path| program_hash(path));
        let programs = programs.collect::<anyhow::Result<Vec<_>>>()?;
        for (expected, program) in all.iter_mut().zip(programs.iter().cycle()) {
            expected.program_hash = Some(*program);
        }
        for (expected, input) in all.iter_mut().rev().zip(self.input.iter().rev()) {
            expected.input = Some(input);
        }
        all[0].origin = self.starts_from;
        Ok(all)
    }
}

impl Expected<'_> {
    pub fn names_the_program(&self) -> bool {
        self.program_hash.is_some()
    }

    /// What `certificate` shows. The inner error says why it is not genuine, or not about this job.
    pub fn judge(
        &self,
        certificate: &Certificate,
        panel: &Panel,
        demands: &Demands,
        out: &Output,
    ) -> anyhow::Result<Result<Certified, String>> {
        let judged = match self.program_hash {
            Some(program) => certificate.judge_program(panel, program, demands),
            None => certificate.judge(panel, self.initial_hash, demands),
        };
        let shown = match judged {
            Ok(shown) => shown,
            Err(fault @ Invalid::OtherMachine(_)) if has_parts(certificate) => {
                return Ok(Err(format!("{fault}; --program allows another input and state")));
            }
            Err(fault @ Invalid::NoComputation) => {
                return Ok(Err(format!("{fault}; check it with --machine")));
            }
            Err(fault) => return Ok(Err(fault.to_string())),
        };
        if self.input.is_none() && self.origin.is_none() {
            return Ok(Ok(shown));
        }
        let Some(computed) = &shown.computation else {
            return Ok(Err(Invalid::NoComputation.to_string()));
        };
        let before = computed.state_before.as_ref().map(|drive| drive.hash);
        match self.origin {
            Some(Origin::Empty) if !computed.starts_empty() => {
                return Ok(Err("its job does not start from empty state".into()));
            }
            Some(Origin::State(hash)) if before != Some(hash) => {
                return Ok(Err(format!("its job does not start from the state {hash}")));
            }
            _ => {}
        }
        let Some(path) = self.input else { return Ok(Ok(shown)) };
        let Some(drive) = &computed.input else {
            return Ok(Err("its machine has no input drive".into()));
        };
        let hash = match as_hash(path) {
            Some(hash) => Some(hash),
            None => {
                let input = read_input(path, &shown.final_state.drives, out)?;
                if let Some(file) = input.left_out() {
                    return Ok(Err(format!(
                        "{file:?} is left out of an input, so its job did not get it; remove it to check the rest"
                    )));
                }
                input.hash_on(drive)?
            }
        };
        if hash == Some(drive.hash) {
            return Ok(Ok(shown));
        }
        Ok(Err(format!("its job had another input, whose hash is {}", drive.hash)))
    }
}

fn has_parts(certificate: &Certificate) -> bool {
    let computed = certificate.claimed_computation();
    computed.is_ok_and(|computed| computed.input.is_some() || computed.state_before.is_some())
}
