//! What a node survives when its referee is a contract. In each test it must still beat a liar by proof, and be paid.

use crate::{
    common::{eventually, http_request, metric},
    contract::{Chain, FUNDS, LIAR},
    faulty_endpoint::{FaultyEndpoint, Reply},
};
use parking_lot::Mutex;
use serde_json::{Value, json};
use std::{collections::HashSet, fs, sync::Arc};

#[test]
#[ignore = "needs anvil"]
fn kill_9_and_a_restart_with_only_the_accounts_key() {
    let chain = Chain::start();
    let mut liar = chain.party("liar", LIAR);
    let mut node = chain.party("node", "--supervised --hold bisection");
    let (submitter, id) = chain.submit("");
    chain.await_parties(&id, 2);
    chain.close_entry();
    node.wait_for("holding bisection");
    drop(node);

    let mut node =
        chain.start_at(&chain.url, "node --data-dir node --supervised --hold inner-entry");
    node.wait_for("holding inner-entry");
    drop(node);

    // Its limits no longer allow this dispute, but its bond is in it.
    fs::create_dir(chain.project.path("empty")).unwrap();
    fs::copy(chain.project.path("node/chain-key"), chain.project.path("empty/chain-key")).unwrap();
    let mut node = chain.start_at(&chain.url, "node --data-dir empty --max-stake 0");
    node.wait_for("has the initial state");
    chain.assert_true_result(&id, submitter, &mut liar);
    node.wait_for("won");
    chain.assert_gain("node", 0.5);
}

#[test]
#[ignore = "needs anvil"]
fn an_empty_store_once_the_submitter_has_left() {
    let chain = Chain::start();
    let mut liar = chain.party("liar", LIAR);
    let node = chain.party("node", "");
    let (submitter, id) = chain.submit("");
    chain.await_parties(&id, 2);
    drop((node, submitter));
    fs::create_dir(chain.project.path("empty")).unwrap();
    fs::copy(chain.project.path("node/chain-key"), chain.project.path("empty/chain-key")).unwrap();
    chain.close_entry();
    let mut node = chain.start_at(&chain.url, "node --data-dir empty");
    node.wait_for("collected ");
    chain.finalize();
    liar.wait_for("lost by proof");
    chain.assert_gain("node", 0.5);
}

#[test]
#[ignore = "needs anvil"]
fn a_win_while_the_node_is_down() {
    let chain = Chain::start();
    let node = chain.party("node", "");
    let (submitter, id) = chain.submit("--reward 0.1");
    chain.await_parties(&id, 1);
    drop(node);
    chain.close_entry();
    chain.finalize();
    let _node = chain.start_at(&chain.url, "node --data-dir node");
    assert_eq!(submitter.end().json(0)["exit_code"], 0);
    chain.assert_gain("node", 1.0);
}

#[test]
#[ignore = "needs anvil"]
fn reorganisations_that_undo_its_entry_and_its_win() {
    let chain = Chain::start();
    let (submitter, id) = chain.submit("");
    let mut liar = chain.party("liar", LIAR);
    chain.await_parties(&id, 1);
    chain.fund("node", FUNDS);
    let before_entry = chain.rpc("evm_snapshot", json!([]));
    let mut node = chain.party("node", "");
    chain.await_parties(&id, 2);
    assert_eq!(chain.rpc("evm_revert", json!([before_entry])), true);
    chain.await_parties(&id, 2);
    assert_eq!(chain.transactions("node"), 1);

    let before_play = chain.rpc("evm_snapshot", json!([]));
    chain.close_entry();
    node.wait_for("collected ");
    assert_eq!(chain.rpc("evm_revert", json!([before_play])), true);
    chain.close_entry();
    node.wait_for("collected ");
    chain.assert_true_result(&id, submitter, &mut liar);
    chain.assert_gain("node", 0.5);
}

#[test]
#[ignore = "needs anvil"]
fn a_teammate_who_moves_first() {
    let chain = Chain::start();
    let proxy = FaultyEndpoint::before(&chain.url);
    chain.fund("node", FUNDS);
    let _node = chain.start_at(&proxy.url, "node --data-dir node");
    // The allowance is short so that the teammate, whose rank is 1, waits only for a second.
    let (submitter, id) = chain.submit("--allowance 16s");
    chain.await_parties(&id, 1);
    let _teammate = chain.party("teammate", "");
    let mut liar = chain.party("liar", LIAR);
    chain.await_parties(&id, 3);

    // The node's first move arrives only after the teammate's, and fails.
    let teammate = chain.account("teammate").to_string();
    let mut is_first = true;
    proxy.set_fault(move |node, method, params| {
        if method == "eth_sendRawTransaction" && std::mem::take(&mut is_first) {
            let sent = || {
                node.number::<u64>("eth_getTransactionCount", json!([teammate, "latest"])).unwrap()
            };
            eventually("the teammate moves", || sent() > 1);
        }
        node.call(method, params.clone()).into()
    });
    chain.close_entry();
    chain.assert_true_result(&id, submitter, &mut liar);
    chain.assert_gain("node", 0.25);
    chain.assert_gain("teammate", 0.25);
    assert!(receipts_of(&chain, "node").iter().any(|receipt| receipt["status"] == "0x0"));
}

fn receipts_of(chain: &Chain, name: &str) -> Vec<Value> {
    let blocks = 0..=chain.node.block("latest").unwrap().number;
    let receipts =
        blocks.map(|number| chain.rpc("eth_getBlockReceipts", json!([format!("{number:#x}")])));
    let all = receipts.flat_map(|block| block.as_array().cloned().unwrap_or_default());
    all.filter(|receipt| receipt["from"] == format!("{:#x}", chain.account(name))).collect()
}

#[test]
#[ignore = "needs anvil"]
fn transactions_that_are_lost_or_underpriced() {
    let chain = Chain::start();
    let proxy = FaultyEndpoint::before(&chain.url);
    // The first two prices of the entry are too low. Each later transaction is lost once.
    let mut seen = HashSet::new();
    let mut underpriced = HashSet::new();
    proxy.set_fault(move |node, method, params| {
        if method == "eth_sendRawTransaction" {
            if underpriced.len() < 2 {
                underpriced.insert(params.clone());
            }
            if seen.insert(params.clone()) || underpriced.contains(params) {
                return Reply::Result("0x".into());
            }
        }
        node.call(method, params.clone()).into()
    });
    chain.fund("node", FUNDS);
    let _node = chain.start_at(&proxy.url, "node --data-dir node --max-fee 3.5");
    let mut liar = chain.party("liar", LIAR);
    let (submitter, id) = chain.submit("");
    chain.await_parties(&id, 2);
    chain.close_entry();
    chain.assert_true_result(&id, submitter, &mut liar);
    chain.assert_gain("node", 0.5);

    // The suggested tip is 1 gwei. Doubling it twice would pass the limit.
    let receipts = receipts_of(&chain, "node");
    assert_eq!(receipts[0]["effectiveGasPrice"], format!("{:#x}", 3_500_000_000_u64));
    assert!(receipts.iter().all(|receipt| receipt["status"] == "0x1"));
}

#[test]
#[ignore = "needs anvil"]
fn an_endpoint_that_is_down_lags_and_limits_log_queries() {
    let chain = Chain::start();
    let proxy = FaultyEndpoint::before(&chain.url);
    proxy.set_fault(|_, _, _| Reply::HangUp);
    chain.fund("node", FUNDS);
    let mut node = chain.start_at(&proxy.url, "node --data-dir node --http 127.0.0.1:0");
    let http = node.wait_for("serving http://");
    node.wait_for("cannot follow the chain, and will keep trying");
    assert_eq!(
        (metric(&http, "chain_connected"), http_request(&http, "/readyz", "localhost").0),
        (0.0, 503)
    );
    let mut liar = chain.party("liar", LIAR);
    let (submitter, id) = chain.submit("");

    // Every third head is three blocks old, and two requests in a row fail now and then.
    let refused_queries = Arc::new(Mutex::new(0));
    let refused = refused_queries.clone();
    let failing = Arc::new(Mutex::new(2));
    let in_a_row = failing.clone();
    let (mut heads, mut requests) = (0, 0);
    proxy.set_fault(move |node, method, params| {
        requests += 1;
        let mut params = params.clone();
        if method == "eth_getBlockByNumber" && params[0] == "latest" {
            heads += 1;
            let lag = if heads % 3 == 0 { 3 } else { 0 };
            params[0] = format!("{:#x}", node.block("latest").unwrap().number - lag).into();
        }
        let block = |key: &str| node.number_in::<u64>(method, &params[0][key]).unwrap();
        if method == "eth_getLogs" && block("toBlock") - block("fromBlock") >= 2 {
            *refused.lock() += 1;
            return Reply::Refusal("the range may have at most 2 blocks".into());
        }
        if requests % 23 < *in_a_row.lock() {
            Reply::HangUp
        } else {
            node.call(method, params).into()
        }
    });
    chain.await_parties(&id, 2);
    chain.close_entry();
    let result = chain.assert_true_result(&id, submitter, &mut liar);
    chain.assert_gain("node", 0.5);

    // A command gets over a single failure.
    *failing.lock() = 1;
    let collected = chain.start_at(&proxy.url, &format!("result {id} --json")).end();
    assert_eq!(collected.json(0)["final_state_hash"], result["final_state_hash"]);
    assert!(*refused_queries.lock() > 0);
}
