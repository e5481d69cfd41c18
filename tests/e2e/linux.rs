//! A Linux job from the command line: built, run, and disputed.

use crate::common::{Process, assert_won_by_proof, prt, run};
use prt_emulator::{Engine, Machine, Privilege};
use prt_protocol::{Machine as _, Step};
use std::fs;

const SCRIPT: &str = "import sqlite3, termios
print('computing', flush=True)
termios.tcdrain(1)
total = sum(n * n for n in range(10**5))
print(*sqlite3.connect(':memory:').execute('select ? + 1', (total,)).fetchone(), file=open('/output/sum', 'w'))
";

/// Runs `steps` on, and then to the next step that `privilege` takes.
fn advance(machine: &mut Machine, steps: u64, privilege: Privilege) -> u64 {
    machine.run_to(Step(machine.step().0 + steps));
    while machine.privilege() != privilege {
        assert!(!machine.is_halted());
        machine.run_to(Step(machine.step().0 + 1));
    }
    machine.step().0
}

#[test]
#[ignore = "needs mmdebstrap, squashfs-tools and Debian's packages"]
fn lies_inside_the_kernel_and_inside_python_lose_by_proof() {
    let folder = tempfile::tempdir().unwrap();
    let run = |line: &str| run(folder.path(), &format!("{line} --json")).json(0);
    fs::write(folder.path().join("job.py"), SCRIPT).unwrap();
    let mut build =
        prt(folder.path(), "linux build --json --package python3 --input job.py --out job");
    build.args(["--run", "python3 job.py"]);
    Process::start(build).end().json(0);
    let end = run("run job --out result");
    assert_eq!(fs::read_to_string(folder.path().join("result/sum")).unwrap(), "333328333350001\n");

    // The dispute starts from an image, when the kernel is well into its boot.
    run("run job --max-steps 1e8 --store image");
    let image = prt_emulator::load(folder.path().join("image")).unwrap().at_step(Step(0));
    let mut machine = Machine::new(&image, Engine::default());
    let in_kernel = advance(&mut machine, 1 << 20, Privilege::Supervisor);
    machine.capture_console(true);
    let mut console = Vec::new();
    while !console.ends_with(b"computing\n") {
        assert!(!machine.is_halted());
        machine.run_to(Step(machine.step().0 + (1 << 16)));
        console.extend(machine.take_console());
    }
    let in_python = advance(&mut machine, 1 << 23, Privilege::User);
    let later = advance(&mut machine, 1 << 20, Privilege::User);

    let report = run(&format!(
        "testnet image --dir net --strides 22,11,0 --cheat insn@{in_kernel} --cheat insn@{in_python} \
         --cheat reg:x2@{later},forge-log"
    ));
    assert_won_by_proof(&report);
    assert_eq!(report["final_state_hash"], end["state_hash"]);
    assert_eq!(report["teams"], 4);
    let matches = report["match_list"].as_array().unwrap();
    // A lie shows in the state after its step, so the last agreed step is the one before.
    for lie in [in_kernel, in_python] {
        let is_its_proof =
            |game: &serde_json::Value| game["ending"] == "proof" && game["step"] == lie - 1;
        assert!(matches.iter().any(is_its_proof), "no proof at step {lie}: {matches:#?}");
    }
}

#[test]
fn missing_tools_are_named_with_their_packages() {
    let folder = tempfile::tempdir().unwrap();
    let mut build = prt(folder.path(), "linux build --run true --out job");
    build.env("PATH", "");
    Process::start(build).end().refused("apt install mmdebstrap squashfs-tools xz-utils");
}
