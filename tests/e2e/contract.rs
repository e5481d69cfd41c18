//! A contract as the referee, on a local `anvil`. The clocks are the default ones, and a test skips time when it is ready.

use crate::{
    building::Project,
    chain::anvil,
    cluster::Cluster,
    common::{
        Ended, Process, assert_won_by_proof, endings, eventually, http_request, metric, prt,
        testnet, write_job,
    },
};
use prt_chain::{Address, Endpoint};
use serde_json::{Value, json};

pub const ETHER: i128 = 1_000_000_000_000_000_000;
pub const FUNDS: i128 = 10 * ETHER;
pub const BOND: i128 = ETHER / 10;
pub const LIAR: &str = "--cheat reg:x0@100";
/// How many blocks later `anvil` makes one final. With a block a second, that takes longer than a test may.
const FINALITY: u64 = 256;

pub struct Chain {
    pub project: Project,
    pub url: String,
    pub node: Endpoint,
    pub deployed: Value,
    _anvil: Process,
}

impl Chain {
    /// With the contracts deployed by `me`, and the machine `job.toml`.
    pub fn start() -> Self {
        let (_anvil, url) = anvil(&format!("--slots-in-an-epoch {}", FINALITY / 2));
        let node = Endpoint::new(&url).unwrap();
        let mut chain = Self { project: Project::new(), url, node, deployed: Value::Null, _anvil };
        chain.fund("me", FUNDS);
        chain.deployed = chain
            .project
            .prt(&format!("chain deploy --chain {} --data-dir me --json", chain.url))
            .json(0);
        write_job(chain.project.top(), "job", "addi", 1);
        chain
    }

    pub fn rpc(&self, method: &'static str, params: Value) -> Value {
        self.node.call(method, params).unwrap()
    }

    pub fn account(&self, name: &str) -> Address {
        prt_chain::Account::in_data_dir(&self.project.path(name)).unwrap().address()
    }

    pub fn fund(&self, name: &str, wei: i128) {
        self.rpc("anvil_setBalance", json!([self.account(name).to_string(), format!("{wei:#x}")]));
    }

    pub fn gain(&self, name: &str) -> i128 {
        self.node.balance(self.account(name)).unwrap().to::<i128>() - FUNDS
    }

    pub fn transactions(&self, name: &str) -> u64 {
        self.node
            .number("eth_getTransactionCount", json!([self.account(name).to_string(), "latest"]))
            .unwrap()
    }

    pub fn referee(&self) -> &str {
        self.deployed["referee"].as_str().unwrap()
    }

    /// Starts `prt` with `arguments`, and the endpoint at `url`.
    pub fn start_at(&self, url: &str, arguments: &str) -> Process {
        Process::start(prt(
            self.project.top(),
            &format!("{arguments} --chain {url} --referee {}", self.referee()),
        ))
    }

    pub fn run(&self, arguments: &str) -> Ended {
        self.start_at(&self.url, &format!("{arguments} --json")).end()
    }

    /// Funds and starts a node.
    pub fn party(&self, name: &str, flags: &str) -> Process {
        self.fund(name, FUNDS);
        self.start_at(&self.url, &format!("node --data-dir {name} {flags}"))
    }

    /// Submits `job.toml` in two stages. Returns the submitter, and the id of its dispute.
    pub fn submit(&self, flags: &str) -> (Process, String) {
        let submit =
            format!("submit job.toml --max-steps 2^16 --strides 6,0 --data-dir me --json {flags}");
        let mut submitter = self.start_at(&self.url, &submit);
        let id = submitter.wait_for("opened dispute ");
        (submitter, id)
    }

    pub fn status(&self, id: &str) -> Value {
        self.run(&format!("status {id}")).json(0)["disputes"][0].take()
    }

    pub fn await_parties(&self, id: &str, parties: u32) {
        eventually("the parties enter", || self.status(id)["parties"] == parties);
    }

    /// Skips the window, which is six hours and ten minutes.
    pub fn close_entry(&self) {
        self.rpc("evm_increaseTime", json!([6 * 3600 + 610]));
        self.rpc("evm_mine", json!([]));
    }

    pub fn await_outcome(&self, id: &str) {
        eventually("there is an outcome", || {
            ["finalizing", "over"].contains(&self.status(id)["phase"].as_str().unwrap())
        });
    }

    pub fn finalize(&self) {
        self.rpc("anvil_mine", json!([FINALITY, 0]));
    }

    /// Waits for the outcome, and checks that the `liar` has lost by proof and that the result is the true one.
    #[track_caller]
    pub fn assert_true_result(&self, id: &str, submitter: Process, liar: &mut Process) -> Value {
        self.await_outcome(id);
        self.finalize();
        liar.wait_for("lost by proof");
        let ended = submitter.end();
        assert!(ended.stderr.contains("a match has ended by proof of step 100\n"), "{ended:?}");
        let result = ended.json(0);
        assert_eq!(
            result["final_state_hash"],
            self.project.prt("run job.toml --json").json(0)["state_hash"]
        );
        result
    }

    /// Waits until `name` has its bond back, with about `share` of a lost one.
    #[track_caller]
    pub fn assert_gain(&self, name: &str, share: f64) {
        eventually("the node collects", || self.gain(name) > 0);
        let gain = self.gain(name) as f64 / BOND as f64;
        assert!((gain - share).abs() < 0.05, "{gain}");
    }
}

#[test]
#[ignore = "needs anvil"]
fn a_node_beats_a_liar_and_is_paid_and_anybody_collects_the_result_once_it_is_final() {
    let chain = Chain::start();
    // The same node follows a peer too.
    let cluster = Cluster::new();
    let mut node = chain.party("node", &format!("{} --http 127.0.0.1:0", cluster.join_flags()));
    let http = node.wait_for("serving http://");
    let mut liar = chain.party("liar", LIAR);
    let (mut submitter, id) = chain.submit("--reward 0.1 --strict --out result");
    chain.await_parties(&id, 2);
    eventually("the bond shows", || (9.8..9.9).contains(&metric(&http, "chain_balance_ether")));
    assert_eq!(metric(&http, "chain_stake_ether"), 0.1);
    assert_eq!((metric(&http, "chain_needed_ether"), metric(&http, "chain_connected")), (0.5, 1.0));
    assert_eq!(chain.status(&id)["phase"], "entry");

    let on_peer = format!("submit addi {} --data-dir me --json", cluster.join_flags());
    let required = chain.project.prt("id --data-dir node").stdout;
    assert_eq!(
        cluster.run(&format!("{on_peer} --roster {required}")).json(0)["outcome"],
        "settled"
    );

    chain.close_entry();
    node.wait_for("collected ");
    submitter.wait_for("settled, in a block that is not final yet");
    let unsure = chain.status(&id);
    assert_eq!(
        (&unsure["outcome"], &unsure["final_state_hash"], &unsure["accepted"]),
        (&Value::Null, &Value::Null, &false.into())
    );
    let result = chain.assert_true_result(&id, submitter, &mut liar);
    assert_eq!(
        (&result["doubts"], &result["teams"], &result["dispute"]),
        (&json!([]), &2.into(), &id.as_str().into())
    );
    assert_eq!(chain.project.read("result/answer"), b"42\n");
    node.wait_for("won");
    chain.assert_gain("node", 1.5);
    assert!(chain.gain("liar") < -BOND);

    // A stranger needs only the chain to find the winners.
    let collect = |flags: &str| chain.run(&format!("result {id} --strict {flags}"));
    let vouched = collect(&format!("--require {} --out again", chain.account("node"))).json(0);
    assert_eq!(
        (&vouched["vouched"], &vouched["input_hash"]),
        (&true.into(), &result["input_hash"])
    );
    assert!(result["input_hash"].is_string());
    assert_eq!(chain.project.read("again/answer"), b"42\n");
    assert_eq!(collect(&format!("--require {}", chain.account("liar"))).json(1)["accepted"], false);
    let listed = chain.run("status").json(0);
    assert_eq!(listed["disputes"][0]["final_state_hash"], result["final_state_hash"]);
    assert_eq!(http_request(&http, "/readyz", "localhost").0, 200);
}

#[test]
#[ignore = "needs anvil"]
fn a_node_keeps_to_its_limits_and_a_reward_that_nobody_wins_goes_back() {
    let chain = Chain::start();
    let mut nodes = [
        ("--max-stake 0.09", "sitting out: its bond of 0.1 ether is more than --max-stake"),
        ("--min-reward 2", "sitting out: its reward of 1 ether is less than --min-reward"),
        ("--min-reserve 7h", "sitting out: its reserve of 21600 s is shorter than --min-reserve"),
        ("--max-steps 2^15", "sitting out: "),
        ("--max-fee 0", "cannot move while gas costs more than --max-fee"),
    ]
    .map(|(flags, said)| (chain.party(&flags[2..9], flags), &flags[2..9], said));
    let mut poor = chain.start_at(&chain.url, "node --data-dir poor --http 127.0.0.1:0");
    let http = poor.wait_for("serving http://");
    let (submitter, id) = chain.submit("--reward 1");
    nodes.iter_mut().for_each(|(node, _, said)| drop(node.wait_for(said)));
    poor.wait_for("waiting to enter: the account needs 0.6 ether");
    eventually("the need shows", || metric(&http, "chain_needed_ether") == 0.6);

    chain.close_entry();
    chain.finalize();
    let ended = submitter.end();
    assert_eq!(
        (&ended.json(1)["outcome"], chain.status(&id)["parties"].clone()),
        (&"no-winner".into(), 0.into())
    );
    assert!(ended.stderr.contains("took back 1 ether") && chain.gain("me") > -BOND, "{ended:?}");
    poor.wait_for("missed entry");
    assert!(nodes.iter().all(|(_, name, _)| chain.transactions(name) == 0));
}

#[test]
#[ignore = "needs anvil"]
fn an_entry_waits_for_the_stake_and_short_clocks_are_a_doubt() {
    let chain = Chain::start();
    let mut node = chain.party("node", "--max-stake 0.15");
    let (first, first_id) = chain.submit("--entry-window 1h --strict");
    chain.await_parties(&first_id, 1);
    let (second, second_id) = chain.submit("--bond 0.12");
    node.wait_for("waiting to enter: 0.22 ether would be at stake");
    chain.rpc("evm_increaseTime", json!([3600]));
    chain.await_parties(&second_id, 1);
    chain.close_entry();
    chain.finalize();
    assert_eq!(
        (first.end().doubts(1), second.end().doubts(0)),
        (vec!["short-clocks".into()], vec!["closed-entry".into()])
    );
    eventually("both bonds are back", || chain.gain("node") > -BOND / 10);
}

#[test]
#[ignore = "needs anvil"]
fn only_our_own_contracts_are_taken_for_a_referee() {
    let chain = Chain::start();
    let status = |referee: &str| {
        chain.project.prt(&format!("status --chain {} --referee {referee}", chain.url))
    };
    assert_eq!(status(chain.referee()).stdout, "no disputes\n");
    status(&chain.account("me").to_string()).refused("there is no contract at");
    let verifier = chain.deployed["verifier"].as_str().unwrap();
    status(verifier).refused("is not the Referee");
    chain.run("status --chain-id 1").failed_with(&["wrong chain"]);
    chain.run("result 0x12").failed_with(&["whole id"]);
    chain.run(&format!("result 0x{:064}", 0)).failed_with(&["has no dispute"]);
    chain.run("submit addi --data-dir empty").failed_with(&["is empty on chain 31337"]);
    chain
        .run("submit addi --data-dir me --max-fee 0")
        .failed_with(&["more than the limit of 0 gwei"]);
    let (_submitter, id) = chain.submit("");
    let cluster = Cluster::bare();
    chain
        .run(&format!("submit addi --data-dir me --dispute {id} --bootstrap {}", cluster.address))
        .failed_with(&["not about this one"]);

    // Whoever deploys the referee chooses its verifier.
    chain.rpc("anvil_setCode", json!([verifier, "0x60206004f3"]));
    status(chain.referee()).refused("is not the StepVerifier");
    chain.start_at(&chain.url, "node --data-dir node").end().refused("is not the StepVerifier");
}

#[test]
fn flags_that_do_not_fit_a_contract_are_refused_before_any_request() {
    let project = Project::new();
    let contract = "0x7E5F4552091A69125d5DfCb7b8C2659029395Bdf";
    let peer = prt_records::Identity::generate().peer();
    // Nothing answers there, so a request would give another error.
    let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("http://{}", listener.local_addr().unwrap());
    let chain = format!("--chain {url} --referee {contract}");
    let submit = format!("submit addi --data-dir me {chain}");
    for (command, cause) in [
        (format!("status --referee {contract}"), "so give --chain"),
        (format!("status --chain {url} --referee {peer}"), "prints after `referee`"),
        (
            format!("status {chain},{peer} --bootstrap /ip4/127.0.0.1/tcp/1/p2p/{peer}"),
            "no part of a panel",
        ),
        (format!("status {}", chain.replace("7E5F", "7e5F")), "checksum"),
        (format!("status {}", &chain[..chain.len() - 1]), "40 hex digits"),
        (format!("cancel 0x1 --data-dir me --referee {contract}"), "cannot be cancelled"),
        (format!("node {chain}"), "give a --data-dir"),
        (format!("{submit} --detach"), "takes no --detach"),
        (format!("{submit} --roster {peer}"), "takes no --roster"),
        (format!("{submit} --schedule rounds"), "only --schedule bracket"),
        (format!("{submit} --certificate file"), "no --certificate"),
        (format!("{submit} --require {peer}"), "takes accounts"),
        (format!("{submit} --strides 9,8,7,6,0"), "at most 4 strides"),
        (format!("{submit} --reserve 1y"), "194 days"),
        (format!("{submit} --bond 0"), "a bond is at least"),
        (format!("{submit} --bond 0,1"), "an amount of ether"),
        (format!("{submit} --reward 1é"), "an amount of ether"),
        (format!("{submit} --reward 0.00000000000000000é"), "an amount of ether"),
        ("testnet addi --chain --referees 3".into(), "--referees is for referees that are peers"),
        ("testnet addi --chain --chaos kill:referee@1s".into(), "cannot hit a contract"),
    ] {
        let ended = project.prt(&command);
        assert!(ended.status == Some(2) && ended.stderr.contains(cause), "{command}: {ended:?}");
    }
}

#[test]
fn a_testnet_with_no_anvil_says_how_to_get_it() {
    let project = Project::new();
    let mut command = prt(project.top(), "testnet addi --chain --dir net");
    command.env("PATH", project.top());
    Process::start(command).end().refused("install Foundry");
}

#[test]
#[ignore = "needs anvil"]
fn a_testnet_on_a_given_chain_reports_gas_and_gain() {
    let (_anvil, url) = anvil("--block-time 0.3");
    let report = testnet(
        &format!(
            "addi --chain {url} --dishonest 3 --liars-per-process 3 --strides 4,0 --reserve 10m"
        ),
        0,
    );
    assert_won_by_proof(&report);
    let number = |key: &str| report[key].as_u64().unwrap();
    assert_eq!((number("teams"), number("honest_matches")), (4, 4), "{report}");
    assert!(
        number("honest_transactions") * 21_000 < number("honest_gas")
            && number("honest_gas") < number("total_gas")
    );
    let gain: i128 = report["honest_gain_wei"].as_str().unwrap().parse().unwrap();
    assert!((BOND * 14 / 10..BOND * 16 / 10).contains(&gain), "{gain}");
}

#[test]
#[ignore = "needs anvil"]
fn the_honest_party_survives_liars_in_its_team_and_chaos_on_a_chain() {
    let cheats = "--cheat throw --cheat split --cheat reg:x0@100,forge-log --cheat reg:x0@50,split";
    let chaos = "--chaos restart:honest@inner-entry+1s --chaos freeze:liar-3@bisection+1s --chaos kill:bootstrap@entry";
    let report = testnet(&format!("addi --chain --strides 4,0 {cheats} {chaos} --reserve 10m"), 0);
    assert_won_by_proof(&report);
    assert_eq!(
        (&report["winners"], report["chaos"].as_array().unwrap().len()),
        (&json!(["honest"]), 3)
    );
    assert_eq!(endings(&report).last().unwrap(), "1 honest inner");
}
