//! Everything that goes wrong on purpose: dishonest machines and conducts, corrupt referees, chaos, a launcher for
//! local networks, and a simulator. No lie is coded in any other crate.
#![forbid(unsafe_code)]

mod chaos;
mod cheat;
mod corrupt;
mod dishonest;
mod hold;
mod launch;
mod liar;
mod prefix;
pub mod simulate;

pub use chaos::{Chaos, Phase};
pub use cheat::Cheat;
pub use corrupt::{Corruption, CorruptionKind};
pub use hold::Hold;
pub use launch::{
    Error, MatchReport, Matches, Options, Progress, RefereeReport, Report, Usage, launch,
};
pub use liar::Liar;
pub use prefix::Prefix;

/// The text could not be parsed as a [`Cheat`], a [`Corruption`], a [`CorruptionKind`], a [`Chaos`]
/// or a [`Phase`]. The message says what was expected.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct ParseError(String);

/// Parses a count or an address: decimal, `0x` hex, `2^N` or `1.5e10`, with any `_` between digits.
/// Returns `None` unless the text is a whole number that fits in 64 bits.
pub fn parse_number(text: &str) -> Option<u64> {
    let text = text.trim().replace('_', "").to_ascii_lowercase();
    if let Some(digits) = text.strip_prefix("0x") {
        u64::from_str_radix(digits, 16).ok()
    } else if let Some((base, exponent)) = text.split_once('^') {
        base.parse::<u64>().ok()?.checked_pow(exponent.parse().ok()?)
    } else if let Some((factor, exponent)) = text.split_once('e') {
        // In integers, since a float would round a count above 2^53.
        let (whole, fraction) = factor.split_once('.').unwrap_or((factor, ""));
        let fraction = fraction.trim_end_matches('0');
        let zeros = exponent.parse::<u32>().ok()?.checked_sub(fraction.len().try_into().ok()?)?;
        let digits = format!("{whole}{fraction}").parse::<u64>().ok().filter(|_| !whole.is_empty());
        digits?.checked_mul(10u64.checked_pow(zeros)?)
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_count_may_have_a_fraction_if_it_is_whole() {
        for (text, count) in [
            ("1.5e10", Some(15_000_000_000)),
            ("1.50E+1", Some(15)),
            ("0.25e2", Some(25)),
            ("9.007199254740993e15", Some((1 << 53) + 1)),
            ("1.25e1", None),
            ("1.5", None),
            ("1.-5e9", None),
            (".+5e9", None),
            ("1.9e19", None),
        ] {
            assert_eq!(parse_number(text), count, "{text}");
        }
    }
}
