//! Finds the three lies of each household, all in one honest run. The guest's progress lines give
//! each lie's step, and a search of RAM gives its address.

use super::{
    bills::{self, Output},
    households::Household,
};
use anyhow::{Context, Result, bail, ensure};
use prt_emulator_core::{Engine, Machine, RAM_START, Snapshot};
use prt_linux::extract_output;
use prt_protocol::{Machine as _, Step};
use std::fmt;

const PAGE: usize = 4096;
/// How often the console is read. After each line the guest waits for its console for more steps
/// than this, so it has not moved on when the line is seen.
const CONSOLE_POLL_STEPS: u64 = 4096;

#[derive(Clone, Copy, PartialEq, Debug)]
pub enum Kind {
    /// Alters a reading before the signature check.
    BeforeCheck,
    /// Alters a reading right after the signature check.
    AfterCheck,
    /// Alters a digit of the bill.
    Bill,
}

/// A lie that flips the low bit of the digit at `address`, right after `step`.
#[derive(Clone, Copy)]
pub struct Lie {
    pub kind: Kind,
    pub household: usize,
    step: Step,
    address: u64,
}

/// Writes the lie as `prt testnet --cheat` takes it.
impl fmt::Display for Lie {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "mem:{:#x}@{}", self.address, self.step.0)
    }
}

impl Lie {
    /// The output of a machine that tells this lie.
    pub fn output(&self, start: &Snapshot) -> Result<Output> {
        let mut guest = Guest::new(start);
        guest.0.run_to(self.step);
        guest.flip(self.address)?;
        guest.finish()
    }
}

/// The offset in `bill` of the last digit before the decimal point.
pub fn bill_digit(bill: &str) -> usize {
    bill.rfind('.').map_or(0, |point| point - 1)
}

pub struct HonestRun {
    pub end: Snapshot,
    pub output: Output,
    /// Three for each household, in the households' order.
    pub lies: Vec<Lie>,
}

/// Runs the guest honestly from `start`, and finds each household's lies on the way. `bills` is the
/// expected output.
pub fn find_lies(start: &Snapshot, households: &[Household], bills: &Output) -> Result<HonestRun> {
    let mut guest = Guest::new(start);
    let mut lies = Vec::new();
    for (household, Household { name, csv, digit, .. }) in households.iter().enumerate() {
        let step = guest.run_to_line(&format!("checking {name}"))?;
        let refusal = format!("left out {name}: bad signature");
        let address = guest.find(csv, *digit, |liar| Ok(liar.next_line()? == refusal))?;
        lies.push(Lie { kind: Kind::BeforeCheck, household, step, address });
        let step = guest.run_to_line(&format!("verified {name}"))?;
        lies.push(Lie { kind: Kind::AfterCheck, household, step, address });
    }
    let step = guest.run_to_line("wrote the bills")?;
    for (household, Household { name, .. }) in households.iter().enumerate() {
        let path = bills::bill_path(name);
        let bill = &bills[&path];
        let differs = |liar: &mut Guest| Ok(liar.finish()?.get(&path) != Some(bill));
        let address = guest.find(bill.as_bytes(), bill_digit(bill), differs);
        let address = address.with_context(|| format!("the guest did not write {bill:?}"))?;
        lies.push(Lie { kind: Kind::Bill, household, step, address });
    }
    lies.sort_by_key(|lie| lie.household);
    Ok(HonestRun { output: guest.finish()?, end: guest.0.snapshot(), lies })
}

struct Guest(Machine);

impl Guest {
    fn new(start: &Snapshot) -> Self {
        let mut machine = Machine::new(start, Engine::default());
        machine.capture_console(true);
        Self(machine)
    }

    fn flip(&mut self, address: u64) -> Result<()> {
        let mut byte = [0];
        self.0.read_memory(address, &mut byte)?;
        Ok(self.0.write_memory(address, &[byte[0] ^ 1])?)
    }

    /// Runs until the console ends a line, and returns the last line.
    fn next_line(&mut self) -> Result<String> {
        let mut text = Vec::new();
        while !text.ends_with(b"\n") {
            ensure!(!self.0.is_halted(), "the guest ended early; `prt run` on the job shows why");
            self.0.run_to(Step(self.0.step().0 + CONSOLE_POLL_STEPS));
            text.extend(self.0.take_console());
        }
        Ok(String::from_utf8_lossy(&text).lines().last().unwrap_or_default().to_owned())
    }

    fn run_to_line(&mut self, line: &str) -> Result<Step> {
        while self.next_line()? != line {}
        Ok(self.0.step())
    }

    fn finish(&mut self) -> Result<Output> {
        self.0.run_to(Step(u64::MAX));
        let console = String::from_utf8_lossy(&self.0.take_console()).into_owned();
        let last = console.lines().last().unwrap_or_default();
        ensure!(self.0.exit_code() == Some(0), "the guest failed after printing {last:?}");
        let folder = tempfile::tempdir()?;
        extract_output(&self.0.snapshot(), folder.path())?;
        bills::read_output(folder.path())
    }

    /// The address of the byte at `offset` of a file in the guest's page cache. RAM may also hold
    /// stale copies, so the byte is flipped in each copy until `works` sees the effect. The guest's
    /// state is restored afterwards.
    fn find(
        &mut self,
        file: &[u8],
        offset: usize,
        works: impl Fn(&mut Self) -> Result<bool>,
    ) -> Result<u64> {
        let here = self.0.snapshot();
        let page = file.chunks(PAGE).nth(offset / PAGE).context("the offset is in the file")?;
        let mut buffer = vec![0; page.len()];
        for start in (RAM_START..RAM_START + here.ram_size()).step_by(PAGE) {
            let mut holds = |length| {
                here.read(start, &mut buffer[..length]).is_ok()
                    && buffer[..length] == page[..length]
            };
            if holds(1) && holds(page.len()) {
                let address = start + (offset % PAGE) as u64;
                self.flip(address)?;
                let found = works(self)?;
                self.0.restore(&here);
                if found {
                    return Ok(address);
                }
            }
        }
        bail!("no page of the guest's RAM holds the file")
    }
}
