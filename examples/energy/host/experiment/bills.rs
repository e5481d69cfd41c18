//! The bills, worked out on the host with no SQL, to check the guest's against.

use super::households::Household;
use anyhow::{Result, ensure};
use std::{
    collections::{BTreeMap, BTreeSet},
    fs,
    path::Path,
};

const WATT_MINUTES_A_KWH: u128 = 60_000;

/// The hydroelectric plant's capacity in watts, and the price of a kWh from each source in
/// millionths of the currency.
#[derive(Clone, Copy)]
pub struct Prices {
    pub capacity: u64,
    pub hydro: u64,
    pub gas: u64,
}

/// The text of each file of an output, by its path.
pub type Output = BTreeMap<String, String>;

pub fn bill_path(name: &str) -> String {
    format!("bills/{name}.txt")
}

pub fn read_output(folder: &Path) -> Result<Output> {
    let mut paths = vec!["summary.txt".to_owned()];
    for entry in fs::read_dir(folder.join("bills"))? {
        paths.push(format!("bills/{}", entry?.file_name().display()));
    }
    paths
        .into_iter()
        .map(|path| Ok((path.clone(), fs::read_to_string(folder.join(path))?)))
        .collect()
}

/// Splits `amount` in proportion to `weights`, into integers that add up to exactly `amount`.
fn split(amount: u128, weights: &[u128]) -> Vec<u128> {
    let whole = weights.iter().sum::<u128>().max(1);
    let mut running = 0;
    let mut given = 0;
    let part = |weight| {
        running += weight;
        let part = amount * running / whole - given;
        given += part;
        part
    };
    weights.iter().map(part).collect()
}

/// What each household owes, if those named in `forged` have bad signatures.
pub fn amounts<'a>(
    households: &'a [Household],
    forged: &[&str],
    prices: Prices,
) -> Result<BTreeMap<&'a str, u128>> {
    let billed: Vec<_> = households.iter().filter(|h| !forged.contains(&&*h.name)).collect();
    let minutes: BTreeSet<_> = billed.iter().flat_map(|h| h.watts.keys()).collect();
    // If the households do not divide by four, the lower quartiles get one more each.
    let sizes: Vec<_> = (0..billed.len().min(4)).map(|i| (billed.len() + 3 - i) / 4).collect();
    let mut owed = BTreeMap::<&str, u128>::new();
    let mut total = 0;
    for minute in minutes {
        let watts = |h: &Household| u128::from(h.watts.get(minute).copied().unwrap_or(0));
        let mut ranked: Vec<_> = billed.iter().map(|h| (watts(h), h.name.as_str())).collect();
        ranked.sort();
        let uses: Vec<_> = ranked.iter().map(|(watts, _)| *watts).collect();
        let demand: u128 = uses.iter().sum();
        let from_hydro = demand.min(prices.capacity.into());
        let hydro = from_hydro * u128::from(prices.hydro) / WATT_MINUTES_A_KWH;
        let gas = (demand - from_hydro) * u128::from(prices.gas) / WATT_MINUTES_A_KWH;
        let quartiles = split(gas, &[1, 2, 3, 4][..sizes.len()]).into_iter().zip(&sizes);
        let for_gas = quartiles.flat_map(|(part, &size)| split(part, &vec![1; size]));
        for (((_, name), hydro), gas) in ranked.iter().zip(split(hydro, &uses)).zip(for_gas) {
            *owed.entry(name).or_default() += hydro + gas;
        }
        total += hydro + gas;
    }
    ensure!(owed.values().sum::<u128>() == total, "the bills do not add up to the cost");
    Ok(owed)
}

fn money(amount: u128) -> String {
    format!("{}.{:06}", amount / 1_000_000, amount % 1_000_000)
}

/// The path and the text of a household's balance.
pub fn balance(name: &str, amount: u128) -> (String, String) {
    (format!("balances/{name}.txt"), format!("{name} owes {} in all\n", money(amount)))
}

/// What the guest should write for those [`amounts`].
pub fn expected(households: &[Household], forged: &[&str], prices: Prices) -> Result<Output> {
    let owed = amounts(households, forged, prices)?;
    let total = owed.values().sum();
    let bill = |(name, amount)| (bill_path(name), format!("{name} owes {}\n", money(amount)));
    let left_out: String =
        forged.iter().map(|name| format!("left out {name}: bad signature\n")).collect();
    let summary = ("summary.txt".to_owned(), format!("total cost {}\n{left_out}", money(total)));
    Ok(owed.into_iter().map(bill).chain([summary]).collect())
}
