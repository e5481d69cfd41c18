//! A challenge in a text format such as JSON. It has only the keys that its version has.

use crate::{Allowances, Challenge, Hash, Millis, PartyId, Schedule, Stride};
use serde::{Deserialize, Deserializer, Serialize, Serializer, de::Error};

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Text {
    /// Versions 1 and 2 do not state their version.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    version: Option<u32>,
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
    #[serde(default, skip_serializing_if = "Option::is_none")]
    allowance_growth: Option<u8>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    machine_version: Option<u64>,
}

fn stated_version(terms: &Challenge) -> Option<u32> {
    Some(terms.version()).filter(|version| *version >= 3)
}

pub fn serialize<S: Serializer>(terms: &Challenge, serializer: S) -> Result<S::Ok, S::Error> {
    let version = stated_version(terms);
    let text = Text {
        version,
        referee: terms.referee,
        submitter: terms.submitter,
        initial_hash: terms.initial_hash,
        step_limit: terms.step_limit,
        strides: terms.strides.clone(),
        opening_levels: terms.opening_levels,
        entry_window: terms.entry_window,
        allowances: terms.allowances,
        reserve: terms.reserve,
        entry_work: terms.entry_work,
        entry_limit: terms.entry_limit,
        shedding_limit: terms.shedding_limit,
        nonce: terms.nonce,
        roster: terms.roster.clone(),
        max_wait: terms.max_wait,
        required: terms.required.clone(),
        schedule: terms.schedule,
        allowance_growth: version.and(Some(terms.allowance_growth)),
        machine_version: version.and(Some(terms.machine_version)),
    };
    text.serialize(serializer)
}

pub fn deserialize<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Challenge, D::Error> {
    let text = Text::deserialize(deserializer)?;
    let terms = Challenge {
        referee: text.referee,
        submitter: text.submitter,
        initial_hash: text.initial_hash,
        step_limit: text.step_limit,
        strides: text.strides,
        opening_levels: text.opening_levels,
        entry_window: text.entry_window,
        allowances: text.allowances,
        reserve: text.reserve,
        entry_work: text.entry_work,
        entry_limit: text.entry_limit,
        shedding_limit: text.shedding_limit,
        nonce: text.nonce,
        roster: text.roster,
        max_wait: text.max_wait,
        required: text.required,
        schedule: text.schedule,
        allowance_growth: text.allowance_growth.unwrap_or(Challenge::FULL_GROWTH),
        machine_version: text.machine_version.unwrap_or(1),
    };
    if text.version != stated_version(&terms) {
        return Err(Error::custom("the challenge's version does not fit its terms"));
    }
    Ok(terms)
}
