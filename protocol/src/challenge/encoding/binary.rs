//! A challenge in binary.
//!
//! Version 3 is [`VERSION_MARKER`], the version, and a list of named terms. A term that has the value
//! of [`Challenge::new`] is left out, so a later release can add terms without a new version.

use crate::{
    Challenge, Hash, PartyId, Stride,
    challenge::compat,
    codec::{self, VERSION_MARKER, next_part},
};
use serde::{
    Deserializer, Serialize, Serializer,
    de::{Error, SeqAccess, Visitor},
};
use std::fmt;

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
    match terms.version() {
        1 | 2 => compat::write_fields(terms, serializer),
        version => (VERSION_MARKER, version, to_terms(terms)).serialize(serializer),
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
            referee => compat::read_fields(referee.into(), parts),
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
