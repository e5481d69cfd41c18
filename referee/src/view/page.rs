//! The page: live from a referee, or as one file that holds a whole dispute.

use super::{
    document::{Overview, VerdictDocument},
    history::History,
};
use prt_audit::{Fault, internal::replay};
use prt_certificate::{Demands, Verdict};
use prt_protocol::{Outcome, PartyId};
use prt_records::{Details, lines::LinesError};
use serde::Serialize;
use std::io::BufRead;

const TEMPLATE: &str = include_str!("../../assets/index.html");
pub const STYLE: &str = include_str!("../../assets/view.css");
pub const SCRIPT: &str = concat!(
    "'use strict';\n",
    include_str!("../../assets/dom.js"),
    include_str!("../../assets/update.js"),
    include_str!("../../assets/dispute.js"),
    include_str!("../../assets/selection.js"),
    include_str!("../../assets/overview.js"),
    include_str!("../../assets/entry.js"),
    include_str!("../../assets/bracket.js"),
    include_str!("../../assets/rounds.js"),
    include_str!("../../assets/tournament.js"),
    include_str!("../../assets/match.js"),
    include_str!("../../assets/main.js"),
);

/// The page that asks the referee for its data.
pub fn live() -> String {
    let head = r#"<link rel="stylesheet" href="view.css"><script defer src="view.js"></script>"#;
    TEMPLATE.replace("<!--head-->", head).replace("<!--data-->", "")
}

/// The page with `data` in it. It can load nothing.
fn standalone(data: &impl Serialize) -> String {
    // With no `<` in it, no text can end the element.
    let data = serde_json::to_string(data).expect("plain data").replace('<', "\\u003c");
    let policy =
        "default-src 'none'; img-src data:; style-src 'unsafe-inline'; script-src 'unsafe-inline'";
    let head = format!(
        r#"<meta http-equiv="Content-Security-Policy" content="{policy}"><style>{STYLE}</style>"#
    );
    let body = format!(
        r#"<script id="data" type="application/json">{data}</script><script>{SCRIPT}</script>"#
    );
    TEMPLATE.replace("<!--head-->", &head).replace("<!--data-->", &body)
}

/// What [`report`] makes of a transcript.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Report {
    /// A page that needs no other file or host. It shows the dispute up to the first fault.
    pub html: String,
    /// The result of a whole and valid transcript, or its first fault.
    pub outcome: Result<Outcome, Fault>,
    /// Who took part and who won, as far as the transcript is right.
    pub details: Option<Details>,
    /// Whether the result is accepted, and each reason to doubt it.
    pub verdict: Verdict,
}

/// Audits a transcript as [`audit`](prt_audit::audit) does, and draws it.
///
/// # Errors
///
/// If it cannot be read, or is no transcript of a known version. A wrong record is no error: see
/// [`Report::outcome`].
pub fn report(transcript: impl BufRead, referee: Option<PartyId>) -> Result<Report, LinesError> {
    report_with(transcript, referee.as_slice(), &Demands::default())
}

/// Audits a transcript as [`audit_with`](prt_audit::audit_with) does, and draws it.
///
/// # Errors
///
/// As for [`report`].
pub fn report_with(
    transcript: impl BufRead,
    panel: &[PartyId],
    demands: &Demands,
) -> Result<Report, LinesError> {
    let mut history = History::default();
    let (auditor, outcome) =
        replay(transcript, panel, |record, events| history.push(record, events))?;
    let verdict =
        if outcome.is_ok() { auditor.verdict(panel, demands) } else { Verdict::default() };
    let ledger = auditor.into_ledger();
    let mut details = ledger.as_ref().map(|ledger| ledger.details(ledger.rules().now()));
    details.iter_mut().for_each(|details| details.summary.outcome = outcome.clone().ok());
    let document = ledger.as_ref().zip(details.as_ref()).map(|(ledger, details)| {
        history.document(Overview::new(details, &verdict), ledger.rules(), 0)
    });
    let fault = outcome.as_ref().err().map(Fault::to_string);
    let html = standalone(&serde_json::json!({
        "document": document,
        "verdict": VerdictDocument::from(&verdict),
        "fault": fault,
    }));
    Ok(Report { html, outcome, details, verdict })
}
