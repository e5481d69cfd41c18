//! The meters' files: read from a folder, or generated from a seed.

use anyhow::{Context, Result, bail, ensure};
use rand::{RngExt, SeedableRng, rngs::ChaCha8Rng};
use std::{
    collections::{BTreeMap, BTreeSet},
    fmt::Write,
    fs,
    path::Path,
};

pub const MINUTES_A_DAY: u64 = 1440;
const FIRST_MINUTE: u64 = 28_000_800;
const MAX_KILOWATTS: f64 = 10_000.0;

#[derive(Clone)]
pub struct Household {
    pub name: String,
    /// The file, as the meter signs it.
    pub csv: Vec<u8>,
    /// The power in watts, by the minute since 1970.
    pub watts: BTreeMap<u64, u64>,
    /// The offset in `csv` of the digit that liars alter: the last one before the decimal point of
    /// the first reading.
    pub digit: usize,
}

impl Household {
    /// Reads rows of `unix time,kilowatts`.
    pub fn parse(name: &str, csv: Vec<u8>) -> Result<Self> {
        ensure!(!csv.contains(&0), "it is UTF-16 or not text; save it as UTF-8");
        let mut watts = BTreeMap::new();
        let mut digit = None;
        let mut end = if csv.starts_with("\u{feff}".as_bytes()) { 3 } else { 0 };
        let ending = if csv.contains(&b'\n') { b'\n' } else { b'\r' };
        for (line, row) in (1..).zip(csv[end..].split_inclusive(|byte| *byte == ending)) {
            end += row.len();
            let row = String::from_utf8_lossy(row);
            let unquote = |text: &str| {
                text.trim().trim_end_matches([',', ';']).trim_matches('"').trim().to_owned()
            };
            let first = row.chars().find(|c| !c.is_whitespace() && !",;\"".contains(*c));
            if first.is_none_or(|first| watts.is_empty() && !first.is_ascii_digit()) {
                continue; // An empty row, or a heading.
            }
            let fields = row.split_once(',').or(row.split_once([';', '\t']));
            let (time, power) = fields.unwrap_or_default();
            let (Ok(time), Ok(kilowatts)) =
                (unquote(time).parse::<u64>(), unquote(power).parse::<f64>())
            else {
                bail!("line {line} is {:?}; write it like `1301788740,1.25`", row.trim());
            };
            let in_range = time / 60 < 1 << 32 && kilowatts.abs() <= MAX_KILOWATTS;
            ensure!(in_range, "line {line} is out of range; give seconds and kilowatts");
            let old = watts.insert(time / 60, (kilowatts * 1000.0).round_ties_even() as u64);
            ensure!(old.is_none(), "line {line} repeats a minute; keep one row for each");
            let whole = power.split('.').next().unwrap_or_default();
            let last = whole.rfind(|c: char| c.is_ascii_digit());
            digit = digit.or(last.map(|last| end - power.len() + last));
        }
        let digit = digit.context("it has no readings; write rows like `1301788740,1.25`")?;
        Ok(Self { name: name.to_owned(), csv, watts, digit })
    }

    /// This household with the low bit of [`Self::digit`] flipped, which changes its first reading
    /// by 1 kW.
    pub fn altered(&self) -> Result<Self> {
        let mut csv = self.csv.clone();
        csv[self.digit] ^= 1;
        Self::parse(&self.name, csv)
    }
}

/// The same readings as a file for each day, in UTC. A meter that was silent all day reads zero once.
pub fn by_day(households: &[Household]) -> Result<Vec<Vec<Household>>> {
    let minutes = households.iter().flat_map(|household| household.watts.keys());
    let starts: BTreeSet<_> = minutes.map(|minute| minute - minute % MINUTES_A_DAY).collect();
    let on_day = |household: &Household, start: u64| {
        let mut rows: Vec<_> = household.watts.range(start..start + MINUTES_A_DAY).collect();
        if rows.is_empty() {
            rows.push((&start, &0));
        }
        let mut csv = String::new();
        for (minute, watts) in rows {
            writeln!(csv, "{},{}.{:03}", minute * 60, watts / 1000, watts % 1000)?;
        }
        Household::parse(&household.name, csv.into_bytes())
    };
    let day = |start| households.iter().map(|household| on_day(household, start)).collect();
    starts.into_iter().map(day).collect()
}

/// The first `count` CSV files of a folder, by name.
pub fn read(folder: &Path, count: usize) -> Result<Vec<Household>> {
    let mut paths = BTreeMap::new();
    let unreadable = || format!("cannot read {}; give --data a folder", folder.display());
    for entry in fs::read_dir(folder).with_context(unreadable)? {
        let path = entry?.path();
        let name = path.file_stem().unwrap_or_default().to_string_lossy().into_owned();
        if path.extension().is_some_and(|e| e.eq_ignore_ascii_case("csv")) && !name.starts_with('.')
        {
            ensure!(!name.contains(char::is_control), "{path:?} has an odd name; rename it");
            ensure!(paths.insert(name, path.clone()).is_none(), "{path:?} has a twin; rename it");
        }
    }
    ensure!(!paths.is_empty(), "{} has no .csv file; give it one a household", folder.display());
    let read = |name, path| Household::parse(name, fs::read(path)?);
    let paths = paths.iter().take(count);
    paths.map(|(name, path)| read(name, path).with_context(|| path.display().to_string())).collect()
}

/// Generates households whose use peaks at midday. Like real meters, some miss minutes or read
/// zero, and their files differ in heading and line ending.
pub fn generate(count: usize, days: u64, seed: u64) -> Result<Vec<Household>> {
    let mut rng = ChaCha8Rng::seed_from_u64(seed);
    let household = |number: usize| {
        let (heading, ending) =
            [("", "\n"), ("\u{feff}time,kW\r\n", "\r\n"), ("time,kW\n", "\n")][number % 3];
        let mut csv = heading.to_owned();
        let scale = if number % 25 == 4 { 0 } else { rng.random_range(500..9000) };
        let outage = rng.random_range(0..4 * MINUTES_A_DAY * days);
        let mut appliance = 0;
        for minute in (0..MINUTES_A_DAY * days).filter(|minute| minute.abs_diff(outage) > 60) {
            if rng.random_ratio(1, 20) {
                appliance = rng.random_range(0..=scale);
            }
            let daylight = MINUTES_A_DAY - (minute % MINUTES_A_DAY).abs_diff(MINUTES_A_DAY / 2) * 2;
            let watts =
                scale * daylight / MINUTES_A_DAY + appliance + rng.random_range(0..=scale / 10);
            let time = (FIRST_MINUTE + minute) * 60;
            write!(csv, "{time},{}.{:03}{ending}", watts / 1000, watts % 1000)?;
        }
        Household::parse(&format!("house-{number:04}"), csv.into_bytes())
    };
    (1..=count).map(household).collect()
}
