//! The values of flags: reading them, and writing them again for a shell.

use prt_chain::{Address, U256, parse_units};
use prt_network::{PeerAddress, PeerId};
use prt_protocol::{Challenge, PartyId, Stride};
use prt_records::party_of;
use std::time::Duration;

pub fn count(text: &str) -> Result<u64, &'static str> {
    prt_testnet::parse_number(text)
        .ok_or("expected a whole number, such as 1000000, 1.5e10 or 2^30")
}

/// A number of steps, rounded up to a power of two.
pub fn step_limit(text: &str) -> Result<Stride, &'static str> {
    let limit = Stride::covering(count(text)?.max(2));
    if limit <= Challenge::MAX_STEP_LIMIT { Ok(limit) } else { Err("the most is 2^62") }
}

pub fn stride(text: &str) -> Result<Stride, &'static str> {
    let stride =
        text.trim().parse().ok().map(Stride).filter(|stride| *stride <= Challenge::MAX_STEP_LIMIT);
    stride.ok_or("a stride is the exponent of a power of two, from 0 to 62: 20 means 2^20 steps")
}

pub fn size(text: &str) -> Result<u64, &'static str> {
    prt_emulator_core::parse_size(text).ok_or("expected a size such as 512MiB or 8GiB")
}

pub fn duration(text: &str) -> Result<Duration, &'static str> {
    let century = Duration::from_secs(100 * 365 * 24 * 3600);
    let time = humantime::parse_duration(text.trim()).ok().filter(|time| *time <= century);
    time.ok_or("expected a time with its unit, such as 500ms, 30s, 2m or 7d")
}

/// A peer id, alone or at the end of its address.
pub fn peer(text: &str) -> Result<PeerId, &'static str> {
    let peer = text
        .trim()
        .parse()
        .ok()
        .or_else(|| text.parse().ok().map(|address: PeerAddress| address.peer));
    peer.filter(|peer| party_of(peer).is_some()).ok_or(NO_PEER)
}

const NO_PEER: &str = "expected a peer id such as 12D3Koo…, as `prt id` prints it";

/// The same, as a party of a dispute.
pub fn party(text: &str) -> Result<PartyId, &'static str> {
    party_of(&peer(text)?).ok_or(NO_PEER)
}

/// A party that a checker requires: a peer, or on a chain its account.
pub fn required_party(text: &str) -> Result<PartyId, &'static str> {
    if is_hex(text) { account(text).map(prt_chain::terms::party_of) } else { party(text) }
}

fn is_hex(text: &str) -> bool {
    text.trim().starts_with("0x")
}

/// The address of an account or a contract. With mixed case, its checksum must hold.
pub fn account(text: &str) -> Result<Address, &'static str> {
    let text = text.trim();
    let address: Address =
        text.parse().map_err(|_| "expected an address on a chain: 0x and 40 hex digits")?;
    let has_mixed_case =
        text[2..].contains(char::is_lowercase) && text[2..].contains(char::is_uppercase);
    if has_mixed_case && !address.to_string().ends_with(text.trim_start_matches("0x")) {
        return Err("the address has a typo, since its capital letters do not match its checksum");
    }
    Ok(address)
}

fn wei(text: &str, unit: &str) -> Option<U256> {
    let text = text.trim();
    let is_plain = text.starts_with(|first: char| first.is_ascii_digit())
        && text.chars().all(|one| one.is_ascii_digit() || one == '.');
    let wei: U256 = parse_units(Some(text).filter(|_| is_plain)?, unit).ok()?.into();
    (wei.bit_len() <= 96).then_some(wei)
}

/// An amount of ether, in wei.
pub fn ether(text: &str) -> Result<U256, &'static str> {
    wei(text, "ether").ok_or("give an amount of ether, like 0.05")
}

/// A price in gwei, in wei.
pub fn gwei(text: &str) -> Result<u128, &'static str> {
    wei(text, "gwei").map(|wei| wei.to()).ok_or("give the gwei for each gas, like 50 or 0.5")
}

#[derive(Debug, Clone)]
pub enum Referee {
    /// With its address, if that was given.
    Peer(PeerId, Option<PeerAddress>),
    Contract(Address),
}

pub fn referee(text: &str) -> Result<Referee, &'static str> {
    if is_hex(text) {
        return account(text).map(Referee::Contract);
    }
    let peer = peer(text).map_err(
        |_| "expected the whole address that the referee prints after `listening`, or its peer id",
    )?;
    Ok(Referee::Peer(peer, text.parse().ok()))
}

/// Each of `parties` once, in the order given.
pub fn distinct(parties: &[PartyId]) -> Vec<PartyId> {
    let mut seen = std::collections::HashSet::new();
    parties.iter().copied().filter(|party| seen.insert(*party)).collect()
}

/// A flag with its value, as a shell must get them.
pub fn flag(name: &str, value: &str) -> String {
    let is_plain = |c: char| c.is_ascii_alphanumeric() || "/.,:_-+@%=".contains(c);
    let joint = if value.starts_with('-') { '=' } else { ' ' };
    if !value.is_empty() && value.chars().all(is_plain) {
        format!("{name}{joint}{value}")
    } else {
        format!("{name}{joint}'{}'", value.replace('\'', r"'\''"))
    }
}

/// The same for a list, unless it is empty.
pub fn list_flag(name: &str, items: &[impl ToString]) -> Option<String> {
    let items: Vec<_> = items.iter().map(ToString::to_string).collect();
    (!items.is_empty()).then(|| flag(name, &items.join(",")))
}

/// A size as a person would write it in a flag.
pub fn size_text(bytes: u64) -> String {
    if bytes.is_multiple_of(1 << 30) {
        format!("{}GiB", bytes >> 30)
    } else {
        format!("{}MiB", bytes >> 20)
    }
}
