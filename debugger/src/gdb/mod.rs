//! Serving GDB's remote protocol.

mod arch;
mod link;
mod target;

use crate::debugger::{Debugger, Motion, Stop};
use gdbstub::{
    common::Signal,
    stub::{
        DisconnectReason, GdbStub, SingleThreadStopReason,
        run_blocking::{BlockingEventLoop, Event, WaitForStopReasonError},
    },
    target::ext::{base::reverse_exec::ReplayLogPosition, breakpoints::WatchKind},
};
use link::Link;
use std::{
    convert::Infallible,
    io::{self, Write},
    net::TcpStream,
};
use target::Session;

/// How GDB has left.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Parting {
    /// It has detached, or the guest has ended.
    Detached,
    /// The user wants the machine to run no further.
    Killed,
    /// The connection has failed, for this reason.
    Lost(String),
}

/// GDB numbers some signals in another way than Linux. These are the ones that dump core.
fn gdb_signal(linux: u8) -> Signal {
    match linux {
        7 => Signal::SIGBUS,
        31 => Signal::SIGSYS,
        same => Signal(same),
    }
}

fn reason(stop: Stop) -> SingleThreadStopReason<u64> {
    use SingleThreadStopReason as Reason;
    match stop {
        Stop::Stepped => Reason::DoneStep,
        Stop::Breakpoint => Reason::SwBreak(()),
        Stop::Watchpoint(watched) => {
            let kind = match (watched.reads, watched.writes) {
                (true, true) => WatchKind::ReadWrite,
                (true, false) => WatchKind::Read,
                (false, _) => WatchKind::Write,
            };
            Reason::Watch { tid: (), kind, addr: watched.start }
        }
        Stop::Interrupted => Reason::Signal(Signal::SIGINT),
        Stop::Crash(signal) => Reason::Signal(gdb_signal(signal)),
        Stop::StartOfHistory => Reason::ReplayLog { tid: None, pos: ReplayLogPosition::Begin },
        Stop::EndOfHistory => Reason::ReplayLog { tid: None, pos: ReplayLogPosition::End },
        Stop::Exited(code) => Reason::Exited(code.try_into().unwrap_or(u8::MAX)),
        Stop::Terminated(signal) => Reason::Terminated(gdb_signal(signal)),
    }
}

impl BlockingEventLoop for Session<'_> {
    type Target = Self;
    type Connection = Link;
    type StopReason = SingleThreadStopReason<u64>;

    fn wait_for_stop_reason(
        session: &mut Self,
        link: &mut Link,
    ) -> Result<Event<Self::StopReason>, WaitForStopReasonError<Infallible, io::Error>> {
        let stop = session.debugger.perform(session.motion, &mut || link.is_interrupted());
        Ok(Event::TargetStopped(reason(stop)))
    }

    /// This Ctrl-C has come when the machine had stopped already.
    fn on_interrupt(_: &mut Self) -> Result<Option<Self::StopReason>, Infallible> {
        Ok(None)
    }
}

/// Serves the GDB at the other end of `stream` until it leaves. The machine is then at the furthest step that it has
/// reached.
pub fn serve(debugger: Debugger<'_>, stream: TcpStream) -> Parting {
    let mut session = Session { debugger, motion: Motion::Continue };
    let link = stream.try_clone().and_then(Link::new);
    let ended = link.map(|link| GdbStub::new(link).run_blocking::<Session<'_>>(&mut session));
    session.debugger.detach();
    match ended {
        Ok(Ok(DisconnectReason::Kill)) => {
            // GDB waits for this answer, which gdbstub leaves out.
            let _ = (&stream).write_all(b"$OK#9a");
            Parting::Killed
        }
        Ok(Ok(_)) => Parting::Detached,
        Ok(Err(error)) if !error.is_connection_error() => Parting::Lost(error.to_string()),
        Ok(Err(_)) | Err(_) => Parting::Lost("the connection has closed".into()),
    }
}
