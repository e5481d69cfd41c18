//! One program, many inputs, and a state drive that lasts. The program is a counter on bare metal.

use crate::{
    cluster::{Cluster, assert_proofs},
    common::{Ended, Process, run, write_job},
};
use rand::{Rng, SeedableRng, rngs::ChaCha8Rng};
use serde_json::Value;
use std::{fs, os::unix::fs::MetadataExt, path::Path};

/// Adds the first byte of its input to the first word of its state drive. If that byte is 0, it fails with 7.
const COUNTER: [u32; 15] = [
    0x0090_0293, // li t0, 9
    0x01c2_9293, // slli t0, t0, 28
    0x00a0_0313, // li t1, 10
    0x01c3_1313, // slli t1, t1, 28
    0x0002_c383, // lbu t2, 0(t0)
    0x0003_3e03, // ld t3, 0(t1)
    0x007e_0e33, // add t3, t3, t2
    0x01c3_3023, // sd t3, 0(t1)
    0x0010_02b7, // lui t0, 0x100
    0x0000_5337, // lui t1, 0x5
    0x5553_0313, // addi t1, t1, 0x555
    0x0003_9663, // bnez t2, the last
    0x0007_3337, // lui t1, 0x73
    0x3333_0313, // addi t1, t1, 0x333
    0x0062_a023, // sw t1, 0(t0)
];

/// Writes the machine `counter.toml`, `other.toml` with more RAM, and the inputs `add-0` to `add-3`.
pub fn write_counter(folder: &Path) {
    fs::write(folder.join("counter"), COUNTER.map(u32::to_le_bytes).as_flattened()).unwrap();
    for (name, ram) in [("counter", 1), ("other", 2)] {
        let text = format!(
            "firmware = 'counter'\nram = '{ram}MiB'\n\
             [[drive]]\nname = 'input'\nsize = '64KiB'\nstart = 0x9000_0000\n\
             [[drive]]\nname = 'state'\nsize = '32MiB'\nstart = 0xa000_0000\n"
        );
        fs::write(folder.join(format!("{name}.toml")), text).unwrap();
    }
    (0..4).for_each(|amount| fs::write(folder.join(format!("add-{amount}")), [amount]).unwrap());
}

fn count_in(image: &Path) -> u64 {
    let mut word = [0; 8];
    prt_emulator_core::load(image).unwrap().read(0xa000_0000, &mut word).unwrap();
    u64::from_le_bytes(word)
}

/// Writes `full.image`, the end of a job whose state drive is full of noise and counts 1.
fn write_full_state(folder: &Path) {
    let mut noise = vec![0; 32 << 20];
    ChaCha8Rng::seed_from_u64(1).fill_bytes(&mut noise[8..]);
    fs::write(folder.join("noise"), noise).unwrap();
    let text = fs::read_to_string(folder.join("counter.toml")).unwrap();
    fs::write(folder.join("full.toml"), text + "file = 'noise'").unwrap();
    run(folder, "run full.toml --input add-1 --store full.image --json").json(0);
}

fn bytes_in(path: &Path) -> u64 {
    match fs::read_dir(path) {
        Ok(entries) => entries.map(|entry| bytes_in(&entry.unwrap().path())).sum(),
        Err(_) => path.metadata().map_or(0, |file| file.blocks() * 512),
    }
}

pub fn chunks_fetched(node: &mut Process) -> u64 {
    node.wait_for("chunks_fetched=").split(' ').next().unwrap().parse().unwrap()
}

impl Cluster {
    /// Settles a job at the node `node`, and keeps its certificate as `NAME.json`.
    #[track_caller]
    fn certify(&self, name: &str, job: &str) -> Value {
        self.settle(name, job).json(0)
    }

    fn settle(&self, name: &str, job: &str) -> Ended {
        self.submit(&format!("{job} --max-steps 256 --certificate {name}.json"), &["node"]).end()
    }

    fn verify(&self, arguments: &str) -> Ended {
        let [referee, node] = ["referee", "node"].map(|name| self.peer(name));
        self.run(&format!("verify {arguments} --referee {referee} --require {node} --json"))
    }
}

impl Ended {
    #[track_caller]
    fn invalid(&self, cause: &str) {
        let json = self.json(1);
        assert!(json["reason"].as_str().unwrap().contains(cause), "{cause}: {json}");
        assert!(json["valid"] == false && json["final_state_hash"].is_null(), "{json}");
    }
}

#[test]
fn every_command_that_runs_a_machine_takes_an_input_and_an_earlier_state() {
    let folder = tempfile::tempdir().unwrap();
    write_counter(folder.path());
    let prt = |line: &str| run(folder.path(), &format!("{line} --json")).json(0);
    prt("run counter.toml --input add-2 --store first.image");
    let job = "counter.toml --input add-3 --after first.image";
    let hash = prt(&format!("run {job} --store second.image"))["state_hash"].clone();
    assert_eq!(count_in(&folder.path().join("second.image")), 5);
    assert_eq!(prt(&format!("commit {job} --stride 0"))["final_state_hash"], hash);
    assert_eq!(prt(&format!("prove {job} --drive state --length 8 --out p"))["state_hash"], hash);
    let report = prt(&format!("testnet {job} --cheat mem:0xa0000000@1 --dir net"));
    crate::common::assert_won_by_proof(&report);
    assert_eq!(report["final_state_hash"], hash);
}

#[test]
fn an_input_or_a_state_that_does_not_fit_is_refused_with_the_cause() {
    let folder = tempfile::tempdir().unwrap();
    write_counter(folder.path());
    write_job(folder.path(), "stateless", "addi", 1);
    let prt = |line: &str| run(folder.path(), line);
    fs::write(folder.path().join("large"), vec![1; 3 << 20]).unwrap();
    let text = fs::read_to_string(folder.path().join("counter.toml")).unwrap();
    fs::write(folder.path().join("small.toml"), text.replace("32MiB", "16MiB")).unwrap();
    prt("run counter.toml --input add-0 --store failed.image");
    prt("run counter.toml --input add-1 --store running.image --max-steps 9");
    prt("run counter.toml --input add-1 --store good.image");
    prt("run stateless.toml --store stateless.image");
    for (job, cause) in [
        ("counter.toml --input large", "size = \"4MiB\""),
        ("counter.toml --input missing", "missing"),
        ("addi --input add-1", "no drive named `input`"),
        ("counter.toml --after failed.image", "failed with exit code 7, so it left no state"),
        ("counter.toml --after running.image", "did not halt, so it left no state"),
        ("counter.toml --after stateless.image", "earlier job has no drive named `state`"),
        ("stateless.toml --after good.image", "this machine has no drive named `state`"),
        ("small.toml --after good.image", "has 32 MiB, and this machine's has 16 MiB"),
        ("counter.toml --after add-1", "it is no certificate"),
        ("counter.toml --after .", "this is a folder"),
    ] {
        prt(&format!("run {job}")).refused(cause);
    }
}

#[test]
fn a_stranger_checks_the_program_the_input_and_the_order_of_a_series() {
    let cluster = Cluster::new();
    let _node = cluster.connected_node("node", "");
    write_counter(cluster.path());
    let first = cluster.certify("first", "counter.toml --input add-1");
    let second = cluster.certify("second", "counter.toml --input add-2 --after first.json");
    cluster.certify("third", "counter.toml --input add-3 --after second.json --store third.image");
    assert_eq!(count_in(&cluster.path().join("third.image")), 6);
    let [program, input] = ["program_hash", "input_hash"].map(|key| second[key].as_str().unwrap());
    assert_eq!(first["program_hash"], program);
    assert_eq!(first["state_drive_after"], second["state_drive_before"]);
    assert_ne!(first["input_hash"], input);

    let series = "first.json second.json third.json --strict --starts-from empty";
    let inputs = format!("--input add-1 --input {input} --input add-3");
    for flags in [format!("--program {program}"), format!("--program counter.toml {inputs}")] {
        let shown = cluster.verify(&format!("{series} {flags}")).json(0);
        assert_eq!(
            (&shown["starts_empty"], &shown["program_hash"]),
            (&true.into(), &program.into())
        );
        assert_eq!(shown["certificates"][1]["input_hash"], input);
    }
    let later = cluster.verify("second.json third.json --strict --program counter.toml").json(0);
    assert_eq!(later["starts_empty"], false);
    let text =
        cluster.run(&format!("verify second.json --referee {}", cluster.peer("referee"))).stdout;
    let state = second["state_drive_before"].as_str().unwrap();
    for part in [program, input, state, "does not start from empty state"] {
        assert!(text.contains(part), "{part}: {text}");
    }

    cluster.verify(&format!("second.json --starts-from {state}")).json(0);

    // The submitter erases what was counted, or runs another program in between.
    cluster.certify("erased", "counter.toml --input add-2");
    cluster.certify("swapped", "other.toml --input add-2 --after first.json");
    let failed = cluster.settle("failed", "counter.toml --input add-0 --after first.json").json(1);
    assert_eq!((&failed["exit_code"], &failed["state_drive_after"]), (&7.into(), &Value::Null));
    for (arguments, cause) in [
        ("first.json erased.json --program counter.toml", "erased.json: it starts from the state"),
        ("first.json third.json --program counter.toml", "third.json: it starts from the state"),
        ("second.json first.json --program counter.toml", "first.json: it starts from the state"),
        ("first.json first.json --program counter.toml", "the same job"),
        (
            "first.json swapped.json --program counter.toml",
            "swapped.json: its job ran another program",
        ),
        ("first.json swapped.json", "swapped.json: its job ran another program"),
        ("first.json failed.json second.json --program counter.toml", "no job can come after it"),
        ("first.json --program other.toml", "another program"),
        ("first.json --program counter.toml --input add-2", "another input"),
        (
            "first.json second.json --program counter.toml --input add-1",
            "second.json: its job had another input",
        ),
        (
            "second.json third.json --starts-from empty",
            "second.json: its job does not start from empty",
        ),
        (&format!("third.json --starts-from {state}"), "does not start from the state"),
        ("first.json --machine counter.toml", "--program allows another input"),
    ] {
        cluster.verify(arguments).invalid(cause);
    }
    let both = "first.json swapped.json --strict --program counter.toml --program other.toml";
    cluster.verify(both).json(0);
    assert_eq!(cluster.verify(series).doubts(1), ["unchecked-job"; 3]);
    cluster
        .submit("counter.toml --after failed.json", &["node"])
        .end()
        .failed_with(&["exit code 7"]);
    cluster.run("run counter.toml --after first.json").refused("--store FILE");

    // The parts are not signed, so each must lead to a hash that is.
    let read = |name: &str| -> Value {
        serde_json::from_slice(&fs::read(cluster.path().join(name)).unwrap()).unwrap()
    };
    let mut forged = read("erased.json");
    for (parts, cause) in [
        (read("second.json")["parts"].clone(), "not those of its job"),
        (Value::Array(vec![]), "--machine"),
    ] {
        forged["parts"] = parts;
        fs::write(cluster.path().join("forged.json"), forged.to_string()).unwrap();
        cluster.verify("first.json forged.json --program counter.toml").invalid(cause);
    }
}

#[test]
fn an_input_file_is_proved_against_the_start_of_its_own_job() {
    let cluster = Cluster::new();
    let _node = cluster.connected_node("node", "");
    write_counter(cluster.path());
    for (name, text) in [("may/a", "1"), ("may/more/b", "2"), ("june/a", "3")] {
        fs::create_dir_all(cluster.path().join(name).parent().unwrap()).unwrap();
        fs::write(cluster.path().join(name), text).unwrap();
    }
    cluster.certify("first", "counter.toml --input add-1");
    // An archive starts with a zero, so the counter fails on it.
    let may = "counter.toml --input may --after first.json";
    cluster.settle("may", &format!("{may} --store may.image")).json(1);
    let prove = |flags: &str| cluster.run(&format!("prove {flags} --json"));
    assert_eq!(prove(&format!("{may} --input-file . --out proofs")).json(0)["proofs"], 2);
    prove("counter.toml --input june --after first.json --input-file a --out ./").json(0);
    prove("may.image --input-file a --out late").failed_with(&["initial state"]);
    prove(&format!("{may} --input-file c --out none")).failed_with(&["has no file c"]);

    let verify = |flags: &str| {
        cluster.verify(&format!("first.json may.json --program counter.toml {flags}"))
    };
    let both = "--proof proofs/a.proof --proof proofs/more/b.proof";
    let shown = verify(&format!("{both} --input-file a --input-file /input/more/b")).json(0);
    let keys = ["certificate", "state", "input_file", "text"].map(|key| &shown["proofs"][1][key]);
    assert_eq!(keys, ["may.json", "initial", "more/b", "2"]);
    verify("--proof a.proof --input-file a").invalid("does not belong");
    verify("--proof proofs/a.proof --input-file more/b").invalid("and not \"more/b\"");
    verify("--proof proofs/a.proof --file a").invalid("no output file");
    verify(&format!("{both} --input-file c")).invalid("no proof shows");
}

#[test]
fn a_submitters_files_do_not_mislead_the_checker() {
    let cluster = Cluster::new();
    let _node = cluster.connected_node("node", "");
    write_counter(cluster.path());
    let write = |name: &str, text: &str| {
        fs::create_dir_all(cluster.path().join(name).parent().unwrap()).unwrap();
        fs::write(cluster.path().join(name), text).unwrap();
    };
    let forged = "7 bytes that are the whole output file \"bill\"";
    write("may/note", &format!("\n{forged}"));
    // This counter takes the archive's second byte, which is not zero.
    let mut counter = COUNTER;
    counter[4] = 0x0012_c383;
    fs::write(cluster.path().join("counter"), counter.map(u32::to_le_bytes).as_flattened())
        .unwrap();
    cluster.certify("may", "counter.toml --input may");
    cluster.certify("again", "counter.toml --input may --after may.json");
    cluster.run("prove counter.toml --input may --input-file note --out note.proof --json").json(0);

    let verify =
        format!("verify may.json --referee {} --proof note.proof", cluster.peer("referee"));
    let text = cluster.run(&verify).stdout;
    assert!(text.ends_with(&format!("\n| {forged}\n")), "{text}");

    let old_proof = "may.json again.json --proof note.proof";
    let shown = cluster.verify(old_proof).json(0);
    assert!(shown["text"].is_null() && shown["proofs"][0]["certificate"] == "may.json", "{shown}");
    for flag in ["--input-file", "--out"] {
        cluster.verify(&format!("{old_proof} {flag} note")).invalid("of an earlier job");
    }

    cluster.verify("may.json --input may").json(0);
    write("may/house-8.csv", "1");
    write("may/.prtignore", "house-8.csv\n.prtignore");
    cluster.verify("may.json --input may").invalid("its job did not get it");

    for level in 0..40 {
        write(&format!("links/{}/file", level + 1), "");
        for name in ["a", "b"].into_iter().filter(|_| level > 0) {
            let link = cluster.path().join(format!("links/{level}/{name}"));
            std::os::unix::fs::symlink(format!("../{}", level + 1), link).unwrap();
        }
    }
    cluster.verify("may.json --input links").failed_with(&["links to folders repeat over"]);
}

#[test]
fn a_linux_job_of_release_2_has_no_program_hash_and_takes_no_input() {
    let cluster = Cluster::new();
    let _node = cluster.connected_node("node", "");
    write_counter(cluster.path());
    // Its drives, of which `input` starts as an EROFS image does.
    fs::write(cluster.path().join("erofs"), [&[0; 1024][..], &[0xe2, 0xe1, 0xf5, 0xe0]].concat())
        .unwrap();
    let firmware = concat!(env!("CARGO_MANIFEST_DIR"), "/examples/guests/addi.elf");
    let drives = ["root", "input", "output"]
        .map(|name| format!("[[drive]]\nname = '{name}'\nfile = 'erofs'\n"));
    fs::write(
        cluster.path().join("old.toml"),
        format!("firmware = '{firmware}'\n{}", drives.concat()),
    )
    .unwrap();
    assert_eq!(cluster.run("run old.toml --json").json(0)["program_hash"], Value::Null);
    assert_eq!(cluster.certify("old", "old.toml")["program_hash"], Value::Null);
    assert_eq!(
        cluster.verify("old.json --strict --machine old.toml").json(0)["program_hash"],
        Value::Null
    );
    cluster.verify("old.json --program old.toml").failed_with(&["release 1 or 2", "--machine"]);
    cluster.run("run old.toml --input add-1").refused("build it again");
}

#[test]
fn a_node_fetches_and_stores_only_what_a_job_changes_and_serves_the_state_to_a_newcomer() {
    let cluster = Cluster::new();
    let mut node = cluster.connected_node("node", "");
    write_counter(cluster.path());
    write_full_state(cluster.path());
    cluster.certify("first", "counter.toml --input add-1 --after full.image");
    assert!(chunks_fetched(&mut node) > 8192);
    let before = bytes_in(&cluster.path().join("node"));
    cluster.certify("second", "counter.toml --input add-2 --after first.json");
    assert!(chunks_fetched(&mut node) < 20);
    let grown = bytes_in(&cluster.path().join("node")).saturating_sub(before);
    assert!(grown < 4 << 20, "{grown}");

    // Only the node has the state, and it has been restarted. The liar changes the count.
    drop(node);
    let _node = cluster.connected_node("node", "");
    let mut liar = cluster.connected_node("liar", "--cheat mem:0xa0000000@1");
    let job = "counter.toml --input add-3 --after second.json --max-steps 256 --store third.image";
    let result = cluster.submit(job, &["node", "liar"]).end().json(0);
    assert!(chunks_fetched(&mut liar) > 8192);
    liar.wait_for("lost by proof");
    assert_proofs(&cluster.kinds(result["dispute"].as_str().unwrap()), 1);
    assert_eq!(count_in(&cluster.path().join("third.image")), 7);
}

#[test]
fn making_room_for_a_job_spares_the_state_that_it_starts_from() {
    let cluster = Cluster::new();
    // A job reserves six times its 33 MiB, which leaves no room for the one before.
    let mut node = cluster.connected_node("node", "--max-disk 210MiB");
    write_counter(cluster.path());
    write_full_state(cluster.path());
    let first = cluster.certify("first", "counter.toml --input add-1 --after full.image");
    cluster.certify("second", "counter.toml --input add-2 --after first.json --store second.image");
    assert!(node.wait_for("evicted").contains(&first["dispute"].as_str().unwrap()[2..10]));
    assert_eq!(count_in(&cluster.path().join("second.image")), 4);
}

#[test]
fn a_state_that_no_node_has_comes_from_its_image() {
    let cluster = Cluster::new();
    let node = cluster.connected_node("node", "");
    write_counter(cluster.path());
    cluster.certify("first", "counter.toml --input add-1 --store first.image");
    drop(node);
    fs::remove_dir_all(cluster.path().join("node/chunks")).unwrap();
    let _node = cluster.connected_node("node", "");
    let gone = cluster.submit("counter.toml --input add-2 --after first.json", &["node"]).end();
    gone.failed_with(&["no node has served the earlier job's state", "image from --store"]);
    cluster.certify("second", "counter.toml --input add-2 --after first.image");
    cluster.verify("first.json second.json --strict --program counter.toml").json(0);
}

#[test]
fn a_node_that_was_given_its_machine_shows_what_was_computed() {
    let cluster = Cluster::new();
    write_counter(cluster.path());
    let job = "counter.toml --input add-1";
    cluster.run(&format!("run {job} --max-steps 0 --store start.image"));
    let _node = cluster.connected_node("node", "--machine start.image");
    let dispute = cluster.certify("first", job)["dispute"].clone();
    let join = cluster.join_flags();
    let result =
        format!("result {} {join} --certificate again.json --json", dispute.as_str().unwrap());
    cluster.run(&result).json(0);
    cluster.verify("again.json --strict --program counter.toml --input add-1").json(0);
}
