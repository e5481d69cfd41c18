//! Who took part in a dispute, in words and in JSON.

use prt_certificate::Verdict;
use prt_protocol::{Millis, Outcome, PartyId, Step, Turnout};
use prt_records::{Details, party_name, printable};
use serde_json::{Value, json};
use std::time::Duration;

/// The most parties that one sentence names.
const NAMED: usize = 4;
/// If entry closes this soon, the progress line gives the time, and not whom entry waits for.
const SOON: Millis = Millis(10_000);

pub fn peers(parties: &[PartyId]) -> Vec<String> {
    parties.iter().map(party_name).collect()
}

/// The first few of `parties`, which are some of `total`.
pub fn name_some(parties: &[PartyId], total: usize) -> String {
    let named = peers(&parties[..parties.len().min(NAMED)]);
    match total.saturating_sub(named.len()) {
        0 => named.join(", "),
        more => format!("{} and {more} more", named.join(", ")),
    }
}

/// All of `parties`, or `otherwise` if there are none.
pub fn list(parties: &[PartyId], otherwise: &str) -> String {
    if parties.is_empty() { otherwise.into() } else { peers(parties).join(", ") }
}

fn count(number: u32, one: &str, many: &str) -> String {
    format!("{number} {}", if number == 1 { one } else { many })
}

pub fn parties_in_teams(parties: u32, teams: u32) -> String {
    format!("{} in {}", count(parties, "party", "parties"), count(teams, "team", "teams"))
}

/// A time, rounded up to whole seconds from one second on.
pub fn time(millis: Millis) -> String {
    let rounded =
        if millis.0 < 1000 { millis.0 } else { millis.0.div_ceil(1000).saturating_mul(1000) };
    humantime::format_duration(Duration::from_millis(rounded)).to_string()
}

fn awaited(turnout: &Turnout) -> u32 {
    turnout.at_work().saturating_add(turnout.absent)
}

/// Where a dispute stands, in one line.
pub fn describe(details: &Details) -> String {
    let summary = &details.summary;
    let turnout = &details.turnout;
    let field = parties_in_teams(summary.parties, summary.teams);
    let Some(closes) = summary.entry_closes else {
        return match details.outcome_text() {
            Some(outcome) if summary.parties == 0 => outcome,
            Some(outcome) => format!("{outcome}; {field}"),
            None => format!("playing; {field}, of which {} are left", summary.teams_left),
        };
    };
    let Turnout { fetching, running, entered, .. } = turnout;
    let mut text = format!("{fetching} fetching, {running} running, {entered} in");
    for (number, name) in [
        (turnout.queued, "queued"),
        (turnout.withdrawn, "withdrawn"),
        (turnout.absent, "required but not here"),
    ] {
        text += &if number > 0 { format!(", {number} {name}") } else { String::new() };
    }
    match (closes - summary.now, awaited(turnout)) {
        (left, number) if number > 0 && left > SOON => {
            format!(
                "{text}; entry waits for {}",
                name_some(&details.awaited[..details.awaited.len().min(1)], number as usize)
            )
        }
        (left, _) => format!("{text}; entry closes in {}", time(left.max(Millis(1000)))),
    }
}

/// How much of the present phase is done: the parties that are in, or the teams that are out.
pub fn share_done(Details { summary, turnout, .. }: &Details) -> (u64, u64) {
    let (done, left) = match summary.entry_closes {
        Some(_) => (turnout.entered, awaited(turnout)),
        None => {
            (summary.teams.saturating_sub(summary.teams_left), summary.teams_left.saturating_sub(1))
        }
    };
    (done.into(), u64::from(done) + u64::from(left))
}

pub fn proved(step: Step) -> String {
    format!("a match has ended by proof of step {}", step.0)
}

pub fn withdrawal((party, reason): &(PartyId, String)) -> String {
    format!("{} withdrew: {}", party_name(party), printable(reason))
}

/// For a result that nobody contested, a line that says so. It is no doubt, since it is how a job among
/// honest nodes ends, and a Sybil could remove it for free.
pub fn uncontested(details: &Details) -> Option<String> {
    let Some(Outcome::Settled { contested: false, .. }) = details.summary.outcome else {
        return None;
    };
    let winners = name_some(&details.winners, details.summary.parties as usize);
    Some(format!("no step was checked, since nobody contested the claim of {winners}"))
}

/// The sentence for required parties that are not among the winners, if there are any.
pub fn required_missing(missing: &[PartyId]) -> Option<String> {
    let mut verdict = Verdict::default();
    verdict.required_missing = missing.into();
    verdict.refusal()
}

/// What to do about a dispute that has no result.
pub fn advice(details: &Details) -> Option<String> {
    let turnout = &details.turnout;
    let late = &details.awaited;
    Some(match details.summary.outcome? {
        Outcome::Settled { .. } => return None,
        _ if details.cancelled => return None,
        Outcome::Void(_) => "submit it again with --entry-work, --roster or --require".into(),
        _ if turnout.entered > 0 => {
            "each claim was proved false or not defended in time; the nodes' logs say which".into()
        }
        _ if turnout.at_work() > 0 => format!(
            "{} had not finished; submit it again with a higher --max-wait, and see that they run",
            name_some(late, awaited(turnout) as usize)
        ),
        _ if turnout.withdrawn > 0 => "each node that came withdrew; lower the job's --ram or \
             --max-steps, or have a node raise the limit that it names"
            .into(),
        _ => "start `prt node` with the same --referee, and submit again".into(),
    })
}

/// Adds to `object` the keys that `submit`, `result` and `audit` share.
pub fn add_keys(object: &mut Value, details: Option<&Details>) {
    let list = |parties: fn(&Details) -> &[PartyId]| peers(details.map_or(&[], parties));
    let withdrawals = details.iter().flat_map(|details| &details.withdrawals);
    let withdrawal =
        |(party, reason): &(_, _)| json!({ "party": party_name(party), "reason": reason });
    object["contested"] = details.map(|details| details.summary.teams > 1).into();
    object["winners"] = list(|details| &details.winners).into();
    object["missed_entry"] = list(|details| &details.awaited).into();
    object["withdrawals"] = withdrawals.map(withdrawal).collect();
    object["required_missing"] = list(|details| &details.required_missing).into();
}
