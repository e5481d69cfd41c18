//! Sv39 translation, and the fetches, loads and stores that go through it.

use super::{
    Access, devices,
    processor::{PAGE, Privilege, Word, is_memory, status},
    trap::{Exception, Trap},
};

pub const SV39: u64 = 8;
pub const PTE_VALID: u64 = 1;
const READ: u64 = 1 << 1;
const WRITE: u64 = 1 << 2;
const EXECUTE: u64 = 1 << 3;
const USER: u64 = 1 << 4;
const ACCESSED: u64 = 1 << 6;
const DIRTY: u64 = 1 << 7;
const PPN: u64 = (1 << 44) - 1;

/// The type of a memory access.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Intent {
    Load,
    Store,
    Fetch,
}

impl Intent {
    #[inline]
    fn page_fault(self, address: u64) -> Trap {
        let faults = [Exception::LoadPage, Exception::StorePage, Exception::FetchPage];
        Trap::new(faults[self as usize], address)
    }

    #[inline]
    fn access_fault(self, address: u64) -> Trap {
        let faults = [Exception::LoadAccess, Exception::StoreAccess, Exception::FetchAccess];
        Trap::new(faults[self as usize], address)
    }
}

/// The address space of an access, which decides the permissions that apply.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Space {
    /// Addresses are physical.
    Bare,
    User,
    Supervisor,
}

impl Space {
    #[inline(always)]
    pub fn of(a: &mut impl Access, intent: Intent) -> Self {
        if a.get(Word::SATP) >> 60 != SV39 {
            return Self::Bare;
        }
        let mut privilege = Privilege::of(a);
        if privilege == Privilege::Machine && intent != Intent::Fetch {
            let mstatus = a.get(Word::MSTATUS);
            if mstatus & status::MPRV != 0 {
                privilege = Privilege::from_bits(mstatus >> status::MPP_SHIFT);
            }
        }
        match privilege {
            Privilege::User => Self::User,
            Privilege::Supervisor => Self::Supervisor,
            Privilege::Machine => Self::Bare,
        }
    }
}

/// The result of a page table walk.
pub struct Mapping {
    pub physical: u64,
    pte: u64,
}

impl Mapping {
    #[inline]
    pub fn is_user(&self) -> bool {
        self.pte & USER != 0
    }

    #[inline(always)]
    pub fn allows(&self, space: Space, intent: Intent, mstatus: u64) -> bool {
        let has = |bits: u64| self.pte & bits == bits;
        let owned = match space {
            Space::User => self.is_user(),
            _ => !self.is_user() || intent != Intent::Fetch && mstatus & status::SUM != 0,
        };
        let permitted = match intent {
            Intent::Load => has(READ) || has(EXECUTE) && mstatus & status::MXR != 0,
            Intent::Store => has(WRITE | DIRTY),
            Intent::Fetch => has(EXECUTE),
        };
        owned && permitted && has(ACCESSED)
    }
}

#[inline(always)]
pub fn root_table(satp: u64) -> u64 {
    (satp & PPN) * PAGE
}

/// Walks the page table. `visit` gets the level and the address of each table that is read.
///
/// # Errors
///
/// A page fault if no valid entry maps `address`, or an access fault if a table lies outside memory.
#[inline(always)]
pub fn walk(
    a: &mut impl Access,
    address: u64,
    intent: Intent,
    mut visit: impl FnMut(usize, u64),
) -> Result<Mapping, Trap> {
    if (address as i64) << 25 >> 25 != address as i64 {
        return Err(intent.page_fault(address));
    }
    let mut table = root_table(a.get(Word::SATP));
    for level in (0..3).rev() {
        if !is_memory(a, table) {
            return Err(intent.access_fault(address));
        }
        visit(level, table);
        let shift = 12 + 9 * level;
        let pte = a.read(table + (address >> shift & 511) * 8, 8);
        if pte & PTE_VALID == 0 || pte & (READ | WRITE) == WRITE || pte >> 54 != 0 {
            break;
        }
        table = (pte >> 10) * PAGE;
        let offset = (1 << shift) - 1;
        if pte & (READ | EXECUTE) != 0 {
            if table & offset != 0 {
                break;
            }
            return Ok(Mapping { physical: table | address & offset, pte });
        }
        if pte & (USER | ACCESSED | DIRTY) != 0 {
            break;
        }
    }
    Err(intent.page_fault(address))
}

#[inline(always)]
fn translate(a: &mut impl Access, address: u64, intent: Intent) -> Result<u64, Trap> {
    let space = Space::of(a, intent);
    if space == Space::Bare {
        return Ok(address);
    }
    let mapping = walk(a, address, intent, |_, _| {})?;
    if mapping.allows(space, intent, a.get(Word::MSTATUS)) {
        Ok(mapping.physical)
    } else {
        Err(intent.page_fault(address))
    }
}

/// Translates an address that must be memory and not a device.
#[inline(always)]
fn locate(a: &mut impl Access, address: u64, intent: Intent) -> Result<u64, Trap> {
    let physical = translate(a, address, intent)?;
    if is_memory(a, physical) { Ok(physical) } else { Err(intent.access_fault(address)) }
}

#[inline]
fn bytes_left_in_page(address: u64) -> u64 {
    PAGE - address % PAGE
}

/// The instruction at `pc`: 16 bits or 32.
#[inline(always)]
pub(super) fn fetch(a: &mut impl Access, pc: u64) -> Result<u32, Trap> {
    if pc & 1 != 0 {
        return Err(Trap::new(Exception::MisalignedFetch, pc));
    }
    let physical = locate(a, pc, Intent::Fetch)?;
    let low = a.read(physical, 2) as u32;
    if low & 3 != 3 {
        return Ok(low);
    }
    let rest = if bytes_left_in_page(pc) > 2 {
        physical + 2
    } else {
        locate(a, pc.wrapping_add(2), Intent::Fetch)?
    };
    Ok(low | (a.read(rest, 2) as u32) << 16)
}

pub(super) fn load(a: &mut impl Access, address: u64, length: u64) -> Result<u64, Trap> {
    let head = bytes_left_in_page(address);
    if length > head {
        let first = locate(a, address, Intent::Load)?;
        let second = locate(a, address.wrapping_add(head), Intent::Load)?;
        return Ok(a.read(first, head) | a.read(second, length - head) << (8 * head));
    }
    let physical = translate(a, address, Intent::Load)?;
    if is_memory(a, physical) {
        return Ok(a.read(physical, length));
    }
    devices::load(a, physical, length).ok_or(Intent::Load.access_fault(address))
}

pub(super) fn store(
    a: &mut impl Access,
    address: u64,
    length: u64,
    value: u64,
) -> Result<(), Trap> {
    let head = bytes_left_in_page(address);
    if length > head {
        let first = locate(a, address, Intent::Store)?;
        let second = locate(a, address.wrapping_add(head), Intent::Store)?;
        write(a, first, head, value);
        write(a, second, length - head, value >> (8 * head));
        return Ok(());
    }
    let physical = translate(a, address, Intent::Store)?;
    if is_memory(a, physical) {
        write(a, physical, length, value);
        return Ok(());
    }
    devices::store(a, physical, length, value).ok_or(Intent::Store.access_fault(address))
}

/// Writes memory for the guest, which may thereby make a `tohost` request.
pub(super) fn write(a: &mut impl Access, physical: u64, length: u64, value: u64) {
    a.write(physical, length, value);
    devices::watch_tohost(a, physical, length);
}

/// The physical address of an atomic access, which must be aligned and in memory.
pub(super) fn locate_atomic(
    a: &mut impl Access,
    address: u64,
    length: u64,
    intent: Intent,
) -> Result<u64, Trap> {
    if !address.is_multiple_of(length) {
        return Err(intent.access_fault(address));
    }
    locate(a, address, intent)
}
