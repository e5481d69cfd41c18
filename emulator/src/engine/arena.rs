//! One lazily backed host mapping that holds a machine's page info, hot state and guest memory, in
//! that order, so that generated code reaches them all from one base register.

#[cfg(jit)]
use super::jit_state::JitState;
use super::tlb::Tlb;
use crate::isa::{
    mmu::{Intent, Space},
    processor::{ADDRESS_SPACE, PAGE, Processor, RAM_START, Word},
};
use crate::state::page_file::offset_of;
use rustix::mm::{self, Advice, MapFlags, ProtFlags};
use std::{alloc, ffi::c_void, fs::File, ops::Range, ptr::NonNull, slice};

const HUGE_PAGE: usize = 2 << 20;
const PAGES: usize = (ADDRESS_SPACE / PAGE) as usize;
const PAGE_INFO_BYTES: usize = PAGES * size_of::<PageInfo>();
/// The offset of guest memory from the start of the hot state.
pub(super) const HOT_BYTES: usize = size_of::<HotState>().next_multiple_of(PAGE as usize);
/// A guest gets huge pages once it uses this many pages. They speed up a large guest, but would
/// waste memory on a small one.
const LARGE_GUEST: usize = 256;

/// The state that the fast engines use on every instruction. All zeros is a valid value.
#[repr(C)]
pub(super) struct HotState {
    pub processor: Processor,
    #[cfg(jit)]
    pub jit: JitState,
    pub tlb: Tlb,
}

/// What the caches record about one physical page. All zeros is a valid value.
#[repr(C)]
pub(super) struct PageInfo {
    /// See [`page_flags`](super::page_flags).
    pub flags: u8,
    /// For a `WRITABLE` page, the `SlotId` of its store TLB entry. For a `LEAF` page table, the
    /// first slot of the range that it maps.
    pub tlb_slot: u32,
}

pub(super) struct Arena {
    mapping: NonNull<c_void>,
    mapping_bytes: usize,
    hot: NonNull<HotState>,
    /// Guest memory, from [`RAM_START`] to the end of the last drive, gaps included.
    guest_bytes: usize,
    huge: bool,
}

// SAFETY: the arena owns its mapping, as a `Box` would.
unsafe impl Send for Arena {}

impl Arena {
    /// Reserves room for the physical addresses from [`RAM_START`] up to `end`.
    pub fn new(end: u64) -> Self {
        let guest_bytes = usize::try_from(end - RAM_START).expect("a 64-bit host");
        let mapping_bytes = PAGE_INFO_BYTES + HOT_BYTES + HUGE_PAGE + guest_bytes;
        let access = ProtFlags::READ | ProtFlags::WRITE;
        let kind = MapFlags::PRIVATE | MapFlags::NORESERVE;
        // SAFETY: a new anonymous mapping at an address of the kernel's choice affects nothing.
        let mapping =
            unsafe { mm::mmap_anonymous(std::ptr::null_mut(), mapping_bytes, access, kind) };
        let Some(mapping) = mapping.ok().and_then(NonNull::new) else {
            alloc::handle_alloc_error(
                alloc::Layout::array::<u8>(mapping_bytes).expect("under 2^37"),
            );
        };
        let start = mapping.addr().get();
        let guest = (start + PAGE_INFO_BYTES + HOT_BYTES).next_multiple_of(HUGE_PAGE) - start;
        // SAFETY: the mapping has a huge page to spare for this alignment.
        let hot = unsafe { mapping.byte_add(guest - HOT_BYTES).cast() };
        let arena = Self { mapping, mapping_bytes, hot, guest_bytes, huge: false };
        arena.advise(mapping.as_ptr().cast(), mapping_bytes, false);
        arena
    }

    /// Notes that the guest is about to use this many pages, and asks for huge pages if it is
    /// large.
    #[inline]
    pub fn expect_use(&mut self, pages: usize) {
        if pages >= LARGE_GUEST && !self.huge {
            self.huge = true;
            self.advise(self.guest(), self.guest_bytes, true);
        }
    }

    fn pages_mut(&mut self, pages: Range<u32>) -> &mut [u8] {
        self.bytes_mut(u64::from(pages.start) * PAGE, pages.len() as u64 * PAGE)
    }

    /// Maps `file` copy-on-write over `pages`, which must still be zeros. Returns false, and leaves
    /// them zeros, if it cannot.
    pub fn map_file(&mut self, file: &File, pages: Range<u32>) -> bool {
        let host_page = rustix::param::page_size();
        // A page past the file's end could not be read.
        let is_long_enough = file.metadata().is_ok_and(|file| file.len() >= offset_of(pages.end));
        if host_page as u64 != PAGE
            || !self.holds(u64::from(pages.end - 1) * PAGE)
            || !is_long_enough
        {
            return false;
        }
        let offset = offset_of(pages.start);
        let bytes = self.pages_mut(pages);
        let length = bytes.len();
        let start = bytes.as_mut_ptr().cast();
        let access = ProtFlags::READ | ProtFlags::WRITE;
        let kind = MapFlags::PRIVATE | MapFlags::FIXED | MapFlags::NORESERVE;
        // SAFETY: the range is ours and borrowed, and the file has no name and is never written
        // again.
        let mapped = unsafe { mm::mmap(start, length, access, kind, file, offset) };
        if mapped == Ok(start) {
            return true;
        }
        // A failed `MAP_FIXED` may have unmapped the range, so map zeros there again.
        // SAFETY: the range is ours and borrowed, and held only zeros.
        let zeros = unsafe { mm::mmap_anonymous(start, length, access, kind) };
        assert!(zeros == Ok(start), "the host has no address space left");
        false
    }

    /// Frees the host memory of file-backed `pages`. The next read loads them from the file again.
    pub fn revert_to_file(&mut self, pages: Range<u32>) {
        // On Linux, `Advice::DontNeed` is POSIX's advice, which frees nothing.
        #[cfg(target_os = "linux")]
        let advice = Advice::LinuxDontNeed;
        #[cfg(not(target_os = "linux"))]
        let advice = Advice::DontNeed;
        let bytes = self.pages_mut(pages);
        // SAFETY: the range is ours and borrowed, and stays mapped.
        let _ = unsafe { mm::madvise(bytes.as_mut_ptr().cast(), bytes.len(), advice) };
    }

    #[cfg(target_os = "linux")]
    fn advise(&self, start: *mut u8, length: usize, huge: bool) {
        let advice = if huge { Advice::LinuxHugepage } else { Advice::LinuxNoHugepage };
        // SAFETY: this advice changes no content, and failing to take it is harmless.
        let _ = unsafe { mm::madvise(start.cast(), length, advice) };
    }

    #[cfg(not(target_os = "linux"))]
    fn advise(&self, _start: *mut u8, _length: usize, _huge: bool) {}

    #[inline(always)]
    pub fn hot(&self) -> &HotState {
        // SAFETY: it is mapped, aligned and valid when zeroed, and borrowed as `self` is.
        unsafe { self.hot.as_ref() }
    }

    #[inline(always)]
    pub fn hot_mut(&mut self) -> &mut HotState {
        // SAFETY: as in `hot`.
        unsafe { self.hot.as_mut() }
    }

    /// A pointer to the hot state, which is valid for guest memory too.
    #[cfg(jit)]
    #[inline(always)]
    pub fn as_ptr(&mut self) -> *mut HotState {
        self.hot.as_ptr()
    }

    #[inline(always)]
    pub fn page_info(&mut self, page: u32) -> &mut PageInfo {
        // SAFETY: the info of `PAGES` pages lies in the mapping just before the hot state, and is
        // aligned because that is.
        unsafe { self.hot.cast::<PageInfo>().sub(PAGES - page as usize % PAGES).as_mut() }
    }

    #[inline(always)]
    pub fn flags(&mut self, page: u32) -> &mut u8 {
        &mut self.page_info(page).flags
    }

    #[inline(always)]
    fn guest(&self) -> *mut u8 {
        self.hot.as_ptr().cast::<u8>().wrapping_add(HOT_BYTES)
    }

    /// What to add to the virtual `address` to get the host address of the memory at `physical`.
    #[inline(always)]
    pub fn addend(&self, address: u64, physical: u64) -> u64 {
        (self.guest().expose_provenance() as u64 + (physical - RAM_START)).wrapping_sub(address)
    }

    /// The physical address that the virtual `address` has with this `addend`.
    #[inline(always)]
    pub fn physical(&self, address: u64, addend: u64) -> u64 {
        address.wrapping_add(addend) - self.guest().addr() as u64 + RAM_START
    }

    pub fn holds(&self, address: u64) -> bool {
        address.wrapping_sub(RAM_START) < self.guest_bytes as u64
    }

    #[inline(always)]
    pub fn bytes(&self, address: u64, length: u64) -> &[u8] {
        // SAFETY: guest memory is mapped, and borrowed as `self` is.
        let guest = unsafe { slice::from_raw_parts(self.guest(), self.guest_bytes) };
        &guest[(address - RAM_START) as usize..][..length as usize]
    }

    #[inline(always)]
    pub fn bytes_mut(&mut self, address: u64, length: u64) -> &mut [u8] {
        // SAFETY: as in `bytes`.
        let guest = unsafe { slice::from_raw_parts_mut(self.guest(), self.guest_bytes) };
        &mut guest[(address - RAM_START) as usize..][..length as usize]
    }

    /// # Safety
    ///
    /// The handle must not outlive the arena, nor be used while a reference into the arena is live.
    #[inline(always)]
    pub unsafe fn handle(&mut self) -> Handle {
        Handle(self.hot)
    }
}

/// A raw pointer to the arena's hot state. The interpreter keeps it in a host register. A borrow
/// would be reloaded from memory for each instruction, because the slow paths borrow the arena too.
#[derive(Clone, Copy)]
pub(super) struct Handle(NonNull<HotState>);

impl Handle {
    #[inline(always)]
    pub fn get(self, word: Word) -> u64 {
        // SAFETY: see `Arena::handle`.
        unsafe { self.0.as_ref().processor[word] }
    }

    #[inline(always)]
    pub fn set(mut self, word: Word, value: u64) {
        // SAFETY: see `Arena::handle`.
        unsafe { self.0.as_mut().processor[word] = value };
    }

    /// As [`Tlb::lookup`].
    #[inline(always)]
    pub fn lookup(
        self,
        space: Space,
        intent: Intent,
        address: u64,
        length: u64,
    ) -> Option<(u64, u64)> {
        // SAFETY: see `Arena::handle`.
        unsafe { self.0.as_ref().tlb.lookup(space, intent, address, length) }
    }
}

impl Drop for Arena {
    fn drop(&mut self) {
        // SAFETY: the mapping is ours, and nothing borrows it any more.
        let _ = unsafe { mm::munmap(self.mapping.as_ptr(), self.mapping_bytes) };
    }
}
