//! The paths of release 1 for what now lives in `prt-audit`.

#[deprecated(note = "use `prt_audit::audit`")]
pub use prt_audit::audit;

/// Moved to [`prt_audit::Audit`].
#[deprecated(note = "use `prt_audit::Audit`")]
pub type Audit = prt_audit::Audit;

/// Moved to [`prt_audit::Auditor`].
#[deprecated(note = "use `prt_audit::Auditor`")]
pub type Auditor = prt_audit::Auditor;

/// Moved to [`prt_audit::Fault`].
#[deprecated(note = "use `prt_audit::Fault`")]
pub type Fault = prt_audit::Fault;
