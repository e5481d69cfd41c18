//! The loop of a dispute's task.
//!
//! What the loop does depends only on the latest status from the referee. Gossip brings a new
//! status quickly, and the watcher brings it reliably. When the prompt changes, the loop drops the
//! old turn and starts a new one.

use super::{
    Dispute, DisputeEvent, StatusReply, Stop, ending, solver::Solver, team::Teams, turn::Turn,
    watch_for_change,
};
use crate::lock;
use futures::{
    FutureExt,
    future::{BoxFuture, Fuse, FusedFuture},
};
use prt_network::{
    runtime::now,
    wire::{Notice, Status},
};
use prt_protocol::{Interval, Millis, Prompt, PromptId, Standing, Task, TeamId};
use std::{
    sync::{Arc, atomic::Ordering},
    time::{Duration, Instant},
};
use tokio::{
    sync::{mpsc, oneshot},
    time::sleep_until,
};

/// Until a notice from the referee has come on our team's topic, we poll for our status: first
/// after 40 ms, and then with a delay that triples. Past `MAX_POLL_DELAY` we leave it to the
/// watcher.
const FIRST_POLL_DELAY: Duration = Duration::from_millis(40);
const MAX_POLL_DELAY: Duration = Duration::from_secs(2);

/// Work that the loop drives. Replacing it cancels the work, and once finished it is never ready
/// again.
type Pending<T> = Fuse<BoxFuture<'static, T>>;

fn pending<T>(work: impl Future<Output = T> + Send + 'static) -> Pending<T> {
    work.boxed().fuse()
}

pub(super) struct Follower {
    dispute: Arc<Dispute>,
    /// The latest status, and when it arrived.
    status: Option<(Status, Instant)>,
    teams: Teams,
    next_poll: Option<Instant>,
    backoff: Duration,
    polling: Pending<Option<StatusReply>>,
    checking_receipts: Pending<()>,
    cancellation: Pending<()>,
    signing_up: Pending<()>,
    has_signed_up: bool,
    /// Whether we ever started to prepare our entry.
    has_begun: bool,
    reporting: Pending<()>,
    is_preparing: bool,
    preparing: Pending<Result<Arc<Solver>, String>>,
    solver: Option<Arc<Solver>>,
    /// The prompt that `turn` answers. It is `Some(None)` while no prompt is open, and `None` if
    /// `turn` must be started anew. The id alone is not enough, since a restored referee may reuse
    /// an id for another task.
    current_prompt: Option<Option<(PromptId, Interval, Task)>>,
    /// The prompt in our last status as a playing party.
    last_prompt: Option<Prompt>,
    /// Answers the open prompt, or while there is none, rebuilds snapshots.
    turn: Pending<()>,
    /// Hands the turn a teammate's access log.
    teammate_access_log: Option<oneshot::Sender<Vec<u8>>>,
}

impl Follower {
    pub fn new(dispute: Arc<Dispute>) -> Self {
        Self {
            teams: Teams::new(dispute.clone()),
            checking_receipts: pending(dispute.clone().check_receipts()),
            cancellation: pending(dispute.clone().until_cancelled_by_most()),
            dispute,
            status: None,
            next_poll: Some(now()),
            backoff: FIRST_POLL_DELAY,
            polling: Fuse::terminated(),
            signing_up: Fuse::terminated(),
            has_signed_up: false,
            has_begun: false,
            reporting: Fuse::terminated(),
            is_preparing: false,
            preparing: Fuse::terminated(),
            last_prompt: None,
            solver: None,
            current_prompt: None,
            turn: Fuse::terminated(),
            teammate_access_log: None,
        }
    }

    /// Cancels all work. Returns the solver, whether we had started to prepare our entry, and our
    /// last open prompt.
    pub fn finish(self) -> (Option<Arc<Solver>>, bool, Option<Prompt>) {
        (self.solver, self.has_begun, self.last_prompt)
    }

    /// Returns our final status, or why we stop before it.
    pub async fn run(
        &mut self,
        mut inbox: mpsc::Receiver<DisputeEvent>,
        mut replies: mpsc::Receiver<StatusReply>,
    ) -> Result<Status, Stop> {
        loop {
            let poll_at = self.next_poll.filter(|_| self.polling.is_terminated());
            tokio::select! {
                biased;
                Some(reply) = replies.recv() => self.on_status_reply(reply)?,
                reply = &mut self.polling => match reply {
                    Some(reply) => self.on_status_reply(reply)?,
                    None => self.poll_within(MAX_POLL_DELAY),
                },
                () = sleep_until(poll_at.unwrap_or_else(now).into()), if poll_at.is_some() => {
                    (self.polling, self.next_poll) = (pending(self.dispute.clone().status()), None);
                }
                () = &mut self.turn => {}
                () = &mut self.signing_up => (self.has_signed_up, self.has_begun) = (true, true),
                () = &mut self.reporting => {}
                () = &mut self.checking_receipts => {}
                // A party that may have entered goes on: to leave would hand the dispute to a liar.
                () = &mut self.cancellation => if self.solver.is_none() && self.is_invited() {
                    return Err(Stop::CannotPlay("the job is cancelled at most of this node's referees".into()));
                },
                solver = &mut self.preparing => self.solver = Some(solver.map_err(Stop::CannotPlay)?),
                Some(event) = inbox.recv() => self.on_event(event)?,
            }
            if let Some((status, _)) = self.status.take_if(|held| ending::is_final(&held.0)) {
                return Ok(status);
            }
            self.start_due_work();
        }
    }

    fn is_invited(&self) -> bool {
        matches!(self.status, Some((Status { standing: Standing::Invited(_), .. }, _)))
    }

    fn on_event(&mut self, event: DisputeEvent) -> Result<(), Stop> {
        match event {
            DisputeEvent::Over => self.poll_within(Duration::ZERO),
            DisputeEvent::Reconnected => {
                // The referee may have restarted, and from an older store.
                self.teams.reset_confirmations();
                self.check_for_lost_records();
                self.backoff = FIRST_POLL_DELAY;
                self.poll_within(Duration::ZERO);
            }
            DisputeEvent::StatusReply(reply) => self.on_status_reply(*reply)?,
            DisputeEvent::Notice { team, records, now, notice } => {
                self.on_notice(team, records, now, notice)
            }
            DisputeEvent::AccessLog { pass, prompt, access_log, pending } => {
                let current = self.status.as_ref().and_then(|status| status.0.standing.prompt());
                let wanted = current
                    .filter(|current| current.id == prompt && self.teammate_access_log.is_some());
                if self.teams.validate_access_log(&pass, &access_log, wanted, pending)
                    && let Some(turn) = self.teammate_access_log.take()
                {
                    let _ = turn.send(access_log);
                }
            }
        }
        Ok(())
    }

    fn on_notice(&mut self, team: TeamId, records: u64, now: Millis, notice: Notice) {
        self.teams.confirm(team);
        let Some((status, _)) = self.status.as_ref().filter(|held| held.0.records < records) else {
            return;
        };
        let (seat, prompt) = match (&status.standing, notice) {
            (Standing::Playing { seat, .. }, Notice::Prompted(prompt)) => {
                (Some(seat), Some(prompt))
            }
            (Standing::Playing { seat, .. }, Notice::Waiting) => (Some(seat), None),
            _ => (None, None),
        };
        match seat.filter(|seat| seat.teams.last() == Some(&team)).cloned() {
            Some(seat) => self.set_status(Status {
                records,
                now,
                standing: Standing::Playing { seat, prompt },
                outcome: None,
            }),
            // We are out, or back in an outer team: only the referee knows our new seat.
            None => self.poll_within(Duration::ZERO),
        }
    }

    /// Takes the status in a reply as ours, unless we have a later one.
    fn on_status_reply(
        &mut self,
        StatusReply { status, known_records }: StatusReply,
    ) -> Result<(), Stop> {
        let (status, held) =
            (status.ok_or(Stop::Unknown)?, self.dispute.records.load(Ordering::Relaxed));
        if status.records < known_records && known_records <= held {
            tracing::warn!(
                "the referee's transcript has gone back from {held} records to {}",
                status.records
            );
            self.check_for_lost_records();
            self.current_prompt = None;
        } else if status.records < held {
            return Ok(());
        }
        self.set_status(status);
        Ok(())
    }

    fn check_for_lost_records(&mut self) {
        self.checking_receipts = pending(self.dispute.clone().check_receipts());
        if !self.reporting.is_terminated() {
            self.reporting = pending(self.dispute.clone().report_progress(true));
        }
    }

    fn set_status(&mut self, status: Status) {
        let (dispute, allowances) = (self.dispute.clone(), self.dispute.challenge.allowances);
        let shortest = allowances.opening.min(allowances.commitment).min(allowances.log);
        let max_delay = (Duration::from(shortest) / 4).max(FIRST_POLL_DELAY);
        dispute.records.store(status.records, Ordering::Relaxed);
        *lock(&dispute.clock) = (status.now, now());
        watch_for_change(&dispute.context, dispute.id, Some(&status), max_delay);
        if self.status.as_ref().is_none_or(|held| held.0.standing != status.standing) {
            self.backoff = FIRST_POLL_DELAY;
        }
        if let Standing::Playing { seat, prompt } = &status.standing {
            self.last_prompt = *prompt;
            self.teams.join_teams(seat);
            dispute.context.metrics.set_reserve(dispute.id, seat.reserve.into());
            if !self.teams.hears_referee() && self.backoff < max_delay.min(MAX_POLL_DELAY) {
                self.poll_within(self.backoff);
                self.backoff *= 3;
            }
        }
        self.status = Some((status, now()));
    }

    fn poll_within(&mut self, wait: Duration) {
        self.next_poll = Some(self.next_poll.map_or(now() + wait, |due| due.min(now() + wait)));
    }

    /// Starts the work that our status calls for, unless it is running already.
    fn start_due_work(&mut self) {
        let Some((status, received)) = &self.status else { return };
        let at = |time: Millis| {
            *received + Duration::from(time - status.now).min(Duration::from_secs(1 << 30))
        };
        let (dispute, is_invited) =
            (&self.dispute, matches!(status.standing, Standing::Invited(_)));
        if !is_invited {
            (self.reporting, self.has_signed_up) = (Fuse::terminated(), false);
        } else if !self.has_signed_up {
            if self.signing_up.is_terminated() {
                self.signing_up = pending(dispute.clone().sign_up());
            }
            return;
        } else if dispute.challenge.max_wait.is_some() && self.reporting.is_terminated() {
            self.reporting = pending(dispute.clone().report_progress(false));
        }
        if !std::mem::replace(&mut self.is_preparing, true) {
            self.preparing = pending(Solver::prepare(dispute.clone(), !is_invited));
        }
        let Some(solver) = self.solver.clone() else { return };
        let prompt = status.standing.prompt().copied();
        let wanted = Some(prompt.map(|prompt| (prompt.id, prompt.interval, prompt.task)));
        if std::mem::replace(&mut self.current_prompt, wanted) == wanted {
            return;
        }
        let Some(prompt) = prompt else {
            (self.turn, self.teammate_access_log) = (pending(solver.rebuild_snapshots()), None);
            return;
        };
        let seat = match &status.standing {
            Standing::Playing { seat, .. } => Some(seat),
            _ => None,
        };
        let turn = Turn {
            dispute: self.dispute.clone(),
            prompt,
            rank: seat.map_or(0, |seat| seat.rank),
            pass: seat.and_then(|seat| lock(&self.dispute.receipts).pass(*seat.teams.last()?)),
            halfway: at(prompt.issued + Millis((prompt.due - prompt.issued).0 / 2)),
            due: at(prompt.due),
            deadline: at(prompt.deadline),
        };
        let (sender, teammate_access_log) = oneshot::channel();
        (self.turn, self.teammate_access_log) =
            (pending(turn.run(solver, teammate_access_log)), Some(sender));
    }
}
