//! `prt step`.

use crate::{
    gdb, job, machine,
    output::{Output, Status},
    sources::{self, Sources},
    values,
};
use anyhow::ensure;
use prt_debugger::History;
use prt_emulator_core::{Engine, Machine};
use prt_protocol::{Hash, Machine as _};
use prt_verifier::{StepDescription, describe, disassemble};
use serde_json::{Value, json};
use std::path::PathBuf;

/// Print one step of a machine, with its source line and the access log that proves it
#[derive(clap::Args)]
#[command(after_help = "Examples:
  prt step primes --at 1000
  prt step job --at 4e8 --symbols app --gdb 1234")]
pub struct Args {
    #[arg(help = machine::HELP)]
    machine: PathBuf,
    #[command(flatten)]
    job: job::Flags,
    /// Show the step from state N - 1 to state N. The first is 1
    #[arg(long, value_name = "N", value_parser = values::count)]
    at: u64,
    /// reference, interpreter or jit. All give the same result
    #[arg(long, env = "PRT_ENGINE", default_value_t)]
    engine: Engine,
    #[command(flatten)]
    sources: sources::Flags,
    #[command(flatten)]
    gdb: gdb::Flags,
}

/// With as many digits as the instruction is long.
fn in_hex(bits: u32) -> String {
    if bits & 3 == 3 { format!("{bits:#010x}") } else { format!("{bits:#06x}") }
}

/// The instruction of a step, in words.
pub fn instruction(step: &StepDescription) -> String {
    let mut text = format!("at {:#x} in {} mode", step.pc, step.privilege);
    text.extend(step.instruction.map(|bits| format!(": {}", disassemble(bits))));
    text
}

/// The next step of a machine.
pub struct Shown {
    pub before: Hash,
    pub after: Hash,
    access_log: Vec<u8>,
    /// The step with its instruction, its place and its effects, on a line each.
    pub lines: Vec<String>,
    pub object: Value,
}

impl Shown {
    /// `machine` is before the step `at`, or has halted earlier.
    pub fn new(machine: &mut Machine, at: u64, sources: &Sources) -> anyhow::Result<Self> {
        let before = machine.state_hash();
        let access_log = machine.access_log();
        let step = describe(&before, &access_log)?;
        let place = sources.place(machine);
        let effects = prt_debugger::effects(machine);
        let mut lines = Vec::new();
        if step.halted {
            lines.push(format!(
                "step {at} changes nothing: the machine halted after {} steps",
                machine.steps_run()
            ));
        } else {
            lines.push(format!("step {at}, {}", instruction(&step)));
            lines.extend(place.describe());
            lines.extend(step.trap.map(|trap| format!("trap: {}", trap.name())));
            lines.push(format!("it {}", effects.join(", ")));
        }
        let mut object = json!({
            "step": at, "before": before, "after": step.next_hash, "halted": step.halted,
            "pc": format!("{:#x}", step.pc), "privilege": step.privilege.to_string(),
            "instruction": step.instruction.map(in_hex), "assembly": step.instruction.map(disassemble),
            "trap": step.trap.map(|trap| trap.name()), "effects": effects,
        });
        place.add_keys(&mut object);
        Ok(Self { before, after: step.next_hash, access_log, lines, object })
    }
}

fn print(machine: &mut Machine, at: u64, sources: &Sources, out: &Output) -> anyhow::Result<()> {
    let Shown { before, after, access_log, lines, mut object } = Shown::new(machine, at, sources)?;
    let in_hex = format!("0x{}", hex::encode(&access_log));
    let text = format!(
        "{}\nbefore {before}\nafter {after}\naccess log of {} bytes\n{in_hex}",
        lines.join("\n"),
        access_log.len()
    );
    object["access_log"] = in_hex.into();
    out.result(&object, &text)
}

pub fn run(args: Args, out: &Output) -> anyhow::Result<Status> {
    let at = args.at;
    ensure!(at > 0, "--at 0 is the initial state, and the first step is 1");
    let initial = args.job.whole(&args.machine, out)?;
    let sources = args.sources.read(&args.machine, &initial)?;
    let mut machine = Machine::new(&initial, args.engine);
    let Some(server) = args.gdb.listen()? else {
        machine::run_with_progress(&mut machine, at - 1);
        print(&mut machine, at, &sources, out)?;
        return Ok(Status::Done);
    };
    machine.set_threads(crate::peer::cores());
    let mut history = History::new(&mut machine);
    machine::run_in_slices(0, at - 1, |step| {
        history.go_to(step);
        history.step()
    });
    print(history.machine(), at, &sources, out)?;
    server.serve(history, u64::MAX, &sources, &mut |_| {}, out)?;
    Ok(Status::Done)
}
