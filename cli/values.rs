//! Parsers for the values of flags.

use prt_network::{PeerAddress, PeerId, party_of};
use prt_protocol::{Challenge, Stride};
use std::time::Duration;

pub fn count(text: &str) -> Result<u64, &'static str> {
    prt_testnet::parse_number(text).ok_or("expected a whole number, such as 1000000, 1e9 or 2^30")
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
    prt_emulator::parse_size(text).ok_or("expected a size such as 512MiB or 8GiB")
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
    peer.filter(|peer| party_of(peer).is_some())
        .ok_or("expected a peer id such as 12D3Koo…, as `prt id` prints it")
}
