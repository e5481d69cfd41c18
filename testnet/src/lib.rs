//! Everything that goes wrong on purpose: dishonest machines and conducts, chaos, a launcher for
//! local networks, and a simulator. No lie is coded in any other crate.
#![forbid(unsafe_code)]

mod chaos;
mod cheat;
mod dishonest;
mod hold;
mod launch;
mod liar;
mod prefix;
pub mod simulate;

pub use chaos::{Chaos, Phase};
pub use cheat::Cheat;
pub use hold::Hold;
pub use launch::{Error, MatchReport, Matches, Options, Progress, Report, Usage, launch};
pub use liar::Liar;
pub use prefix::Prefix;

/// The text is not a [`Cheat`], a [`Chaos`] or a [`Phase`].
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct ParseError(String);

/// Reads a count or an address: decimal, `0x` hex, `2^N` or `1e9`, with any `_` between digits.
pub fn parse_number(text: &str) -> Option<u64> {
    let text = text.trim().replace('_', "").to_ascii_lowercase();
    if let Some(digits) = text.strip_prefix("0x") {
        u64::from_str_radix(digits, 16).ok()
    } else if let Some((base, exponent)) = text.split_once('^') {
        base.parse::<u64>().ok()?.checked_pow(exponent.parse().ok()?)
    } else if let Some((factor, exponent)) = text.split_once('e') {
        factor.parse::<u64>().ok()?.checked_mul(10u64.checked_pow(exponent.parse().ok()?)?)
    } else {
        text.parse().ok()
    }
}

/// The value that `names` lists under `name`.
fn lookup<T: Copy>(names: &[(&str, T)], name: &str) -> Option<T> {
    names.iter().find(|entry| entry.0.eq_ignore_ascii_case(name.trim())).map(|entry| entry.1)
}

/// The name that `names` lists for `value`.
fn name_of<T: PartialEq>(names: &[(&'static str, T)], value: &T) -> &'static str {
    names.iter().find(|entry| entry.1 == *value).map_or("", |entry| entry.0)
}
