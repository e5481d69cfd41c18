//! Keccak-256 digests.

use serde::{Deserialize, Deserializer, Serialize, Serializer};
use sha3::{Digest, Keccak256};
use std::{cell::Cell, fmt, str::FromStr};

thread_local! {
    static COMPUTED: Cell<u64> = const { Cell::new(0) };
}

/// A Keccak-256 digest. No value is special: all zeros is a hash like any other.
///
/// It is `0x` hex in text formats and its 32 bytes in the [`codec`](crate::codec).
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[repr(transparent)]
pub struct Hash(pub [u8; 32]);

impl Hash {
    /// The digest of `bytes`.
    pub fn of(bytes: &[u8]) -> Self {
        Self::of_parts(&[bytes])
    }

    /// The digest of the concatenation of `parts`.
    pub fn of_parts(parts: &[&[u8]]) -> Self {
        COMPUTED.set(COMPUTED.get() + 1);
        let mut hasher = Keccak256::new();
        parts.iter().for_each(|part| hasher.update(part));
        Self(hasher.finalize().into())
    }

    /// The label of a Merkle node with these children.
    pub fn join(left: &Self, right: &Self) -> Self {
        Self::of_parts(&[&left.0, &right.0])
    }

    /// How many digests this thread has computed through this type: a measure of work that does
    /// not depend on the host.
    pub fn computed() -> u64 {
        COMPUTED.get()
    }

    /// The first four bytes in hex, for people to read.
    pub fn short(&self) -> String {
        hex::encode(&self.0[..4])
    }
}

impl fmt::Display for Hash {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "0x{}", hex::encode(self.0))
    }
}

impl fmt::Debug for Hash {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

/// The text is not a hash.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("a hash is 0x followed by 64 hex digits")]
#[non_exhaustive]
pub struct ParseHashError;

impl FromStr for Hash {
    type Err = ParseHashError;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let text = text.trim();
        let digits = text.strip_prefix("0x").or(text.strip_prefix("0X")).unwrap_or(text);
        let mut bytes = [0; 32];
        hex::decode_to_slice(digits, &mut bytes).map_err(|_| ParseHashError)?;
        Ok(Self(bytes))
    }
}

impl Serialize for Hash {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        if serializer.is_human_readable() {
            serializer.collect_str(self)
        } else {
            // In the codec these are the same 32 bytes, in an eighth of the calls.
            let words = self.0.as_chunks().0;
            [0, 1, 2, 3].map(|at| u64::from_le_bytes(words[at])).serialize(serializer)
        }
    }
}

impl<'de> Deserialize<'de> for Hash {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        if deserializer.is_human_readable() {
            String::deserialize(deserializer)?.parse().map_err(serde::de::Error::custom)
        } else {
            let words = <[u64; 4]>::deserialize(deserializer)?.map(u64::to_le_bytes);
            Ok(Self(std::array::from_fn(|at| words.as_flattened()[at])))
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn is_keccak_and_not_sha3() {
        let empty = "0xc5d2460186f7233c927e7db2dcc703c0e500b653ca82273b7bfad8045d85a470";
        assert_eq!(Hash::of(b"").to_string(), empty);
        assert_eq!(empty.parse(), Ok(Hash::of(b"")));
        assert_eq!(empty[..64].parse::<Hash>(), Err(ParseHashError));
    }

    #[test]
    fn is_encoded_as_its_bytes() {
        let hash = Hash::of(b"");
        assert_eq!(crate::codec::encode(&hash), hash.0);
        assert_eq!(crate::codec::decode(&hash.0), Ok(hash));
    }
}
