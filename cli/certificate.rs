//! Certificates on the command line: keeping one, and saying what one shows.

use crate::{audit, details::peers, machine};
use anyhow::Context;
use prt_certificate::{Certified, Panel};
use prt_protocol::Outcome;
use prt_records::party_name;
use serde_json::{Value, json};
use std::{
    fs,
    io::{self, Write},
    os::unix::fs::PermissionsExt,
    path::{Path, PathBuf},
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

/// The reasons to trust a certified result less.
pub fn warnings(shown: &Certified) -> Vec<&'static str> {
    let any =
        |is_so: fn(&prt_records::Statement) -> bool| shown.referees.iter().any(|one| is_so(&one.1));
    let warnings = [
        (any(|signed| signed.parties == 1), "one party decided alone, so no step was checked"),
        (
            any(|signed| signed.missed_entry > 0),
            "a party was still at work as entry closed, and might have shown the result to be false",
        ),
        (
            shown.terms.roster.is_some(),
            "only the parties on its roster could enter; use --require to check for one that you trust",
        ),
    ];
    warnings.into_iter().filter_map(|(applies, warning)| applies.then_some(warning)).collect()
}

/// What a certificate shows, in words and in JSON.
pub fn describe(shown: &Certified, panel: &Panel) -> (String, Value) {
    let Certified { terms, final_state_hash, final_state, referees, winners, .. } = shown;
    let (terms_text, terms_json) = audit::describe_terms(terms, &terms.allowances);
    let mut text = format!(
        "valid: {} of {} referees vouch for it, and the quorum is {}\n",
        referees.len(),
        panel.referees().len(),
        panel.quorum()
    );
    for (referee, signed) in referees {
        text +=
            &format!("referee {}, in dispute 0x{}\n", party_name(referee), signed.dispute.short());
    }
    text += &format!(
        "initial state hash {}\n{terms_text}winners: {}\n{}\nfinal state hash {final_state_hash}\n",
        terms.initial_hash,
        audit::list(winners, "none that a quorum lists"),
        machine::ending(final_state.exit_code),
    );
    let is_contested = |signed: &prt_records::Statement| {
        matches!(signed.outcome, Outcome::Settled { contested: true, .. })
    };
    let referee = |(referee, signed): &(_, prt_records::Statement)| json!({ "referee": party_name(referee), "dispute": signed.dispute, "winners": peers(&signed.winners) });
    let object = json!({
        "valid": true, "initial_hash": terms.initial_hash, "terms": terms_json,
        "final_state_hash": final_state_hash, "halted": final_state.exit_code.is_some(), "exit_code": final_state.exit_code,
        "winners": peers(winners), "contested": referees.iter().all(|one| is_contested(&one.1)),
        "quorum": panel.quorum(), "referees": referees.iter().map(referee).collect::<Vec<_>>(),
    });
    (text, object)
}
