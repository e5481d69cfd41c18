//! The one binary encoding of messages and stored records: bincode with fixed-width little-endian
//! integers, so that each value has one spelling.

use bincode::config::{Config, standard};
use serde::{Serialize, de::DeserializeOwned};

/// No length inside an encoded value can make the decoder allocate more than this.
const LIMIT: usize = 64 << 20;

fn config() -> impl Config {
    standard().with_fixed_int_encoding().with_limit::<LIMIT>()
}

/// The bytes are not an encoding of the expected type.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("malformed data: {0}")]
pub struct DecodeError(String);

/// Encodes `value`.
///
/// # Panics
///
/// If `value` serializes a sequence of unknown length, which no derived `Serialize` does.
pub fn encode<T: Serialize + ?Sized>(value: &T) -> Vec<u8> {
    bincode::serde::encode_to_vec(value, config()).expect("plain data always encodes")
}

/// Decodes a value that fills `bytes` exactly.
pub fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, DecodeError> {
    match bincode::serde::decode_from_slice(bytes, config()) {
        Ok((value, used)) if used == bytes.len() => Ok(value),
        Ok((_, used)) => Err(DecodeError(format!("{} bytes left over", bytes.len() - used))),
        Err(error) => Err(DecodeError(error.to_string())),
    }
}
