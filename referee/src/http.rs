//! The read-only HTTP view.

use crate::archive::Archive;
use axum::{
    Router,
    body::Body,
    extract::{Path, State},
    http::{StatusCode, header::CONTENT_TYPE},
    response::{IntoResponse, Response},
    routing::get,
};
use prt_network::{Record, lines};
use prt_protocol::Hash;
use std::io;

pub(crate) fn routes(archive: Archive) -> Router {
    Router::new().route("/api/disputes/{id}/transcript", get(transcript)).with_state(archive)
}

async fn transcript(State(archive): State<Archive>, Path(id): Path<Hash>) -> Response {
    if !matches!(archive.listing(id), Ok(Some(_))) {
        return (StatusCode::NOT_FOUND, "no such dispute\n").into_response();
    }
    let mut header = Vec::new();
    let header = lines::write_header::<Record>(&mut header).map(|()| header);
    let pages = archive.pages(id, 0).map(|page| {
        let mut text = Vec::new();
        page.map_err(io::Error::other)?
            .iter()
            .try_for_each(|record| lines::write_line(&mut text, record))?;
        Ok(text)
    });
    let body = Body::from_stream(futures::stream::iter(std::iter::once(header).chain(pages)));
    ([(CONTENT_TYPE, "application/jsonl")], body).into_response()
}
