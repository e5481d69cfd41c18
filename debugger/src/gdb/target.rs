//! GDB's requests, passed on to the debugger.

use super::arch::{CoreRegisters, Rv64};
use crate::{Debugger, debugger::Motion, memory, registers::Register};
use gdbstub::{
    common::Signal,
    target::{
        Target, TargetError, TargetResult,
        ext::{
            base::{
                BaseOps,
                reverse_exec::{ReverseCont, ReverseContOps, ReverseStep, ReverseStepOps},
                single_register_access::{SingleRegisterAccess, SingleRegisterAccessOps},
                singlethread::{
                    SingleThreadBase, SingleThreadResume, SingleThreadResumeOps,
                    SingleThreadSingleStep, SingleThreadSingleStepOps,
                },
            },
            breakpoints::{
                Breakpoints, BreakpointsOps, HwBreakpoint, HwBreakpointOps, HwWatchpoint,
                HwWatchpointOps, SwBreakpoint, SwBreakpointOps, WatchKind,
            },
            monitor_cmd::{ConsoleOutput, MonitorCmd, MonitorCmdOps, outputln},
            section_offsets::{Offsets, SectionOffsets, SectionOffsetsOps},
        },
    },
};
use prt_emulator_core::internal::DataAccess;
use prt_protocol::Machine as _;
use std::convert::Infallible;

/// The most breakpoints, and the most watchpoints.
const MAX_STOPS: usize = 4096;

pub struct Session<'a> {
    pub debugger: Debugger<'a>,
    /// What GDB has last asked for.
    pub motion: Motion,
}

impl Session<'_> {
    fn begin(&mut self, motion: Motion) -> Result<(), Infallible> {
        self.motion = motion;
        Ok(())
    }
}

fn require<E>(has_worked: bool) -> Result<(), TargetError<E>> {
    if has_worked { Ok(()) } else { Err(TargetError::NonFatal) }
}

fn add<T>(stops: &mut Vec<T>, stop: T) -> bool {
    let has_room = stops.len() < MAX_STOPS;
    if has_room {
        stops.push(stop);
    }
    has_room
}

fn remove<T: PartialEq>(stops: &mut Vec<T>, stop: &T) -> bool {
    stops.iter().position(|held| held == stop).map(|index| stops.remove(index)).is_some()
}

fn watchpoint(start: u64, length: u64, kind: WatchKind) -> DataAccess {
    DataAccess { start, length, reads: kind != WatchKind::Write, writes: kind != WatchKind::Read }
}

impl Target for Session<'_> {
    type Arch = Rv64;
    type Error = Infallible;

    fn base_ops(&mut self) -> BaseOps<'_, Rv64, Infallible> {
        BaseOps::SingleThread(self)
    }

    fn support_breakpoints(&mut self) -> Option<BreakpointsOps<'_, Self>> {
        Some(self)
    }

    fn support_monitor_cmd(&mut self) -> Option<MonitorCmdOps<'_, Self>> {
        Some(self)
    }

    fn support_section_offsets(&mut self) -> Option<SectionOffsetsOps<'_, Self>> {
        self.debugger.program?;
        Some(self)
    }
}

impl SingleThreadBase for Session<'_> {
    fn read_registers(&mut self, registers: &mut CoreRegisters) -> TargetResult<(), Self> {
        for (value, (register, _)) in registers.0.iter_mut().zip(Register::all()) {
            *value = register.read(self.debugger.history.machine);
        }
        Ok(())
    }

    fn write_registers(&mut self, registers: &CoreRegisters) -> TargetResult<(), Self> {
        let mut pairs = registers.0.iter().zip(Register::all());
        require(
            self.debugger.edit(|machine| {
                pairs.all(|(value, (register, _))| register.write(machine, *value))
            }),
        )
    }

    fn read_addrs(&mut self, start: u64, buffer: &mut [u8]) -> TargetResult<usize, Self> {
        let count = memory::read(self.debugger.history.machine, start, buffer);
        require(count > 0).map(|()| count)
    }

    fn write_addrs(&mut self, start: u64, bytes: &[u8]) -> TargetResult<(), Self> {
        require(self.debugger.edit(|machine| memory::write(machine, start, bytes)))
    }

    fn support_single_register_access(&mut self) -> Option<SingleRegisterAccessOps<'_, (), Self>> {
        Some(self)
    }

    fn support_resume(&mut self) -> Option<SingleThreadResumeOps<'_, Self>> {
        Some(self)
    }
}

impl SingleRegisterAccess<()> for Session<'_> {
    fn read_register(
        &mut self,
        (): (),
        register: Register,
        buffer: &mut [u8],
    ) -> TargetResult<usize, Self> {
        buffer.copy_from_slice(&register.read(self.debugger.history.machine).to_le_bytes());
        Ok(buffer.len())
    }

    fn write_register(
        &mut self,
        (): (),
        register: Register,
        bytes: &[u8],
    ) -> TargetResult<(), Self> {
        let value = u64::from_le_bytes(bytes.try_into().map_err(|_| TargetError::NonFatal)?);
        require(self.debugger.edit(|machine| register.write(machine, value)))
    }
}

/// The machine has no signals to deliver, so it ignores the one that GDB passes back.
impl SingleThreadResume for Session<'_> {
    fn resume(&mut self, _: Option<Signal>) -> Result<(), Infallible> {
        self.begin(Motion::Continue)
    }

    fn support_single_step(&mut self) -> Option<SingleThreadSingleStepOps<'_, Self>> {
        Some(self)
    }

    fn support_reverse_step(&mut self) -> Option<ReverseStepOps<'_, (), Self>> {
        Some(self)
    }

    fn support_reverse_cont(&mut self) -> Option<ReverseContOps<'_, (), Self>> {
        Some(self)
    }
}

impl SingleThreadSingleStep for Session<'_> {
    fn step(&mut self, _: Option<Signal>) -> Result<(), Infallible> {
        self.begin(Motion::Step)
    }
}

impl ReverseStep<()> for Session<'_> {
    fn reverse_step(&mut self, (): ()) -> Result<(), Infallible> {
        self.begin(Motion::ReverseStep)
    }
}

impl ReverseCont<()> for Session<'_> {
    fn reverse_cont(&mut self) -> Result<(), Infallible> {
        self.begin(Motion::ReverseContinue)
    }
}

impl Breakpoints for Session<'_> {
    fn support_sw_breakpoint(&mut self) -> Option<SwBreakpointOps<'_, Self>> {
        Some(self)
    }

    fn support_hw_breakpoint(&mut self) -> Option<HwBreakpointOps<'_, Self>> {
        Some(self)
    }

    fn support_hw_watchpoint(&mut self) -> Option<HwWatchpointOps<'_, Self>> {
        Some(self)
    }
}

/// No breakpoint is written into memory, so both kinds are the same.
impl SwBreakpoint for Session<'_> {
    fn add_sw_breakpoint(&mut self, address: u64, _: usize) -> TargetResult<bool, Self> {
        Ok(add(&mut self.debugger.stops.breakpoints, address))
    }

    fn remove_sw_breakpoint(&mut self, address: u64, _: usize) -> TargetResult<bool, Self> {
        Ok(remove(&mut self.debugger.stops.breakpoints, &address))
    }
}

impl HwBreakpoint for Session<'_> {
    fn add_hw_breakpoint(&mut self, address: u64, kind: usize) -> TargetResult<bool, Self> {
        self.add_sw_breakpoint(address, kind)
    }

    fn remove_hw_breakpoint(&mut self, address: u64, kind: usize) -> TargetResult<bool, Self> {
        self.remove_sw_breakpoint(address, kind)
    }
}

impl HwWatchpoint for Session<'_> {
    fn add_hw_watchpoint(
        &mut self,
        start: u64,
        length: u64,
        kind: WatchKind,
    ) -> TargetResult<bool, Self> {
        Ok(add(&mut self.debugger.stops.watchpoints, watchpoint(start, length, kind)))
    }

    fn remove_hw_watchpoint(
        &mut self,
        start: u64,
        length: u64,
        kind: WatchKind,
    ) -> TargetResult<bool, Self> {
        Ok(remove(&mut self.debugger.stops.watchpoints, &watchpoint(start, length, kind)))
    }
}

impl SectionOffsets for Session<'_> {
    fn get_section_offsets(&mut self) -> Result<Offsets<u64>, Infallible> {
        let bias =
            self.debugger.program.and_then(|program| program.linux_program_bias()).unwrap_or(0);
        Ok(Offsets::Sections { text: bias, data: bias, bss: None })
    }
}

impl MonitorCmd for Session<'_> {
    fn handle_monitor_cmd(
        &mut self,
        command: &[u8],
        mut out: ConsoleOutput<'_>,
    ) -> Result<(), Infallible> {
        if command.trim_ascii() != b"state" {
            outputln!(out, "`monitor state` shows the number and the hash of this state");
            return Ok(());
        }
        let step = self.debugger.history.step();
        outputln!(
            out,
            "state {step}, with the hash {}",
            self.debugger.history.machine.state_hash()
        );
        if let Some(step) = self.debugger.changed_at {
            outputln!(out, "GDB has changed state {step}, so this is not the program's own");
        }
        Ok(())
    }
}
