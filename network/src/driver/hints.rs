//! Small files that outlive a restart: the port, and the referee's address. Losing a hint only costs a
//! look-up, so none is ever an error.

use crate::{Config, PeerId};
use std::{fmt::Display, fs, str::FromStr};

pub(super) const PORT: &str = "port";

/// The name of the hint with the address of `referee`.
pub(super) fn referee(config: &Config, referee: &PeerId) -> String {
    if config.has_panel() { format!("referee-address-{referee}") } else { "referee-address".into() }
}

pub(super) fn read<T: FromStr>(config: &Config, name: &str) -> Option<T> {
    fs::read_to_string(config.remember_in.as_ref()?.join(name)).ok()?.trim().parse().ok()
}

pub(super) fn write<T: FromStr + Display + PartialEq>(config: &Config, name: &str, value: T) {
    if let Some(directory) = &config.remember_in
        && read::<T>(config, name).as_ref() != Some(&value)
        && let Err(error) = fs::write(directory.join(name), format!("{value}\n"))
    {
        tracing::debug!(%error, name, "cannot keep a hint");
    }
}
