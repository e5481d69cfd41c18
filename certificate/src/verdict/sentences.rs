//! Each doubt as one sentence. A function returns `None` if there is no such doubt.

use crate::Demands;
use prt_protocol::{Challenge, Hash, Millis, PartyId};
use prt_records::{Absences, Parties, party_name, printable};
use std::time::Duration;

/// The most parties that one sentence names.
const NAMED: usize = 4;

/// `a`, `a and b`, or `a, b and c`.
fn and_list(items: &[String]) -> String {
    match items.split_last() {
        Some((last, [])) => last.clone(),
        Some((last, others)) => format!("{} and {last}", others.join(", ")),
        None => String::new(),
    }
}

/// The first few of `named`, which are some of `count` parties.
fn names(named: &[PartyId], count: usize) -> String {
    let mut names: Vec<_> = named.iter().take(NAMED).map(party_name).collect();
    match (names.len(), count.saturating_sub(names.len())) {
        (_, 0) => {}
        (0, 1) => names.push("1 party".into()),
        (0, more) => names.push(format!("{more} parties")),
        (_, more) => names.push(format!("{more} more")),
    }
    and_list(&names)
}

fn some_of(parties: &Parties) -> String {
    names(&parties.named, parties.count as usize)
}

fn was(parties: &Parties) -> &'static str {
    if parties.count == 1 { "was" } else { "were" }
}

pub fn required_missing(missing: &[PartyId]) -> Option<String> {
    let verb = match missing.len() {
        0 => return None,
        1 => "is",
        _ => "are",
    };
    Some(format!("{} {verb} required, and not among the winners", names(missing, missing.len())))
}

pub fn missed_entry(Absences { missed_entry: missed, .. }: &Absences) -> Option<String> {
    (missed.count > 0).then(|| {
        format!(
            "{} {} still at work as entry closed, and might have shown the result to be false",
            some_of(missed),
            was(missed)
        )
    })
}

pub fn dissent(dissenters: &[(PartyId, Hash)], unheard: &[PartyId]) -> Option<String> {
    let signed = |(referee, hash): &(PartyId, Hash)| {
        format!("referee {} signed another hash, {hash}", party_name(referee))
    };
    let mut clauses: Vec<_> = dissenters.iter().map(signed).collect();
    if !unheard.is_empty() {
        let noun = if unheard.len() == 1 { "referee" } else { "referees" };
        clauses.push(format!(
            "no outcome was seen from {noun} {}, which may settle on another hash",
            names(unheard, unheard.len())
        ));
    }
    (!clauses.is_empty()).then(|| clauses.join(", and "))
}

pub fn withdrawal(absences: &Absences) -> Option<String> {
    let Absences { withdrew, fell_silent, reasons, .. } = absences;
    let mut clauses = Vec::new();
    if withdrew.count > 0 {
        let reason = reasons.first().map(|reason| format!(" (\"{}\")", printable(reason)));
        clauses.push(format!("{} withdrew{}", some_of(withdrew), reason.unwrap_or_default()));
    }
    if fell_silent.count > 0 {
        clauses.push(format!("{} fell silent", some_of(fell_silent)));
    }
    (!clauses.is_empty()).then(|| {
        format!("{} after signing up, so the result was settled without them", and_list(&clauses))
    })
}

pub fn closed_entry(terms: &Challenge, closed_out: &Parties, demands: &Demands) -> Option<String> {
    let mut causes = Vec::new();
    if let Some(roster) = &terms.roster {
        causes.push(format!("only the {} on its roster could enter", roster.len()));
    }
    let mut strangers = terms.required.clone();
    strangers.retain(|party| !demands.required.contains(party));
    if !strangers.is_empty() {
        let strangers = names(&strangers, strangers.len());
        causes.push(format!(
            "the submitter required {strangers}, after whom entry waited for nobody"
        ));
    }
    if terms.max_wait.is_none() {
        causes.push("there was no sign-up, so a party that did not get in left no trace".into());
    }
    if terms.entry_work > 0 {
        causes.push(format!("an entry cost {} bits of work", terms.entry_work));
    }
    if terms.entry_limit < Challenge::ENTRY_LIMIT {
        causes.push(format!("entry was limited to {} parties", terms.entry_limit));
    }
    if causes.is_empty() {
        return None;
    }
    if closed_out.count > 0 {
        causes.push(format!("{} {} still at work", some_of(closed_out), was(closed_out)));
    }
    kept_out(&causes)
}

pub fn short_clocks(terms: &Challenge) -> Option<String> {
    let allowances = terms.default_allowances();
    // A checker does not know how much there was to fetch, so that counts as nothing.
    let max_wait = terms.default_max_wait(0).into();
    let clocks = [
        ("the entry window", terms.entry_window, terms.default_entry_window().into()),
        // With no sign-up, entry waits for nobody once the window has passed.
        ("the longest wait", terms.max_wait.unwrap_or(terms.entry_window), max_wait),
        ("the allowance for an opening", terms.allowances.opening, allowances.opening),
        ("the reserve", terms.reserve, Challenge::DEFAULT_RESERVE),
        ("the allowance for a commitment", terms.allowances.commitment, allowances.commitment),
        ("the allowance for an access log", terms.allowances.log, allowances.log),
    ];
    let mut short = shorter_than_default(&clocks);
    let growth = terms.allowance_growth;
    let default = Challenge::DEFAULT_ALLOWANCE_GROWTH;
    if growth < default {
        short.push(format!("the allowance growth is {growth}% (default {default}%)"));
    }
    out_of_time(&short)
}

pub fn short_clocks_on_chain(terms: &Challenge, default: &Challenge) -> Option<String> {
    let [given, usual] = [terms.allowances, default.allowances];
    out_of_time(&shorter_than_default(&[
        ("the entry window", terms.entry_window, default.entry_window),
        ("the allowance for an opening", given.opening, usual.opening),
        ("the reserve", terms.reserve, default.reserve),
        ("the allowance for a commitment", given.commitment, usual.commitment),
        ("the allowance for an access log", given.log, usual.log),
    ]))
}

/// Each of `clocks` is a name, a time and its default.
fn shorter_than_default(clocks: &[(&str, Millis, Millis)]) -> Vec<String> {
    let short = clocks.iter().filter(|(_, given, default)| given < default);
    short
        .map(|(name, given, default)| {
            format!("{name} is {} (default {})", time(*given), time(*default))
        })
        .collect()
}

fn out_of_time(causes: &[String]) -> Option<String> {
    (!causes.is_empty())
        .then(|| format!("an honest party may have run out of time, since {}", and_list(causes)))
}

pub fn kept_out(causes: &[String]) -> Option<String> {
    (!causes.is_empty())
        .then(|| format!("an honest party may have been kept out, since {}", and_list(causes)))
}

/// A time, without its milliseconds from a minute on.
fn time(Millis(millis): Millis) -> String {
    let shown = if millis < 60_000 { millis } else { millis / 1000 * 1000 };
    humantime::format_duration(Duration::from_millis(shown)).to_string()
}

pub fn old_certificate(demands: &Demands) -> String {
    let text = "the referees signed in the form of release 2, which cannot show a date, who withdrew or who \
                missed entry";
    if demands.required.is_empty() {
        text.into()
    } else {
        format!("{text}, and has only their word that the required parties entered")
    }
}

pub fn failed(exit_code: Option<u64>) -> Option<String> {
    match exit_code {
        Some(0) => None,
        Some(code) => Some(format!("the machine failed with exit code {code}")),
        None => Some("the machine had not halted at its step limit".into()),
    }
}

pub fn unchecked_job(terms: &Challenge) -> String {
    format!(
        "nothing has checked which job this is: it is about whatever machine has the initial hash {}",
        terms.initial_hash
    )
}
