//! Stepping and continuing, forwards and backwards.
//!
//! The user sees either each state of the machine, or only those of one Linux program. A state of the program is one
//! in which it runs an instruction: interrupts, page faults, the kernel and other programs are hidden.

use crate::{History, Symbols};
use prt_emulator_core::{
    Machine, Privilege, Snapshot, TrapLoop,
    internal::{DataAccess, Stops},
};
use prt_protocol::{Machine as _, Step};
use prt_verifier::internal::isa::{mmu::root_table, processor::Word};

/// The guest is shown, and the user is heard, after this many steps or pauses. So no console overflows.
const STEPS_AT_ONCE: u64 = 1 << 21;
const PAUSES_AT_ONCE: u32 = 1 << 14;
/// How far before the halt the instruction that has killed a program is looked for.
const FAULT_WITHIN: u64 = 1 << 31;
const SIGILL: u8 = 4;
const SIGSEGV: u8 = 11;

/// The instruction at which Linux has killed a program.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Fault {
    /// Linux's number.
    pub signal: u8,
    pub pc: u64,
}

/// What the debugger's caller knows of the guest.
pub trait Guest {
    /// `machine` has run further than before, and may have printed something.
    fn has_run(&mut self, machine: &mut Machine);

    /// The signal that has ended the job of a halted `machine`.
    fn fault(&mut self, machine: &mut Machine) -> Option<Fault>;

    /// The user has written to the machine, which is now in this `state`.
    fn was_changed(&mut self, state: &Snapshot);
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Motion {
    Step,
    Continue,
    ReverseStep,
    ReverseContinue,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Stop {
    Stepped,
    Breakpoint,
    /// GDB expects this before the access, or in reverse after it. It then takes that step itself.
    Watchpoint(DataAccess),
    Interrupted,
    /// The next step raises this signal of Linux's, which ends the guest.
    Crash(u8),
    StartOfHistory,
    EndOfHistory,
    Exited(u64),
    /// The guest does nothing but trap, since a crash with this signal.
    Terminated(u8),
}

/// Returns true once the user wants the motion to end.
type Interrupt<'a> = &'a mut dyn FnMut() -> bool;

pub struct Debugger<'a> {
    pub(crate) history: History<'a>,
    pub(crate) stops: Stops,
    pub(crate) program: Option<&'a Symbols>,
    guest: &'a mut dyn Guest,
    limit: u64,
    /// Where the guest fails, once that has been found.
    failure: Option<(u64, Stop)>,
    last_stop: Option<Stop>,
    /// Whether the last slice has used up its pauses, as a trap loop does. Looking for one costs a hash.
    pauses_often: bool,
    /// The first step at which the user has changed the state.
    pub(crate) changed_at: Option<u64>,
}

/// A thread of a Linux program.
#[derive(Clone, Copy)]
struct Thread {
    root_table: u64,
    /// While a thread runs in user mode, Linux has its address in `sscratch`.
    task: Option<u64>,
}

impl Thread {
    fn current(machine: &Machine) -> Self {
        let words = machine.words();
        let task = (machine.privilege() == Privilege::User).then(|| words[Word::SSCRATCH]);
        Self { root_table: root_table(words[Word::SATP]), task }
    }

    fn is_in_user_mode(self, machine: &Machine) -> bool {
        let now = Self::current(machine);
        now.task.is_some()
            && now.root_table == self.root_table
            && (self.task.is_none() || self.task == now.task)
    }
}

impl<'a> Debugger<'a> {
    /// It runs no further than the step `limit`. With a Linux `program`, it shows only that.
    pub fn new(
        history: History<'a>,
        limit: u64,
        program: Option<&'a Symbols>,
        guest: &'a mut dyn Guest,
    ) -> Self {
        Self {
            history,
            stops: Stops::default(),
            program,
            guest,
            limit,
            failure: None,
            last_stop: None,
            pauses_often: false,
            changed_at: None,
        }
    }

    /// Lets `edit` write to the machine. If that changes the state, the history begins anew.
    pub(crate) fn edit<T>(&mut self, edit: impl FnOnce(&mut Machine) -> T) -> T {
        let before = self.history.machine.state_hash();
        let result = edit(self.history.machine);
        if self.history.machine.state_hash() != before {
            let step = self.history.step();
            self.history.begin_here();
            self.failure = None;
            self.changed_at.get_or_insert(step);
            self.guest.was_changed(self.history.first());
        }
        result
    }

    /// Leaves the machine at the furthest step that it has reached, to run on from there.
    pub(crate) fn detach(&mut self) {
        self.history.machine.set_stops(&Stops::default());
        self.history.go_to(self.history.frontier());
    }

    pub(crate) fn perform(&mut self, motion: Motion, interrupt: Interrupt<'_>) -> Stop {
        self.history.machine.set_stops(&self.stops);
        // Where the program is not, as during the boot, a step is the machine's.
        let thread = (self.program.is_some() && self.is_in_scope())
            .then(|| Thread::current(self.history.machine));
        let stop = match motion {
            Motion::Continue => self.run_forward(|_| false, interrupt),
            Motion::Step => self.run_forward(|debugger| debugger.ends_step(thread), interrupt),
            Motion::ReverseContinue => self.run_back(0, Self::reverse_hit, interrupt),
            Motion::ReverseStep => self.step_back(thread, interrupt),
        };
        self.last_stop = Some(stop);
        stop
    }

    fn is_in_scope(&mut self) -> bool {
        self.program.is_none_or(|program| program.is_loaded(self.history.machine))
    }

    /// Whether the next step runs the instruction at `pc`, as far as the user is concerned.
    fn is_visible(&self) -> bool {
        let Some(trap) = self.history.machine.next_step().trap else { return true };
        let is_interrupt = trap.cause >> 63 != 0;
        let is_page_fault = matches!(trap.cause, 12 | 13 | 15);
        let is_hidden = is_interrupt || is_page_fault && self.program.is_some();
        !is_hidden
    }

    /// A later process may get the tables of one that has ended.
    fn is_running(&mut self, thread: Thread) -> bool {
        thread.is_in_user_mode(self.history.machine) && self.is_in_scope()
    }

    fn ends_step(&mut self, thread: Option<Thread>) -> bool {
        thread.is_none_or(|thread| self.is_running(thread) && self.is_visible())
    }

    fn is_at_breakpoint(&mut self) -> bool {
        self.stops.breakpoints.contains(&self.history.machine.pc())
            && self.is_visible()
            && self.is_in_scope()
    }

    /// The watchpoint that the next step hits.
    fn watchpoint(&mut self) -> Option<Stop> {
        if self.stops.watchpoints.is_empty() {
            return None;
        }
        let access = self.history.machine.next_step().access?;
        let watched = *self.stops.watchpoints.iter().find(|watched| watched.meets(&access))?;
        self.is_in_scope().then_some(Stop::Watchpoint(watched))
    }

    fn run_forward(
        &mut self,
        is_done: impl Fn(&mut Self) -> bool,
        interrupt: Interrupt<'_>,
    ) -> Stop {
        if let Some(code) = self.history.machine.exit_code() {
            return Stop::Exited(code);
        }
        let start = self.history.step();
        if let Some((step, stop)) = self.failure
            && step == start
            && self.last_stop != Some(stop)
        {
            return stop;
        }
        loop {
            let stop = self.run_slice(start, &is_done);
            if self.history.step() == self.history.frontier() {
                self.guest.has_run(self.history.machine);
            }
            if let Some(stop) = stop.or_else(|| self.ending(start, interrupt)) {
                return stop;
            }
            if interrupt() {
                return Stop::Interrupted;
            }
        }
    }

    /// Runs a little of a motion that began at the step `start`.
    fn run_slice(&mut self, start: u64, is_done: impl Fn(&mut Self) -> bool) -> Option<Stop> {
        let failure = self.failure.filter(|(step, _)| *step > start);
        let limit = failure.map_or(self.limit, |(step, _)| step);
        let end = limit.min(self.history.step().saturating_add(STEPS_AT_ONCE));
        for _ in 0..PAUSES_AT_ONCE {
            if self.history.step() >= end || self.history.machine.is_halted() {
                break;
            }
            if let Some(watchpoint) = self.watchpoint() {
                return Some(watchpoint);
            }
            // A step's first move is one instruction. If it is not done then, it is in the kernel.
            let is_first = self.history.step() == start;
            self.history.run_to_pause(if is_first { start + 1 } else { end });
            if self.history.machine.is_halted() {
                break;
            }
            if self.is_at_breakpoint() {
                return Some(Stop::Breakpoint);
            }
            if is_done(self) {
                return Some(Stop::Stepped);
            }
        }
        self.pauses_often = self.history.step() < end;
        failure.filter(|(step, _)| *step == self.history.step()).map(|(_, stop)| stop)
    }

    /// The stop for a guest that cannot go on. If it has failed since the step `start`, this goes back to the cause.
    fn ending(&mut self, start: u64, interrupt: Interrupt<'_>) -> Option<Stop> {
        let here = self.history.step();
        match self.history.machine.exit_code() {
            Some(code) if code == 0 || self.failure.is_some() => Some(Stop::Exited(code)),
            Some(_) => {
                let (step, stop) = self.find_fault(interrupt).unwrap_or((here, Stop::EndOfHistory));
                if stop != Stop::Interrupted {
                    self.failure = Some((step, stop));
                }
                // Going forwards never ends before it began.
                let (step, stop) =
                    if step >= start { (step, stop) } else { (here, Stop::EndOfHistory) };
                self.history.go_back_to(step);
                Some(stop)
            }
            None if here >= self.limit => Some(Stop::EndOfHistory),
            None => {
                let (step, signal) = self.find_trap_loop()?;
                let was_known = self.failure.replace((step, Stop::Crash(signal))).is_some();
                if was_known || step < start {
                    return Some(Stop::Terminated(signal));
                }
                self.history.go_back_to(step);
                Some(Stop::Crash(signal))
            }
        }
    }

    /// If the guest does nothing but trap: the state before its first trap, and the signal that is most like that.
    fn find_trap_loop(&mut self) -> Option<(u64, u8)> {
        if !std::mem::take(&mut self.pauses_often) {
            return None;
        }
        let here = self.history.machine.snapshot();
        let first = self.history.first().clone();
        let found = TrapLoop::find(self.history.machine, Step(u64::MAX), &first);
        // The test has run on a little.
        self.history.machine.take_console_parts();
        self.history.machine.restore(&here);
        let found = found?;
        let is_illegal = found.trap.cause == 2 || found.is_unhandled_call();
        Some((found.step.0 - 1, if is_illegal { SIGILL } else { SIGSEGV }))
    }

    /// For a halted job, the state before the instruction that has raised its signal. It may move the machine.
    fn find_fault(&mut self, interrupt: Interrupt<'_>) -> Option<(u64, Stop)> {
        let Fault { signal, pc } = self.guest.fault(self.history.machine)?;
        // A program that raises a signal itself dies after its `ecall`. Each trap is a pause already.
        let is_fault = |debugger: &mut Self| {
            let machine = &*debugger.history.machine;
            let is_there = machine.privilege() == Privilege::User
                && [pc, pc.wrapping_sub(4)].contains(&machine.pc());
            let traps = is_there && machine.next_step().trap.is_some();
            traps.then(|| (debugger.history.step(), Stop::Crash(signal)))
        };
        let earliest = self.history.step().saturating_sub(FAULT_WITHIN);
        let stop = self.run_back(earliest, is_fault, interrupt);
        (stop != Stop::StartOfHistory).then(|| (self.history.step(), stop))
    }

    /// Where a reverse motion stops because of the next step.
    fn reverse_hit(&mut self) -> Option<(u64, Stop)> {
        let step = self.history.step();
        let watchpoint = self.watchpoint().map(|stop| (step + 1, stop));
        watchpoint.or_else(|| self.is_at_breakpoint().then_some((step, Stop::Breakpoint)))
    }

    /// Finds the last pause before here at which `hit` gives a step and a stop, and goes to that step. It runs the
    /// stretches between checkpoints again, the latest first, back to about the step `earliest`.
    fn run_back(
        &mut self,
        earliest: u64,
        hit: impl Fn(&mut Self) -> Option<(u64, Stop)>,
        interrupt: Interrupt<'_>,
    ) -> Stop {
        let mut end = self.history.step();
        let mut found = None;
        while found.is_none()
            && end > earliest
            && let Some(start) = self.history.checkpoint_before(end)
        {
            self.history.go_to(start);
            let mut pauses = 0;
            while self.history.step() < end {
                found = hit(self).or(found);
                self.history.run_to_pause(end);
                pauses = (pauses + 1) % PAUSES_AT_ONCE;
                let is_time_to_listen = pauses == 0 || self.history.step() == end;
                if is_time_to_listen && interrupt() {
                    found = Some((end, Stop::Interrupted));
                    break;
                }
            }
            end = start;
        }
        let (step, stop) = found.unwrap_or((end, Stop::StartOfHistory));
        self.history.go_back_to(step);
        stop
    }

    fn step_back(&mut self, thread: Option<Thread>, interrupt: Interrupt<'_>) -> Stop {
        let start = self.history.step();
        loop {
            if self.history.checkpoint_before(self.history.step()).is_none() {
                return Stop::StartOfHistory;
            }
            self.history.go_back_to(self.history.step() - 1);
            if let Some(thread) = thread
                && !self.is_running(thread)
            {
                let was_running = |debugger: &mut Self| {
                    debugger.is_running(thread).then(|| (debugger.history.step(), Stop::Stepped))
                };
                let stop = self.run_back(0, was_running, interrupt);
                if stop != Stop::Stepped {
                    return stop;
                }
            }
            if self.ends_step(thread) {
                break;
            }
        }
        let watchpoint = self.watchpoint();
        if watchpoint.is_some() {
            self.history.go_to(start);
        }
        watchpoint.unwrap_or(Stop::Stepped)
    }
}
