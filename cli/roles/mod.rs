//! The long-running roles.

pub mod anvil;
pub mod bootstrap;
mod heap;
pub mod id;
pub mod liars;
pub mod node;
pub mod referee;

use crate::{output::Status, peer};
use std::{path::PathBuf, time::Duration};
use tokio::sync::oneshot;

const SHUTDOWN_TIME: Duration = Duration::from_secs(1);

#[derive(clap::Args)]
pub struct DataDirFlag {
    /// Where to keep the key and all else that should survive a restart [default: a temporary
    /// directory, removed on exit]
    #[arg(long, env = "PRT_DATA_DIR", value_name = "DIR")]
    data_dir: Option<PathBuf>,
}

/// How `prt testnet` controls its processes. It is no part of the public command line.
#[derive(clap::Args)]
pub struct Supervision {
    /// Take orders from stdin, and end with it or with the parent
    #[arg(long, hide = true)]
    supervised: bool,
}

impl Supervision {
    /// A frozen process would never see its stdin close.
    fn end_with_parent(&self) -> anyhow::Result<()> {
        if self.supervised {
            #[cfg(target_os = "linux")]
            nix::sys::prctl::set_pdeathsig(nix::sys::signal::Signal::SIGKILL)?;
        }
        Ok(())
    }

    /// Runs a role until it fails or is told to stop. `on_command` gets the supervisor's lines.
    fn run(
        &self,
        threads: usize,
        on_command: impl Fn(&str) + Send + 'static,
        role: impl Future<Output = anyhow::Result<()>>,
    ) -> anyhow::Result<Status> {
        self.run_with_shutdown(threads, on_command, role, async {})
    }

    /// The same, but after the role has stopped, `on_shutdown` runs for up to `SHUTDOWN_TIME`.
    fn run_with_shutdown(
        &self,
        threads: usize,
        on_command: impl Fn(&str) + Send + 'static,
        role: impl Future<Output = anyhow::Result<()>>,
        on_shutdown: impl Future<Output = ()>,
    ) -> anyhow::Result<Status> {
        let (attached, detached) = oneshot::channel::<()>();
        let mut attached = Some(attached);
        self.end_with_parent()?;
        if self.supervised {
            let attached = attached.take();
            std::thread::spawn(move || {
                std::io::stdin().lines().map_while(Result::ok).for_each(|line| on_command(&line));
                drop(attached);
            });
        }
        peer::block_on(threads, async {
            let interrupt = peer::interrupt()?;
            tokio::select! {
                ended = role => ended?,
                () = interrupt => tracing::info!("shutting down"),
                _ = detached => {}
            }
            let _ = tokio::time::timeout(SHUTDOWN_TIME, on_shutdown).await;
            Ok(Status::Done)
        })
    }
}
