//! Builds the job as the meters and the aggregator would: keys, signatures, the archive and the
//! machine.

use super::{bills::Prices, households::Household, output_of};
use anyhow::Result;
use prt_linux::Job;
use std::{fs, path::Path, process::Command};
use tempfile::TempDir;

const PACKAGES: [&str; 4] = ["brotli", "openssl", "python3", "tar"];
const GUEST_FILES: [(&str, &str); 5] = [
    ("daily.py", include_str!("../../guest/daily.py")),
    ("market.sh", include_str!("../../guest/market.sh")),
    ("market.py", include_str!("../../guest/market.py")),
    ("tables.sql", include_str!("../../guest/tables.sql")),
    ("bills.sql", include_str!("../../guest/bills.sql")),
];

/// The households' secret keys, which are thrown away with this.
pub struct Meters(TempDir);

/// Writes the program and the prices into `market`, with the certificate of a new key for each household.
pub fn write_market(households: &[Household], prices: Prices, market: &Path) -> Result<Meters> {
    fs::create_dir_all(market.join("certificates"))?;
    GUEST_FILES.iter().try_for_each(|(name, text)| fs::write(market.join(name), text))?;
    let Prices { capacity, hydro, gas } = prices;
    fs::write(
        market.join("prices.csv"),
        format!("capacity,hydro,gas\n{capacity},{hydro},{gas}\n"),
    )?;
    let keys = tempfile::tempdir()?;
    for (number, Household { name, .. }) in households.iter().enumerate() {
        let mut certify = Command::new("openssl");
        certify.args(["req", "-x509", "-newkey", "ed25519", "-nodes", "-subj"]);
        certify.arg(format!("/CN=meter {number}")).arg("-keyout").arg(keys.path().join(name));
        fs::write(market.join(format!("certificates/{name}.pem")), output_of(&mut certify)?)?;
    }
    Ok(Meters(keys))
}

impl Meters {
    /// Writes each household's file and its signature into `readings`.
    pub fn sign(&self, households: &[Household], readings: &Path) -> Result<()> {
        fs::create_dir_all(readings)?;
        for Household { name, csv, .. } in households {
            let path = readings.join(format!("{name}.csv"));
            fs::write(&path, csv)?;
            let mut sign = Command::new("openssl");
            sign.args(["pkeyutl", "-sign", "-rawin", "-inkey"]).arg(self.0.path().join(name));
            fs::write(path.with_extension("sig"), output_of(sign.arg("-in").arg(&path))?)?;
        }
        Ok(())
    }
}

/// The bytes of RAM for this many readings. The files, the database and its sorting are all in RAM.
pub fn ram_for(readings: usize) -> u64 {
    (256 << 20).max((128 << 20) + 256 * readings as u64).next_multiple_of(1 << 20)
}

/// Builds the machine in the folder `out`.
pub fn build(households: &[Household], prices: Prices, out: &Path) -> Result<()> {
    let scratch = tempfile::tempdir()?;
    let [root, readings, archive] =
        ["root", "readings", "readings.tar"].map(|name| scratch.path().join(name));
    write_market(households, prices, &root.join("opt/market"))?.sign(households, &readings)?;
    output_of(Command::new("tar").arg("-cf").arg(&archive).arg("-C").arg(readings).arg("."))?;
    output_of(Command::new("brotli").arg("--quality=9").arg(&archive))?;

    let mut job = Job::new("sh /opt/market/market.sh");
    job.packages = PACKAGES.map(String::from).into();
    job.root = Some(root);
    job.input = Some(archive.with_extension("tar.br"));
    job.ram = ram_for(households.iter().map(|household| household.watts.len()).sum());
    Ok(job.build(out, |progress| eprintln!("{progress}"))?)
}
