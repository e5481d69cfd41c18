//! The market as a co-operative would run it: one program, a job for each day, and balances that carry over. It
//! uses the commands of `docs/guides/a-series-of-jobs.md`, and checks each claim before it prints it.

use super::{
    bills::{self, Prices},
    households::{self, Household},
    job, output_of,
    peer::Peer,
};
use anyhow::{Context, Result, ensure};
use prt_emulator_core::STATE_DRIVE;
use serde_json::Value;
use std::{
    collections::BTreeMap,
    fs,
    path::{Path, PathBuf},
    process::Command,
};

/// What each household owes, in millionths.
type Balances = BTreeMap<String, u128>;

/// The binary `prt`, and the folder in which it runs.
struct Desk {
    prt: PathBuf,
    folder: PathBuf,
}

impl Desk {
    /// `prt` with `arguments`, split at spaces.
    fn command(&self, arguments: &str) -> Command {
        let mut command = Command::new(&self.prt);
        command.args(arguments.split_whitespace()).current_dir(&self.folder);
        command
    }

    /// Runs it with `arguments` and then `words`, and returns its JSON.
    fn run(&self, arguments: &str, words: &[&str]) -> Result<Value> {
        let printed = output_of(self.command(arguments).args(words).arg("--json"))?;
        Ok(serde_json::from_slice(&printed)?)
    }

    fn node(&self, referee: &str, flags: &str) -> Result<Peer> {
        let node = Peer::start(&mut self.command(&format!("node --referee {referee} {flags}")))?;
        node.wait_for("connected to the referee")?;
        Ok(node)
    }
}

/// Bills `households` day by day in `folder`, with the binary `prt`.
pub fn run(households: &[Household], prices: Prices, prt: &Path, folder: &Path) -> Result<()> {
    let days = households::by_day(households)?;
    ensure!(days.len() > 1, "the readings cover one day; give more, as with --days 3");
    fs::create_dir_all(folder)?;
    ensure!(fs::read_dir(folder)?.next().is_none(), "{folder:?} has files; give a new --out");
    let desk = Desk { prt: std::path::absolute(prt)?, folder: folder.into() };

    println!("Building the program once, for {} households.", households.len());
    let meters = job::write_market(households, prices, &folder.join("app/opt/market"))?;
    let build = format!(
        "linux build --package openssl,python3 --root app --state-size 64MiB --input-size {}MiB --ram {} \
         --out billing --run",
        16 + households.len() / 16,
        job::ram_for(households.len() * households::MINUTES_A_DAY as usize)
    );
    let command = "python3 /opt/market/daily.py /opt/market /input /state /output";
    println!("  program hash {}", text(&desk.run(&build, &[command])?, "program_hash")?);

    let me = text(&desk.run("id --data-dir me", &[])?, "peer_id")?;
    let referee =
        Peer::start(&mut desk.command(&format!("referee --data-dir referee --allow {me}")))?;
    let address = referee.wait_for("listening ")?;
    let _honest = desk.node(&address, "--data-dir node")?;
    let mut balances = Balances::new();
    let mut checks = Vec::new();
    for (day, households) in (1..).zip(&days) {
        meters.sign(households, &folder.join(format!("readings-{day}")))?;
        settle(&desk, &address, day, &balances)?;
        for (name, amount) in bills::amounts(households, &[], prices)? {
            *balances.entry(name.into()).or_default() += amount;
        }
        let mut expected = bills::expected(households, &[], prices)?;
        expected.extend(balances.iter().map(|(name, amount)| bills::balance(name, *amount)));
        for (path, content) in &expected {
            let written = fs::read_to_string(folder.join(format!("output-{day}/{path}")))?;
            ensure!(written == *content, "the guest's {path} is not the host's");
        }
        println!("  each bill and each balance is what the host works out");

        let Household { name, csv, .. } = &households[0];
        let readings = String::from_utf8(csv.clone())?;
        checks.push((day, "--input-file", format!("{name}.csv"), readings));
        for path in [bills::bill_path(name), bills::balance(name, 0).0] {
            let content = expected[&path].clone();
            checks.push((day, "--file", path, content));
        }
    }
    check_as_household(&desk, &address, &households[0].name, &checks)
}

fn text(object: &Value, key: &str) -> Result<String> {
    Ok(object[key].as_str().with_context(|| format!("there is no {key} in {object}"))?.into())
}

/// The flags of the job of `day`. The submitter needs no more of the state than the last certificate.
fn job_flags(day: usize) -> String {
    let after = if day > 1 { format!("--after day-{}.json", day - 1) } else { String::new() };
    format!("billing --input readings-{day} {after}")
}

/// Submits the job of `day`. If there are `balances` from before, a liar changes one of them.
fn settle(desk: &Desk, referee: &str, day: usize, balances: &Balances) -> Result<()> {
    println!("Day {day}.");
    let debtor = balances.iter().max_by_key(|(_, amount)| **amount);
    let mut liar = None;
    if let Some((name, amount)) = debtor {
        let address =
            address_of_debt(&desk.folder.join(format!("day-{}.image", day - 1)), name, *amount)?;
        liar = Some(desk.node(referee, &format!("--data-dir liar --cheat mem:{address:#x}@1"))?);
        println!("  a liar changes the debt of {name} in the ledger");
    }
    let submit = format!(
        "submit {} --referee {referee} --data-dir me --strict --certificate day-{day}.json \
         --store day-{day}.image --out output-{day}",
        job_flags(day)
    );
    let result = desk.run(&submit, &[])?;
    if let Some(liar) = liar {
        liar.wait_for("lost by proof")?;
        println!("  it lost by proof");
    }
    println!("  state drive after {}", text(&result, "state_drive_after")?);
    Ok(())
}

/// The address of the highest byte of a debt on the state drive of `image`. SQLite stores it after the name.
fn address_of_debt(image: &Path, name: &str, amount: u128) -> Result<u64> {
    let state = prt_emulator_core::load(image)?;
    let drive = state.drives().into_iter().find(|drive| drive.name == STATE_DRIVE);
    let drive = drive.context("the job has no state drive")?;
    let mut bytes = vec![0; drive.length as usize];
    state.read(drive.start, &mut bytes)?;
    let width =
        [1, 2, 3, 4, 6].into_iter().find(|width| amount < 1 << (8 * width - 1)).unwrap_or(8);
    let row = [name.as_bytes(), &amount.to_be_bytes()[16 - width..]].concat();
    let at = bytes.windows(row.len()).position(|found| found == row);
    Ok(drive.start + (at.context("no household has a debt to lie about")? + name.len()) as u64)
}

/// Checks, with no network, each of `checks`: on a day, under a flag, the file of this name has this content.
/// The household trusts the referee's key, and has read the program's source.
fn check_as_household(
    desk: &Desk,
    referee: &str,
    name: &str,
    checks: &[(usize, &str, String, String)],
) -> Result<()> {
    println!("{name} rebuilds the program from its source, and checks the series.");
    let rebuilt = desk.run("linux build --lock billing/prt.lock --out rebuilt", &[])?;
    let program = text(&rebuilt, "program_hash")?;
    let days = checks.last().map_or(0, |(day, ..)| *day);
    let mut verify =
        format!("verify --referee {referee} --program {program} --starts-from empty --strict");
    verify.extend((1..=days).map(|day| format!(" day-{day}.json")));
    fs::create_dir(desk.folder.join("proofs"))?;
    for (number, (day, flag, path, _)) in checks.iter().enumerate() {
        let job = if *flag == "--file" { format!("day-{day}.image") } else { job_flags(*day) };
        desk.run(&format!("prove {job} --out proofs/{number} {flag}"), &[path])?;
        verify += &format!(" --proof proofs/{number}");
    }
    let shown = desk.run(&verify, &[])?;
    for (number, (day, flag, path, content)) in checks.iter().enumerate() {
        let proof = &shown["proofs"][number];
        let key = if *flag == "--file" { "file" } else { "input_file" };
        let is_right = proof["certificate"] == format!("day-{day}.json")
            && proof[key] == **path
            && proof["text"] == **content;
        ensure!(is_right, "the proof of {path} on day {day} shows something else");
        let shown =
            if *flag == "--file" { content.trim() } else { "its readings are in the input" };
        println!("  day {day}: {shown}");
    }
    println!("  all {days} jobs ran program {program}, one after another, from an empty ledger");
    Ok(())
}
