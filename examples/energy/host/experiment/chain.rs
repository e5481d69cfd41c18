//! The market on a local chain. `docs/guides/a-market-on-chain.md` follows it. It checks each claim before it prints
//! it.

use super::{
    bills::{self, Prices},
    daily::Billing,
    desk::{Desk, text},
    households::Household,
    output_of,
    peer::Peer,
};
use anyhow::{Context, Result, ensure};
use serde_json::Value;
use std::{fs, process::Command, time::Duration};

/// In seconds. With the clocks below, it is no shorter than the default for 2^36 steps.
const ENTRY_WINDOW: u64 = 8 * 3600;
/// The allowances for an opening, a commitment and an access log, the reserve, the step limit and the strides.
const OTHER_TERMS: &str = "300,1200,1200,21600,36,0x14000000";
const CONSTRUCTOR: &str = "constructor(address,address,bytes32,(bytes32,uint96,uint24,uint24,uint24,uint24,uint24,uint8,bytes4))";
/// Two accounts that `anvil` funds and signs for.
const AGGREGATOR: &str = "0xf39Fd6e51aad88F6F4ce6aB8827279cffFb92266";
const HOUSEHOLD: &str = "0x70997970C51812dc3A010C7d01b50e0d17dc79C8";

struct Market<'a> {
    desk: &'a Desk,
    url: String,
    /// That of the contract `EnergyMarket`.
    address: String,
    /// The flags that name the chain and the referee.
    referee: String,
}

impl<'a> Market<'a> {
    fn cast(&self, command: &str, words: &[&str]) -> Result<String> {
        let printed =
            output_of(Command::new("cast").args([command, "--rpc-url", &self.url]).args(words))?;
        Ok(String::from_utf8(printed)?.trim().into())
    }

    fn call(&self, words: &[&str]) -> Result<String> {
        self.cast("call", &[&[&*self.address], words].concat())
    }

    /// Sends a transaction, and returns its receipt.
    fn transact(&self, from: &str, words: &[&str]) -> Result<Value> {
        let printed =
            self.cast("send", &[&["--json", "--unlocked", "--from", from], words].concat())?;
        let receipt: Value = serde_json::from_str(&printed)?;
        ensure!(receipt["status"] == "0x1", "a transaction has failed: {receipt}");
        Ok(receipt)
    }

    fn send(&self, from: &str, words: &[&str]) -> Result<Value> {
        self.transact(from, &[&[&*self.address], words].concat())
    }

    /// Checks that the market refuses a call.
    fn refuses(&self, from: &str, words: &[&str], what: &str) -> Result<()> {
        let refusal =
            self.send(from, words).err().with_context(|| format!("the market has taken {what}"))?;
        ensure!(refusal.to_string().contains("execution reverted"), refusal);
        println!("  the market refuses {what}");
        Ok(())
    }

    /// Runs `prt prove` with these `flags` and `words`. Returns the proof in hex, and its JSON.
    fn prove(&self, flags: &str, words: &[&str]) -> Result<(String, Value)> {
        let shown = self.desk.run(&format!("prove --out latest.proof {flags}"), words)?;
        Ok((format!("0x{}", hex::encode(fs::read(self.desk.folder.join("latest.proof"))?)), shown))
    }

    fn deploy(desk: &'a Desk, url: String) -> Result<Self> {
        let mut market = Self { desk, url, address: String::new(), referee: String::new() };
        for name in ["me", "node", "liar"] {
            let account =
                text(&desk.run(&format!("chain address --data-dir {name}"), &[])?, "address")?;
            market.transact(AGGREGATOR, &[&account, "--value", "10ether"])?;
        }
        let deployed =
            desk.run(&format!("chain deploy --chain {} --data-dir me", market.url), &[])?;
        let [referee, results] = [text(&deployed, "referee")?, text(&deployed, "result_verifier")?];
        let program = text(&market.prove("billing --parts --max-steps 0", &[])?.1, "program_hash")?;
        let terms = format!(
            "(0x{:064},{},{ENTRY_WINDOW},{OTHER_TERMS})",
            0,
            prt_chain::terms::DEFAULT_BOND
        );
        let code = format!("0x{}", hex::encode(prt_contracts::energy_market()));
        let creation = ["--create", &code, CONSTRUCTOR, &referee, &results, &program, &terms];
        market.address = text(&market.transact(AGGREGATOR, &creation)?, "contractAddress")?;
        market.referee = format!("--chain {} --referee {referee}", market.url);
        println!("The market is {}, and its referee is {referee}.", market.address);
        Ok(market)
    }

    /// Posts the input of `job`, and returns the id of its dispute.
    fn post(&self, job: &str) -> Result<String> {
        let (proof, parts) = self.prove(&format!("{job} --parts --max-steps 0"), &[])?;
        let input = text(&parts, "input_hash")?;
        let post = ["post(bytes32,bytes)", &input, &proof];
        self.refuses(HOUSEHOLD, &post, "an input from anybody but the aggregator")?;
        self.send(AGGREGATOR, &post)?;
        println!("  the aggregator posts the input hash {input}");
        self.refuses(AGGREGATOR, &post, "a second input")?;
        self.call(&["dispute()(bytes32)"])
    }

    /// Serves `job` until `dispute` is settled. Once `parties` have entered, it skips the rest of the window.
    fn settle(&self, job: &str, dispute: &str, parties: u64) -> Result<Value> {
        let submit =
            format!("submit {job} {} --data-dir me --dispute {dispute} --strict", self.referee);
        let mut submitter = Peer::start(&mut self.desk.command(&submit))?;
        let status = || self.desk.run(&format!("status {dispute} {}", self.referee), &[]);
        while status()?["disputes"][0]["parties"] != parties {
            submitter.require_running()?;
            std::thread::sleep(Duration::from_secs(1));
        }
        self.cast("rpc", &["evm_increaseTime", &ENTRY_WINDOW.to_string()])?;
        submitter.wait_for("final state hash ")?;
        Ok(status()?["disputes"][0].take())
    }

    /// Moves the ledger on to the state that the job of `day` has left.
    fn advance(&self, day: usize) -> Result<()> {
        let (proof, parts) = self.prove(&format!("day-{day}.image --parts"), &[])?;
        let (other, _) = self.prove("billing --parts --max-steps 0", &[])?;
        let (root_chunk, advance) = (self.root_chunk(day)?, ["advance(bytes)", &proof]);
        self.refuses(
            HOUSEHOLD,
            &["advance(bytes)", &other],
            "another ledger than the settled one",
        )?;
        self.refuses(
            AGGREGATOR,
            &["discard(bytes)", &root_chunk],
            "to give up a day that has been billed",
        )?;
        self.refuses(AGGREGATOR, &["abandon()"], "to abandon it")?;
        self.send(HOUSEHOLD, &advance)?;
        let ledger = self.call(&["stateDriveHash()(bytes32)"])?;
        ensure!(ledger == text(&parts, "state_drive_hash")?, "the market holds another ledger");
        println!("  the ledger is now {ledger}");
        self.refuses(HOUSEHOLD, &advance, "to advance again")
    }

    fn root_chunk(&self, day: usize) -> Result<String> {
        let state = prt_emulator_core::load(self.desk.folder.join(format!("day-{day}.image")))?;
        Ok(format!("0x{}", hex::encode(state.root_chunk())))
    }

    fn prove_bill(&self, day: usize, name: &str, bill: &str) -> Result<()> {
        let (proof, _) =
            self.prove(&format!("day-{day}.image --file"), &[&bills::bill_path(name)])?;
        let index = (day - 1).to_string();
        let function = "proveBill(uint256,string,bytes)";
        self.refuses(
            HOUSEHOLD,
            &[function, &index, "nobody", &proof],
            "this bill for another household",
        )?;
        let receipt = self.send(HOUSEHOLD, &[function, &index, name, &proof])?;
        let stored = self.call(&["bills(uint256,string)(bytes)", &index, name])?;
        ensure!(stored == format!("0x{}", hex::encode(bill)), "the market holds another bill");
        let gas = u64::from_str_radix(text(&receipt, "gasUsed")?.trim_start_matches("0x"), 16)?;
        println!("  for {gas} gas, the household proves to the market: {}", bill.trim());
        Ok(())
    }
}

/// Bills `households` day by day, on an `anvil` of its own.
pub fn run(desk: &Desk, households: &[Household], prices: Prices) -> Result<()> {
    output_of(Command::new("cast").arg("--version"))
        .context("install Foundry, from https://getfoundry.sh")?;
    let anvil = Peer::start(Command::new("anvil").args([
        "--host",
        "127.0.0.1",
        "--port",
        "0",
        "--slots-in-an-epoch",
        "1",
    ]))?;
    let url = format!("http://{}", anvil.wait_for("Listening on ")?);
    let mut billing = Billing::build(desk, households, prices)?;
    let mut market = Market::deploy(desk, url)?;
    // The market's disputes name no peer, so the nodes find the machine through a bootstrap peer.
    let bootstrap = Peer::start(&mut desk.command("bootstrap"))?;
    market.referee += &format!(" --bootstrap {}", bootstrap.wait_for("listening ")?);
    let node_flags = format!("{} --submitter {}", market.referee, market.address);
    let honest = desk.node(&format!("{node_flags} --data-dir node"))?;

    for day in 1..=billing.days.len() {
        let liar = billing.begin_day(day, &node_flags)?;
        let after = if day > 1 { format!("--after day-{}.image", day - 1) } else { String::new() };
        let job = format!("billing --input readings-{day} {after}");
        let dispute = market.post(&job)?;
        let parties = 1 + u64::from(liar.is_some());
        let job = format!("{job} --store day-{day}.image --out output-{day}");
        let settled = market.settle(&job, &dispute, parties)?;
        ensure!(
            settled["outcome"] == "settled" && settled["teams"] == parties,
            "the dispute has ended as {settled}"
        );
        println!("  the honest node collects {}", honest.wait_for("collected ")?);
        let expected = billing.end_day(day, liar)?;
        market.advance(day)?;
        let name = &households[0].name;
        market.prove_bill(day, name, &expected[&bills::bill_path(name)])?;
    }
    Ok(())
}
