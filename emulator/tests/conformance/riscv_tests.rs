//! The public riscv-tests suite, built elsewhere: `RISCV_TESTS` names its `isa` folder.

use crate::{compare_engines, replay_each_step};
use std::{env, fs};

const GROUPS: [&str; 8] = ["ui", "um", "ua", "uf", "ud", "uc", "mi", "si"];
/// The machine has no PMP entries.
const NEEDS_PMP: &str = "rv64mi-p-pmpaddr";
const STEP_LIMIT: u64 = 1 << 20;

#[test]
#[ignore = "needs the riscv-tests suite in RISCV_TESTS"]
fn the_suite_passes_on_every_engine_and_every_step_replays() {
    let folder = env::var_os("RISCV_TESTS").expect("set RISCV_TESTS to riscv-tests' isa folder");
    let mut prefixes: Vec<_> = GROUPS.map(|group| format!("rv64{group}-p-")).into();
    prefixes.extend(GROUPS[..6].iter().map(|group| format!("rv64{group}-v-")));
    let paths: Vec<_> = fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()).collect();
    let mut passed = 0;
    let mut steps = 0;
    let mut failed = Vec::new();
    for prefix in prefixes {
        let before = passed;
        for path in &paths {
            let name = path.file_name().unwrap().to_string_lossy();
            if !name.starts_with(&prefix) || name.contains('.') || name == NEEDS_PMP {
                continue;
            }
            let start = prt_emulator_core::load(path).unwrap();
            let machine = replay_each_step(&start, STEP_LIMIT, &name);
            compare_engines(&start, &[STEP_LIMIT], &name);
            match machine.exit_code() {
                Some(0) => passed += 1,
                other => failed.push(format!("{name}: {other:?}")),
            }
            steps += machine.steps_run();
        }
        assert!(passed > before, "no program {prefix}* passed: is the whole suite built?");
    }
    println!("{passed} programs passed, in {steps} steps");
    assert_eq!(failed, [""; 0]);
}
