//! The energy market of `examples/`.

#[path = "../../examples/energy/host/experiment/mod.rs"]
mod experiment;

use clap::Parser;
use experiment::{
    bills::{self, Output, Prices},
    households::{self, Household},
    job,
};
use std::{fs, path::Path, process::Command};

const PRICES: Prices = Prices { capacity: 6000, hydro: 60_000, gas: 600_000 };

/// The experiment checks the bills, each kind of lie, who won and how, and the household's proof.
#[test]
#[ignore = "needs openssl, brotli, mmdebstrap and Debian's packages"]
fn four_households_against_twelve_liars() {
    let options = experiment::Options::parse_from(["energy", "--households", "4"]);
    experiment::run(&options, Path::new(crate::common::PRT)).unwrap();
}

/// The experiment checks the bills and balances, that the liar loses by proof, and the household's whole check.
#[test]
#[ignore = "needs openssl, mmdebstrap and Debian's packages"]
fn three_days_with_balances_against_a_liar() {
    let words = ["energy", "--daily", "--days", "3", "--households", "3"];
    experiment::run(&experiment::Options::parse_from(words), Path::new(crate::common::PRT))
        .unwrap();
}

/// The experiment checks that the liar loses, that the ledger advances once a day, and the household's proof.
#[test]
#[ignore = "needs anvil, cast, openssl, mmdebstrap and Debian's packages"]
fn two_days_on_a_chain_against_a_liar() {
    let words = ["energy", "--chain", "--households", "3"];
    experiment::run(&experiment::Options::parse_from(words), Path::new(crate::common::PRT))
        .unwrap();
}

#[test]
#[ignore = "needs openssl and python3"]
fn no_reading_is_billed_twice() {
    let folder = tempfile::tempdir().unwrap();
    let [market, readings] = ["market", "readings"].map(|name| folder.path().join(name));
    let days = households::by_day(&households::generate(2, 2, 0).unwrap()).unwrap();
    let meters = job::write_market(&days[0], PRICES, &market).unwrap();
    let is_billed = |day: usize| {
        meters.sign(&days[day], &readings).unwrap();
        let output = tempfile::tempdir().unwrap();
        let mut python = Command::new("python3");
        python.arg(market.join("daily.py")).args([
            &market,
            &readings,
            folder.path(),
            output.path(),
        ]);
        python.output().expect("install python3").status.success()
    };
    assert_eq!([0, 0, 1, 0].map(is_billed), [true, false, true, false]);
}

/// One minute of 10 kW, in files of every ordinary kind.
fn worked_example() -> Vec<Household> {
    let files = [
        ("a", "\u{feff}time,kW\r\n60,4\r\n"),
        ("b c", "120;-0.000;\n60\t3.0"),
        ("d", "\"time\",\"kW\"\n\n\"60\",\" 3\"\n,\n"),
        ("é", "120,0,\n"),
    ];
    files.map(|(name, text)| Household::parse(name, text.into()).unwrap()).into()
}

#[test]
fn the_hosts_bills_match_a_worked_example() {
    // Hydro costs 0.006 and gas 0.04. `b c` and `d` tie, and the name ranks `b c` lower.
    let output = bills::expected(&worked_example(), &[], PRICES).unwrap();
    let lines = "a owes 0.018400\nb c owes 0.009800\nd owes 0.013800\né owes 0.004000\n";
    assert_eq!(output.into_values().collect::<String>(), format!("{lines}total cost 0.046000\n"));
}

#[test]
fn a_file_that_cannot_be_read_is_refused_with_its_line() {
    for text in ["60,1\n120;2,5", "60,1\n120,1,5", "60,1\n61,2", "60,1\n120,nan", "60,1\nend"] {
        let error = Household::parse("a", text.into()).err().expect(text);
        assert!(error.to_string().starts_with("line 2 "), "{error}");
    }
}

/// Runs the guest's program on the host, after a change to the files of those named in `forged`.
fn guests_bills(households: &[Household], forged: &[&str]) -> Output {
    let folder = tempfile::tempdir().unwrap();
    let [market, readings] = ["market", "readings"].map(|name| folder.path().join(name));
    job::write_market(households, PRICES, &market).unwrap().sign(households, &readings).unwrap();
    forged.iter().for_each(|name| fs::write(readings.join(format!("{name}.csv")), "60,0").unwrap());
    let mut python = Command::new("python3");
    python.arg(market.join("market.py")).args([&market, &readings, folder.path()]);
    let output = python.output().expect("install python3");
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    bills::read_output(folder.path()).unwrap()
}

#[test]
#[ignore = "needs openssl and python3"]
fn the_sql_agrees_with_the_host() {
    let agree = |households: &[Household], forged: &[&str]| {
        let expected = bills::expected(households, forged, PRICES).unwrap();
        assert_eq!(guests_bills(households, forged), expected);
    };
    agree(&worked_example(), &[]);
    agree(&worked_example(), &["a", "b c", "d", "é"]);
    for count in [1, 2, 3, 5, 10, 11] {
        agree(&households::generate(count, 1, count as u64).unwrap(), &[]);
    }
    agree(&households::generate(5, 2, 0).unwrap(), &["house-0002"]);
}

#[test]
fn a_folder_is_read_whole_unless_a_count_is_given() {
    let folder = tempfile::tempdir().unwrap();
    (0..130).for_each(|at| fs::write(folder.path().join(format!("{at}.csv")), "60,1").unwrap());
    let count = |flags: &[&str]| {
        let words = [&["energy", "--data", folder.path().to_str().unwrap()], flags].concat();
        experiment::Options::parse_from(words).households().unwrap().len()
    };
    assert_eq!([count(&[]), count(&["--households", "7"])], [130, 7]);
}
