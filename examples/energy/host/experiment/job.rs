//! Builds the job as the meters and the aggregator would: keys, signatures, the archive and the
//! machine.

use super::{bills::Prices, households::Household, output_of};
use anyhow::Result;
use prt_linux::Job;
use std::{fs, path::Path, process::Command};

const PACKAGES: [&str; 4] = ["brotli", "openssl", "python3", "tar"];
const GUEST_FILES: [(&str, &str); 4] = [
    ("market.sh", include_str!("../../guest/market.sh")),
    ("market.py", include_str!("../../guest/market.py")),
    ("tables.sql", include_str!("../../guest/tables.sql")),
    ("bills.sql", include_str!("../../guest/bills.sql")),
];

/// Writes the program, the prices and the certificates into `market`, and each household's file and
/// signature into `readings`. Every household gets a new key, which is then thrown away.
pub fn sign(
    households: &[Household],
    prices: Prices,
    market: &Path,
    readings: &Path,
) -> Result<()> {
    fs::create_dir_all(market.join("certificates"))?;
    fs::create_dir_all(readings)?;
    GUEST_FILES.iter().try_for_each(|(name, text)| fs::write(market.join(name), text))?;
    let Prices { capacity, hydro, gas } = prices;
    fs::write(
        market.join("prices.csv"),
        format!("capacity,hydro,gas\n{capacity},{hydro},{gas}\n"),
    )?;
    let key = tempfile::NamedTempFile::new()?;
    for (number, Household { name, csv, .. }) in households.iter().enumerate() {
        let path = readings.join(format!("{name}.csv"));
        fs::write(&path, csv)?;
        let mut certify = Command::new("openssl");
        certify.args(["req", "-x509", "-newkey", "ed25519", "-nodes", "-subj"]);
        certify.arg(format!("/CN=meter {number}")).arg("-keyout").arg(key.path());
        fs::write(market.join(format!("certificates/{name}.pem")), output_of(&mut certify)?)?;
        let mut sign = Command::new("openssl");
        sign.args(["pkeyutl", "-sign", "-rawin", "-inkey"]).arg(key.path()).arg("-in").arg(&path);
        fs::write(path.with_extension("sig"), output_of(&mut sign)?)?;
    }
    Ok(())
}

/// Builds the machine in the folder `out`.
pub fn build(households: &[Household], prices: Prices, out: &Path) -> Result<()> {
    let scratch = tempfile::tempdir()?;
    let [root, readings, archive] =
        ["root", "readings", "readings.tar"].map(|name| scratch.path().join(name));
    sign(households, prices, &root.join("opt/market"), &readings)?;
    output_of(Command::new("tar").arg("-cf").arg(&archive).arg("-C").arg(readings).arg("."))?;
    output_of(Command::new("brotli").arg("--quality=9").arg(&archive))?;

    let mut job = Job::new("sh /opt/market/market.sh");
    job.packages = PACKAGES.map(String::from).into();
    job.root = Some(root);
    job.input = Some(archive.with_extension("tar.br"));
    // The files, the database and its sorting are all in RAM.
    let rows: usize = households.iter().map(|household| household.watts.len()).sum();
    job.ram = (256 << 20).max((128 << 20) + 256 * rows as u64);
    Ok(job.build(out, |progress| eprintln!("{progress}"))?)
}
