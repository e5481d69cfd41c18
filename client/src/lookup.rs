//! Finding the jobs that referees know, from a dispute's id or the start of it.

use crate::{Client, Error, RefereeClient};
use futures::{
    StreamExt,
    stream::{self, FuturesUnordered},
};
use prt_certificate::Panel;
use prt_network::PeerId;
use prt_protocol::{Challenge, Hash};
use prt_records::Summary;
use std::{
    collections::{HashMap, HashSet},
    str::FromStr,
    time::Duration,
};
use tokio::time::{Instant, timeout, timeout_at};

pub(crate) const ANSWER_TIMEOUT: Duration = Duration::from_secs(20);
const NO_TIMEOUT: Duration = Duration::from_secs(1 << 30);
/// Requests under way to one referee, which keep within its rate limit.
pub(crate) const AT_ONCE: usize = 4;

/// A dispute's id at any referee of a panel, or the start of a recent one's. It is parsed from text.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct DisputeId {
    text: String,
    digits: String,
    whole: Option<Hash>,
}

impl FromStr for DisputeId {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let digits = text.trim().to_ascii_lowercase().trim_start_matches("0x").to_owned();
        if digits.is_empty() || !digits.chars().all(|digit| digit.is_ascii_hexdigit()) {
            return Err(Error::InvalidId(text.into()));
        }
        Ok(Self { text: text.into(), digits, whole: text.parse().ok() })
    }
}

impl From<Hash> for DisputeId {
    fn from(id: Hash) -> Self {
        let text = id.to_string();
        Self { digits: text[2..].into(), text, whole: Some(id) }
    }
}

impl DisputeId {
    fn matches(&self, dispute: Hash) -> bool {
        dispute.to_string()[2..].starts_with(&self.digits)
    }
}

/// The jobs that the referees of a panel have named.
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct Found {
    /// Each job once. If the list [lacks a quorum](Self::lacks_quorum), a corrupt referee may have made them up.
    pub jobs: Vec<Challenge>,
    /// A sentence for each referee that gave no list.
    pub failures: Vec<String>,
    /// A sentence for each dispute whose terms a referee listed and did not give.
    pub unread: Vec<String>,
    /// Whether so few referees have answered that they could not decide anything.
    pub lacks_quorum: bool,
}

impl Found {
    /// The one job that was `wanted`.
    ///
    /// # Errors
    ///
    /// [`Error::NoUniqueMatch`] if there is none, or more than one.
    pub fn only(mut self, wanted: &DisputeId) -> Result<Challenge, Error> {
        if self.jobs.len() == 1 {
            return Ok(self.jobs.remove(0));
        }
        self.failures.extend(self.unread.into_iter().next());
        Err(Error::NoUniqueMatch {
            id: wanted.text.clone(),
            count: self.jobs.len(),
            failures: self.failures,
        })
    }
}

impl RefereeClient {
    fn trouble(&self) -> String {
        self.network
            .referee_trouble(&self.referee)
            .unwrap_or_else(|| "it is connected, but busy".into())
    }

    /// The referee's `answer`, unless that takes longer than [`ANSWER_TIMEOUT`].
    pub(crate) async fn in_time<T>(&self, answer: impl Future<Output = T>) -> Result<T, Error> {
        timeout(ANSWER_TIMEOUT, answer).await.map_err(|_| Error::NoAnswer(self.trouble()))
    }

    /// The terms of each of `summaries`, or why the referee does not give them.
    async fn terms_of(&self, summaries: Vec<Summary>) -> Vec<Result<Challenge, String>> {
        let terms = |Summary { dispute, .. }| async move {
            let unread = |error| format!("cannot read dispute 0x{}: {error}", dispute.short());
            self.challenge(dispute).await.map_err(unread)
        };
        stream::iter(summaries).map(terms).buffered(AT_ONCE).collect().await
    }

    /// This referee's jobs that are `wanted`. The id may be the one that a job has at another referee of the
    /// panel, which may be down.
    async fn jobs(
        &self,
        panel: &Panel,
        wanted: Option<&DisputeId>,
    ) -> Result<Vec<Result<Challenge, String>>, Error> {
        let Some(wanted) = wanted else {
            return Ok(self.terms_of(self.summaries(None).await?).await);
        };
        let mut own = self.summaries(wanted.whole).await?;
        own.retain(|summary| wanted.matches(summary.dispute));
        if !own.is_empty() || panel.referees().len() == 1 {
            return Ok(self.terms_of(own).await);
        }
        let mut jobs = self.terms_of(self.summaries(None).await?).await;
        let is_wanted = |job: &Challenge| {
            panel.referees().iter().any(|other| wanted.matches(job.for_referee(*other).id()))
        };
        jobs.retain(|job| job.as_ref().is_ok_and(is_wanted));
        Ok(jobs)
    }
}

impl Client {
    /// The one job that has this id. It waits for as long as no referee answers.
    ///
    /// # Errors
    ///
    /// [`Error::NoUniqueMatch`] if no job or several have it, and [`Error::NotAReferee`].
    pub async fn find(&self, id: &DisputeId) -> Result<Challenge, Error> {
        self.list_within(Some(id), NO_TIMEOUT).await?.only(id)
    }

    /// The `wanted` jobs, or all recent ones. It waits 20 seconds at most.
    ///
    /// Corrupt referees could invent a job whose id starts like the wanted one. So a job counts only if it was
    /// asked for by its whole id, or if more referees list it than may be corrupt.
    ///
    /// # Errors
    ///
    /// With one referee, [`Error::NoAnswer`] or [`Error::NotAReferee`]. In a panel, errors are in the list.
    pub async fn list(&self, wanted: Option<&DisputeId>) -> Result<Found, Error> {
        self.list_within(wanted, ANSWER_TIMEOUT).await
    }

    /// The first referee has `first_timeout` to answer.
    async fn list_within(
        &self,
        wanted: Option<&DisputeId>,
        first_timeout: Duration,
    ) -> Result<Found, Error> {
        let size = self.referees.len();
        let quorum = self.panel.quorum();
        let mut answers = FuturesUnordered::new();
        for client in &self.referees {
            answers.push(async move { (client.referee, client.jobs(&self.panel, wanted).await) });
        }
        let mut silent: Vec<_> = self.referees.iter().collect();
        let mut found = Found::default();
        let mut listed_by = HashMap::<Hash, HashSet<PeerId>>::new();
        let is_confirmed = |referees: &HashSet<PeerId>| referees.len() > size - quorum;
        let mut deadline = Instant::now() + first_timeout;
        while let Ok(Some((referee, jobs))) = timeout_at(deadline, answers.next()).await {
            silent.retain(|other| other.referee != referee);
            let jobs = match jobs {
                Ok(jobs) => jobs,
                Err(error) if size == 1 => return Err(error),
                Err(error) => {
                    found.failures.push(format!("referee {referee} gave no list: {error}"));
                    Vec::new()
                }
            };
            for job in jobs {
                match job {
                    Ok(job) => {
                        let referees = listed_by.entry(job.job_id()).or_default();
                        if referees.is_empty() {
                            found.jobs.push(job);
                        }
                        referees.insert(referee);
                    }
                    Err(cause) => found.unread.push(cause),
                }
            }
            let has_enough = match wanted {
                // A whole id is the hash of the terms, so one referee's word for them is enough.
                Some(DisputeId { whole: Some(_), .. }) if !found.jobs.is_empty() => {
                    found.lacks_quorum = size - found.failures.len() < quorum;
                    return Ok(found);
                }
                Some(_) => listed_by.values().any(is_confirmed),
                None => size - silent.len() - found.failures.len() >= quorum,
            };
            // A quick corrupt referee must not hide a job that a slow honest one would confirm.
            let connected = silent
                .iter()
                .filter(|one| one.network.referee_trouble(&one.referee).is_none())
                .count();
            let may_be_confirmed = |referees: &HashSet<PeerId>| {
                !is_confirmed(referees) && referees.len() + connected > size - quorum
            };
            let has_enough = has_enough && !listed_by.values().any(may_be_confirmed);
            let wait = if has_enough { Self::STRAGGLER_TIMEOUT } else { ANSWER_TIMEOUT };
            deadline = deadline.min(Instant::now() + wait);
        }
        for one in silent {
            if size == 1 {
                return Err(Error::NoAnswer(one.trouble()));
            }
            found.failures.push(format!("referee {} is silent: {}", one.referee, one.trouble()));
        }
        found.lacks_quorum = size - found.failures.len() < quorum;
        if !found.lacks_quorum {
            found.jobs.retain(|job| is_confirmed(&listed_by[&job.job_id()]));
        }
        Ok(found)
    }
}
