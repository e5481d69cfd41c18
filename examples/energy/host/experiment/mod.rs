//! The experiment from end to end. It checks each claim before it prints it.

pub mod bills;
mod chain;
mod daily;
mod desk;
pub mod households;
pub mod job;
mod lies;
mod peer;

use anyhow::{Context, Result, ensure};
use bills::{Output, Prices};
use desk::Desk;
use households::Household;
use lies::{HonestRun, Kind, Lie};
use serde_json::Value;
use std::{
    ffi::OsString,
    fs,
    path::{Path, PathBuf},
    process::{Command, Stdio},
};

const LIARS_PER_PROCESS: usize = 300;

/// Bills households for their energy under Linux, and defends the bills against three liars each.
#[derive(clap::Parser)]
#[command(name = "run.sh")]
pub struct Options {
    /// A folder with a CSV file of `unix time,kW` rows for each household [default: made-up ones]
    #[arg(long, value_name = "DIR")]
    data: Option<PathBuf>,
    /// How many households to make up, or to take from the folder [default: 100, or all in the folder]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u16).range(1..10_000))]
    households: Option<u16>,
    /// How many days the made-up meters cover [default: 1, or 2 with --chain]
    #[arg(long, value_name = "N", conflicts_with = "data", value_parser = clap::value_parser!(u64).range(1..=366))]
    days: Option<u64>,
    /// Run a job for each day, with balances that carry over, against one liar
    #[arg(long, conflicts_with_all = ["liars", "strides", "testnet"])]
    daily: bool,
    /// The same on a local chain, where a contract holds the ledger's hash. It needs Foundry's anvil and cast
    #[arg(long, conflicts_with_all = ["liars", "strides", "testnet"])]
    chain: bool,
    /// The seed of the made-up meters
    #[arg(long, value_name = "N", default_value_t = 0, conflicts_with = "data")]
    seed: u64,
    /// What the hydroelectric plant can give [default: 4.3 for each household]
    #[arg(long, value_name = "KW", value_parser = amount)]
    capacity: Option<f64>,
    /// The price of a kWh from the plant
    #[arg(long, value_name = "PRICE", default_value = "0.08", value_parser = amount)]
    hydro_price: f64,
    /// The price of a kWh from gas
    #[arg(long, value_name = "PRICE", default_value = "0.25", value_parser = amount)]
    gas_price: f64,
    /// How many of the liars take part; 0 stops before the dispute [default: all]
    #[arg(long, value_name = "N")]
    liars: Option<usize>,
    /// The tournament's strides, or `default` to let `prt testnet` choose
    #[arg(long, value_name = "G,…", default_value = "24,14,7,0")]
    strides: String,
    /// A folder in which to keep the job, the output, the report, the certificate and a bill's proof [default: keep nothing]
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,
    /// More flags for `prt testnet`
    #[arg(last = true)]
    testnet: Vec<String>,
}

fn amount(text: &str) -> Result<f64, &'static str> {
    text.parse().ok().filter(|n| (0.0..=1e9).contains(n)).ok_or("give a number like 0.25 or 430")
}

impl Options {
    /// The households in the `--data` folder, or else generated ones.
    pub fn households(&self) -> Result<Vec<Household>> {
        let count = self.households.map(usize::from);
        match &self.data {
            Some(folder) => households::read(folder, count.unwrap_or(usize::MAX)),
            None => {
                let days = self.days.unwrap_or(if self.chain { 2 } else { 1 });
                households::generate(count.unwrap_or(100), days, self.seed)
            }
        }
    }
}

/// Runs the experiment with the binary `prt`.
pub fn run(options: &Options, prt: &Path) -> Result<()> {
    let households = options.households()?;
    let count = options.liars.unwrap_or(3 * households.len());
    ensure!(count <= 3 * households.len(), "there are three liars a household; lower --liars");
    let prices = Prices {
        capacity: (options.capacity.unwrap_or(4.3 * households.len() as f64) * 1e3).round() as u64,
        hydro: (options.hydro_price * 1e6).round() as u64,
        gas: (options.gas_price * 1e6).round() as u64,
    };
    let scratch = tempfile::tempdir()?;
    let out = options.out.as_deref().unwrap_or(scratch.path());
    if options.chain {
        return chain::run(&Desk::new(prt, out)?, &households, prices);
    }
    if options.daily {
        return daily::run(&Desk::new(prt, out)?, &households, prices);
    }
    let job = out.join("job");
    println!("Signing and packing the readings of {} households.", households.len());
    job::build(&households, prices, &job)?;

    println!("Running the market, and finding where to lie.");
    let start = prt_emulator_core::load(&job)?;
    let expected = bills::expected(&households, &[], prices)?;
    let HonestRun { end, output, lies } = lies::find_lies(&start, &households, &expected)?;
    ensure!(output == expected, "the guest's bills are not the host's");
    prt_linux::extract_output(&end, &out.join("output"))?;
    let total = output["summary.txt"].trim();
    println!("  {} steps; {total}; each bill is what the host works out", end.steps_run());

    // Show a household whose lie changes its reading. From -0 the flip gives -1, and both count as
    // zero.
    let can_gain = |h: &Household| h.altered().is_ok_and(|altered| altered.watts != h.watts);
    let shown = households.iter().position(can_gain).unwrap_or(0);
    println!("What each kind of lie does, for {}:", households[shown].name);
    for lie in lies.iter().filter(|lie| lie.household == shown) {
        show_effect(lie, &lie.output(&start)?, &households, prices)?;
    }

    let hash = end.state_hash().to_string();
    let mut verify_args = vec!["--state-hash".into(), hash.clone().into()];
    if count > 0 {
        println!("One honest party against {count} liars.");
        // Take the three kinds of lie in turn, from households that are spread evenly over the run.
        let spread = |index: usize| &lies[index * households.len() / count * 3 + index % 3];
        verify_args = dispute(options, prt, &job, (0..count).map(spread), &hash)?;
    }
    let path = bills::bill_path(&households[shown].name);
    let result = scratch.path().join("result.image");
    end.store(&result)?;
    prove_bill(prt, &result, &path, &output[&path], &verify_args, &out.join("bill.proof"))
}

/// Checks that `output` is what `lie` should cause, and prints the effect.
fn show_effect(lie: &Lie, output: &Output, households: &[Household], prices: Prices) -> Result<()> {
    let honest = bills::expected(households, &[], prices)?;
    let name = &households[lie.household].name;
    let path = bills::bill_path(name);
    let (when, expected) = match lie.kind {
        Kind::BeforeCheck => ("before the check", bills::expected(households, &[name], prices)?),
        Kind::AfterCheck => {
            let mut altered = households.to_vec();
            altered[lie.household] = households[lie.household].altered()?;
            ("after the check", bills::expected(&altered, &[], prices)?)
        }
        Kind::Bill => {
            let mut bill = honest[&path].clone().into_bytes();
            bill[lies::bill_digit(&honest[&path])] ^= 1;
            let mut expected = honest.clone();
            expected.insert(path.clone(), String::from_utf8(bill)?);
            ("in the output", expected)
        }
    };
    ensure!(*output == expected, "the lie {when} ({lie}) has not the effect that it should");
    let is_changed_bill = |(file, text): &(&String, &String)| {
        *file != "summary.txt" && output.get(*file) != Some(text)
    };
    let changed = honest.iter().filter(is_changed_bill).count();
    let summary = &output["summary.txt"];
    let own =
        output.get(&path).map_or(summary.lines().last().unwrap_or_default(), |bill| bill.trim());
    println!("  {when}: {own}; bills changed: {changed}");
    Ok(())
}

/// Plays the dispute with `prt testnet`, and checks its report. Returns the arguments with which
/// `prt verify` checks the certificate.
fn dispute<'a>(
    options: &Options,
    prt: &Path,
    job: &Path,
    lies: impl ExactSizeIterator<Item = &'a Lie>,
    hash: &str,
) -> Result<Vec<OsString>> {
    let mut testnet = Command::new(prt);
    let parties = lies.len() + 1;
    testnet.args(["testnet", "--json"]).arg(job).args(lies.map(|lie| format!("--cheat={lie}")));
    testnet.arg(format!("--liars-per-process={}", parties.min(LIARS_PER_PROCESS)));
    testnet.args(["--schedule=bracket", "--opening-levels=4"]);
    if options.strides != "default" {
        testnet.args(["--strides", &options.strides]);
    }
    let report = output_of(testnet.args(&options.testnet).stderr(Stdio::inherit()))?;
    let report: Value = serde_json::from_slice(&report)?;
    fs::write(job.with_file_name("report.json"), format!("{report:#}\n"))?;
    ensure!(report["honest_won"] == true, "the honest party lost");
    ensure!(report["final_state_hash"] == hash, "the dispute settled on another hash than {hash}");
    ensure!(report["teams"] == parties, "not each of the {parties} parties made a team");
    ensure!(report["matches"]["by_timeout"] == 0, "a match ended by timeout, and not by proof");
    let number = |value: &Value| value.as_f64().unwrap_or(f64::NAN);
    let seconds = number(&report["seconds"]);
    let matches = &report["honest_matches"];
    println!(
        "  the honest party won in {seconds:.0} s; it played {matches} matches, and none timed out"
    );
    for (who, key) in
        [("referee", "referee_usage"), ("honest party", "honest_usage"), ("all", "total_usage")]
    {
        let [cpu, bytes] = ["cpu_seconds", "peak_bytes"].map(|figure| number(&report[key][figure]));
        println!("  {who}: {cpu:.1} s of CPU, {:.0} MB", bytes / 1e6);
    }
    let certificate = job.with_file_name("certificate.json");
    fs::copy(report["certificate"].as_str().context("there is no certificate")?, &certificate)?;
    let referees = report["referees"].as_array().into_iter().flatten();
    let referees: Vec<_> = referees.filter_map(|one| one["referee"].as_str()).collect();
    Ok(vec![
        certificate.into(),
        "--referee".into(),
        referees.join(",").into(),
        "--machine".into(),
        job.into(),
        "--proof".into(),
    ])
}

/// Proves one bill, and verifies the proof as its household would. Anyone who has collected the
/// `result` can make the proof. The household needs only the proof and what `verify_args` names:
/// the certificate and its referees, or the state hash if there was no dispute.
fn prove_bill(
    prt: &Path,
    result: &Path,
    path: &str,
    bill: &str,
    verify_args: &[OsString],
    proof: &Path,
) -> Result<()> {
    println!("The household checks its bill, {path}.");
    output_of(
        Command::new(prt).arg("prove").arg(result).args(["--file", path, "--out"]).arg(proof),
    )?;
    let proven = output_of(
        Command::new(prt).args(["verify", "--json", "--file", path]).args(verify_args).arg(proof),
    )?;
    let proven: Value = serde_json::from_slice(&proven)?;
    ensure!(proven["text"] == bill && proven["file"] == path, "the proof shows {proven}");
    println!("  a proof of {} bytes shows: {}", proof.metadata()?.len(), bill.trim());
    Ok(())
}

/// The standard output of a command that must succeed.
fn output_of(command: &mut Command) -> Result<Vec<u8>> {
    let name = command.get_program().display().to_string();
    let output = command.output().with_context(|| format!("cannot run {name}; install it"))?;
    let stderr = String::from_utf8_lossy(&output.stderr);
    let stdout = String::from_utf8_lossy(&output.stdout);
    let said = [stderr.trim(), stdout.lines().last().unwrap_or_default()].join(" ");
    ensure!(output.status.success(), "{name} failed ({}) {said:.2000}", output.status);
    Ok(output.stdout)
}
