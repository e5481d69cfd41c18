//! The binary encoding of all messages and stored records: bincode with fixed-width little-endian
//! integers, so that each value has exactly one encoding.

use crate::Hash;
use bincode::config::{Config, standard};
use serde::{
    Deserialize, Serialize,
    de::{DeserializeOwned, Error, SeqAccess},
};

/// No length inside an encoded value can make the decoder allocate more than this.
const LIMIT: usize = 64 << 20;

/// The first version of a challenge, and of a referee's statement, begins with a key or a hash and
/// has no version field. A later version begins with these bytes, which are neither, and its number.
#[doc(hidden)]
pub const VERSION_MARKER: Hash = Hash(*b"prt: the version number follows.");

/// The next part of a value whose later parts depend on its earlier ones.
#[doc(hidden)]
pub fn next_part<'de, T: Deserialize<'de>, A: SeqAccess<'de>>(
    parts: &mut A,
) -> Result<T, A::Error> {
    parts.next_element()?.ok_or_else(|| Error::custom("the value is cut short"))
}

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
///
/// # Errors
///
/// If `bytes` are not an encoding of a `T`, if any are left over, or if the value would take more
/// than 64 MiB.
pub fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, DecodeError> {
    match bincode::serde::decode_from_slice(bytes, config()) {
        Ok((value, used)) if used == bytes.len() => Ok(value),
        Ok((_, used)) => Err(DecodeError(format!("{} bytes left over", bytes.len() - used))),
        Err(error) => Err(DecodeError(error.to_string())),
    }
}

/// A `#[serde(with)]` module for byte strings: `0x` hex in text formats, raw in binary ones.
pub mod bytes {
    use serde::{Deserialize, Deserializer, Serializer, de::Error};

    /// Writes `bytes` as `0x` hex if the format is human-readable, and raw otherwise.
    ///
    /// # Errors
    ///
    /// Only if `serializer` fails.
    pub fn serialize<S: Serializer>(bytes: &[u8], serializer: S) -> Result<S::Ok, S::Error> {
        if serializer.is_human_readable() {
            serializer.collect_str(&format_args!("0x{}", hex::encode(bytes)))
        } else {
            serializer.serialize_bytes(bytes)
        }
    }

    /// Reads what [`serialize`] wrote. The `0x` is optional.
    ///
    /// # Errors
    ///
    /// If `deserializer` fails, or if the text is not an even number of hex digits.
    pub fn deserialize<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<u8>, D::Error> {
        if deserializer.is_human_readable() {
            let text = String::deserialize(deserializer)?;
            hex::decode(text.strip_prefix("0x").unwrap_or(&text)).map_err(Error::custom)
        } else {
            // Read them as a sequence: a forged length then fails at the end of the input, and
            // allocates little.
            Vec::deserialize(deserializer)
        }
    }
}
