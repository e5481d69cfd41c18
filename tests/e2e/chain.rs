//! `prt step` and `prt chain`, and the contracts on a local `anvil`.

use crate::{
    building::Project,
    common::{Process, write_job},
    faulty_endpoint::{FaultyEndpoint, Reply},
};
use prt_chain::Endpoint;
use serde_json::{Value, json};
use std::{
    fs,
    io::{Read, Write},
    net::TcpListener,
    os::unix::fs::PermissionsExt,
    process::Command,
};

/// A node of its own chain, with no peers. Returns it with its URL.
pub fn anvil(flags: &str) -> (Process, String) {
    let mut command = Command::new("anvil");
    command.args(["--host", "127.0.0.1", "--port", "0"]).args(flags.split_whitespace());
    let mut anvil = Process::start(command);
    let url = format!("http://{}", anvil.wait_for("Listening on "));
    (anvil, url)
}

/// The data of a call to a function that takes a hash and bytes. Each is in hex.
fn call_data(signature: &str, hash: &Value, bytes: &str) -> String {
    let selector = hex::encode(&prt_protocol::Hash::of(signature.as_bytes()).0[..4]);
    let hash = &hash.as_str().unwrap()[2..];
    let padded = bytes.len().next_multiple_of(64);
    format!("0x{selector}{hash}{:064x}{:064x}{bytes:0<padded$}", 64, bytes.len() / 2)
}

#[test]
fn step_prints_any_step_with_an_access_log_that_proves_it() {
    let project = Project::new();
    let state = |steps: u64| project.prt(&format!("run addi --max-steps {steps} --json")).json(0);
    let end = state(1000)["steps"].as_u64().unwrap();
    for at in [1, 40, end, end + 1, 1 << 62] {
        let step = project.prt(&format!("step addi --at {at} --json")).json(0);
        let [before, after] = [at - 1, at].map(|steps| state(steps)["state_hash"].clone());
        assert_eq!((&step["before"], &step["after"]), (&before, &after));
        let log = hex::decode(&step["access_log"].as_str().unwrap()[2..]).unwrap();
        let proven =
            prt_verifier::describe(&before.as_str().unwrap().parse().unwrap(), &log).unwrap();
        assert_eq!(json!(proven.next_hash), after);
        assert_eq!((step["halted"] == true, step["instruction"].is_null()), (at > end, at > end));
    }
    let first = project.prt("step addi --at 1").stdout;
    assert!(first.starts_with("step 1, at 0x80000000 in machine mode: "), "{first}");
    project.write("zeros", [0; 4]);
    project.write("zeros.toml", "firmware = 'zeros'");
    assert_eq!(project.prt("step zeros.toml --at 1 --json").json(0)["trap"], "illegal instruction");
    project.prt("step addi --at 0").refused("the first step is 1");
}

#[test]
fn an_accounts_key_is_made_once_and_is_private() {
    let project = Project::new();
    let address = project.prt("chain address --data-dir me --json").json(0)["address"].clone();
    assert_eq!(project.prt("chain address --data-dir me").stdout.trim(), address);
    assert_eq!(
        project.path("me/chain-key").metadata().unwrap().permissions().mode() & 0o777,
        0o600
    );
    project.prt("run addi --input me").refused("secret prt key");

    // Neither a slip nor a job's output can replace it.
    let key = project.read("me/chain-key");
    project.prt("run addi --store me/chain-key").refused("it is a prt key");
    write_job(project.top(), "job", "addi", 1);
    project.shell("mkdir -p output/me; touch output/me/chain-key; tar cf output.tar -C output me");
    project.prt("run job.toml --out .").refused("a prt key is in the way");
    assert_eq!(project.read("me/chain-key"), key);

    // The address of the secret 1 is well known.
    project.write("known/chain-key", format!("prt-key 1 {:064x}\r\n", 1));
    fs::set_permissions(project.path("known/chain-key"), PermissionsExt::from_mode(0o644)).unwrap();
    let known = project.prt("chain address --data-dir known");
    assert_eq!(known.stdout, "0x7E5F4552091A69125d5DfCb7b8C2659029395Bdf\n");
    assert!(known.warnings()[0].contains("mode 600"), "{known:?}");
    for text in [format!("prt-key 1 {:064x}", 0), "".into()] {
        project.write("known/chain-key", &text);
        project.prt("chain address --data-dir known").refused("known/chain-key is damaged");
        assert_eq!(project.read("known/chain-key"), text.as_bytes());
    }
}

#[test]
fn an_endpoint_that_is_down_or_no_node_is_named_without_its_secret() {
    let project = Project::new();
    let deploy = |url: &str| project.prt(&format!("chain deploy --chain {url} --data-dir me"));
    for url in ["localhost:8545", "ws://127.0.0.1", "http://"] {
        deploy(url).refused("starts with http://");
    }
    let refusal = r#"{"error": {"message": "over \u001b[2J quota for /v3/my-secret"}}"#;
    for (body, cause) in [
        (None, "cannot reach the Ethereum node at 127.0.0.1:"),
        (Some("<html>"), "does not answer eth_chainId as an Ethereum node does"),
        (Some("[1]"), "does not answer eth_chainId"),
        (Some(r#"{"result": "0x10000000000000000"}"#), "out of range"),
        (Some(refusal), "refused eth_chainId: over "),
    ] {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let url = format!("http://{}/v3/my-secret", listener.local_addr().unwrap());
        let server = std::thread::spawn(move || {
            let (mut stream, _) = listener.accept().unwrap();
            if let Some(body) = body {
                let mut byte = [0];
                while byte != *b"{" {
                    stream.read_exact(&mut byte).unwrap();
                }
                write!(stream, "HTTP/1.1 200 OK\r\nContent-Length: {}\r\n\r\n{body}", body.len())
                    .unwrap();
                let _ = stream.read_to_end(&mut Vec::new());
            }
        });
        let ended = deploy(&url);
        ended.refused(cause);
        assert!(!ended.stderr.contains("secret") && !ended.stderr.contains('\x1b'), "{ended:?}");
        server.join().unwrap();
    }
}

#[test]
#[ignore = "needs anvil"]
fn the_deployed_contracts_verify_a_step_and_a_result() {
    let (_anvil, url) = anvil("");
    let node = Endpoint::new(&url).unwrap();
    let project = Project::new();
    let account = project.prt("chain address --data-dir me --json").json(0)["address"].clone();
    let deploy = |flags: &str| {
        project.prt(&format!("chain deploy --chain {url} --data-dir me --json {flags}"))
    };
    let fund = |wei: &str| node.call("anvil_setBalance", json!([account, wei])).unwrap();
    deploy("").failed_with(&[account.as_str().unwrap(), "is empty on chain 31337"]);
    fund("0x38d7ea4c68000");
    deploy("").failed_with(&["has only 0.001 ether"]);
    fund("0xde0b6b3a7640000");
    deploy("--chain-id 1").failed_with(&["wrong chain", "is on chain 31337, and not on chain 1"]);
    deploy("--max-cost 0.001").failed_with(&["more than the limit of 0.001 ether", "--max-cost"]);
    assert_eq!(node.number::<u64>("eth_blockNumber", json!([])).unwrap(), 0);

    let deployed = deploy("--chain-id 31337").json(0);
    let call = |contract: &str, data: String| {
        node.call("eth_call", json!([{ "to": deployed[contract], "data": data }, "latest"]))
    };
    let verify =
        |before: &Value, log: &str| call("verifier", call_data("step(bytes32,bytes)", before, log));
    let mut has_floats = false;
    for at in [1].into_iter().chain(10_000..10_012) {
        let step = project.prt(&format!("step floats --at {at} --json")).json(0);
        let log = &step["access_log"].as_str().unwrap()[2..];
        assert_eq!(verify(&step["before"], log).unwrap(), step["after"]);
        assert!(verify(&step["after"], log).is_err());
        has_floats |= step["assembly"].as_str().unwrap().starts_with("fmul");
    }
    assert!(has_floats);

    write_job(project.top(), "job", "addi", 1);
    let parts = project.prt("prove job.toml --parts --out parts.proof --json").json(0);
    assert_eq!(parts["state_hash"], project.prt("run job.toml --json").json(0)["state_hash"]);
    let data = call_data(
        "parts(bytes32,bytes)",
        &parts["state_hash"],
        &hex::encode(project.read("parts.proof")),
    );
    let [program, input] = ["program_hash", "input_hash"].map(|key| parts[key].as_str().unwrap());
    assert_eq!(
        call("result_verifier", data).unwrap(),
        format!("{program}{}{:064x}", &input[2..], 0)
    );
    assert_ne!(deploy("").json(0)["verifier"], deployed["verifier"]);
}

#[test]
#[ignore = "needs anvil"]
fn a_transaction_whose_reply_is_lost_is_not_paid_for_twice() {
    let (_anvil, url) = anvil("");
    let node = Endpoint::new(&url).unwrap();
    let project = Project::new();
    let account = project.prt("chain address --data-dir me --json").json(0)["address"].clone();
    node.call("anvil_setBalance", json!([account, "0xde0b6b3a7640000"])).unwrap();

    let proxy = FaultyEndpoint::before(&url);
    proxy.set_fault(|node, method, params| {
        let result = node.call(method, params.clone());
        if method == "eth_sendRawTransaction" { Reply::HangUp } else { result.into() }
    });
    let ended = project.prt(&format!("chain deploy --chain {} --data-dir me --json", proxy.url));
    let code = node.call("eth_getCode", json!([ended.json(0)["verifier"], "latest"])).unwrap();
    assert!(code.as_str().unwrap().len() > 40_000);
    assert_eq!(
        node.number::<u64>("eth_getTransactionCount", json!([account, "latest"])).unwrap(),
        3
    );
}

#[test]
#[ignore = "needs anvil"]
fn a_chain_that_cannot_run_the_contracts_gets_no_transaction() {
    for hardfork in ["berlin", "paris"] {
        let (_anvil, url) = anvil(&format!("--hardfork {hardfork}"));
        let ended = Project::new().prt(&format!("chain deploy --chain {url} --data-dir me"));
        ended.refused("wrong chain: chain 31337 cannot run the contracts");
    }
}
