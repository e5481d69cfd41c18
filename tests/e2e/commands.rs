//! The commands that need no network, and what every command owes its user.

use crate::common::{Process, prt, run};
use nix::sys::signal::Signal;
use serde_json::json;
use std::{fs, os::unix::fs::PermissionsExt, process::Stdio};

const ADDI: &[u8] = include_bytes!("../../examples/guests/addi.elf");

#[test]
fn engines_and_commit_agree_with_run() {
    let here = tempfile::tempdir().unwrap();
    let json = |arguments: &str| run(here.path(), &format!("{arguments} --json")).json(0);
    let plain = json("run primes");
    assert_eq!((&plain["halted"], &plain["exit_code"]), (&json!(true), &json!(0)));
    assert_eq!(json("run primes --engine reference"), plain);
    assert_eq!(json("run primes --engine interpreter"), plain);

    let commitment = json("commit primes --stride 12 --max-steps 4000000 --threads 1");
    assert_eq!(
        (&commitment["final_state_hash"], &commitment["steps"]),
        (&plain["state_hash"], &plain["steps"])
    );
    assert_eq!(json("commit primes --stride 12 --max-steps 2^22 --threads 3"), commitment);
    assert_ne!(
        json("commit primes --stride 12")["computation_hash"],
        commitment["computation_hash"]
    );
    assert_eq!(json("commit primes --stride 36")["computation_hash"], plain["state_hash"]);
}

#[test]
fn the_console_leaves_stdout_to_json() {
    let here = tempfile::tempdir().unwrap();
    let text = run(here.path(), "run hello");
    let json = run(here.path(), "run hello --json");
    assert!(!json.stderr.is_empty() && text.stdout.starts_with(&json.stderr), "{text:?} {json:?}");
    assert!(text.stdout.contains(json.json(0)["state_hash"].as_str().unwrap()));
}

#[test]
fn a_stored_image_goes_on_from_step_zero() {
    let here = tempfile::tempdir().unwrap();
    let json = |arguments: &str| run(here.path(), &format!("run {arguments} --json")).json(0);
    let whole = json("addi");
    let part = json("addi --max-steps 100 --store part.image");
    assert_eq!(
        (&part["halted"], &part["exit_code"], &part["steps"]),
        (&json!(false), &json!(null), &json!(100))
    );
    let rest = json("part.image");
    assert_eq!(rest["state_hash"], whole["state_hash"]);
    assert_eq!(rest["steps"], whole["steps"].as_u64().unwrap() - 100);
}

#[test]
fn a_guest_that_never_halts_shows_progress_and_stops_at_the_limit() {
    let here = tempfile::tempdir().unwrap();
    let stopped = run(here.path(), "run spin --max-steps 1e6 --json").json(0);
    assert_eq!((&stopped["halted"], &stopped["steps"]), (&json!(false), &json!(1_000_000)));
    let stopped = run(here.path(), "run spin --max-steps 1.5e3 --json").json(0);
    assert_eq!(stopped["steps"], 1500);
    let mut usual = Process::start(prt(here.path(), "run spin --engine reference"));
    usual.wait_for(" million steps/s");
    assert!(!usual.stop(Signal::SIGTERM).stderr.contains("of at most"));
    for command in ["run spin", "commit spin --stride 30", "testnet spin"] {
        let mut endless = Process::start(prt(here.path(), &format!("{command} --max-steps 2^50")));
        assert!(
            endless
                .wait_for(" of at most 1,125,899,906,842,624 steps in ")
                .ends_with(" million steps/s")
        );
        assert!(!endless.stop(Signal::SIGTERM).stderr.contains(['\r', '\x1b']));
    }
}

#[test]
fn bad_files_get_one_line() {
    let here = tempfile::tempdir().unwrap();
    let patched =
        |at: usize, bytes: &[u8]| [&ADDI[..at], bytes, &ADDI[at + bytes.len()..]].concat();
    let word = |at: usize| u64::from_le_bytes(ADDI[at..at + 8].try_into().unwrap()) as usize;
    let load =
        (word(32)..).step_by(56).find(|header| ADDI[*header..][..4] == [1, 0, 0, 0]).unwrap();
    let low = 0x10000u64.to_le_bytes();
    for (bytes, cause) in [
        (ADDI[..100].to_vec(), "truncated"),
        (patched(18, &[62, 0]), "RISC-V"),
        (patched(4, &[1]), "32-bit"),
        (patched(load + 16, &[low, low].concat()), "Linux"),
        (patched(load + 40, &(1u64 << 32).to_le_bytes()), "RAM"),
    ] {
        fs::write(here.path().join("bad.elf"), bytes).unwrap();
        for command in ["run", "commit --stride 0", "testnet"] {
            run(here.path(), &format!("{command} bad.elf")).refused(cause);
        }
    }
    run(here.path(), "run missing.elf").refused("missing.elf: no such file");
    run(here.path(), "run prime").refused("built-in program: addi");
    run(here.path(), "run addi --out result").refused("no drive named `output`");
    run(here.path(), "audit bad.elf").refused("not a prt-transcript");
    assert!(run(here.path(), "run missing.elf --json").json(2)["error"].is_string());
}

#[test]
fn flags_that_make_no_sense_get_one_line() {
    let here = tempfile::tempdir().unwrap();
    for (arguments, cause) in [
        ("testnet addi --strides 4,8,0", "must fall"),
        ("testnet addi --strides 4,2", "end in 0"),
        ("testnet addi --strides 40,0", "step limit"),
        ("testnet addi --strides 30,0", "try --strides"),
        ("testnet addi --strides -1", "from 0 to 62"),
        ("testnet addi --strides 1024,0", "from 0 to 62"),
        ("testnet addi --cheat reg:x32@5", "x0 to x31"),
        ("testnet addi --cheat reg:x1@0", "at least 1"),
        ("testnet addi --cheat mem:0x10@5", "outside memory"),
        ("testnet addi --cheat insn@2^40", "--max-steps"),
        ("testnet addi --cheat bribe", "a cheat is"),
        ("testnet addi --honest 0 --dishonest 0", "1 to 1024 parties"),
        ("testnet addi --dishonest 18446744073709551615", "1 to 1024 parties"),
        ("testnet addi --chaos kill:liar-9@entry", "not there"),
        ("testnet addi --chaos kill:honest@lunch", "the moment is"),
        ("testnet addi --allowance 5", "with its unit"),
        ("commit addi --stride 20 --max-steps 1000", "past the step limit"),
        ("run addi --engine steam", "interpreter"),
        ("run addi --max-steps many", "whole number"),
        ("run addi --max-steps 1.55e1", "whole number"),
        ("node --bootstrap /ip4/127.0.0.1/tcp/1 --referee x", "listening"),
        ("bootstrap --listen /ip4/127.0.0.1/udp/1", "cannot listen"),
    ] {
        run(here.path(), arguments).refused(cause);
    }
}

#[test]
fn a_key_is_made_once_and_is_private() {
    let here = tempfile::tempdir().unwrap();
    let id = run(here.path(), "id --data-dir a/b").stdout;
    assert!(id.starts_with("12D3Koo"));
    assert_eq!(run(here.path(), "id --data-dir a/b --json").json(0)["peer_id"], id.trim());
    assert_eq!(
        fs::metadata(here.path().join("a/b/key")).unwrap().permissions().mode() & 0o777,
        0o600
    );
}

#[test]
fn every_command_has_an_example_and_completes() {
    let here = tempfile::tempdir().unwrap();
    assert_eq!(
        run(here.path(), "--version").stdout,
        format!("prt {}\n", env!("CARGO_PKG_VERSION"))
    );
    let help = run(here.path(), "--help").stdout;
    let script = run(here.path(), "completions bash").stdout;
    let listed = help.split("Commands:\n").nth(1).unwrap().split("\n\n").next().unwrap().lines();
    let names = listed
        .filter(|line| !line.starts_with("   "))
        .filter_map(|line| line.split_whitespace().next());
    let names: Vec<_> = names.filter(|name| *name != "help").collect();
    assert!(names.len() >= 11, "{names:?}");
    for name in names {
        let help = run(here.path(), &format!("{name} --help")).stdout;
        assert!(
            help.split_once("Example").is_some_and(|(_, example)| example.contains("prt ")),
            "{name}"
        );
        assert!(script.contains(&format!("prt,{name})")), "{name}");
    }
}

#[test]
fn a_closed_pipe_ends_a_command_quietly() {
    let here = tempfile::tempdir().unwrap();
    for (arguments, status) in
        [("run hello", 141), ("commit addi --stride 4", 0), ("completions zsh", 0), ("--help", 0)]
    {
        let (reader, writer) = std::io::pipe().unwrap();
        drop(reader);
        // A process that another test is starting may hold the reading end for an instant.
        crate::common::eventually("the pipe closes", || {
            std::io::Write::write(&mut &writer, b" ").is_err()
        });
        let ended =
            prt(here.path(), arguments).stdout(writer).stderr(Stdio::piped()).output().unwrap();
        assert_eq!(
            (ended.status.code(), &ended.stderr[..]),
            (Some(status), &b""[..]),
            "{arguments}"
        );
    }
}

#[test]
fn each_listed_command_gets_a_man_page_with_its_flags() {
    let here = tempfile::tempdir().unwrap();
    let written = run(here.path(), "man share/man1 --json").json(0);
    let page = |name| std::fs::read_to_string(here.path().join(format!("share/man1/{name}.1")));
    assert!(page("prt").unwrap().contains("prt\\-submit(1)"));
    assert!(page("prt-submit").unwrap().contains("\\-\\-max\\-wait"));
    assert!(page("prt-linux-build").unwrap().contains("\\-\\-json"));
    assert!(page("prt-liars").is_err() && page("prt-help").is_err());
    let files = std::fs::read_dir(here.path().join("share/man1")).unwrap().count();
    assert_eq!(written["pages"].as_array().unwrap().len(), files);
    run(here.path(), "man share/man1/prt.1").refused("is not a folder");
}
