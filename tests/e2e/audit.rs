//! `prt audit`, on the golden transcript and on what a cheating referee could make of one.

use crate::common::run;
use prt_protocol::{Answer, Hash, Millis, Outcome};
use prt_records::{
    Identity, InputV2 as Input, Receipt, RecordV2 as Record, Signed,
    lines::{self, Lines},
};
use prt_storage::DataDir;
use serde_json::{Value, json};
use std::{fs, path::Path};

/// Two stages, and a win by proof.
const GOLDEN: &str = include_str!("../golden/transcript-1.jsonl");
/// The same with sign-up, a required party and a withdrawal.
const GOLDEN_2: &str = include_str!("../golden/transcript-2.jsonl");
/// In rounds, with a match that both teams survive. It pins who meets whom.
const GOLDEN_ROUNDS: &str = include_str!("../golden/transcript-2-rounds.jsonl");

/// With the default terms of release 3, a roster and a withdrawal.
const GOLDEN_3: &str = include_str!("../golden/transcript-3.jsonl");

fn is_valid(text: &str) -> bool {
    prt_audit::audit(text.as_bytes(), None, &[]).is_ok_and(|audit| audit.outcome.is_ok())
}

fn audit(directory: &Path, text: &str, flags: &str, status: i32) -> Value {
    fs::write(directory.join("given.jsonl"), text).unwrap();
    run(directory, &format!("audit given.jsonl {flags} --json")).json(status)
}

#[test]
fn the_version_1_transcript_is_valid_however_it_was_saved() {
    let here = tempfile::tempdir().unwrap();
    let result = audit(here.path(), GOLDEN, "", 0);
    assert_eq!((&result["valid"], &result["outcome"]), (&json!(true), &json!("settled")));
    assert_eq!(
        result["final_state_hash"],
        run(here.path(), "run addi --json").json(0)["state_hash"]
    );
    assert_eq!(
        audit(here.path(), &format!("\u{feff}{}\r\n", GOLDEN.replace('\n', "\r\n")), "", 0),
        result
    );
    assert_eq!(
        audit(
            here.path(),
            GOLDEN,
            &format!("--referee {}", result["referee"].as_str().unwrap()),
            0
        ),
        result
    );

    let other =
        audit(here.path(), GOLDEN, &format!("--referee {}", Identity::generate().peer()), 1);
    assert_eq!(
        other["fault"],
        json!({ "record": 0, "reason": "the challenge names another referee" })
    );
    fs::write(
        here.path().join("later.jsonl"),
        GOLDEN.replacen("\"version\":1", "\"version\":4", 1),
    )
    .unwrap();
    run(here.path(), "audit later.jsonl").refused("format version 4");
}

#[test]
fn the_version_2_transcript_tells_who_took_part() {
    let here = tempfile::tempdir().unwrap();
    let result = audit(here.path(), GOLDEN_2, "", 0);
    assert_eq!(
        result["final_state_hash"],
        run(here.path(), "run addi --json").json(0)["state_hash"]
    );
    assert_eq!(
        (&result["winners"], &result["contested"]),
        (&result["terms"]["required"], &json!(true))
    );
    assert!(result["withdrawals"][0]["reason"].as_str().unwrap().contains("--max-memory"));
}

#[test]
fn the_version_3_transcript_has_its_terms_and_its_doubts() {
    let here = tempfile::tempdir().unwrap();
    let result = audit(here.path(), GOLDEN_3, "", 0);
    assert_eq!(
        result["final_state_hash"],
        run(here.path(), "run addi --json").json(0)["state_hash"]
    );
    assert_eq!([&result["terms"]["allowance_growth"], &result["terms"]["machine_version"]], [8, 1]);
    let strict = run(here.path(), "audit given.jsonl --strict --json");
    assert_eq!(strict.doubts(1), ["withdrawal", "closed-entry"]);
    assert_eq!(strict.json(1)["final_state_hash"], json!(null));
    assert!(strict.stderr.contains("anybody can sign a transcript"), "{strict:?}");
    let flags = format!("--strict --require {}", result["winners"][0].as_str().unwrap());
    assert_eq!(audit(here.path(), GOLDEN_3, &flags, 0)["vouched"], true);
}

#[test]
fn a_pretty_printed_transcript_is_refused_with_the_way_back() {
    let here = tempfile::tempdir().unwrap();
    let pretty = |line: &str| format!("{:#}\n", serde_json::from_str::<Value>(line).unwrap());
    let (header, records) = GOLDEN.split_once('\n').unwrap();
    let records: String = records.lines().map(pretty).collect();
    for header in [pretty(header), format!("{header}\n")] {
        fs::write(here.path().join("pretty"), header + &records).unwrap();
        run(here.path(), "audit pretty").refused("each record takes one line");
    }
}

#[test]
fn a_transcript_is_replayed_under_the_schedule_that_it_names() {
    let here = tempfile::tempdir().unwrap();
    for (golden, schedule) in
        [(GOLDEN, "bracket"), (GOLDEN_2, "bracket"), (GOLDEN_ROUNDS, "rounds")]
    {
        assert_eq!(audit(here.path(), golden, "", 0)["terms"]["schedule"], schedule);
    }
    assert!(!is_valid(&GOLDEN_ROUNDS.replacen("\"rounds\"", "\"bracket\"", 1)));
}

#[test]
fn any_changed_dropped_or_reordered_record_fails() {
    [GOLDEN, GOLDEN_2].into_iter().for_each(assert_every_change_fails);
}

fn assert_every_change_fails(golden: &str) {
    let lines: Vec<_> = golden.lines().collect();
    for at in 1..lines.len() {
        let edited = |edit: &dyn Fn(&mut Vec<&str>)| {
            let mut lines = lines.clone();
            edit(&mut lines);
            lines.join("\n")
        };
        assert!(!is_valid(&edited(&|lines| lines.truncate(at))), "cut before {at}");
        assert!(!is_valid(&edited(&|lines| _ = lines.remove(at))), "dropped {at}");
        assert!(!is_valid(&edited(&|lines| lines.insert(at, lines[at]))), "doubled {at}");
        assert!(!is_valid(&edited(&|lines| lines.swap(at, at - 1))), "moved {at}");
    }
    // The last digit of every number, hash, signature and log.
    let bytes = golden.as_bytes();
    let ends = (0..bytes.len() - 1)
        .filter(|at| bytes[*at].is_ascii_hexdigit() && b"\",]}".contains(&bytes[at + 1]));
    for at in ends {
        let digit = if bytes[at] == b'1' { "2" } else { "1" };
        assert!(
            !is_valid(&[&golden[..at], digit, &golden[at + 1..]].concat()),
            "changed byte {at}"
        );
    }

    let here = tempfile::tempdir().unwrap();
    let cut = audit(here.path(), &lines[..lines.len() - 1].join("\n"), "", 1);
    assert_eq!(
        (&cut["valid"], &cut["outcome"], &cut["final_state_hash"]),
        (&json!(false), &json!(null), &json!(null))
    );
    assert_eq!(
        cut["fault"],
        json!({ "record": lines.len() - 2, "reason": "the transcript ends before its outcome" })
    );
}

/// The transcript of `records`, numbered, chained and signed as a referee would.
fn signed_anew(referee: &Identity, records: &[Record]) -> String {
    let mut text = Vec::new();
    let mut previous = records[0].receipt.body.dispute;
    lines::write_header::<Record>(&mut text).unwrap();
    for (index, Record { input, receipt }) in (0..).zip(records) {
        let receipt = referee.sign(Receipt {
            index,
            previous,
            input: input.digest(),
            ..receipt.body.clone()
        });
        previous = receipt.body.digest();
        lines::write_line(&mut text, &Record { input: input.clone(), receipt }).unwrap();
    }
    String::from_utf8(text).unwrap()
}

#[test]
fn a_well_signed_transcript_that_breaks_the_rules_fails_and_receipts_expose_a_rewritten_one() {
    let here = tempfile::tempdir().unwrap();
    run(
        here.path(),
        "testnet addi --cheat reg:x0@40 --dir net --entry-window 10m --reserve 1m --json",
    )
    .json(0);
    let key = |name: &str| DataDir::identity_in(&here.path().join("net").join(name)).unwrap();
    let text = fs::read(here.path().join("net/transcript.jsonl")).unwrap();
    let mut records: Vec<Record> = Lines::open(&text[..]).unwrap().map(Result::unwrap).collect();
    // A party may enter without signing up.
    records.retain(|record| !matches!(record.input, Input::Pause { .. } | Input::Update(_)));
    let referee = key("referee");
    let last = records.len() - 1;
    let fault = |edit: &dyn Fn(&mut Vec<Record>)| {
        let mut records = records.clone();
        edit(&mut records);
        let fault = audit(here.path(), &signed_anew(&referee, &records), "", 1)["fault"].clone();
        (fault["record"].as_u64().unwrap() as usize, fault["reason"].as_str().unwrap().to_owned())
    };
    audit(here.path(), &signed_anew(&referee, &records), "", 0);

    let false_outcome = fault(&|records| records[last].input = Input::Outcome(Outcome::NoWinner));
    assert_eq!(false_outcome, (last, "the moves do not lead to this outcome".into()));
    assert_eq!(
        fault(&|records| records[3].input = Input::Timeout),
        (3, "no deadline had passed".into())
    );
    let late = fault(&|records| records[3].receipt.body.time = Millis(1 << 40));
    assert_eq!(late, (3, "the move breaks the rules: the move came after its deadline".into()));
    let with_log = |signer: Identity| {
        fault(&|records| {
            let Input::Move(Signed { body, .. }) = &records[last - 1].input else {
                panic!("no move")
            };
            let mut forged = signer.sign(prt_protocol::Move {
                answer: Answer::Prove(Hash::of(b"").0.into()),
                ..body.clone()
            });
            forged.signer = key("liar-1").party();
            records[last - 1].input = Input::Move(forged);
        })
    };
    assert_eq!(with_log(referee.clone()), (last - 1, "the party's signature does not hold".into()));
    assert!(with_log(key("liar-1")).1.starts_with("the move breaks the rules: invalid access log"));

    // The referee pretends that nobody came. That transcript keeps the rules, and only a receipt tells.
    let mut empty = vec![records[0].clone(); 3];
    empty[1].input = Input::Timeout;
    empty[2].input = Input::Outcome(Outcome::NoWinner);
    empty[1..].iter_mut().for_each(|record| record.receipt.body.time = Millis(600_000));
    let empty = signed_anew(&referee, &empty);
    assert_eq!(audit(here.path(), &empty, "", 0)["outcome"], "no-winner");
    for command in ["audit", "report"] {
        let required = format!("{command} given.jsonl --json --require {}", key("honest").peer());
        assert_eq!(run(here.path(), &required).json(1)["valid"], false);
    }
    let exposed = audit(here.path(), &empty, "--receipts net/honest", 1);
    assert!(exposed["receipts_checked"].as_u64().unwrap() >= 3, "{exposed}");
    assert_eq!(exposed["receipts_checked"], exposed["receipts_missing"].as_array().unwrap().len());
    assert_eq!(
        run(here.path(), "audit net/transcript.jsonl --receipts net/honest --json").json(0)["receipts_missing"],
        json!([])
    );
}
