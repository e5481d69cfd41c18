//! Finding the jobs that referees know, from a dispute's id or the start of it.

use anyhow::{anyhow, bail, ensure};
use futures::{
    StreamExt,
    stream::{self, FuturesUnordered},
};
use prt_certificate::Panel;
use prt_network::{
    Network, PeerId,
    wire::{Request, Response},
};
use prt_node::{Client, PanelClient};
use prt_protocol::{Challenge, Hash};
use prt_records::{Summary, printable};
use std::{
    collections::{HashMap, HashSet},
    time::Duration,
};
use tokio::time::{Instant, timeout, timeout_at};

pub const ANSWER_TIMEOUT: Duration = Duration::from_secs(20);
/// More than a referee lists: all that it may have under way, and its latest.
const MAX_LISTED: usize = 320;
/// Requests under way to one referee, which keep within its rate limit.
pub const AT_ONCE: usize = 4;

fn trouble(network: &Network, referee: &PeerId) -> String {
    network.referee_trouble(referee).unwrap_or_else(|| "it is connected, but busy".into())
}

fn no_answer(network: &Network, referee: &PeerId) -> anyhow::Error {
    anyhow!("no answer from the referee in {ANSWER_TIMEOUT:?}: {}", trouble(network, referee))
}

/// The `answer` of `referee`, unless it takes longer than [`ANSWER_TIMEOUT`].
pub async fn with_timeout<T>(
    network: &Network,
    referee: PeerId,
    answer: impl Future<Output = T>,
) -> anyhow::Result<T> {
    timeout(ANSWER_TIMEOUT, answer).await.map_err(|_| no_answer(network, &referee))
}

/// The summary of one dispute, or those of the live and the latest.
pub async fn summaries(
    network: &Network,
    referee: PeerId,
    dispute: Option<Hash>,
) -> anyhow::Result<Vec<Summary>> {
    match network.request_with_retries(referee, Request::Summaries(dispute)).await {
        Response::Declined(reason) => {
            bail!("check --referee: that peer says: {}", printable(&reason))
        }
        Response::Summaries(summaries) => Ok(summaries.into_iter().take(MAX_LISTED).collect()),
        _ => Ok(Vec::new()),
    }
}

/// A dispute's id, or the start of it.
pub struct DisputeId {
    text: String,
    digits: String,
    pub whole: Option<Hash>,
}

impl DisputeId {
    pub fn new(text: &str) -> anyhow::Result<Self> {
        let digits = text.trim().to_ascii_lowercase().trim_start_matches("0x").to_owned();
        ensure!(
            !digits.is_empty() && digits.chars().all(|digit| digit.is_ascii_hexdigit()),
            "{text:?} is no dispute's id, which is 0x and hex digits; `prt status` with no id lists them"
        );
        Ok(Self { text: text.into(), digits, whole: text.parse().ok() })
    }

    pub fn matches(&self, dispute: Hash) -> bool {
        dispute.to_string()[2..].starts_with(&self.digits)
    }

    /// The one match, of those `found`.
    pub fn only<T>(&self, mut found: Vec<T>) -> anyhow::Result<T> {
        let (count, text) = (found.len(), &self.text);
        ensure!(count == 1, "{count} disputes match {text}; `prt status` with no id lists them");
        Ok(found.remove(0))
    }
}

/// The jobs that the referees of a panel have named.
pub struct Found {
    pub jobs: Vec<Challenge>,
    /// A sentence for each referee that gave no list.
    pub failures: Vec<String>,
    /// A sentence for each dispute whose terms a referee listed and did not give.
    pub unread: Vec<String>,
}

/// The terms of each of `summaries`, or why the referee does not give them.
async fn terms_of(client: &Client, summaries: Vec<Summary>) -> Vec<Result<Challenge, String>> {
    let terms = async |Summary { dispute, .. }| {
        client
            .challenge(dispute)
            .await
            .map_err(|error| format!("cannot read dispute 0x{}: {error}", dispute.short()))
    };
    stream::iter(summaries).map(terms).buffered(AT_ONCE).collect().await
}

/// The jobs of one referee that are `wanted`. The id may be the one that a job has at another referee
/// of the panel, which may be down.
async fn jobs_of(
    network: &Network,
    (referee, client): (PeerId, &Client),
    panel: &Panel,
    wanted: Option<&DisputeId>,
) -> anyhow::Result<Vec<Result<Challenge, String>>> {
    let mut own = summaries(network, referee, wanted.and_then(|wanted| wanted.whole)).await?;
    own.retain(|summary| wanted.is_none_or(|wanted| wanted.matches(summary.dispute)));
    let Some(wanted) = wanted.filter(|_| own.is_empty() && panel.referees().len() > 1) else {
        return Ok(terms_of(client, own).await);
    };
    let mut jobs = terms_of(client, summaries(network, referee, None).await?).await;
    let is_wanted = |job: &Challenge| {
        panel.referees().iter().any(|other| wanted.matches(job.for_referee(*other).id()))
    };
    jobs.retain(|job| job.as_ref().is_ok_and(is_wanted));
    Ok(jobs)
}

/// The `wanted` jobs, or all recent ones, each once. With `waits`, there is no time limit until the
/// first referee answers.
///
/// Corrupt referees could invent a job whose id starts like the wanted one. So a job counts only if it
/// was asked for by its whole id, or if more referees list it than may be corrupt. If too few referees
/// answer to form a quorum, all jobs are returned.
pub async fn jobs(
    network: &Network,
    client: &PanelClient,
    panel: &Panel,
    wanted: Option<&DisputeId>,
    waits: bool,
) -> anyhow::Result<Found> {
    let mut silent = network.referees().to_vec();
    let ask = async |(referee, client)| {
        (referee, jobs_of(network, (referee, client), panel, wanted).await)
    };
    let mut answers: FuturesUnordered<_> =
        silent.clone().into_iter().zip(client.clients()).map(ask).collect();
    let (mut found, size) =
        (Found { jobs: Vec::new(), failures: Vec::new(), unread: Vec::new() }, silent.len());
    let mut listed_by = HashMap::<Hash, HashSet<PeerId>>::new();
    let is_confirmed = |referees: &HashSet<PeerId>| referees.len() > size - panel.quorum();
    let mut deadline =
        Instant::now() + if waits { Duration::from_secs(1 << 30) } else { ANSWER_TIMEOUT };
    while let Ok(Some((referee, jobs))) = timeout_at(deadline, answers.next()).await {
        silent.retain(|other| *other != referee);
        match jobs {
            Err(error) if size == 1 => return Err(error),
            Err(error) => found.failures.push(format!("referee {referee} gave no list: {error}")),
            Ok(jobs) => {
                for job in jobs {
                    match job {
                        Ok(job) => {
                            let referees = listed_by.entry(job.job_id()).or_default();
                            found.jobs.extend(referees.is_empty().then_some(job));
                            referees.insert(referee);
                        }
                        Err(cause) => found.unread.push(cause),
                    }
                }
            }
        }
        let has_enough = match wanted {
            // A whole id is the hash of the terms, so one referee's word for them is enough.
            Some(DisputeId { whole: Some(_), .. }) if !found.jobs.is_empty() => return Ok(found),
            Some(_) => listed_by.values().any(is_confirmed),
            None => size - silent.len() - found.failures.len() >= panel.quorum(),
        };
        // A quick corrupt referee must not hide a job that a slow honest one would confirm.
        let connected =
            silent.iter().filter(|peer| network.referee_trouble(peer).is_none()).count();
        let may_be_confirmed = |referees: &HashSet<PeerId>| {
            !is_confirmed(referees) && referees.len() + connected > size - panel.quorum()
        };
        let has_enough = has_enough && !listed_by.values().any(may_be_confirmed);
        let wait = if has_enough { PanelClient::STRAGGLER_TIMEOUT } else { ANSWER_TIMEOUT };
        deadline = deadline.min(Instant::now() + wait);
    }
    if let ([referee], 1) = (&silent[..], size) {
        return Err(no_answer(network, referee));
    }
    let line = |referee| format!("referee {referee} is silent: {}", trouble(network, referee));
    found.failures.extend(silent.iter().map(line));
    if !found.lacks_quorum(panel) {
        found.jobs.retain(|job| is_confirmed(&listed_by[&job.job_id()]));
    }
    Ok(found)
}

impl Found {
    /// Whether so few referees have answered that they could not decide anything.
    pub fn lacks_quorum(&self, panel: &Panel) -> bool {
        panel.referees().len() - self.failures.len() < panel.quorum()
    }

    /// The one job that was `wanted`.
    pub fn only(self, wanted: &DisputeId) -> anyhow::Result<Challenge> {
        let failures = self
            .failures
            .iter()
            .chain(self.unread.first())
            .map(|failure| format!("; {failure}"))
            .collect::<String>();
        wanted.only(self.jobs).map_err(|error| anyhow!("{error}{failures}"))
    }
}
