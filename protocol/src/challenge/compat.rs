//! Challenges of versions 1 and 2: the forms that parties of earlier releases play, and their binary
//! encoding, which is fields in a fixed order.

use crate::{
    Challenge, Hash, PartyId, Schedule,
    codec::{self, next_part},
};
use serde::{
    Serialize, Serializer,
    de::{Error, SeqAccess},
};

/// Version 1 ends with its optional roster: the byte 0, or the byte 1 and a list. Version 2 puts 2 or
/// 3 in that byte to name its schedule, followed by the roster and its new terms.
const NO_ROSTER: u8 = 0;
const ROSTER: u8 = 1;
const BRACKET: u8 = 2;
const ROUNDS: u8 = 3;

impl Challenge {
    /// This challenge in the form that a party of release 1 can play, with the same id.
    ///
    /// Version 1 has no room for the later terms. If any is set, the `submitter` field holds a hash
    /// of all terms instead, so that the id still covers them.
    pub fn as_version_1(&self) -> Self {
        let terms = self.as_version_2();
        if terms.version() == 1 {
            return terms;
        }
        let submitter = Hash::of_parts(&[b"prt challenge 2", &codec::encode(&terms)]).into();
        let schedule = Schedule::Bracket;
        Self { submitter, max_wait: None, required: Vec::new(), schedule, ..terms }
    }

    /// This challenge in the form that a party of release 2 can play, with the same id.
    ///
    /// If it has version 3, the `submitter` field holds the [`job_id`](Self::job_id). That covers the
    /// later terms, and is the same for each referee of a panel, so the party runs the job once.
    pub fn as_version_2(&self) -> Self {
        if self.version() <= 2 {
            return self.clone();
        }
        Self {
            submitter: self.job_id().into(),
            allowance_growth: Self::FULL_GROWTH,
            machine_version: 1,
            ..self.clone()
        }
    }
}

/// Writes a challenge of version 1 or 2.
pub fn write_fields<S: Serializer>(terms: &Challenge, serializer: S) -> Result<S::Ok, S::Error> {
    let head = (
        (terms.referee, terms.submitter, terms.initial_hash, terms.step_limit, &terms.strides),
        (terms.opening_levels, terms.entry_window, terms.allowances, terms.reserve),
        (terms.entry_work, terms.entry_limit, terms.shedding_limit, terms.nonce),
    );
    if terms.version() == 1 {
        return (head, &terms.roster).serialize(serializer);
    }
    let tag = match terms.schedule {
        Schedule::Bracket => BRACKET,
        Schedule::Rounds => ROUNDS,
    };
    (head, tag, (&terms.roster, terms.max_wait, &terms.required)).serialize(serializer)
}

/// Reads the rest of a challenge of version 1 or 2.
pub fn read_fields<'de, A: SeqAccess<'de>>(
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
