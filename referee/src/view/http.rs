//! The read-only HTTP routes. They read the archive, and never hold up the thread that takes moves.

use super::{
    document::{Listed, Overview, VERSION, VerdictDocument},
    history::History,
    page,
};
use crate::archive::{Archive, Listing};
use axum::{
    Json, Router,
    body::{Body, Bytes},
    extract::{Path, Query, State, rejection::QueryRejection},
    http::{HeaderValue, StatusCode, header},
    middleware::map_response,
    response::{Html, IntoResponse, Response},
    routing::get,
};
use prt_audit::Auditor;
use prt_certificate::{Case, Demands, Settlement, Verdict};
use prt_protocol::{Hash, Millis};
use prt_records::{Details, lines, transcript::Input};
use prt_storage::StoreError;
use serde::{Deserialize, Serialize};
use serde_json::json;
use std::{
    collections::{HashMap, VecDeque},
    io,
    sync::Arc,
};
use tokio::sync::{Mutex, OwnedSemaphorePermit, Semaphore, watch};

/// The most disputes in the list.
const LISTED: usize = 100;
/// How many replayed disputes stay in memory.
const CACHED_HISTORIES: usize = 4;
/// A request replays about this many records at most. The next goes on from there.
const REPLAYED_AT_ONCE: u64 = 20_000;
/// The most bytes of documents that may wait to be sent, to all visitors together.
const OUTBOX: usize = 128 << 20;
const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; \
                      img-src data:; base-uri 'none'; form-action 'none'; frame-ancestors 'none'";

/// The referee's time in each dispute under way. The clock stops at times, so the view cannot work it
/// out.
pub(crate) type Times = HashMap<Hash, Millis>;

struct Replay {
    dispute: Hash,
    auditor: Auditor,
    history: History,
}

#[derive(Clone)]
struct View {
    archive: Archive,
    times: watch::Receiver<Times>,
    /// The most recently used comes first. The lock limits all visitors together to one thread.
    replays: Arc<Mutex<VecDeque<Replay>>>,
    outbox: Arc<Semaphore>,
}

/// JSON that holds its room in the outbox until it is sent.
struct Outgoing {
    json: Vec<u8>,
    _room: OwnedSemaphorePermit,
}

impl AsRef<[u8]> for Outgoing {
    fn as_ref(&self) -> &[u8] {
        &self.json
    }
}

fn send(outbox: &Arc<Semaphore>, document: &impl Serialize) -> Result<Response, Failure> {
    let json = serde_json::to_vec(document).expect("plain data");
    let room = outbox.clone().try_acquire_many_owned(json.len().min(OUTBOX) as u32);
    let busy = |_| Failure(StatusCode::SERVICE_UNAVAILABLE, "too many visitors; ask again".into());
    let body = Bytes::from_owner(Outgoing { json, _room: room.map_err(busy)? });
    Ok(([(header::CONTENT_TYPE, "application/json")], body).into_response())
}

struct Failure(StatusCode, String);

impl From<StoreError> for Failure {
    fn from(error: StoreError) -> Self {
        // The error names files, which are no business of a visitor.
        tracing::warn!("{error}");
        Self(StatusCode::INTERNAL_SERVER_ERROR, "the referee cannot read its store".into())
    }
}

impl IntoResponse for Failure {
    fn into_response(self) -> Response {
        (self.0, Json(json!({ "error": self.1 }))).into_response()
    }
}

pub(crate) fn routes(archive: Archive, times: watch::Receiver<Times>) -> Router {
    let asset = |kind, text| get(async move || ([(header::CONTENT_TYPE, kind)], text));
    Router::new()
        .route("/", get(async || Html(page::live())))
        .route("/view.css", asset("text/css; charset=utf-8", page::STYLE))
        .route("/view.js", asset("text/javascript; charset=utf-8", page::SCRIPT))
        .route("/api/disputes", get(disputes))
        .route("/api/disputes/{id}", get(dispute))
        .route("/api/disputes/{id}/verdict", get(verdict))
        .route("/api/disputes/{id}/transcript", get(transcript))
        .fallback(async || Failure(StatusCode::NOT_FOUND, "no such path".into()))
        .layer(map_response(add_security_headers))
        .with_state(View {
            archive,
            times,
            replays: Arc::default(),
            outbox: Semaphore::new(OUTBOX).into(),
        })
}

async fn add_security_headers(mut response: Response) -> Response {
    for (name, value) in [
        (header::CONTENT_SECURITY_POLICY, POLICY),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (header::CACHE_CONTROL, "no-store"),
    ] {
        response.headers_mut().insert(name, HeaderValue::from_static(value));
    }
    response
}

impl View {
    /// Runs `work` off the network's threads, after that of earlier visitors.
    async fn run_blocking<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Self, &mut VecDeque<Replay>) -> Result<T, Failure> + Send + 'static,
    ) -> Result<T, Failure> {
        let view = self.clone();
        let mut replays = self.replays.clone().lock_owned().await;
        let done = tokio::task::spawn_blocking(move || work(&view, &mut replays)).await;
        done.map_err(|_| Failure(StatusCode::INTERNAL_SERVER_ERROR, "the view failed".into()))?
    }

    fn listing(&self, id: &str) -> Result<Listing, Failure> {
        let id = id.parse::<Hash>().map_err(|e| Failure(StatusCode::BAD_REQUEST, e.to_string()))?;
        self.archive.listing(id)?.ok_or(Failure(StatusCode::NOT_FOUND, "no such dispute".into()))
    }

    fn listed(&self, Listing { mut summary, .. }: Listing) -> Result<Listed, StoreError> {
        if summary.outcome.is_some()
            && let Some(details) = self.archive.result(summary.dispute)?
        {
            // One transcript that cannot be read must not hide the other disputes.
            let verdict = self.verdict(&details).ok().flatten().unwrap_or_default();
            return Ok(Listed {
                overview: Overview::new(&details, &verdict),
                doubts: verdict.doubts.len(),
            });
        }
        let now = self.times.borrow().get(&summary.dispute).copied();
        summary.now = summary.now.max(now.unwrap_or_default());
        Ok(Listed {
            overview: Overview::new(&Details::new(summary), &Verdict::default()),
            doubts: 0,
        })
    }

    /// The verdict of a checker with the default demands on a finished dispute. `None` if it finished
    /// before an upgrade, and its transcript is still to be replayed.
    fn verdict(&self, details: &Details) -> Result<Option<Verdict>, StoreError> {
        let dispute = details.summary.dispute;
        let first = self.archive.records(dispute, 0, 1)?.pop().map(|record| record.input);
        let (Some(Input::Challenge(signed)), Some(absences)) =
            (first, self.archive.absences(dispute)?)
        else {
            return Ok(None);
        };
        let settlement = Settlement::from_details(signed.body.referee, details, absences);
        let case = Case::new(&signed.body, Vec::from_iter(settlement), 1);
        Ok(Some(Verdict::judge(&case, &Demands::default())))
    }

    /// Replays more of a dispute's records, up to those in its listing, and moves it to the front of
    /// `replays`.
    fn advance(&self, replays: &mut VecDeque<Replay>, listing: &Listing) -> Result<(), Failure> {
        let dispute = listing.summary.dispute;
        let kept = replays.iter().position(|replay| replay.dispute == dispute);
        let fresh =
            || Replay { dispute, auditor: Auditor::trusting(), history: History::default() };
        let mut replay = kept.and_then(|at| replays.remove(at)).unwrap_or_else(fresh);
        let from = replay.auditor.records();
        let until = listing.summary.records.min(from + REPLAYED_AT_ONCE);
        while replay.auditor.records() < until && !replay.history.is_full() {
            let next = replay.auditor.records();
            let records = self.archive.records(dispute, next, (until - next) as usize)?;
            if records.is_empty() {
                return Err(Failure(StatusCode::NOT_FOUND, "the dispute was pruned".into()));
            }
            for record in records {
                let events = replay.auditor.append(&record).map_err(|f| self.archive.damaged(f))?;
                replay.history.push(&record, events);
            }
        }
        replays.push_front(replay);
        replays.truncate(CACHED_HISTORIES);
        Ok(())
    }
}

async fn disputes(State(view): State<View>) -> Result<Response, Failure> {
    let list = |view: &View, _: &mut _| {
        let listings = view.archive.listings(LISTED)?;
        let disputes = listings.into_iter().map(|listing| view.listed(listing));
        let disputes = disputes.collect::<Result<Vec<_>, _>>()?;
        Ok(Json(json!({ "version": VERSION, "disputes": disputes })).into_response())
    };
    view.run_blocking(list).await
}

#[derive(Deserialize)]
struct Since {
    #[serde(default)]
    since: u64,
}

async fn dispute(
    State(view): State<View>,
    Path(id): Path<String>,
    query: Result<Query<Since>, QueryRejection>,
) -> Result<Response, Failure> {
    let bad = |_| Failure(StatusCode::BAD_REQUEST, "`since` is a number of records".into());
    let since = query.map_err(bad)?.since;
    view.run_blocking(move |view, replays| {
        let listing = view.listing(&id)?;
        view.advance(replays, &listing)?;
        let Replay { auditor, history, .. } = &replays[0];
        let rules = auditor.rules().ok_or_else(|| view.archive.damaged("a transcript is empty"))?;
        send(&view.outbox, &history.document(view.listed(listing)?.overview, rules, since))
    })
    .await
}

async fn verdict(State(view): State<View>, Path(id): Path<String>) -> Result<Response, Failure> {
    view.run_blocking(move |view, _| {
        let summary = view.listing(&id)?.summary;
        let verdict = match view.archive.result(summary.dispute)? {
            Some(details) => view.verdict(&details)?,
            None if summary.outcome.is_none() => Some(Verdict::default()),
            None => None,
        };
        let upgrading = "it is still reading its older disputes; ask again";
        let verdict = verdict.ok_or(Failure(StatusCode::SERVICE_UNAVAILABLE, upgrading.into()))?;
        send(&view.outbox, &VerdictDocument::from(&verdict))
    })
    .await
}

async fn transcript(State(view): State<View>, Path(id): Path<String>) -> Result<Response, Failure> {
    let id = view.run_blocking(move |view, _| view.listing(&id)).await?.summary.dispute;
    let pages = futures::stream::try_unfold((view, 0), move |(view, from)| async move {
        let read = move |view: &View, _: &mut _| {
            let records = view.archive.records(id, from, usize::MAX)?;
            let mut text = Vec::new();
            records
                .iter()
                .try_for_each(|record| lines::write_record(&mut text, record))
                .expect("plain data");
            Ok((text, records.len() as u64))
        };
        let (text, count) =
            view.run_blocking(read).await.map_err(|failure| io::Error::other(failure.1))?;
        io::Result::Ok((count > 0).then_some((text, (view, from + count))))
    });
    let body = Body::from_stream(pages);
    Ok(([(header::CONTENT_TYPE, "application/jsonl")], body).into_response())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn unsent_documents_fill_the_outbox_and_sent_ones_free_it() {
        let outbox = Arc::new(Semaphore::new(20));
        let status = || send(&outbox, &"0123456789").into_response().status();
        let unsent = send(&outbox, &"0123456789");
        assert_eq!(status(), StatusCode::SERVICE_UNAVAILABLE);
        drop(unsent);
        assert_eq!([status(), status()], [StatusCode::OK; 2]);
    }
}
