//! Certificates on the command line: keeping one, reading one, and saying what one shows.

use crate::{
    computation,
    details::{list, peers},
    machine, terms,
};
use anyhow::Context;
use prt_certificate::{Certificate, Certified, Panel, ReadError};
use prt_protocol::{Outcome, PartyId};
use prt_records::{Statement, party_name};
use serde_json::{Value, json};
use std::{
    fs,
    io::{self, BufRead, Read, Write},
    os::unix::fs::PermissionsExt,
    path::{Path, PathBuf},
    time::{Duration, SystemTime},
};

/// Writes a file among a data directory's certificates, whole or not at all, and returns its path.
pub fn save(data_dir: &Path, name: &str, text: &str) -> anyhow::Result<PathBuf> {
    let folder = data_dir.join("certificates");
    let path = folder.join(format!("{name}.json"));
    let write = || {
        fs::create_dir_all(&folder)?;
        let mut draft = tempfile::Builder::new()
            .permissions(fs::Permissions::from_mode(0o666))
            .tempfile_in(&folder)?;
        draft.write_all(text.as_bytes())?;
        draft.as_file().sync_all()?;
        draft.persist(&path).map_err(io::Error::from)
    };
    write().with_context(|| format!("cannot write {}", path.display()))?;
    Ok(path)
}

/// Whether `file` starts as a certificate does. It consumes nothing.
pub fn is_json(file: &mut impl BufRead) -> io::Result<bool> {
    Ok(file.fill_buf()?.iter().find(|byte| byte.is_ascii_graphic()) == Some(&b'{'))
}

/// Reads a certificate, and no more of `file` than one can have.
pub fn read(file: impl Read) -> io::Result<Result<Certificate, ReadError>> {
    let mut bytes = Vec::new();
    file.take(Certificate::MAX_BYTES as u64 + 4).read_to_end(&mut bytes)?;
    Ok(Certificate::from_json(&bytes))
}

/// When a referee says that its dispute ended, as in `2026-01-31T12:00:00Z`.
fn date(signed: &Statement) -> Option<String> {
    const END_OF_YEAR_9999: u64 = 253_402_300_799;
    let seconds = signed.evidence.as_ref()?.date.min(END_OF_YEAR_9999);
    let time = SystemTime::UNIX_EPOCH + Duration::from_secs(seconds);
    Some(humantime::format_rfc3339_seconds(time).to_string())
}

fn vote_line((referee, signed): &(PartyId, Statement)) -> String {
    let date = date(signed).map(|date| format!(", on {date}")).unwrap_or_default();
    format!("referee {}, in dispute 0x{}{date}", party_name(referee), signed.dispute.short())
}

fn outcome_name(signed: &Statement) -> &'static str {
    if signed.cancelled { "cancelled" } else { signed.outcome.name() }
}

fn vote_json((referee, signed): &(PartyId, Statement)) -> Value {
    let absences = signed.evidence.as_ref().map(|evidence| &evidence.absences);
    let withdrawals = absences.map(|absences| {
        let named = peers(&absences.withdrew.named).into_iter().zip(&absences.reasons);
        named.map(|(party, reason)| json!({ "party": party, "reason": reason })).collect::<Value>()
    });
    json!({
        "referee": party_name(referee),
        "dispute": signed.dispute,
        "date": date(signed),
        "outcome": outcome_name(signed),
        "final_state_hash": signed.result(),
        "winners": peers(&signed.winners),
        "missed_entry": absences.map(|absences| peers(&absences.missed_entry.named)),
        "withdrawals": withdrawals,
    })
}

/// What a certificate shows, in words and in JSON. Both leave out the result unless it is accepted.
pub fn describe(shown: &Certified, panel: &Panel) -> (String, Value) {
    let Certified { terms, final_state, referees, others, winners, verdict, .. } = shown;
    let mut lines = vec![match verdict.refusal() {
        Some(cause) => format!("not accepted: {cause}"),
        None => format!(
            "valid: {} of {} referees vouch for it, and the quorum is {}",
            referees.len(),
            panel.referees().len(),
            panel.quorum()
        ),
    }];
    lines.extend(referees.iter().map(vote_line));
    for other in others {
        let hash = other.1.result().map(|hash| format!(" on {hash}")).unwrap_or_default();
        lines.push(format!(
            "{}, does not count: {}{hash}",
            vote_line(other),
            outcome_name(&other.1)
        ));
    }
    let (terms_text, terms_json) = terms::describe(terms, &terms.allowances);
    lines.push(format!("{terms_text}winners: {}", list(winners, "none that a quorum lists")));
    if verdict.vouched {
        lines.push("each required party has itself signed this result".into());
    }
    let is_contested = |(_, signed): &(PartyId, Statement)| {
        matches!(signed.outcome, Outcome::Settled { contested: true, .. })
    };
    let mut object = json!({
        "valid": verdict.accepted,
        "initial_hash": terms.initial_hash,
        "terms": terms_json,
        "winners": peers(winners),
        "contested": referees.iter().all(is_contested),
        "quorum": panel.quorum(),
        "referees": referees.iter().map(vote_json).collect::<Value>(),
        "other_votes": others.iter().map(vote_json).collect::<Value>(),
    });
    if verdict.accepted {
        lines.extend(shown.computation.as_ref().map(computation::describe));
        computation::add_keys(&mut object, shown.computation.as_ref());
        lines.push(machine::ending(final_state.exit_code));
        lines.push(format!("final state hash {}", shown.final_state_hash));
        object["final_state_hash"] = json!(shown.final_state_hash);
        object["halted"] = final_state.exit_code.is_some().into();
        object["exit_code"] = final_state.exit_code.into();
    }
    (lines.join("\n") + "\n", object)
}
