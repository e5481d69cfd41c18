//! Tests `prt` against dishonest parties, corrupt referees and crashes. No other crate contains code
//! that lies.
//!
//! # Simulate a tournament
//!
//! The simulator plays the real rules on a toy machine and a virtual clock, with no processes or
//! network. Make a [`simulate::Setup`], change its fields, and pass it to [`simulate::simulate`].
//!
//! ```
//! use prt_testnet::simulate::{Attack, Setup, simulate};
//!
//! // One honest party against 15 Sybils that answer as late as they can.
//! let mut setup = Setup::new(15);
//! setup.attack = Attack::Stall;
//! setup.steps = 256;
//!
//! let report = simulate(&setup, |_share_done| ())?;
//! assert!(report.honest_won);
//! // A bracket of 16 teams is four matches deep.
//! assert_eq!(report.honest_matches, 4);
//! # Ok::<(), prt_testnet::simulate::Error>(())
//! ```
//!
//! # Launch a local network
//!
//! The launcher runs real `prt` processes on loopback, and submits one job to them.
//!
//! 1. Load a machine with [`prt_emulator_core::load()`].
//! 2. Make [`Options`], and change its fields. [`Cheat`]s and [`Chaos`] are parsed from text.
//! 3. Await [`launch`] in a Tokio runtime. It reports [`Progress`], and returns a [`Report`].
//!
//! ```no_run
//! use prt_testnet::{Options, launch};
//!
//! # async fn example() -> Result<(), Box<dyn std::error::Error>> {
//! let mut options = Options::new("/usr/local/bin/prt".into(), prt_emulator_core::load("guest.elf")?);
//! options.cheats.push("reg:x10@1000,forge-log".parse()?);
//! options.chaos.push("restart:honest@bisection+2s".parse()?);
//!
//! let never = std::future::pending();
//! let report = launch(options, |progress| println!("{progress:?}"), never).await?;
//! assert!(report.is_some_and(|report| report.honest_won));
//! # Ok(())
//! # }
//! ```
//!
//! # Make one role misbehave
//!
//! - [`Liar`] is a node's [`Conduct`](prt_node::Conduct) that plays a [`Cheat`]. The liars of one
//!   process can share the honest part of their run through a [`Prefix`].
//! - [`Hold`] wraps a conduct, and holds back its moves in a [`Phase`] until you release them.
//! - [`Corruption`] filters a referee's network events, so that the referee cheats.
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
    Chain, Error, ErrorKind, MatchReport, Matches, Options, Progress, RefereeReport, Report, Usage,
    launch,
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
