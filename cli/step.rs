//! `prt step`.

use crate::{
    job, machine,
    output::{Output, Status},
    values,
};
use anyhow::ensure;
use prt_emulator_core::{Engine, Machine};
use prt_protocol::Machine as _;
use prt_verifier::{describe, disassemble};
use serde_json::json;
use std::path::PathBuf;

/// Print one step of a machine, with the access log from which a referee or a contract verifies it
#[derive(clap::Args)]
#[command(after_help = "Example:\n  prt step primes --at 1000")]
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
}

/// With as many digits as the instruction is long.
fn in_hex(bits: u32) -> String {
    if bits & 3 == 3 { format!("{bits:#010x}") } else { format!("{bits:#06x}") }
}

pub fn run(args: Args, out: &Output) -> anyhow::Result<Status> {
    let at = args.at;
    ensure!(at > 0, "--at 0 is the initial state, and the first step is 1");
    let mut machine = Machine::new(&args.job.whole(&args.machine, out)?, args.engine);
    machine::run_with_progress(&mut machine, at - 1);
    let before = machine.state_hash();
    let log = machine.access_log();
    let step = describe(&before, &log)?;
    let after = step.next_hash;
    let access_log = format!("0x{}", hex::encode(&log));
    let assembly = step.instruction.map(disassemble);
    let trap = step.trap.map(|trap| trap.name());

    let mut text = format!("step {at}");
    if step.halted {
        text +=
            &format!(" changes nothing: the machine halted after {} steps", machine.steps_run());
    } else {
        text += &format!(", at {:#x} in {} mode", step.pc, step.privilege);
        text.extend(assembly.iter().map(|assembly| format!(": {assembly}")));
        text.extend(trap.map(|trap| format!("\ntrap: {trap}")));
    }
    out.result(
        &json!({
            "step": at, "before": before, "after": after, "access_log": access_log, "halted": step.halted,
            "pc": format!("{:#x}", step.pc), "privilege": step.privilege.to_string(),
            "instruction": step.instruction.map(in_hex), "assembly": assembly, "trap": trap,
        }),
        &format!("{text}\nbefore {before}\nafter {after}\naccess log of {} bytes\n{access_log}", log.len()),
    )?;
    Ok(Status::Done)
}
