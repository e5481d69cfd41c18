//! The reasons to trust a settled result less, and what a checker demands of one.

use prt_protocol::PartyId;
use serde::{Serialize, Serializer};
use std::{fmt, str::FromStr};

/// A kind of reason to think that a settled hash may be false, or not the one that is wanted.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub enum DoubtKind {
    /// A party that signed up was still fetching, queued or running at the longest wait. This is the
    /// only kind that refuses a result by default.
    MissedEntry,
    /// A referee of the panel signed another hash, or may still do so.
    Dissent,
    /// A party that signed up withdrew, or fell silent, before it entered.
    Withdrawal,
    /// A roster, required parties other than the checker's, entry work, an entry limit or the lack
    /// of sign-up could keep a party out.
    ClosedEntry,
    /// The entry window, the longest wait, an allowance or the reserve is below the default.
    ShortClocks,
    /// The referees signed in the form of release 2, which shows neither withdrawals nor the
    /// winners' own entries.
    OldCertificate,
    /// The machine did not halt with exit code 0.
    Failed,
    /// The checker did not say which machine or program it expects.
    UncheckedJob,
}

impl DoubtKind {
    /// Every kind, in the order in which a verdict lists them.
    pub const ALL: &[Self] = &[
        Self::MissedEntry,
        Self::Dissent,
        Self::Withdrawal,
        Self::ClosedEntry,
        Self::ShortClocks,
        Self::OldCertificate,
        Self::Failed,
        Self::UncheckedJob,
    ];

    /// The kind's name in JSON and on the command line, such as `missed-entry`.
    pub fn name(self) -> &'static str {
        match self {
            Self::MissedEntry => "missed-entry",
            Self::Dissent => "dissent",
            Self::Withdrawal => "withdrawal",
            Self::ClosedEntry => "closed-entry",
            Self::ShortClocks => "short-clocks",
            Self::OldCertificate => "old-certificate",
            Self::Failed => "failed",
            Self::UncheckedJob => "unchecked-job",
        }
    }
}

impl fmt::Display for DoubtKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}

impl Serialize for DoubtKind {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(self.name())
    }
}

/// A text is not the name of a [`DoubtKind`].
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("expected one of {}", DoubtKind::ALL.iter().map(|kind| kind.name()).collect::<Vec<_>>().join(", "))]
#[non_exhaustive]
pub struct UnknownDoubt;

impl FromStr for DoubtKind {
    type Err = UnknownDoubt;

    fn from_str(name: &str) -> Result<Self, UnknownDoubt> {
        let is_named = |kind: &Self| kind.name().eq_ignore_ascii_case(name.trim());
        Self::ALL.iter().copied().find(is_named).ok_or(UnknownDoubt)
    }
}

/// One reason to trust a result less.
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Doubt {
    /// What programs match on.
    pub kind: DoubtKind,
    /// One sentence for people. It is safe to print.
    pub text: String,
    /// Whether the result is refused for it.
    pub refuses: bool,
}

/// What a checker asks of a result. Start from the default and change fields.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Demands {
    /// The parties that the checker trusts. All must be among the winners.
    pub required: Vec<PartyId>,
    /// Whether every doubt refuses the result.
    pub strict: bool,
    /// The kinds of doubt that refuse no result. They are still reported.
    pub waived: Vec<DoubtKind>,
}

impl Demands {
    /// The default demands, with these required parties.
    pub fn requiring(required: &[PartyId]) -> Self {
        Self { required: required.into(), ..Self::default() }
    }

    /// The demands that refuse a result on any doubt.
    pub fn strict() -> Self {
        Self { strict: true, ..Self::default() }
    }

    /// Whether a doubt of this kind refuses a result.
    pub fn refuses(&self, kind: DoubtKind) -> bool {
        (self.strict || kind == DoubtKind::MissedEntry) && !self.waived.contains(&kind)
    }

    /// These demands' required parties, after those of a job's terms. Each comes once.
    pub fn required_with(&self, of_terms: &[PartyId]) -> Vec<PartyId> {
        let mut all = of_terms.to_vec();
        for party in &self.required {
            if !all.contains(party) {
                all.push(*party);
            }
        }
        all
    }
}
