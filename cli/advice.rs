//! What the user can do about a library's error. Libraries name causes, and only this program has flags.

use prt_network::{SettingNames, StartError};
use prt_storage::StoreError;
use std::error::Error;

/// Spells a role's setting as its flag: `max_memory` is `--max-memory`.
pub const FLAGS: SettingNames = SettingNames(|setting| format!("--{}", setting.replace('_', "-")));

/// `error` with its causes on one line, and then any advice.
pub fn explain(error: &anyhow::Error) -> String {
    let line = match error.chain().find_map(advice) {
        Some(advice) => format!("{error:#}; {advice}"),
        None => format!("{error:#}"),
    };
    line.replace(char::is_control, " ")
}

fn advice(error: &(dyn Error + 'static)) -> Option<&'static str> {
    if let Some(StartError::Listen(..)) = error.downcast_ref() {
        return Some("give another --listen, such as /ip4/127.0.0.1/tcp/0");
    }
    match error.downcast_ref()? {
        StoreError::InUse(_) => Some("stop that one or give another --data-dir"),
        StoreError::WrongKey(..) => Some(
            "restore that key, or give another --data-dir; if key and store are both from a backup, \
             delete peer-id beside them",
        ),
        _ => None,
    }
}
