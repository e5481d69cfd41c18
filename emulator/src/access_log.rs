//! Recording the access log of one step. `prt_verifier` defines the format, and checks it.

use crate::state::State;
use prt_verifier::internal::{
    access_log::{Accesses, VERSION, accesses_of_step},
    merkle::{LEAF, LEAF_BYTES, MEMORY_HEIGHT, PROCESSOR_HEIGHT, multiproof::write_siblings},
};

/// The access log of the step from `state`.
pub(crate) fn record(state: &State) -> Vec<u8> {
    let read_leaf = |index: u32| {
        let mut leaf = [0; LEAF_BYTES];
        state.memory.read(u64::from(index) * LEAF, &mut leaf);
        leaf
    };
    let Accesses { encoded, processor_leaves, memory_leaves } =
        accesses_of_step(&state.processor, &read_leaf);
    let length = (encoded.len() as u16).to_le_bytes();
    let mut log = [&[VERSION], &length[..], &encoded].concat();
    let processor = state.processor.to_bytes();
    for index in &processor_leaves {
        log.extend(processor.as_chunks::<LEAF_BYTES>().0[*index as usize]);
    }
    for index in &memory_leaves {
        log.extend(read_leaf(*index));
    }
    write_siblings(
        PROCESSOR_HEIGHT,
        processor_leaves,
        |h, i| state.processor_label(h, i),
        &mut log,
    );
    write_siblings(MEMORY_HEIGHT, memory_leaves, |h, i| state.memory.label_at(h, i), &mut log);
    log
}
