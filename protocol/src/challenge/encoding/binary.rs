//! A challenge in binary.
//!
//! Version 3 is [`VERSION_MARKER`], the version, and a list of named terms. A term that has the value
//! of [`Challenge::new`] is left out, so a later release can add terms without a new version.
//! Versions 1 and 2 are fields in a fixed order.

use crate::{
    Challenge, Hash, PartyId, Schedule, Stride,
    codec::{self, VERSION_MARKER, next_part},
};
use serde::{
    Deserializer, Serialize, Serializer,
    de::{Error, SeqAccess, Visitor},
};
use std::fmt;

/// Version 1 ends with its optional roster: the byte 0, or the byte 1 and a list. Version 2 puts 2 or
/// 3 in that byte to name its schedule, followed by the roster and its new terms.
const NO_ROSTER: u8 = 0;
const ROSTER: u8 = 1;
const BRACKET: u8 = 2;
const ROUNDS: u8 = 3;

/// A term's name, and its encoded value.
type Term = (String, Vec<u8>);

/// What a challenge of version 3 is before its terms are read.
fn blank() -> Challenge {
    let nobody = PartyId([0; 32]);
    Challenge::new(nobody, nobody, Hash([0; 32]), Stride(0), Vec::new())
}

macro_rules! named_terms {
    ($($name:ident),+) => {
        fn to_terms(challenge: &Challenge) -> Vec<Term> {
            let blank = blank();
            let mut terms = Vec::new();
            // With no `..`, a field that is missing from the list does not compile.
            let Challenge { $($name),+ } = challenge;
            $(if *$name != blank.$name {
                terms.push((stringify!($name).into(), codec::encode($name)));
            })+
            terms
        }

        fn set_term<E: Error>(challenge: &mut Challenge, (name, value): &Term) -> Result<(), E> {
            match name.as_str() {
                $(stringify!($name) => challenge.$name = codec::decode(value).map_err(E::custom)?,)+
                _ => return Err(E::custom("the challenge has a term of a later release")),
            }
            Ok(())
        }
    };
}

// In alphabetical order, which is that of the encoding.
named_terms!(
    allowance_growth,
    allowances,
    entry_limit,
    entry_window,
    entry_work,
    initial_hash,
    machine_version,
    max_wait,
    nonce,
    opening_levels,
    referee,
    required,
    reserve,
    roster,
    schedule,
    shedding_limit,
    step_limit,
    strides,
    submitter
);

pub fn serialize<S: Serializer>(terms: &Challenge, serializer: S) -> Result<S::Ok, S::Error> {
    let head = (
        (terms.referee, terms.submitter, terms.initial_hash, terms.step_limit, &terms.strides),
        (terms.opening_levels, terms.entry_window, terms.allowances, terms.reserve),
        (terms.entry_work, terms.entry_limit, terms.shedding_limit, terms.nonce),
    );
    let of_version_2 = (&terms.roster, terms.max_wait, &terms.required);
    match (terms.version(), terms.schedule) {
        (1, _) => (head, &terms.roster).serialize(serializer),
        (2, Schedule::Bracket) => (head, BRACKET, of_version_2).serialize(serializer),
        (2, Schedule::Rounds) => (head, ROUNDS, of_version_2).serialize(serializer),
        (version, _) => (VERSION_MARKER, version, to_terms(terms)).serialize(serializer),
    }
}

pub fn deserialize<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Challenge, D::Error> {
    deserializer.deserialize_tuple(4, AnyVersion)
}

struct AnyVersion;

impl<'de> Visitor<'de> for AnyVersion {
    type Value = Challenge;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a challenge")
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut parts: A) -> Result<Challenge, A::Error> {
        match next_part(&mut parts)? {
            VERSION_MARKER => read_named_terms(parts),
            referee => read_fields(referee.into(), parts),
        }
    }
}

fn read_named_terms<'de, A: SeqAccess<'de>>(mut parts: A) -> Result<Challenge, A::Error> {
    let version: u32 = next_part(&mut parts)?;
    if version != 3 {
        return Err(Error::custom(format!("a challenge of version {version} is unknown")));
    }
    let terms: Vec<Term> = next_part(&mut parts)?;
    let mut challenge = blank();
    for term in &terms {
        set_term(&mut challenge, term)?;
    }
    if challenge.version() != version || to_terms(&challenge) != terms {
        return Err(Error::custom("the challenge is not in its one encoding"));
    }
    Ok(challenge)
}

/// Reads the rest of a challenge of version 1 or 2.
fn read_fields<'de, A: SeqAccess<'de>>(
    referee: PartyId,
    mut parts: A,
) -> Result<Challenge, A::Error> {
    let (
        (submitter, initial_hash, step_limit, strides),
        (opening_levels, entry_window, allowances, reserve),
        (entry_work, entry_limit, shedding_limit, nonce),
    ) = next_part(&mut parts)?;
    let tag: u8 = next_part(&mut parts)?;
    let (roster, max_wait, required) = match tag {
        NO_ROSTER => (None, None, Vec::new()),
        ROSTER => (Some(next_part(&mut parts)?), None, Vec::new()),
        BRACKET | ROUNDS => next_part(&mut parts)?,
        _ => return Err(Error::custom(format!("a challenge of kind {tag} is unknown"))),
    };
    let challenge = Challenge {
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
        ..Challenge::new(referee, submitter, initial_hash, step_limit, strides)
    };
    // Accepting this would give one challenge two encodings.
    if tag == BRACKET && challenge.version() == 1 {
        return Err(Error::custom("a challenge of version 2 has only the terms of version 1"));
    }
    Ok(challenge)
}
