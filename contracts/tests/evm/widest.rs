//! The step with the most accesses and the longest proof that we can make.

use crate::sparse::SparseState;
use prt_verifier::internal::isa::processor::{PAGE, Processor, RAM_START, Word, status};

/// A float store across two pages, by an instruction across two pages, and then a system call through `tohost`.
/// Each page has its own tables. All lie far apart, and in the last drive, so that finding each takes the longest.
pub fn widest_step() -> SparseState {
    let mut processor = Processor([u64::MAX; _]);
    let mut pages =
        (0..20).map(|number| RAM_START + (1 << 30) + number * (3 << 30) + (number << 21));
    let mut page = || pages.next().unwrap();
    // The last page of the lower half of the addresses has no successor, so these cross a gigabyte instead.
    let code = (15 << 30) - 2;
    let data = (63 << 30) - 4;
    let [root, tohost, fromhost, block] = [(); 4].map(|()| page());
    let [drive_start, drive_length] = Word::drive(6);
    for (word, value) in [
        (Word::HALT, 0),
        (Word::PC, code),
        (Word::x(17), data),
        (Word::PRIVILEGE, 1),
        (Word::MSTATUS, !status::SIE),
        (Word::MTIME, 1 << 40),
        (Word::MCOUNTINHIBIT, 0),
        (Word::PHASE, 99),
        (Word::MIP, 2),
        (Word::SATP, 8 << 60 | root >> 12),
        (Word::RAM_LENGTH, 0),
        (drive_start, RAM_START),
        (drive_length, u64::MAX),
        (Word::TOHOST, tohost),
        (Word::FROMHOST, fromhost),
        (Word::TOHOST_WAIT, 1),
    ] {
        processor[word] = value;
    }
    let mut state = SparseState::new(processor, 0);
    let frames = [code, code + 2, data, data + 4].map(|address| {
        let [middle, leaf, frame] = [(); 3].map(|()| page());
        for (table, shift, entry) in [
            (root, 30, middle >> 2 | 1),
            (middle, 21, leaf >> 2 | 1),
            (leaf, 12, frame >> 2 | 0xcf),
        ] {
            state.write(table + (address >> shift & 511) * 8, 8, entry);
        }
        frame
    });
    let fsd_f1_to_x17: u64 = 1 << 20 | 17 << 15 | 3 << 12 | 0x27;
    state.write(frames[0] + PAGE - 2, 2, fsd_f1_to_x17);
    state.write(frames[1], 2, fsd_f1_to_x17 >> 16);
    // The call's four words lie across the middle of the address space's subtree, where their paths part soonest.
    let call = (block & !((1 << 30) - 1)) + (1 << 30) - 16;
    state.write(tohost, 8, call);
    state.write(call, 8, 64);
    state
}
