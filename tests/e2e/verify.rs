//! Files and flags with which `prt verify` could mislead.

use crate::{
    cluster::Cluster,
    common::{Process, run, write_job},
};
use serde_json::json;
use std::{fs, io::Write, path::Path, process::Command};

/// The code of a machine that only halts, with exit code 0 and with 1.
const POWER_OFF: [u32; 4] = [0x0010_0eb7, 0x0000_5f37, 0x555f_0f13, 0x01ee_a023];
const EXIT_WITH_1: [u32; 4] = [0x0010_0eb7, 0x0001_3f37, 0x333f_0f13, 0x01ee_a023];

/// Writes the folder of a machine whose output has these entries from the start. A content that begins with `=`
/// names the target of a hard link.
fn write_machine(folder: &Path, code: [u32; 4], entries: &[(&str, &str)]) {
    let mut archive = tar::Builder::new(Vec::new());
    for (name, content) in entries {
        let mut header = tar::Header::new_gnu();
        if let Some(target) = content.strip_prefix('=') {
            header.set_entry_type(tar::EntryType::Link);
            header.set_size(0);
            archive.append_link(&mut header, name, target).unwrap();
        } else {
            header.set_size(content.len() as u64);
            archive.append_data(&mut header, name, content.as_bytes()).unwrap();
        }
    }
    fs::create_dir(folder).unwrap();
    fs::write(folder.join("firmware"), code.map(u32::to_le_bytes).concat()).unwrap();
    fs::write(folder.join("output.tar"), archive.into_inner().unwrap()).unwrap();
    let text =
        "ram = '1MiB'\nfirmware = 'firmware'\n[[drive]]\nname = 'output'\nfile = 'output.tar'";
    fs::write(folder.join("machine.toml"), text).unwrap();
}

#[test]
fn a_canned_or_failed_job_is_a_doubt_even_if_the_own_node_vouches() {
    let cluster = Cluster::new();
    write_machine(&cluster.path().join("canned"), POWER_OFF, &[("result", "pay 1000000")]);
    write_machine(&cluster.path().join("failed"), EXIT_WITH_1, &[("result", "pay 8")]);
    let _node = cluster.node("node", "");
    let require = format!("--require {}", cluster.peer("node"));
    let submit = |flags: &str| cluster.submit(&format!("{flags} {require}"), &["node"]).end();
    let verify = |flags: &str| {
        cluster
            .run(&format!("verify {flags} --referee {} {require} --json", cluster.peer("referee")))
    };
    assert_eq!(submit("canned --certificate canned.json").doubts(0), [""; 0]);
    assert_eq!(verify("canned.json").doubts(0), ["unchecked-job"]);
    assert_eq!(verify("canned.json --strict").doubts(1), ["unchecked-job"]);
    assert_eq!(verify("canned.json --strict --machine canned").doubts(0), [""; 0]);

    let failed = submit("failed --certificate failed.json --out written");
    assert_eq!(
        (failed.doubts(1), &failed.json(1)["accepted"]),
        (vec!["failed".into()], &json!(true))
    );
    assert_eq!(submit("failed --strict --out refused").json(1)["accepted"], false);
    assert!(
        cluster.path().join("written/result").exists() && !cluster.path().join("refused").exists()
    );
    let hash =
        cluster.run("prove failed --file result --out proof --json").json(0)["state_hash"].clone();
    let flags = "failed.json --machine failed --proof proof --file result";
    assert_eq!(verify(flags).doubts(0), ["failed"]);
    let strict = verify(&format!("{flags} --strict --out shown")).json(1);
    assert!(strict["text"].is_null() && !cluster.path().join("shown").exists(), "{strict}");
    let alone =
        format!("verify proof --file result --state-hash {} --json", hash.as_str().unwrap());
    assert_eq!(cluster.run(&alone).doubts(0), ["failed"]);
    assert_eq!(cluster.run(&format!("{alone} --strict")).doubts(1), ["failed"]);
}

#[test]
fn a_proof_of_the_initial_state_shows_input_and_never_passes_for_a_result() {
    let cluster = Cluster::new();
    write_job(cluster.path(), "job", "addi", 1);
    let _node = cluster.node("node", "");
    let result = cluster.submit("job.toml --certificate kept", &["node"]).end().json(0);
    let verify = |what: &str, status| {
        cluster.run(&format!("prove job.toml --max-steps 0 {what} --out proof --json")).json(0);
        let referee = cluster.peer("referee");
        cluster.run(&format!("verify kept --referee {referee} --proof proof --json")).json(status)
    };
    let input = verify("--drive input --length 16", 0);
    assert_eq!(
        [&input["state"], &input["drive"], &input["exit_code"]],
        [&json!("initial"), &json!("input"), &json!(0)]
    );
    for what in ["--drive output --length 16", "--file answer"] {
        assert!(verify(what, 1)["reason"].as_str().unwrap().contains("the job's initial state"));
    }
    let alone =
        format!("verify proof --state-hash {} --json", result["initial_hash"].as_str().unwrap());
    assert!(cluster.run(&alone).json(1)["reason"].as_str().unwrap().contains("has not halted"));
}

#[test]
fn a_proof_and_the_output_folder_show_the_same_file() {
    let here = tempfile::tempdir().unwrap();
    let entries = [("result", "pay 8"), ("d/k", ""), ("d", "pay 9999"), ("result", "=d")];
    write_machine(&here.path().join("shadowed"), POWER_OFF, &entries);
    let hash = run(here.path(), "run shadowed --out written --json").json(0)["state_hash"].clone();
    run(here.path(), "prove shadowed --file result --out proof --json").json(0);
    let verify =
        format!("verify proof --file result --state-hash {} --json", hash.as_str().unwrap());
    assert_eq!(run(here.path(), &verify).json(0)["text"], "pay 8");
    assert_eq!(fs::read_to_string(here.path().join("written/result")).unwrap(), "pay 8");

    let peer = prt_records::Identity::generate().peer();
    for flag in [format!("--referee {peer}"), format!("--require {peer}"), "--quorum 1".into()] {
        let refused = run(here.path(), &format!("{verify} {flag}"));
        refused.refused(&format!("{} needs a certificate", flag.split(' ').next().unwrap()));
    }
}

#[test]
fn a_huge_file_of_the_wrong_kind_is_refused_in_little_memory() {
    let here = tempfile::tempdir().unwrap();
    let write = |name: &str, head: &[u8]| {
        let mut file = fs::File::create(here.path().join(name)).unwrap();
        file.write_all(head).unwrap();
        file.set_len(3 << 30).unwrap();
    };
    write("zeros", b"");
    write("json", b"{\"format\": \"prt-certificate\"");
    write("range", b"PRTRANGE\x01");
    write("file", b"PRTRANGE\x02");
    let golden = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/golden/certificate-2.json");
    let hash = format!("0x{}", "0".repeat(64));
    let peer = prt_records::Identity::generate().peer();
    for (arguments, cause) in [
        (format!("verify zeros --referee {peer}"), "not a certificate"),
        (format!("verify json --referee {peer}"), "not a certificate"),
        (format!("verify zeros --state-hash {hash}"), "not a range proof"),
        (format!("verify range --state-hash {hash}"), "cut short or damaged"),
        (format!("verify file --state-hash {hash}"), "cut short or damaged"),
        (format!("verify {golden} --referee {peer} --proof zeros"), "not among the referees"),
        (format!("verify {golden} --referee {peer} --machine zeros"), "zeros"),
        ("audit zeros".into(), "not a prt-transcript"),
        ("audit json --receipts zeros".into(), "not a prt-receipts"),
        ("report zeros".into(), "not a prt-transcript"),
        ("run zeros".into(), "zeros"),
    ] {
        let mut limited = Command::new("sh");
        let script = format!("ulimit -v 400000; exec {} {arguments}", crate::common::PRT);
        limited.args(["-c", &script]).current_dir(here.path());
        let ended = Process::start(limited).end();
        let said = format!("{}{}", ended.stdout, ended.stderr);
        assert!(matches!(ended.status, Some(1 | 2)), "{arguments}: {ended:?}");
        assert!(said.contains(cause) && !said.contains("memory"), "{arguments}: {ended:?}");
    }
}
