//! Linux jobs for prt's RISC-V machine: from a command and its files to a machine, and from a final state
//! back to files.
//!
//! 1. [`Job::new`] takes the command. Set the job's fields for packages, input and RAM.
//! 2. [`Job::build`] writes a machine into a folder. It downloads from Debian what its cache lacks, and
//!    needs `mmdebstrap` on the host to choose versions. [`Job::from_lock`] takes them from an earlier build.
//! 3. Load that folder with `prt-emulator-core`, and give it any [`Input`]. Run it, or have a dispute settle its
//!    final state.
//! 4. From the final state, [`extract_output`] writes the files that the command left in `/output`, and
//!    [`Streams::read`] gives what it printed. [`locate_output`] finds one file, to read or prove it,
//!    and [`JobFiles`] does that for many, or for the input.
//!
//! Steps 1 and 2:
//!
//! ```no_run
//! let mut job = prt_linux::Job::new("python3 -c 'print(6 * 7)' > /output/result");
//! job.packages.push("python3".into());
//! job.build("job".as_ref(), |progress| eprintln!("{progress}"))?;
//! # Ok::<(), prt_linux::Error>(())
//! ```
//!
//! Step 4, with a proof for someone who knows only the final state hash:
//!
//! ```
//! # let (folder, mut archive) = (tempfile::tempdir()?, tar::Builder::new(Vec::new()));
//! # let mut header = tar::Header::new_gnu();
//! # header.set_size(3);
//! # archive.append_data(&mut header, "result", &b"42\n"[..])?;
//! # std::fs::write(folder.path().join("data"), archive.into_inner()?)?;
//! # let text = "firmware = 'data'\n[[drive]]\nname = 'output'\nfile = 'data'";
//! # std::fs::write(folder.path().join("machine.toml"), text)?;
//! # let final_state = prt_emulator_core::load(folder.path())?;
//! let proof = prt_linux::locate_output(&final_state, "result".as_ref())?.prove()?;
//!
//! let proven = prt_verifier::verify_range(&final_state.state_hash(), &proof)?;
//! assert_eq!((proven.file, proven.bytes), (Some("result".into()), b"42\n".to_vec()));
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! No referee depends on this crate. A job is an ordinary machine file, which starts where Debian's own firmware and
//! kernel have booted. `docs/machine.md` lists its drives.
#![forbid(unsafe_code)]

mod archive;
mod boot;
mod booted;
mod build;
mod cache;
mod checksum;
mod compression;
mod debian;
mod destination;
mod erofs;
mod error;
mod exclude;
mod files;
mod image;
mod input;
mod install;
mod job;
mod kernel;
mod lock;
mod log;
mod output;
mod pip;
mod program;
mod scripts;
mod secrets;
mod signal;
mod sparse;
mod streams;
mod system;
mod tar_files;
mod tool;
mod user_files;

pub use archive::{JobFiles, LocatedFile, input_name, locate_output, output_name};
pub use build::Built;
pub use error::{Error, ErrorKind};
pub use input::{Input, check_takes_input};
pub use job::Job;
pub use lock::LOCK_FILE;
pub use log::BuildEvent;
pub use output::{Extracted, extract_output};
#[doc(inline)]
pub use prt_verifier::internal::output_archive::OUTPUT_DRIVE;
#[doc(hidden)]
pub use secrets::is_key_file;
pub use signal::FatalSignal;
pub use streams::{JobEnding, STREAMS_DRIVE, Stream, StreamReader, Streams};

use error::{At, printable};

const DAY: u64 = 24 * 3600;
/// A job starts at 2026-12-01 00:00 UTC, unless its container image has younger files.
const START_TIME: u64 = 1_796_083_200;
/// The date of the user's own files. The commands of a build run a day later.
const FILE_TIME: u64 = START_TIME - 2 * DAY;
