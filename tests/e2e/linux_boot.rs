//! A Linux program boots once, when it is built, and its jobs cost only what is new.

use crate::{building::Project, cluster::Cluster, series::chunks_fetched};
use prt_protocol::Hash;
use std::fs;

#[test]
#[ignore = "needs mmdebstrap and Debian's packages"]
fn programs_share_a_booted_machine_whose_jobs_take_few_steps_and_print_what_a_whole_boot_would() {
    let project = Project::new();
    project.write("app/file", "own ");
    project.write("data/file", "input");
    project.build("", "true").json(0);
    let booted = Hash::of(&project.read("job/booted.image"));
    project.build("--root app --input data", "cat /file file; date +%F").json(0);
    assert_eq!(Hash::of(&project.read("job/booted.image")), booted);
    let steps = |machine: &str| {
        let ran = project.prt(&format!("run {machine} --stdout printed --json")).json(0);
        assert_eq!(project.read("printed"), b"own input2026-12-01\n");
        ran["steps"].as_u64().unwrap()
    };
    assert!(steps("job") < 60_000_000 && steps("job/power-on.toml") > 300_000_000);
}

#[test]
#[ignore = "needs mmdebstrap and Debian's packages"]
fn a_build_fails_if_linux_does_not_boot() {
    let project = Project::new();
    let built = project.build("--ram 128MiB --state-size 32GiB --input-size 16GiB", "true");
    built.failed_with(&["does not boot", "--ram"]);
    assert!(!project.path("job").exists());
}

#[test]
#[ignore = "needs mmdebstrap and Debian's packages"]
fn a_batch_writes_what_each_job_left_and_printed_and_a_node_fetches_the_program_once() {
    let project = Project::new();
    project.build("", "cp name /output; cat name; echo late >&2; test -s name").json(0);
    let cluster = Cluster::new();
    let mut node = cluster.node("node", "");
    let names = ["one", "two", "three"];
    for name in names {
        fs::create_dir(cluster.path().join(name)).unwrap();
        fs::write(cluster.path().join(name).join("name"), name).unwrap();
    }
    let flags = format!("{} --inputs one two three --out results", project.path("job").display());
    cluster.submit(&flags, &["node"]).end().json(0);
    // A second call fetches what has been deleted since.
    fs::remove_dir_all(cluster.path().join("results/one/output")).unwrap();
    cluster.submit(&flags, &["node"]).end().json(0);
    for name in names {
        let read = |file| fs::read_to_string(cluster.path().join("results").join(name).join(file));
        let files = ["output/name", "stdout", "stderr"].map(|file| read(file).unwrap());
        assert_eq!(files, [name, name, "late\n"]);
    }
    let fetched = names.map(|_| chunks_fetched(&mut node));
    assert!(fetched[0] > 10_000 && fetched[1] < 10 && fetched[2] < 10, "{fetched:?}");
}
