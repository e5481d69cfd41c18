//! The view of a dispute: a page, and the JSON behind it. `docs/http.md` specifies both.

mod document;
mod history;
mod http;
mod page;

pub(crate) use http::{Times, routes};
pub use page::{Report, report, report_with};
