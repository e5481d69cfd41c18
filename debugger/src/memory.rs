//! Memory as the running code sees it, whatever the pages' permissions. Devices are out of reach.

use prt_emulator_core::Machine;
use prt_verifier::internal::isa::processor::PAGE;
use std::ops::Range;

/// The physical address of each page's part of `length` bytes from `start`, with that part's offsets. It ends at
/// the first page that is not mapped to memory.
fn parts(machine: &mut Machine, start: u64, length: usize) -> Vec<(u64, Range<usize>)> {
    let mut parts = Vec::new();
    let mut done = 0;
    while done < length {
        let address = start.wrapping_add(done as u64);
        let count = (length - done).min((PAGE - address % PAGE) as usize);
        let Some(physical) = machine.translate(address) else { break };
        if !machine.words().covers(physical, count as u64) {
            break;
        }
        parts.push((physical, done..done + count));
        done += count;
    }
    parts
}

/// Fills as much of `buffer` as is mapped, and returns how much that is.
pub fn read(machine: &mut Machine, start: u64, buffer: &mut [u8]) -> usize {
    let mut done = 0;
    for (physical, offsets) in parts(machine, start, buffer.len()) {
        done = offsets.end;
        machine.read_memory(physical, &mut buffer[offsets]).expect("it is memory");
    }
    done
}

/// Writes nothing, and returns false, unless the whole range is mapped.
pub fn write(machine: &mut Machine, start: u64, bytes: &[u8]) -> bool {
    let parts = parts(machine, start, bytes.len());
    if parts.last().map_or(0, |(_, offsets)| offsets.end) < bytes.len() {
        return false;
    }
    for (physical, offsets) in parts {
        machine.write_memory(physical, &bytes[offsets]).expect("it is memory");
    }
    true
}
