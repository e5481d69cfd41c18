//! What a job computed, in words and in JSON: the hashes of its program, its input and its state drive.

use prt_certificate::Computation;
use prt_emulator_core::DriveHash;
use serde_json::{Value, json};

/// A line for each hash that the job has.
pub fn describe(computed: &Computation) -> String {
    let line = |name: &str, drive: &Option<DriveHash>| {
        let drive = drive.as_ref()?;
        Some(format!("{name} {}{}", drive.hash, if drive.is_empty() { " (empty)" } else { "" }))
    };
    let lines = [
        Some(format!("program hash {}", computed.program_hash)),
        line("input hash", &computed.input),
        line("state drive before", &computed.state_before),
        line("state drive after", &left_state(computed)),
    ];
    Vec::from_iter(lines.into_iter().flatten()).join("\n")
}

/// The state drive that a later job may start from.
fn left_state(computed: &Computation) -> Option<DriveHash> {
    if computed.exit_code == Some(0) { computed.state_after.clone() } else { None }
}

/// Adds the keys of those hashes to `object`. Each is null if it is not known.
pub fn add_keys(object: &mut Value, computed: Option<&Computation>) {
    let hash = |drive: fn(&Computation) -> Option<DriveHash>| {
        json!(computed.and_then(drive).map(|drive| drive.hash))
    };
    object["program_hash"] = json!(computed.map(|all| all.program_hash));
    object["input_hash"] = hash(|all| all.input.clone());
    object["state_drive_before"] = hash(|all| all.state_before.clone());
    object["state_drive_after"] = hash(left_state);
    object["starts_empty"] = json!(computed.map(Computation::starts_empty));
}
