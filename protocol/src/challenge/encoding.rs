//! The serialised forms of a challenge. A challenge is written in the first version that can hold
//! its terms, so the ids and signatures of earlier releases stay valid.

mod binary;
mod text;

use super::Challenge;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

impl Serialize for Challenge {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        if serializer.is_human_readable() {
            text::serialize(self, serializer)
        } else {
            binary::serialize(self, serializer)
        }
    }
}

impl<'de> Deserialize<'de> for Challenge {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        if deserializer.is_human_readable() {
            text::deserialize(deserializer)
        } else {
            binary::deserialize(deserializer)
        }
    }
}
