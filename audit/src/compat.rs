//! The ways in which earlier releases gave an [`Auditor`] a record.

use crate::{Auditor, Fault};
use prt_protocol::Event;
use prt_records::{Record, RecordV2};

impl Auditor {
    /// [`append`](Self::append), for a record of version 1.
    ///
    /// # Errors
    ///
    /// As for `append`.
    pub fn push(&mut self, record: &Record) -> Result<Vec<Event>, Fault> {
        self.append(&record.clone().into())
    }

    /// The name of [`append`](Self::append) in release 2.
    ///
    /// # Errors
    ///
    /// As for `append`.
    pub fn push_v2(&mut self, record: &RecordV2) -> Result<Vec<Event>, Fault> {
        self.append(record)
    }
}
