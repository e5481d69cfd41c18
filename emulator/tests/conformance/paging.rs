//! A random program's memory: fixed mappings for its code, and a window of random ones.

use crate::{assembler::Image, operands::Operands};
use prt_emulator_core::RAM_START;
use rand::{RngExt, rngs::ChaCha8Rng};

pub const PAGE: u64 = 4096;
pub const ROOT_TABLE: u64 = RAM_START + 0x1f_c000;
const MIDDLE_TABLE: u64 = ROOT_TABLE + PAGE;
const LEAF_TABLE: u64 = MIDDLE_TABLE + PAGE;
/// The only page that the window may execute, and one that it never writes: breakpoints, and at the
/// end half of a longer instruction.
const BREAKPOINTS: u64 = LEAF_TABLE + PAGE;
/// The start of a megapage.
pub const DATA: u64 = BREAKPOINTS + PAGE;
pub const DATA_BYTES: u64 = 2 * PAGE;
/// Where user mode sees RAM. Supervisor mode sees it at its physical address.
pub const USER_RAM: u64 = 0x4000_0000;
/// No memory or device of either machine lies here.
const WINDOW: u64 = 0x1_0000_0000;
const ENTRIES: u64 = 16;

const VALID: u64 = 1;
const WRITE: u64 = 4;
const EXECUTE: u64 = 8;
const USER: u64 = 0x10;
/// Valid, readable, writable, executable, accessed and dirty.
const EVERYTHING: u64 = 0xcf;

fn entry(target: u64, flags: u64) -> [u8; 8] {
    (target >> 2 | flags).to_le_bytes()
}

pub fn write_memory(image: &mut Image, rng: &mut ChaCha8Rng) {
    image.put(ROOT_TABLE + (RAM_START >> 30) * 8, &entry(RAM_START, EVERYTHING));
    image.put(ROOT_TABLE + (USER_RAM >> 30) * 8, &entry(RAM_START, EVERYTHING | USER));
    image.put(ROOT_TABLE + (WINDOW >> 30) * 8, &entry(MIDDLE_TABLE, VALID));
    image.put(MIDDLE_TABLE, &entry(LEAF_TABLE, VALID));
    for _ in 0..8 * ENTRIES {
        let (address, value) = random_entry(rng);
        image.put(address, &value.to_le_bytes());
    }
    image.put(BREAKPOINTS, &[0x02, 0x90].repeat(PAGE as usize / 2));
    image.put(DATA - 2, &[0x73, 0]);
    for address in (DATA..DATA + DATA_BYTES).step_by(8) {
        image.put(address, &rng.integer().to_le_bytes());
    }
}

/// The address of one of the window's page table entries, and a value for it.
pub fn random_entry(rng: &mut ChaCha8Rng) -> (u64, u64) {
    let mut flags = EVERYTHING | rng.pick(&[0, USER]);
    while rng.one_in(3) {
        flags ^=
            1 << if rng.one_in(8) { rng.random_range(54..64) } else { rng.random_range(0..10) };
    }
    let (address, target) = if rng.one_in(2) {
        let targets = [DATA, DATA, DATA + PAGE, BREAKPOINTS, BREAKPOINTS, WINDOW, 1 << 55];
        (LEAF_TABLE + 8 * rng.random_range(0..ENTRIES), rng.pick(&targets))
    } else {
        let address = MIDDLE_TABLE + 8 * rng.random_range(1..ENTRIES);
        if rng.one_in(3) {
            let flags = VALID | rng.pick(&[0, 0, 0x10, 0x20, 0x40, 0x80]);
            return (address, rng.pick(&[LEAF_TABLE, LEAF_TABLE, WINDOW]) >> 2 | flags);
        }
        (address, rng.pick(&[DATA, DATA, DATA + PAGE]))
    };
    (address, target >> 2 | flags & !if target == BREAKPOINTS { WRITE } else { EXECUTE })
}

/// An address in the window, or one that is not canonical.
pub fn window_address(rng: &mut ChaCha8Rng) -> u64 {
    let page = if rng.one_in(3) { 512 } else { 1 } * rng.random_range(0..ENTRIES);
    let offset =
        if rng.one_in(3) { PAGE - rng.random_range(1..9) } else { rng.random_range(0..PAGE) };
    let high = if rng.one_in(20) { 1 << rng.random_range(38..56) } else { 0 };
    high | (WINDOW + page * PAGE + offset)
}
