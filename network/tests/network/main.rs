//! The tests are one target, since each target costs a link.

mod formats;
mod peers;
mod relay;

use prt_network::wire::{Gossip, Notice};
use prt_protocol::{Hash, MAX_ACCESS_LOG_BYTES, Millis, Pass, PromptId, TeamId, TournamentId};
use prt_records::{Identity, Receipt};

const DISPUTE: Hash = Hash([7; 32]);

fn team(index: u32) -> TeamId {
    TeamId { tournament: TournamentId(3), index }
}

fn notice(index: u32, records: u64) -> Gossip {
    Gossip::Notice {
        dispute: DISPUTE,
        team: team(index),
        records,
        now: Millis(5),
        notice: Notice::Waiting,
    }
}

fn receipt(key: &Identity) -> prt_records::Signed<Receipt> {
    let pass = Some(Pass { party: key.party(), team: team(0), rank: 2 });
    key.sign(Receipt {
        dispute: DISPUTE,
        index: 4,
        previous: Hash([1; 32]),
        time: Millis(9),
        input: Hash([2; 32]),
        pass,
    })
}

fn largest_log(key: &Identity, fill: u8) -> Gossip {
    Gossip::AccessLog {
        pass: receipt(key),
        prompt: PromptId::entry(TournamentId(3)),
        log: vec![fill; MAX_ACCESS_LOG_BYTES],
    }
}
