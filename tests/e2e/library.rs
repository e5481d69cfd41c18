//! `prt-client`, against real processes.

use crate::{
    cluster::{Cluster, assert_proofs},
    common::{PRT, Process, write_job},
};
use prt_client::{
    Client, Demands, DoubtKind, Error, FilesErrorKind, NoResult, OutputError, Progress, Snapshot,
    Stride, Terms,
};
use serde_json::json;
use std::{fs, path::Path, process::Command, time::Duration};
use tokio::sync::Notify;

async fn connect(cluster: &Cluster) -> Client {
    Client::connect(cluster.referee_address.as_slice()).await.unwrap()
}

/// A machine with the file `answer` on its output drive.
fn machine(cluster: &Cluster, program: &str) -> Snapshot {
    write_job(cluster.path(), program, program, 1);
    prt_client::load(cluster.path().join(format!("{program}.toml"))).unwrap()
}

/// Entry closes when these parties are in, and not before.
fn terms_for(cluster: &Cluster, roster: &[&str]) -> Terms {
    let mut terms = Terms::default();
    terms.entry_window = Some(Duration::from_secs(600));
    terms.roster = Some(roster.iter().map(|name| cluster.identity(name).party()).collect());
    terms
}

#[tokio::test]
async fn a_client_gets_the_verdict_the_output_and_the_certificate_of_a_contested_job() {
    let cluster = Cluster::new();
    let _nodes = [cluster.node("node", ""), cluster.node("liar", "--cheat reg:x0@9")];
    let client = connect(&cluster).await;
    let terms = terms_for(&cluster, &["node", "liar"]);
    let submission =
        client.prepare(machine(&cluster, "addi"), &cluster.identity("me"), &terms).await.unwrap();
    let id = submission.job().id();

    let mut events = Vec::new();
    let note = |progress: Progress<'_>| match progress {
        Progress::Opened(opened) => events.push(("opened", opened)),
        Progress::UnderWay(details, _) => events.push(("under way", details.summary.dispute)),
        _ => {}
    };
    let report = submission.settle(note).await.unwrap();
    events.dedup();
    assert_eq!(events, [("opened", id), ("under way", id)]);
    assert_eq!(report.winners(), [cluster.identity("node").party()]);
    assert_proofs(&cluster.kinds(&id.to_string()), 1);

    let result = client.collect(&report).await.unwrap();
    assert_eq!(json!(result.state.hash()), cluster.truth("addi.toml"));
    let doubts: Vec<_> = result.verdict.doubts.iter().map(|doubt| doubt.kind).collect();
    assert_eq!(doubts, [DoubtKind::ClosedEntry]);
    assert_eq!(result.read_output("answer", 3).await.unwrap(), b"42\n");
    assert!(matches!(result.read_output("answer", 2).await, Err(OutputError::TooLarge(3))));
    let Err(OutputError::Files(error)) = result.read_output("question", 3).await else { panic!() };
    assert_eq!(*error.kind(), FilesErrorKind::NoSuchFile);
    let certified = result.certificate.verify(client.panel(), &[]).unwrap();
    assert_eq!(certified.final_state_hash, result.state.hash());

    // Somebody else finds the job by the start of its id, and becomes stricter than it was for the report.
    let mut other = connect(&cluster).await;
    let job = other.find(&id.to_string()[..10].parse().unwrap()).await.unwrap();
    let report = other.wait(&job, |_| {}).await.unwrap();
    other.set_demands(Demands::strict());
    let Err(Error::NotAccepted(verdict)) = other.collect(&report).await else {
        panic!("{report:?}")
    };
    assert!(!verdict.accepted && verdict.doubts[0].kind == DoubtKind::ClosedEntry, "{verdict:?}");
}

#[tokio::test]
async fn one_client_runs_several_jobs_at_once_and_hands_over_no_output_of_one_that_has_not_halted()
{
    let cluster = Cluster::new();
    let _node = cluster.node("node", "");
    let client = connect(&cluster).await;
    let mut terms = terms_for(&cluster, &["node"]);
    terms.step_limit = Stride(12);
    let run = async |program| {
        let submission =
            client.prepare(machine(&cluster, program), &cluster.identity("me"), &terms).await?;
        client.collect(&submission.settle(|_| {}).await?).await
    };
    let (halted, again, endless) = tokio::try_join!(run("addi"), run("addi"), run("spin")).unwrap();
    assert_eq!(halted.state.hash(), again.state.hash());
    assert_ne!(halted.certificate, again.certificate);
    let folder = cluster.path().join("out");
    assert!(matches!(endless.write_output(&folder).await, Err(OutputError::NotHalted)));
    assert!(!folder.exists());
    assert_eq!(halted.write_output(&folder).await.unwrap().files, 1);
}

#[tokio::test]
async fn cancelling_ends_the_wait_for_a_job() {
    let cluster = Cluster::new();
    let client = connect(&cluster).await;
    let terms = terms_for(&cluster, &["absent"]);
    let submission =
        client.prepare(machine(&cluster, "addi"), &cluster.identity("me"), &terms).await.unwrap();
    let opened = Notify::new();
    let settle = submission.settle(|progress| {
        if let Progress::Opened(_) = progress {
            opened.notify_one();
        }
    });
    let cancel = async {
        opened.notified().await;
        let status = client.status(std::slice::from_ref(submission.job())).await?;
        assert_eq!(status[0].report.no_result(), Some(NoResult::UnderWay));
        let refused = client.cancel(submission.job(), &cluster.identity("you")).await;
        assert!(matches!(refused, Err(Error::NotSubmitter(_))), "{refused:?}");
        submission.cancel().await
    };
    let (report, cancelled) = tokio::try_join!(settle, cancel).unwrap();
    assert_eq!(cancelled.no_result(), Some(NoResult::Cancelled));
    assert!(matches!(client.collect(&report).await, Err(Error::NoResult(NoResult::Cancelled))));
}

#[tokio::test]
async fn each_failure_is_an_error_that_a_caller_can_match() {
    let cluster = Cluster::new();
    let client = connect(&cluster).await;
    let addi = machine(&cluster, "addi");
    let me = cluster.identity("me");

    let other = connect(&cluster).await;
    let unknown =
        tokio::spawn(async move { other.find(&"0xabcdef".parse().unwrap()).await }).await.unwrap();
    assert!(matches!(unknown, Err(Error::NoUniqueMatch { count: 0, .. })), "{unknown:?}");
    let other = connect(&cluster).await;
    let job = addi.clone();
    let stranger = cluster.identity("stranger");
    let declined = tokio::spawn(async move { other.submit(job, &stranger).await }).await.unwrap();
    assert!(matches!(declined, Err(Error::Declined(_))));

    let mut terms = Terms::default();
    terms.opening_levels = 9;
    assert!(matches!(client.prepare(addi.clone(), &me, &terms).await, Err(Error::InvalidTerms(_))));

    let mut terms = Terms::default();
    terms.max_wait = Some(Duration::from_millis(1));
    let submission = client.prepare(addi, &me, &terms).await.unwrap();
    let report = submission.settle(|_| {}).await.unwrap();
    assert!(matches!(client.collect(&report).await, Err(Error::NoResult(NoResult::NoWinner))));
}

#[tokio::test]
async fn a_panel_that_does_not_allow_the_submitter_says_so() {
    let clusters = [Cluster::new(), Cluster::new()];
    let referees = clusters.each_ref().map(|cluster| cluster.referee_address.clone().unwrap());
    let client = Client::connect(&referees).await.unwrap();
    let stranger = clusters[0].identity("stranger");
    let error = client.submit(machine(&clusters[0], "addi"), &stranger).await.unwrap_err();
    assert!(matches!(error, Error::NoResult(NoResult::NoQuorum(_))), "{error:?}");
    assert!(error.to_string().contains("this key may not submit"), "{error}");
}

#[test]
#[ignore = "needs the example that `cargo test --workspace` builds"]
fn the_example_gets_a_result_that_passes_a_strict_check() {
    let cluster = Cluster::new();
    write_job(cluster.path(), "job", "addi", 1);
    let _node = cluster.connected_node("node", "");
    let referee = cluster.referee_address.as_ref().unwrap().to_string();
    let mut example = Command::new(Path::new(PRT).with_file_name("examples/submit"));
    example.args(["job.toml", "me", &referee]).current_dir(cluster.path());
    let ended = Process::start(example).end();
    assert_eq!(ended.status, Some(0), "{}", ended.stderr);
    assert_eq!(fs::read(cluster.path().join("output/answer")).unwrap(), b"42\n");
    let verify =
        format!("verify certificate.json --referee {referee} --machine job.toml --strict --json");
    assert_eq!(cluster.run(&verify).json(0)["final_state_hash"], cluster.truth("job.toml"));
}
