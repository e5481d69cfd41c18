//! `--gdb`: waiting for GDB, and handing it the machine.

use crate::{output::Output, sources::Sources};
use anyhow::Context;
use prt_debugger::{Debugger, Fault, Guest, History, Parting};
use prt_emulator_core::{Machine, Snapshot};
use prt_linux::Streams;
use prt_protocol::Machine as _;
use std::net::{Ipv4Addr, SocketAddr, TcpListener};

#[derive(clap::Args)]
#[group(skip)]
pub struct Flags {
    /// Wait for GDB on this port of loopback, or at IP:PORT. With --symbols for a Linux program, it sees only that
    #[arg(long, value_name = "ADDR", value_parser = address)]
    gdb: Option<SocketAddr>,
}

/// It also takes the forms of GDB's `target remote`, `:1234` and `localhost:1234`.
fn address(text: &str) -> Result<SocketAddr, &'static str> {
    let port = text.strip_prefix("localhost:").or(text.strip_prefix(':')).unwrap_or(text);
    match port.parse() {
        Ok(port) => Ok((Ipv4Addr::LOCALHOST, port).into()),
        Err(_) => text.parse().map_err(|_| "give a port, such as 1234, or IP:PORT"),
    }
}

impl Flags {
    /// It takes the port at once, so that a bad one fails before any work.
    pub fn listen(&self) -> anyhow::Result<Option<Server>> {
        let Some(address) = self.gdb else { return Ok(None) };
        let listener = TcpListener::bind(address)
            .with_context(|| format!("--gdb cannot listen on {address}"))?;
        Ok(Some(Server(listener)))
    }
}

pub struct Server(TcpListener);

/// What GDB has done with the machine.
#[derive(Default)]
pub struct Visit {
    pub is_killed: bool,
    /// The first step whose state it has changed.
    pub first_change: Option<u64>,
    /// The state after its last change.
    pub changed_state: Option<Snapshot>,
}

struct Watcher<'a> {
    has_run: &'a mut dyn FnMut(&mut Machine),
    visit: Visit,
    out: &'a Output,
}

impl Guest for Watcher<'_> {
    fn has_run(&mut self, machine: &mut Machine) {
        (self.has_run)(machine);
    }

    fn fault(&mut self, machine: &mut Machine) -> Option<Fault> {
        let signal = Streams::read(&machine.snapshot())?.signal?;
        Some(Fault { signal: signal.number, pc: signal.pc? })
    }

    fn was_changed(&mut self, state: &Snapshot) {
        self.visit.changed_state = Some(state.clone());
        if self.visit.first_change.is_none() {
            let step = state.step().0;
            self.visit.first_change = Some(step);
            self.out.warn(&format!(
                "GDB has changed state {step}, so no later hash is the program's own"
            ));
        }
    }
}

impl Server {
    /// Serves one GDB, which may run the machine up to the step `limit`. It calls `has_run` as the machine gets further.
    pub fn serve(
        self,
        history: History<'_>,
        limit: u64,
        sources: &Sources,
        has_run: &mut dyn FnMut(&mut Machine),
        out: &Output,
    ) -> anyhow::Result<Visit> {
        let address = self.0.local_addr()?;
        if !address.ip().is_loopback() {
            out.warn(&format!("anybody who can reach {address} can read and change the machine"));
        }
        out.note(&format!("waiting for GDB: target remote {address}"));
        let (stream, _) = self.0.accept().context("cannot accept GDB's connection")?;
        drop(self);
        let mut watcher = Watcher { has_run, visit: Visit::default(), out };
        match prt_debugger::serve(
            Debugger::new(history, limit, sources.program(), &mut watcher),
            stream,
        ) {
            Parting::Detached => {}
            Parting::Killed => watcher.visit.is_killed = true,
            Parting::Lost(cause) => out.warn(&format!("GDB has left without detaching: {cause}")),
        }
        Ok(watcher.visit)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_an_ip_address_leaves_loopback() {
        for text in ["1234", ":1234", "localhost:1234"] {
            assert_eq!(address(text).unwrap().to_string(), "127.0.0.1:1234");
        }
        assert_eq!(address("[::]:1").unwrap().to_string(), "[::]:1");
        assert!(["", "65536", "host:1", "0.0.0.0"].iter().all(|text| address(text).is_err()));
    }
}
