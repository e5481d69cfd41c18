//! `prt explain`, and what a submitter and a node say of the disputed step.

use crate::{clocks::EASY, cluster::Cluster, common::run};
use serde_json::{Value, json};
use std::fs;

#[test]
fn the_submitter_the_nodes_and_explain_name_the_step_of_the_lie() {
    let cluster = Cluster::new();
    let mut honest = cluster.node("honest", "");
    let mut liar = cluster.node("liar", "--cheat reg:x0@1000");
    let mut submit = cluster.submit("primes --max-steps 2^22 --reserve 10m", &["honest", "liar"]);
    assert_eq!(
        submit.wait_for("a match has ended by proof of step "),
        "1000, at 0x800000c0: add a5, a5, s0"
    );
    honest.wait_for("step 1000 has decided a match for this party");
    liar.wait_for("lost by proof");
    let dispute = submit.end().json(0)["dispute"].as_str().unwrap().to_owned();
    cluster.kinds(&dispute);

    let explain = |flags: &str| cluster.run(&format!("explain {dispute}.jsonl --machine {flags}"));
    let explained = explain("primes --json").json(0);
    let [step] = &explained["steps"].as_array().unwrap()[..] else { panic!("{explained}") };
    assert_eq!(
        json!([step["step"], step["assembly"], step["source"], step["effects"][0]]),
        json!([1000, "add a5, a5, s0", "examples/guests/primes.c:13", "sets a5 to 0x1ea"])
    );
    let text = explain("primes").stdout;
    for (name, is_right, mark) in [("honest", true, "right: "), ("liar", false, "WRONG: ")] {
        let peer = cluster.peer(name).to_string();
        let teams = step["matches"][0]["teams"].as_array().unwrap();
        assert_eq!(
            teams.iter().find(|team| team["members"] == json!([peer])).unwrap()["right"],
            is_right
        );
        assert!(text.lines().any(|line| line.contains(mark) && line.contains(&peer)), "{text}");
    }
    explain("hello").refused("check --machine");
    explain("primes --max-steps 10").refused("raise --max-steps");
}

#[test]
fn the_honest_party_is_right_at_each_step_and_a_cut_transcript_is_no_success() {
    let folder = tempfile::tempdir().unwrap();
    let prt = |arguments: &str| run(folder.path(), arguments);
    let cheats = "--cheat reg:x0@10 --cheat reg:x0@10,split";
    prt(&format!("testnet addi {cheats} --strides 4,0 {EASY} --dir net --json")).json(0);
    let explained = prt("explain net/transcript.jsonl --machine addi --json").json(0);
    let honest = json!(prt("id --data-dir net/honest").stdout.trim());
    let steps = explained["steps"].as_array().unwrap();
    for played in steps.iter().flat_map(|step| step["matches"].as_array().unwrap()) {
        for team in played["teams"].as_array().unwrap() {
            let is_honest = team["members"].as_array().unwrap().contains(&honest);
            assert!(!is_honest || team["right"] == true, "{played}");
        }
    }
    assert!(steps.iter().any(|step| step["step"] == 10), "{explained}");

    let transcript = fs::read_to_string(folder.path().join("net/transcript.jsonl")).unwrap();
    fs::write(folder.path().join("cut"), transcript.trim_end().rsplit_once('\n').unwrap().0)
        .unwrap();
    let cut = prt("explain cut --machine addi --json").json(1);
    assert_eq!(cut["steps"], explained["steps"]);
    assert_ne!(cut["fault"], Value::Null);
    let lines = transcript.lines().take_while(|line| !line.contains("\"prove\""));
    fs::write(folder.path().join("early"), lines.collect::<Vec<_>>().join("\n")).unwrap();
    assert_eq!(
        prt("explain early --machine addi --json").json(1)["steps"][0]["matches"][0].get("ending"),
        Some(&Value::Null)
    );
    prt("explain net/honest/key --machine addi").refused("net/honest/key");
}

#[test]
fn a_submitter_shows_the_steps_that_a_running_node_reports() {
    let cluster = Cluster::new();
    let _node = cluster.node("node", "--supervised --hold entry");
    let mut submit =
        cluster.submit("primes --max-steps 2^22 --allowance 2s --reserve 2s", &["node"]);
    submit.wait_for(" steps reported");
    assert!(submit.last_line_with(" steps reported").contains("1 running"));
}
