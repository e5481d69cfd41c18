//! What the user can do about a library's error. Libraries name causes, and only this program has
//! flags. A running role that gives advice itself spells its settings with [`FLAGS`].

use prt_client::{BatchError, ConnectError};
use prt_emulator_core::{LoadError, LoadErrorKind};
use prt_network::{SettingNames, StartError};
use prt_storage::StoreError;
use std::error::Error;

/// Spells a role's setting as its flag: `max_memory` is `--max-memory`.
pub const FLAGS: SettingNames = SettingNames(|setting| format!("--{}", setting.replace('_', "-")));

/// `error` with its causes on one line, and then any advice.
pub fn explain(error: &(dyn Error + 'static)) -> String {
    let causes = || anyhow::Chain::new(error);
    let line = causes().map(ToString::to_string).collect::<Vec<_>>().join(": ");
    let advised = causes().find_map(|cause| with_advice(&line, cause));
    advised.unwrap_or(line).replace(char::is_control, " ")
}

/// `line` with the flag or command that helps with `cause`, if there is one.
fn with_advice(line: &str, cause: &(dyn Error + 'static)) -> Option<String> {
    if let Some(error) = cause.downcast_ref::<prt_linux::Error>() {
        return with_linux_advice(line, error.kind());
    }
    if let Some(error) = cause.downcast_ref() {
        return with_client_advice(line, error);
    }
    if let Some(error) = cause.downcast_ref() {
        return with_batch_advice(line, error);
    }
    let start_error = match cause.downcast_ref() {
        Some(ConnectError::Start(error)) => Some(error),
        _ => cause.downcast_ref(),
    };
    let ending = if let Some(StartError::Listen(..)) = start_error {
        "; give another --listen, such as /ip4/127.0.0.1/tcp/0"
    } else if let Some(StoreError::InUse(_)) = cause.downcast_ref() {
        "; stop that one or give another --data-dir"
    } else if let Some(StoreError::WrongKey(..)) = cause.downcast_ref() {
        "; restore that key, or give another --data-dir; if key and store are both from a backup, \
         delete peer-id beside them"
    } else if let Some(LoadErrorKind::LinuxProgram) = cause.downcast_ref().map(LoadError::kind) {
        " with `prt linux build`"
    } else {
        return None;
    };
    Some(format!("{line}{ending}"))
}

fn with_batch_advice(line: &str, error: &BatchError) -> Option<String> {
    use BatchError::*;
    let ending = match error {
        Input(error) => return with_advice(line, error),
        Job(error) => return with_advice(line, error),
        NoName(_) => "give its full path",
        SameName(..) => "rename one, or submit them to different folders with --out",
        ResultsMeetInput(_) | NotAResult(_) => "give another --out",
        InUse(_) => "wait for that one, or give another --out",
        _ => return None,
    };
    Some(format!("{line}; {ending}"))
}

fn with_client_advice(line: &str, error: &prt_client::Error) -> Option<String> {
    use prt_client::Error::*;
    match error {
        InvalidId(_) | NoUniqueMatch { .. } => {
            Some(format!("{line}; `prt status` with no id lists them"))
        }
        NotAReferee(_) => Some(format!("check --referee: {line}")),
        NotSubmitter(_) => Some(format!("{line}; give the --data-dir of that key")),
        StateGone(_) | InvalidCertificate(_) => {
            Some(format!("{line}; give --after that job's image from --store"))
        }
        NoLongerKept(_) => Some(format!(
            "{line}, on which it settled; a node deletes a result after its --keep, or when it needs the disk, \
             so submit the job again"
        )),
        _ => None,
    }
}

fn with_linux_advice(line: &str, kind: &prt_linux::ErrorKind) -> Option<String> {
    use prt_linux::ErrorKind::*;
    let ending = match kind {
        NoCommand => "; give one with --run",
        CommandTooLong => "; put it in a script, and give that to --exec",
        RamSize => "; change --ram",
        OutputSize => "; change --output-size or --ram",
        RootIsAFile => "; give --root a folder",
        InvalidRequirement => "; give --pip a name like sympy, or sympy==1.13",
        NoShellForCommand => " of --run",
        NoShellForSetup => " of --setup",
        MissingDependency => "; add it with --package or --root",
        DestinationInUse => "; give --out a new folder",
        NoCacheFolder => "; give --cache",
        DamagedCache => "; build again with --refresh",
        UntrustedMirror => ", or give --keyring",
        UnreachableMirror => ", or give another --mirror",
        SecretKey => "; remove it, or if it is in --input or --root, leave it out with --exclude",
        LockNeedsPath { setting } => &format!("; give --{setting}"),
        LockMismatch => "; build without --lock to get a new one",
        FileGone => {
            "; give a --mirror that has it, such as https://snapshot.debian.org/archive/debian/DATE, or build with --refresh and no --lock"
        }
        InputTooLarge { mebibytes, is_for_linux: true } => {
            &format!("; build the program with --input-size {mebibytes}MiB")
        }
        InputTooLarge { mebibytes, is_for_linux: false } => {
            &format!("; give that drive `size = \"{mebibytes}MiB\"` in the machine file")
        }
        DriveSize => "; change --input-size, --state-size or --ram",
        InputInProgram => "; keep --root, the image and --setup out of /input",
        OldJob => "; build it again with `prt linux build`",
        OutputNotWritten => "; give --out a new folder",
        NoWheel { debian_package } => {
            &format!("; if Debian has it, use --package {debian_package}")
        }
        NoOutputDrive => "; make one with `prt linux build`",
        NoSuchFile => "; `prt run --out` shows which there are",
        SetupFailed => return Some(line.replacen("running the setup command", "--setup", 1)),
        PackagesWithImage => {
            let cause = "--package and --pip add to Debian, and --image replaces it";
            return Some(format!("{cause}; put them in the image"));
        }
        _ => return None,
    };
    Some(format!("{line}{ending}"))
}

#[cfg(test)]
mod tests {
    use super::explain;
    use prt_linux::Job;

    #[test]
    fn a_refused_job_names_the_flag_to_change() {
        let folder = tempfile::tempdir().unwrap();
        let line = |change: fn(&mut Job)| {
            let mut job = Job::new("true");
            change(&mut job);
            explain(&job.build(folder.path(), |_| {}).unwrap_err())
        };
        assert_eq!(line(|job| job.command.clear()), "the command is empty; give one with --run");
        assert_eq!(line(|job| job.ram = 1), "Linux needs 128MiB to 32GiB of RAM; change --ram");
        assert_eq!(
            line(|job| job.output_size = 0).split("; ").last(),
            Some("change --output-size or --ram")
        );
    }

    #[test]
    fn a_linux_program_is_sent_to_linux_build() {
        let error = prt_emulator_core::load_elf(include_bytes!("../linux/src/guest/helper.elf"))
            .unwrap_err();
        assert!(explain(&error).ends_with("run it under Linux with `prt linux build`"));
    }
}
