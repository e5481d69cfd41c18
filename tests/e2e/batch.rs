//! One program on many inputs. The program is the counter of `series`, which fails on the input `add-0`.

use crate::{
    cluster::{Cluster, assert_proofs},
    common::{Process, TIME_LIMIT, eventually, http_get},
    series::write_counter,
};
use nix::sys::signal::Signal;
use prt_client::{Batch, BatchError, BatchProgress, Client, Error, Stride};
use serde_json::{Value, json};
use std::fs;

fn cluster_with_counter() -> Cluster {
    let cluster = Cluster::new();
    write_counter(cluster.path());
    cluster
}

impl Cluster {
    fn submit_batch(&self, inputs: &str) -> Process {
        self.submit(
            &format!("counter.toml --inputs {inputs} --max-steps 256 --out results"),
            &["node"],
        )
    }

    fn count_disputes(&self) -> usize {
        let list: Value = serde_json::from_str(&http_get(&self.http, "/api/disputes")).unwrap();
        list["disputes"].as_array().unwrap().len()
    }
}

/// The value of `key` for each job.
fn each(batch: &Value, key: &str) -> Value {
    batch["jobs"].as_array().unwrap().iter().map(|job| job[key].clone()).collect()
}

#[test]
fn each_input_gets_a_true_result_and_a_certificate_in_spite_of_a_liar_and_of_failures() {
    let cluster = cluster_with_counter();
    let _nodes = [cluster.node("node", ""), cluster.node("liar", "--cheat reg:x0@9")];
    fs::write(cluster.path().join("large"), vec![1; 1 << 20]).unwrap();
    let flags = "--inputs missing add-0 add-1 large add-2 --max-steps 256 --out results";
    let ended = cluster.submit(&format!("counter.toml {flags}"), &["node", "liar"]).end();
    let batch = ended.json(1);
    assert_eq!([&batch["succeeded"], &batch["failed"]], [2, 3]);
    assert_eq!(each(&batch, "exit_code"), json!([null, 7, 0, null, 0]));
    for warning in ["missing: no result", "add-0: halted with exit code 7", "size = \"2MiB\""] {
        assert!(ended.warnings().iter().any(|line| line.contains(warning)), "{ended:?}");
    }
    for (at, name) in [(2, "add-1"), (4, "add-2")] {
        let job = &batch["jobs"][at];
        assert_eq!(job["final_state_hash"], cluster.truth(&format!("counter.toml --input {name}")));
        assert_proofs(&cluster.kinds(job["dispute"].as_str().unwrap()), 1);
        let [referee, node] = ["referee", "node"].map(|name| cluster.peer(name));
        let verify = format!(
            "verify results/{name}/certificate.json --program counter.toml --input {name} --referee {referee} \
             --require {node} --strict --json"
        );
        assert_eq!(cluster.run(&verify).json(0)["final_state_hash"], job["final_state_hash"]);
    }
}

#[test]
fn a_second_call_submits_only_what_has_no_result_that_holds() {
    let cluster = cluster_with_counter();
    let _node = cluster.node("node", "");
    let path = |name: &str| cluster.path().join(name);
    fs::write(path("changed"), [4]).unwrap();
    cluster.submit_batch("add-1 add-2 changed").end().json(0);
    fs::write(path("changed"), [5]).unwrap();
    fs::copy(path("results/add-1/certificate.json"), path("results/add-2/certificate.json"))
        .unwrap();
    let again = cluster.submit_batch("add-1 add-2 changed add-3").end().json(0);
    assert_eq!(each(&again, "was_there"), json!([true, false, false, false]));
    let truths = ["add-1", "add-2", "changed", "add-3"];
    let truths = truths.map(|name| cluster.truth(&format!("counter.toml --input {name}")));
    assert_eq!(each(&again, "final_state_hash"), json!(truths));
    // The job of `add-2` has only been collected again.
    assert_eq!(cluster.count_disputes(), 5);

    // What was accepted before is judged anew, and a machine that had not halted runs on to a higher limit.
    let strict = cluster.submit_batch("add-1 --strict").end().json(1);
    assert_eq!(strict["jobs"][0]["doubts"][0]["kind"], "closed-entry");
    let is_set_aside = |name| {
        let has = |folder| path(&format!("results/{name}/{folder}/certificate.json")).exists();
        has("previous") && !has(".")
    };
    assert!(is_set_aside("add-1"));
    fs::write(path("add-3"), vec![1; 1 << 20]).unwrap();
    cluster.submit_batch("add-3").end().json(1);
    assert!(is_set_aside("add-3"));
    let short = "counter.toml --inputs add-1 --max-steps 8 --out results";
    assert_eq!(each(&cluster.submit(short, &["node"]).end().json(1), "halted"), json!([false]));
    assert_eq!(each(&cluster.submit_batch("add-1").end().json(0), "halted"), json!([true]));
}

#[test]
fn a_second_call_collects_the_job_that_the_first_left_under_way() {
    let cluster = cluster_with_counter();
    let first = cluster.submit_batch("add-1 add-2");
    eventually("the first job is open", || cluster.count_disputes() == 1);
    cluster.submit_batch("add-3").end().refused("another batch is using results");
    let dispute = cluster.latest()["dispute"].clone();
    let stopped = first.stop(Signal::SIGINT);
    assert!(stopped.stderr.contains("the same command goes on"), "{stopped:?}");
    let _node = cluster.node("node", "");
    let again = cluster.submit_batch("add-1 add-2").end().json(0);
    assert_eq!((&again["jobs"][0]["dispute"], cluster.count_disputes()), (&dispute, 2));
}

#[test]
fn a_batch_waits_for_room_at_a_referee_that_takes_one_job_at_a_time() {
    let mut cluster = cluster_with_counter();
    cluster.start_referee("--max-disputes 1");
    let _node = cluster.node("node", "");
    let dispute = cluster.submit("addi", &["absent"]).wait_for("opened dispute ");
    let mut batch = cluster.submit_batch("add-1 add-2 add-3");
    batch.wait_for("the referee has 1 disputes under way");
    cluster.run(&format!("cancel {dispute} {} --data-dir me --json", cluster.join_flags())).json(0);
    assert_eq!(batch.end().json(0)["succeeded"], 3);
}

#[tokio::test]
async fn a_job_that_the_referee_has_pruned_is_declined_and_then_submitted_anew() {
    let mut cluster = cluster_with_counter();
    let _node = cluster.node("node", "");
    let first = cluster.submit_batch("add-1").end().json(0);
    let folder = cluster.path().join("results/add-1");
    fs::remove_file(folder.join("certificate.json")).unwrap();
    cluster.start_referee("--keep 3s");
    cluster.referee.as_mut().unwrap().wait_for("pruned");
    let client = Client::connect(cluster.referee_address.as_slice()).await.unwrap();
    let job = serde_json::from_slice(&fs::read(folder.join("job.json")).unwrap()).unwrap();
    let opening = client.clients()[0].open(cluster.identity("me").sign(job));
    let opened = tokio::time::timeout(TIME_LIMIT, opening).await.unwrap();
    assert!(matches!(opened, Err(Error::Declined(reason)) if reason.contains("pruned")));

    cluster.start_referee("");
    let second = cluster.submit_batch("add-1").end().json(0);
    assert_ne!(each(&first, "dispute"), each(&second, "dispute"));
}

#[test]
fn a_batch_writes_over_no_input_and_no_other_folder() {
    let cluster = cluster_with_counter();
    for folder in ["days/add-1", "results/add-2/output"] {
        fs::create_dir_all(cluster.path().join(folder)).unwrap();
    }
    for (flags, cause) in [
        ("counter.toml --inputs add-1 days/add-1 --out results", "have the same name"),
        ("counter.toml --inputs days --out days/new/results", "within the input days"),
        ("counter.toml --inputs days/add-1 --out days", "within the input days/add-1"),
        ("counter.toml --inputs .. --out results", "does not end in a name"),
        ("counter.toml --inputs add-1 --out results --at-once 65", "from 1 to 64"),
        ("addi --inputs add-1 --out results", "no input drive"),
    ] {
        cluster.submit(flags, &["node"]).end().refused(cause);
    }
    let batch = cluster.submit_batch("add-2").end().json(1);
    assert!(batch["jobs"][0]["error"].as_str().unwrap().contains("not the result of a batch"));
    assert!(cluster.path().join("results/add-2/output").exists());
    assert_eq!(cluster.count_disputes(), 0);
}

#[tokio::test]
async fn the_library_runs_a_batch_in_a_task_and_counts_its_inputs() {
    let cluster = cluster_with_counter();
    let _node = cluster.node("node", "");
    let client = Client::connect(cluster.referee_address.as_slice()).await.unwrap();
    let program = prt_client::load(cluster.path().join("counter.toml")).unwrap();
    let inputs = ["add-0", "missing", "add-1"].map(|name| cluster.path().join(name));
    let mut batch = Batch::new(inputs, cluster.path().join("results"));
    batch.terms.step_limit = Stride(8);
    batch.terms.roster = Some(vec![cluster.identity("node").party()]);
    batch.terms.entry_window = Some(TIME_LIMIT);
    let me = cluster.identity("me");
    let task = tokio::spawn(async move {
        let mut last = None;
        let note = |progress: BatchProgress<'_>| {
            if let BatchProgress::Counts(counts) = progress {
                last = Some([counts.total, counts.succeeded, counts.failed, counts.under_way]);
            }
        };
        (client.submit_batch(&program, &batch, &me, note).await.unwrap(), last)
    });
    let (items, counts) = task.await.unwrap();
    assert_eq!(counts, Some([3, 1, 2, 0]));
    assert_eq!(items[0].result.as_ref().unwrap().final_state.exit_code, Some(7));
    assert!(matches!(items[1].result, Err(BatchError::Input(_))) && items[2].has_succeeded());
}
