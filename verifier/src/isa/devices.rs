//! The CLINT, the UART, power-off, and Spike's `tohost` convention.

use super::{
    Access,
    processor::{Word, is_memory},
    trap::MSIP,
};
use std::ops::Range;

pub const POWER: Range<u64> = 0x10_0000..0x10_1000;
pub const CLINT: Range<u64> = 0x200_0000..0x201_0000;
pub const UART: Range<u64> = 0x1000_0000..0x1000_0100;

pub const POWER_OFF: u32 = 0x5555;
pub const POWER_RESET: u32 = 0x7777;
const POWER_FAIL: u32 = 0x3333;
/// The machine cannot restart, so a request to restart, as after a kernel panic, counts as a failure.
const RESET_EXIT_CODE: u64 = 255;

const CLINT_MSIP: u64 = 0;
const CLINT_MTIMECMP: u64 = 0x4000;
const CLINT_MTIME: u64 = 0xbff8;

/// Programs write `tohost` in halves, low first, and some write only the low half. So a write that
/// leaves out the top byte is served this many steps later, unless the rest comes first.
const TOHOST_DELAY_STEPS: u64 = 64;
const SYS_WRITE: u64 = 64;
const SYS_EXIT: u64 = 93;
const ENOSYS: u64 = 38;

/// A mask of the low `length` bytes.
#[inline]
pub fn byte_mask(length: u64) -> u64 {
    u64::MAX >> (64 - 8 * length)
}

fn halt(a: &mut impl Access, exit_code: u64) {
    a.set(Word::HALT, exit_code << 1 | 1);
}

/// Reads a device register. `None` if there is no device at `address`, or the access is not aligned.
pub(super) fn load(a: &mut impl Access, address: u64, length: u64) -> Option<u64> {
    if !address.is_multiple_of(length) {
        None
    } else if CLINT.contains(&address) {
        let register = read_clint(a, (address - CLINT.start) & !7);
        Some(register >> (address % 8 * 8) & byte_mask(length))
    } else if UART.contains(&address) {
        Some(read_uart(a, address % 8).into())
    } else {
        POWER.contains(&address).then_some(0)
    }
}

/// Writes a device register. `None` in the same cases as for [`load`].
pub(super) fn store(a: &mut impl Access, address: u64, length: u64, value: u64) -> Option<()> {
    let value = value & byte_mask(length);
    if !address.is_multiple_of(length) {
        return None;
    } else if CLINT.contains(&address) {
        let offset = (address - CLINT.start) & !7;
        let shift = address % 8 * 8;
        let merged = read_clint(a, offset) & !(byte_mask(length) << shift) | value << shift;
        match offset {
            CLINT_MSIP => a.update(Word::MIP, |mip| mip & !MSIP | ((merged & 1) * MSIP)),
            CLINT_MTIMECMP => a.set(Word::MTIMECMP, merged),
            CLINT_MTIME => a.set(Word::MTIME, merged),
            _ => {}
        }
    } else if UART.contains(&address) {
        write_uart(a, address % 8, value as u8);
    } else if address == POWER.start {
        match value as u32 & 0xffff {
            POWER_OFF => halt(a, 0),
            POWER_FAIL => halt(a, value >> 16 & 0xffff),
            POWER_RESET => halt(a, RESET_EXIT_CODE),
            _ => {}
        }
    } else if !POWER.contains(&address) {
        return None;
    }
    Some(())
}

fn read_clint(a: &mut impl Access, offset: u64) -> u64 {
    match offset {
        CLINT_MSIP => (a.get(Word::MIP) & MSIP != 0).into(),
        CLINT_MTIMECMP => a.get(Word::MTIMECMP),
        CLINT_MTIME => a.get(Word::MTIME),
        _ => 0,
    }
}

/// The byte of [`Word::UART`] that backs a register. The divisor latch takes bytes 5 and 6, since
/// registers 5 and 6 are constant.
#[inline]
fn uart_slot(registers: &[u8; 8], offset: u64) -> Option<usize> {
    let latch_open = registers[3] & 0x80 != 0;
    match offset {
        0 | 1 if latch_open => Some(5 + offset as usize),
        0 | 5 | 6 => None,
        _ => Some(offset as usize),
    }
}

/// The transmitter is always empty, and nothing is ever received.
fn read_uart(a: &mut impl Access, offset: u64) -> u8 {
    let registers = a.get(Word::UART).to_le_bytes();
    match offset {
        2 => {
            let fifo = if registers[2] & 1 != 0 { 0xc0 } else { 0 };
            // A driver that polls sends only when it sees the "transmitter empty" interrupt.
            fifo | if registers[1] & 2 != 0 { 2 } else { 1 }
        }
        5 => 0x60,
        6 => 0xb0,
        _ => uart_slot(&registers, offset).map_or(0, |slot| registers[slot]),
    }
}

fn write_uart(a: &mut impl Access, offset: u64, byte: u8) {
    let mut registers = a.get(Word::UART).to_le_bytes();
    if let Some(slot) = uart_slot(&registers, offset) {
        registers[slot] = if slot == 1 { byte & 0x0f } else { byte };
        a.set(Word::UART, u64::from_le_bytes(registers));
    } else if offset == 0 {
        a.print(byte);
    }
}

/// Whether a write into memory touches the `tohost` that the word [`Word::TOHOST`] names.
#[inline(always)]
pub fn touches_tohost(tohost: u64, address: u64, length: u64) -> bool {
    let tohost = tohost & !7;
    address + length > tohost && address.saturating_sub(tohost) < 8
}

/// Schedules the request to be served, if this write into memory touches `tohost`.
#[inline(always)]
pub(super) fn watch_tohost(a: &mut impl Access, address: u64, length: u64) {
    let tohost = a.get(Word::TOHOST) & !7;
    if touches_tohost(tohost, address, length) {
        if address + length >= tohost + 8 {
            a.set(Word::TOHOST_WAIT, 1);
        } else if a.get(Word::TOHOST_WAIT) == 0 {
            a.set(Word::TOHOST_WAIT, TOHOST_DELAY_STEPS);
        }
    }
}

/// Serves a `tohost` request that is due. It runs at the end of each step.
#[inline(always)]
pub(super) fn poll_tohost(a: &mut impl Access) {
    let wait = a.get(Word::TOHOST_WAIT);
    if wait != 0 {
        a.set(Word::TOHOST_WAIT, wait - 1);
        if wait == 1 {
            serve_tohost(a);
        }
    }
}

/// The aligned word at `address`, if that is memory.
fn read_word(a: &mut impl Access, address: u64) -> Option<u64> {
    is_memory(a, address).then(|| a.read(address & !7, 8))
}

fn write_word(a: &mut impl Access, address: u64, value: u64) {
    if is_memory(a, address) {
        a.write(address & !7, 8, value);
    }
}

#[cold]
fn serve_tohost(a: &mut impl Access) {
    let tohost = a.get(Word::TOHOST);
    let Some(request @ 1..) = read_word(a, tohost) else { return };
    write_word(a, tohost, 0);
    match request >> 48 {
        0 if request & 1 != 0 => halt(a, request >> 1),
        0 => {
            let [call, first, buffer, length] =
                [0, 8, 16, 24].map(|offset| read_word(a, request + offset).unwrap_or(0));
            match call {
                SYS_EXIT => halt(a, first),
                SYS_WRITE => {
                    a.print_memory(buffer, length);
                    write_word(a, request, length);
                }
                _ => write_word(a, request, ENOSYS.wrapping_neg()),
            }
            let fromhost = a.get(Word::FROMHOST);
            write_word(a, fromhost, 1);
        }
        0x0101 => a.print(request as u8),
        _ => {}
    }
}
