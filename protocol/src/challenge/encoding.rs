//! The serialised forms of a challenge. A challenge that uses only the terms of version 1 keeps
//! that version's bytes and JSON keys, so its id and its signature stay valid.

use super::{Allowances, Challenge, Schedule};
use crate::{Hash, Millis, PartyId, Stride};
use serde::{
    Deserialize, Deserializer, Serialize, Serializer,
    de::{Error, SeqAccess, Visitor},
};
use std::fmt;

/// The form for text formats such as JSON.
#[derive(Serialize, Deserialize)]
#[serde(remote = "Challenge", deny_unknown_fields)]
struct Text {
    referee: PartyId,
    submitter: PartyId,
    initial_hash: Hash,
    step_limit: Stride,
    strides: Vec<Stride>,
    opening_levels: u8,
    entry_window: Millis,
    allowances: Allowances,
    reserve: Millis,
    entry_work: u8,
    entry_limit: u32,
    shedding_limit: Millis,
    nonce: u64,
    roster: Option<Vec<PartyId>>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    max_wait: Option<Millis>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    required: Vec<PartyId>,
    #[serde(default, skip_serializing_if = "Schedule::is_bracket")]
    schedule: Schedule,
}

/// In binary, version 1 ends with its optional roster: the byte 0, or the byte 1 and a list.
/// Version 2 puts 2 or 3 in that byte to name its schedule, followed by the roster and its new
/// terms.
const NO_ROSTER: u8 = 0;
const ROSTER: u8 = 1;
const BRACKET: u8 = 2;
const ROUNDS: u8 = 3;

impl Serialize for Challenge {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        if serializer.is_human_readable() {
            return Text::serialize(self, serializer);
        }
        let head = (
            (self.referee, self.submitter, self.initial_hash, self.step_limit, &self.strides),
            (self.opening_levels, self.entry_window, self.allowances, self.reserve),
            (self.entry_work, self.entry_limit, self.shedding_limit, self.nonce),
        );
        let terms = (&self.roster, self.max_wait, &self.required);
        match (self.version(), self.schedule) {
            (1, _) => (head, &self.roster).serialize(serializer),
            (_, Schedule::Bracket) => (head, BRACKET, terms).serialize(serializer),
            (_, Schedule::Rounds) => (head, ROUNDS, terms).serialize(serializer),
        }
    }
}

impl<'de> Deserialize<'de> for Challenge {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        if deserializer.is_human_readable() {
            Text::deserialize(deserializer)
        } else {
            deserializer.deserialize_tuple(3, Binary)
        }
    }
}

struct Binary;

fn next<'de, T: Deserialize<'de>, A: SeqAccess<'de>>(parts: &mut A) -> Result<T, A::Error> {
    parts.next_element()?.ok_or_else(|| Error::custom("the challenge is cut short"))
}

impl<'de> Visitor<'de> for Binary {
    type Value = Challenge;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a challenge")
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut parts: A) -> Result<Challenge, A::Error> {
        let (
            (referee, submitter, initial_hash, step_limit, strides),
            (opening_levels, entry_window, allowances, reserve),
            (entry_work, entry_limit, shedding_limit, nonce),
        ) = next(&mut parts)?;
        let tag: u8 = next(&mut parts)?;
        let (roster, max_wait, required) = match tag {
            NO_ROSTER => (None, None, Vec::new()),
            ROSTER => (Some(next(&mut parts)?), None, Vec::new()),
            BRACKET | ROUNDS => next(&mut parts)?,
            _ => return Err(Error::custom(format!("a challenge of kind {tag} is unknown"))),
        };
        let challenge = Challenge {
            referee,
            submitter,
            initial_hash,
            step_limit,
            strides,
            opening_levels,
            entry_window,
            allowances,
            reserve,
            entry_work,
            entry_limit,
            shedding_limit,
            nonce,
            roster,
            max_wait,
            required,
            schedule: if tag == ROUNDS { Schedule::Rounds } else { Schedule::Bracket },
        };
        // Accepting this would give one challenge two encodings.
        if tag == BRACKET && challenge.version() == 1 {
            return Err(Error::custom("a challenge of version 2 has only the terms of version 1"));
        }
        Ok(challenge)
    }
}
