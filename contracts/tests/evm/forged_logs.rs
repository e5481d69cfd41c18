//! Logs that have been changed, cut or padded. Both verifiers must refuse each.

use crate::{
    checker::{Agreement, Checker},
    random_states::{Case, SOURCES},
};
use prt_protocol::Hash;
use prt_verifier::{MAX_LOG_BYTES, internal::access_log::accesses_of_step};
use rand::{RngExt, SeedableRng, rngs::ChaCha8Rng};
use std::ops::Range;

fn refuse(checker: &mut Checker, before: Hash, log: &[u8]) -> Agreement {
    assert_eq!(checker.check(before, log)?, None);
    Ok(())
}

/// `log` with another list of accesses.
fn with_accesses(log: &[u8], change: impl FnOnce(&mut Vec<u8>)) -> Vec<u8> {
    let (accesses, rest) = log[3..].split_at(u16::from_le_bytes([log[1], log[2]]).into());
    let mut accesses = accesses.to_vec();
    change(&mut accesses);
    [&log[..1], &(accesses.len() as u16).to_le_bytes(), &accesses, rest].concat()
}

pub fn check(checker: &mut Checker, seeds: Range<u64>) -> Agreement {
    for seed in seeds {
        let mut rng = ChaCha8Rng::seed_from_u64(seed);
        let state = Case::new(SOURCES[seed as usize % SOURCES.len()].1, seed).state;
        let (before, log) = state.access_log();
        let listed = usize::from(u16::from_le_bytes([log[1], log[2]]));
        refuse(checker, Hash(rng.random()), &log)?;
        for limit in [3, 3 + listed, 3 + listed, 3 + listed, log.len(), log.len()] {
            let at = rng.random_range(0..limit);
            let mut changed = log.clone();
            changed[at] ^= 1 << rng.random_range(0..8);
            refuse(checker, before, &changed)?;
            refuse(checker, before, &log[..at])?;
        }
        for bytes in [1, 32] {
            refuse(checker, before, &[&log[..], &vec![0; bytes]].concat())?;
            refuse(checker, before, &log[..log.len() - bytes])?;
        }

        // These leave the proof intact, since they touch no other leaf.
        const READ_OF_HALT: [u8; 2] = [0, 37];
        let changes: [fn(&mut Vec<u8>); 4] = [
            |accesses| accesses.extend(READ_OF_HALT),
            |accesses| drop(accesses.splice(..0, READ_OF_HALT)),
            |accesses| accesses[0] = 1,
            |accesses| accesses.truncate(accesses.len() - 2),
        ];
        for change in changes {
            refuse(checker, before, &with_accesses(&log, change))?;
        }

        // A true proof of one more leaf than the step touches, with and without an access to it.
        let accesses = accesses_of_step(&state.processor, &|_| [0; 128]);
        for extra in [&[][..], &[2, 1, 0, 0, 0, 0, 0]] {
            let memory = [&[0], &accesses.memory_leaves[..]].concat();
            let encoded = [&accesses.encoded, extra].concat();
            let (before, log) = state.log_of(&encoded, accesses.processor_leaves.clone(), memory);
            refuse(checker, before, &log)?;
        }
    }
    Ok(())
}

/// The logs that cost the most before they are refused, and accesses that are out of range.
pub fn check_extremes(checker: &mut Checker) -> Agreement {
    let (before, widest) = crate::widest::widest_step().access_log();
    refuse(checker, Hash([0; 32]), &widest)?;
    let read = |length: u8, address: u64| [&[2, length], &address.to_le_bytes()[..5]].concat();
    let scattered = |leaves: u64, count: u64| {
        (0..count).flat_map(move |at| read(8, (leaves - at % leaves) << 30))
    };
    let lists: [Vec<u8>; 13] = [
        vec![0],
        Vec::new(),
        vec![0, 128],
        vec![4, 1, 0, 0, 0, 0, 0],
        read(0, 1 << 31),
        read(9, 1 << 31),
        read(2, (1 << 36) - 1),
        [0, 127].repeat(570),
        [0, 127].repeat(12_000),
        scattered(24, 24).collect(),
        scattered(24, 3000).collect(),
        (0..24).flat_map(|at| read(8, ((24 - at) << 30) - 4)).collect(),
        scattered(1, 25).collect(),
    ];
    for list in lists {
        let mut log = with_accesses(&widest, |accesses| *accesses = list);
        log.resize(MAX_LOG_BYTES, 0xff);
        refuse(checker, before, &log)?;
    }
    let mut padded = widest;
    for length in [MAX_LOG_BYTES, MAX_LOG_BYTES + 1] {
        padded.resize(length, 0xff);
        refuse(checker, before, &padded)?;
    }
    Ok(())
}
