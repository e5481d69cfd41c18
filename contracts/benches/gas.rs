//! The gas of a whole transaction that verifies one step. It needs the tools for Linux jobs, and
//! `gcc-riscv64-linux-gnu`.
#![allow(dead_code)]

#[path = "../tests/evm/checker.rs"]
mod checker;
#[path = "../tests/evm/evm.rs"]
mod evm;
#[path = "../tests/evm/forged_logs.rs"]
mod forged_logs;
#[path = "../tests/evm/linux.rs"]
mod linux;
#[path = "../../emulator/tests/conformance/operands.rs"]
mod operands;
#[path = "../tests/evm/random_states.rs"]
mod random_states;
#[path = "../tests/evm/sparse.rs"]
mod sparse;
#[path = "../tests/evm/widest.rs"]
mod widest;

use checker::{Agreement, Checker};
use std::collections::BTreeMap;

fn group(kind: &str) -> &'static str {
    let starts = |starts: &[&str]| starts.iter().any(|start| kind.starts_with(start));
    match kind {
        "Lb" | "Lh" | "Lw" | "Ld" | "Lbu" | "Lhu" | "Lwu" | "Fload" => "load",
        "Sb" | "Sh" | "Sw" | "Sd" | "Fstore" => "store",
        "Mret" | "Sret" | "Wfi" | "SfenceVma" | "Fence" => "system",
        "halted" => "halted",
        _ if starts(&["exception", "interrupt"]) => "trap",
        _ if starts(&["Amo", "Lr", "Sc"]) => "atomic",
        _ if starts(&["B", "Jal"]) => "branch or jump",
        _ if starts(&["Csr"]) => "CSR",
        _ if starts(&["F"]) => "float",
        _ => "integer",
    }
}

fn print_row(name: &str, mut gas: Vec<u64>) {
    gas.sort_unstable();
    println!("{name:24} {:7} {:9} {:9}", gas.len(), gas[gas.len() / 2], gas[gas.len() - 1]);
}

fn print_table(title: &str, checker: &Checker) {
    println!("\n{title:24} {:>7} {:>9} {:>9}", "steps", "median", "most");
    let mut groups = BTreeMap::<_, Vec<u64>>::new();
    for (kind, gas) in &checker.gas {
        groups.entry(group(kind)).or_default().extend(gas);
    }
    groups.into_iter().for_each(|(name, gas)| print_row(name, gas));
    print_row("all", checker.gas.values().flatten().copied().collect());
}

fn main() -> Agreement {
    let job = linux::job();
    let mut checker = Checker::new();
    linux::check_evenly(&mut checker, &job, 20_000)?;
    print_table("Linux, evenly spread", &checker);

    let mut checker = Checker::new();
    linux::check_traps(&mut checker, &job)?;
    print_table("Linux, around its traps", &checker);

    let mut checker = Checker::new();
    for (_, source, share) in random_states::SOURCES {
        random_states::check(&mut checker, source, 0..500 * share)?;
    }
    print_table("random states", &checker);

    let mut checker = Checker::new();
    let (before, log) = widest::widest_step().access_log();
    checker.check_valid(before, &log)?;
    forged_logs::check_extremes(&mut checker)?;
    println!();
    print_row(
        &format!("widest, {} bytes", log.len()),
        checker.gas.into_values().flatten().collect(),
    );
    print_row("refused, up to 24 KiB", checker.refusals);
    let results = evm::Contract::deploy(prt_contracts::result_verifier());
    println!("deploying: {} and {}", checker.contract.deployment_gas, results.deployment_gas);
    Ok(())
}
