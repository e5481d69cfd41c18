//! The market as a co-operative would run it: one program, a job for each day, and balances that carry over. It
//! uses the commands of `docs/guides/a-series-of-jobs.md`, and checks each claim before it prints it.

use super::{
    bills::{self, Output, Prices},
    desk::{Desk, text},
    households::{self, Household},
    job::{self, Meters},
    peer::Peer,
};
use anyhow::{Context, Result, ensure};
use prt_emulator_core::STATE_DRIVE;
use std::{collections::BTreeMap, fs, path::Path};

/// What each household owes, in millionths.
type Balances = BTreeMap<String, u128>;

/// The program `billing` in the desk's folder, and what the host expects of it.
pub struct Billing<'a> {
    desk: &'a Desk,
    meters: Meters,
    prices: Prices,
    pub days: Vec<Vec<Household>>,
    balances: Balances,
}

impl<'a> Billing<'a> {
    pub fn build(desk: &'a Desk, households: &[Household], prices: Prices) -> Result<Self> {
        let days = households::by_day(households)?;
        ensure!(days.len() > 1, "the readings cover one day; give more, as with --days 3");
        println!("Building the program once, for {} households.", households.len());
        let meters = job::write_market(households, prices, &desk.folder.join("app/opt/market"))?;
        let build = format!(
            "linux build --package openssl,python3 --root app --state-size 64MiB --input-size {}MiB --ram {} \
             --out billing --run",
            16 + households.len() / 16,
            job::ram_for(households.len() * households::MINUTES_A_DAY as usize)
        );
        let command = "python3 /opt/market/daily.py /opt/market /input /state /output";
        println!("  program hash {}", text(&desk.run(&build, &[command])?, "program_hash")?);
        Ok(Self { desk, meters, prices, days, balances: Balances::new() })
    }

    /// Signs the readings of `day`, which counts from 1. If there are debts from before, it starts a liar who changes
    /// one, as a node with `flags`.
    pub fn begin_day(&self, day: usize, flags: &str) -> Result<Option<Peer>> {
        println!("Day {day}.");
        let folder = &self.desk.folder;
        self.meters.sign(&self.days[day - 1], &folder.join(format!("readings-{day}")))?;
        let Some((name, amount)) = self.balances.iter().max_by_key(|(_, amount)| **amount) else {
            return Ok(None);
        };
        let address =
            address_of_debt(&folder.join(format!("day-{}.image", day - 1)), name, *amount)?;
        println!("  a liar changes the debt of {name} in the ledger");
        self.desk.node(&format!("{flags} --data-dir liar --cheat mem:{address:#x}@1")).map(Some)
    }

    /// Checks that the `liar` has lost, and the settled output of `day`. Returns that output.
    pub fn end_day(&mut self, day: usize, liar: Option<Peer>) -> Result<Output> {
        let households = &self.days[day - 1];
        if let Some(liar) = liar {
            let how = liar.wait_for(": lost ")?;
            ensure!(
                how.contains("a step showed that its claim is false"),
                "the liar has lost {how}"
            );
            println!("  a step has shown the liar's claim to be false");
        }
        for (name, amount) in bills::amounts(households, &[], self.prices)? {
            *self.balances.entry(name.into()).or_default() += amount;
        }
        let mut expected = bills::expected(households, &[], self.prices)?;
        expected.extend(self.balances.iter().map(|(name, amount)| bills::balance(name, *amount)));
        for (path, content) in &expected {
            let written =
                fs::read_to_string(self.desk.folder.join(format!("output-{day}/{path}")))?;
            ensure!(written == *content, "the guest's {path} is not the host's");
        }
        println!("  each bill and each balance is what the host works out");
        Ok(expected)
    }
}

/// Bills `households` day by day, with a referee that is a peer.
pub fn run(desk: &Desk, households: &[Household], prices: Prices) -> Result<()> {
    let mut billing = Billing::build(desk, households, prices)?;
    let me = text(&desk.run("id --data-dir me", &[])?, "peer_id")?;
    let referee =
        Peer::start(&mut desk.command(&format!("referee --data-dir referee --allow {me}")))?;
    let address = referee.wait_for("listening ")?;
    let join = format!("--referee {address}");
    let _honest = desk.node(&format!("{join} --data-dir node"))?;
    let mut checks = Vec::new();
    for day in 1..=billing.days.len() {
        let liar = billing.begin_day(day, &join)?;
        let submit = format!(
            "submit {} {join} --data-dir me --strict --certificate day-{day}.json --store day-{day}.image \
             --out output-{day}",
            job_flags(day)
        );
        println!("  state drive after {}", text(&desk.run(&submit, &[])?, "state_drive_after")?);
        let expected = billing.end_day(day, liar)?;

        let Household { name, csv, .. } = &billing.days[day - 1][0];
        let readings = String::from_utf8(csv.clone())?;
        checks.push((day, "--input-file", format!("{name}.csv"), readings));
        for path in [bills::bill_path(name), bills::balance(name, 0).0] {
            let content = expected[&path].clone();
            checks.push((day, "--file", path, content));
        }
    }
    check_as_household(desk, &address, &households[0].name, &checks)
}

/// The flags of the job of `day`. The submitter needs no more of the state than the last certificate.
fn job_flags(day: usize) -> String {
    let after = if day > 1 { format!("--after day-{}.json", day - 1) } else { String::new() };
    format!("billing --input readings-{day} {after}")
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
