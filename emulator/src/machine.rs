//! A machine that runs, with the Merkle tree of the state that it last hashed.

mod commit;
pub(crate) mod debug;

use crate::{
    Engine, OutsideMemory, Privilege, Snapshot, access_log,
    console::{Console, ConsolePart},
    engine::Core,
    isa::{
        Access,
        mmu::{self, Intent, Space},
        processor::{PAGE, PROCESSOR_BYTES, Word},
    },
    state::{State, tree::Tree},
};
use prt_protocol::{Hash, Leaves, Step, Stride};
use std::{fmt, sync::Arc};

/// A running RISC-V machine. The methods that run and hash it are those of the trait
/// [`prt_protocol::Machine`], so import that too.
///
/// 1. [`new`](Self::new) starts it from a [`Snapshot`]. Call [`capture_console`](Self::capture_console) and
///    [`set_threads`](Self::set_threads) now if you want either.
/// 2. [`run_to`](prt_protocol::Machine::run_to) runs to a step and hashes nothing.
///    [`hash_strides`](prt_protocol::Machine::hash_strides) runs and hashes a state after each stride, which
///    is faster than calling `run_to` and `state_hash` in turns.
/// 3. Between runs, read the machine with [`exit_code`](Self::exit_code),
///    [`take_console`](Self::take_console) or [`read_memory`](Self::read_memory).
///    [`state_hash`](prt_protocol::Machine::state_hash), [`access_log`](prt_protocol::Machine::access_log)
///    and [`snapshot`](prt_protocol::Machine::snapshot) first hash the pages written since the last hash.
/// 4. A machine only runs forward. To go back, [`restore`](prt_protocol::Machine::restore) a snapshot.
///
/// Once the guest has halted, later steps cost nothing and leave the state as it is.
pub struct Machine {
    core: Core,
    /// The state that was last hashed. The core's memory differs from it only in the core's dirty pages.
    hashed: State,
    step: Step,
    steps_run: u64,
    threads: usize,
}

impl Machine {
    /// A machine in the state and at the step of `snapshot`.
    pub fn new(snapshot: &Snapshot, engine: Engine) -> Self {
        let core = new_core(engine, &snapshot.state);
        let hashed = State::clone(&snapshot.state);
        Self { core, hashed, step: snapshot.step, steps_run: snapshot.steps_run, threads: 1 }
    }

    /// Sets how many threads may hash, the caller's included. The default is 1, and no hash depends on it.
    pub fn set_threads(&mut self, threads: usize) {
        self.threads = threads.max(1);
    }

    /// For tests of the JIT: it compiles all code on first sight, and not only what is hot.
    #[doc(hidden)]
    pub fn make_jit_eager(&mut self) {
        self.core.make_jit_eager();
    }

    /// The guest's exit code, once it has ended.
    pub fn exit_code(&self) -> Option<u64> {
        self.core.processor().exit_code()
    }

    /// How many steps ran: the current step, or the step of the halt if the machine halted earlier.
    pub fn steps_run(&self) -> u64 {
        self.steps_run
    }

    /// The address of the next instruction.
    pub fn pc(&self) -> u64 {
        self.core.processor()[Word::PC]
    }

    /// The privilege level at which the next step runs.
    pub fn privilege(&self) -> Privilege {
        self.core.processor().privilege()
    }

    /// The value of integer register `index` modulo 32. For x0 this is what the state holds, though
    /// instructions always read zero.
    pub fn register(&self, index: u8) -> u64 {
        self.core.processor()[Word::x(index)]
    }

    /// Sets integer register `index` modulo 32.
    pub fn set_register(&mut self, index: u8, value: u64) {
        self.core.set(Word::x(index), value);
    }

    /// The bits of float register `index` modulo 32.
    pub fn float_register(&self, index: u8) -> u64 {
        self.core.processor()[Word::f(index)]
    }

    /// The processor state, laid out as `docs/machine.md` says.
    pub fn processor(&self) -> [u8; PROCESSOR_BYTES] {
        self.core.processor().to_bytes()
    }

    /// Fills `buffer` from physical memory at `start`.
    ///
    /// # Errors
    ///
    /// If the range is not all in RAM or in drives.
    pub fn read_memory(&self, start: u64, buffer: &mut [u8]) -> Result<(), OutsideMemory> {
        OutsideMemory::check(self.core.processor(), start, buffer.len() as u64)?;
        if !buffer.is_empty() {
            buffer.copy_from_slice(self.core.bytes(start, buffer.len() as u64));
        }
        Ok(())
    }

    /// Writes physical memory. The next step and the next hash see the write, but it triggers no device.
    ///
    /// # Errors
    ///
    /// If the range is not all in RAM or in drives. Nothing is then written.
    pub fn write_memory(&mut self, mut start: u64, mut bytes: &[u8]) -> Result<(), OutsideMemory> {
        OutsideMemory::check(self.core.processor(), start, bytes.len() as u64)?;
        while !bytes.is_empty() {
            let (head, tail) = bytes.split_at(bytes.len().min((PAGE - start % PAGE) as usize));
            self.core.write_bytes(start, head);
            start += head.len() as u64;
            bytes = tail;
        }
        Ok(())
    }

    /// The physical address that the running code's `address` maps to, whatever the page's
    /// permissions. `None` if no page table entry maps it.
    pub fn translate(&mut self, address: u64) -> Option<u64> {
        if Space::of(&mut self.core, Intent::Fetch) == Space::Bare {
            return Some(address);
        }
        Some(mmu::walk(&mut self.core, address, Intent::Load, |_, _| {}).ok()?.physical)
    }

    /// Starts or stops keeping console output. It is off at first.
    pub fn capture_console(&mut self, on: bool) {
        self.core.console = on.then(|| self.core.console.take().unwrap_or_default());
    }

    pub(crate) fn console(&mut self) -> &mut Option<Console> {
        &mut self.core.console
    }

    /// The console output since the last call. Output past 1 MiB between two calls is lost.
    pub fn take_console(&mut self) -> Vec<u8> {
        self.take_console_parts().into_iter().flat_map(|part| part.bytes).collect()
    }

    /// Like [`take_console`](Self::take_console), but split wherever the channel changes, as from stdout to
    /// stderr.
    pub fn take_console_parts(&mut self) -> Vec<ConsolePart> {
        self.core.console.as_mut().map(Console::take).unwrap_or_default()
    }

    fn rehash(&mut self) {
        commit::hash_in_place(&mut self.core, &mut self.hashed, self.threads);
    }
}

/// A core in `state`. It maps the pages that are in a file, and copies the rest.
fn new_core(engine: Engine, state: &State) -> Core {
    let mut core = Core::new(engine, &state.processor);
    let mapped = state.page_file.as_deref().filter(|file| core.map(file));
    let mut pages = Vec::new();
    state.memory.differences(&Tree::Zero, |page, content| pages.push((page, content)));
    if let Some(file) = mapped {
        pages.extend(file.pages.iter().map(|&page| (page, state.memory.page(page))));
        pages.retain(|(page, content)| !file.has(*page, content));
    }
    core.load(&pages, &state.processor);
    core
}

/// Brings a core whose clean pages are those of `old` to the state `new`.
fn load(core: &mut Core, old: &Tree, new: &State) {
    let mut pages: Vec<_> =
        core.dirty_pages().iter().map(|&page| (page, new.memory.page(page))).collect();
    new.memory.differences(old, |page, content| pages.push((page, content)));
    core.load(&pages, &new.processor);
}

impl prt_protocol::Machine for Machine {
    type Snapshot = Snapshot;

    fn step(&self) -> Step {
        self.step
    }

    fn run_to(&mut self, step: Step) {
        if step > self.step {
            self.steps_run += self.core.run(step.0 - self.step.0);
            self.step = step;
        }
    }

    fn is_halted(&self) -> bool {
        self.exit_code().is_some()
    }

    fn state_hash(&mut self) -> Hash {
        self.rehash();
        self.hashed.hash
    }

    fn access_log(&mut self) -> Vec<u8> {
        self.rehash();
        access_log::record(&self.hashed)
    }

    fn snapshot(&mut self) -> Snapshot {
        self.rehash();
        Snapshot {
            state: Arc::new(self.hashed.clone()),
            step: self.step,
            steps_run: self.steps_run,
        }
    }

    /// It copies only the pages that differ, whatever machine the snapshot came from. If the snapshot's RAM
    /// and drives lie at other addresses, it copies all pages.
    fn restore(&mut self, snapshot: &Snapshot) {
        let state = &*snapshot.state;
        if self.core.fits(&state.processor) {
            load(&mut self.core, &self.hashed.memory, state);
        } else {
            let console = self.core.console.take();
            // The old memory goes first, or the host would hold both for a moment.
            self.core = Core::new(self.core.engine(), &state.processor);
            self.core = new_core(self.core.engine(), state);
            self.core.console = console;
        }
        self.hashed = state.clone();
        self.step = snapshot.step;
        self.steps_run = snapshot.steps_run;
    }

    fn snapshot_bytes(snapshot: &Snapshot, earlier: &Snapshot) -> u64 {
        snapshot.unshared_bytes(Some(earlier)) as u64
    }

    fn hash_strides(&mut self, stride: Stride, count: u64, leaves: &mut Leaves) {
        let end = self.step.after(count, stride);
        let before = leaves.len();
        self.steps_run += commit::hash_strides(self, stride, count, leaves);
        leaves.push_repeated(self.state_hash(), count - (leaves.len() - before));
        self.step = end;
    }
}

impl fmt::Debug for Machine {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Machine({} at step {}, pc {:#x})", self.core.engine(), self.step.0, self.pc())
    }
}
