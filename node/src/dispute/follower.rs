//! The loop of a dispute's task.
//!
//! The referee's last word on our standing is its only state: gossip brings that sooner, and the node's
//! watch brings it for certain. Whenever its prompt changes, the old turn is dropped and a new one begins.

use super::{
    News, Report, Stop, Table, bench::Bench, ending, team::Teams, turn::Turn, watch_for_change,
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

/// Until the referee has been heard on our team's topic, we ask after this long, and then ever less often,
/// down to the pace of the watch.
const FIRST_QUESTION: Duration = Duration::from_millis(40);
const LAST_QUESTION: Duration = Duration::from_secs(2);

type Job<T> = Fuse<BoxFuture<'static, T>>;

fn job<T>(work: impl Future<Output = T> + Send + 'static) -> Job<T> {
    work.boxed().fuse()
}

pub(super) struct Follower {
    table: Arc<Table>,
    /// The latest standing, and when it came.
    status: Option<(Status, Instant)>,
    teams: Teams,
    next_question: Option<Instant>,
    backoff: Duration,
    asking: Job<Option<Report>>,
    checking_receipts: Job<()>,
    signing_up: Job<()>,
    has_signed_up: bool,
    /// Whether we ever set out to enter.
    has_begun: bool,
    reporting: Job<()>,
    is_preparing: bool,
    preparing: Job<Result<Arc<Bench>, String>>,
    bench: Option<Arc<Bench>>,
    /// What `turn` is at, once there is a bench. A log that was set back may use an id for another task.
    playing: Option<Option<(PromptId, Interval, Task)>>,
    /// The prompt of our last standing in play.
    last_prompt: Option<Prompt>,
    /// Answers the open prompt, or while there is none, rebuilds snapshots.
    turn: Job<()>,
    /// Hands the turn a teammate's access log.
    shared_log: Option<oneshot::Sender<Vec<u8>>>,
}

impl Follower {
    pub fn new(table: Arc<Table>) -> Self {
        Self {
            teams: Teams::new(table.clone()),
            checking_receipts: job(table.clone().check_receipts()),
            table,
            status: None,
            next_question: Some(now()),
            backoff: FIRST_QUESTION,
            asking: Fuse::terminated(),
            signing_up: Fuse::terminated(),
            has_signed_up: false,
            has_begun: false,
            reporting: Fuse::terminated(),
            is_preparing: false,
            preparing: Fuse::terminated(),
            last_prompt: None,
            bench: None,
            playing: None,
            turn: Fuse::terminated(),
            shared_log: None,
        }
    }

    /// Ends all work. Returns the bench, whether we had set out to enter, and our last open prompt.
    pub fn finish(self) -> (Option<Arc<Bench>>, bool, Option<Prompt>) {
        (self.bench, self.has_begun, self.last_prompt)
    }

    /// Returns our final status, or why we stop before it.
    pub async fn run(
        &mut self,
        mut inbox: mpsc::Receiver<News>,
        mut reports: mpsc::Receiver<Report>,
    ) -> Result<Status, Stop> {
        loop {
            let question = self.next_question.filter(|_| self.asking.is_terminated());
            tokio::select! {
                biased;
                Some(report) = reports.recv() => self.on_report(report)?,
                report = &mut self.asking => match report {
                    Some(report) => self.on_report(report)?,
                    None => self.ask_within(LAST_QUESTION),
                },
                () = sleep_until(question.unwrap_or_else(now).into()), if question.is_some() => {
                    (self.asking, self.next_question) = (job(self.table.clone().status()), None);
                }
                () = &mut self.turn => {}
                () = &mut self.signing_up => (self.has_signed_up, self.has_begun) = (true, true),
                () = &mut self.reporting => {}
                () = &mut self.checking_receipts => {}
                bench = &mut self.preparing => self.bench = Some(bench.map_err(Stop::Unfit)?),
                Some(news) = inbox.recv() => self.on_news(news)?,
            }
            if let Some((status, _)) = self.status.take_if(|held| ending::is_final(&held.0)) {
                return Ok(status);
            }
            self.act();
        }
    }

    fn on_news(&mut self, news: News) -> Result<(), Stop> {
        match news {
            News::Over => self.ask_within(Duration::ZERO),
            News::Reconnected => {
                // The referee may have restarted, and from an older store.
                self.teams.doubt();
                self.check_for_lost_records();
                self.backoff = FIRST_QUESTION;
                self.ask_within(Duration::ZERO);
            }
            News::Report(report) => self.on_report(*report)?,
            News::Notice { team, records, now, notice } => {
                self.on_notice(team, records, now, notice)
            }
            News::AccessLog { pass, prompt, log, heard } => {
                let current = self.status.as_ref().and_then(|status| status.0.standing.prompt());
                let wanted =
                    current.filter(|current| current.id == prompt && self.shared_log.is_some());
                if self.teams.judge(&pass, &log, wanted, heard)
                    && let Some(turn) = self.shared_log.take()
                {
                    let _ = turn.send(log);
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
            Some(seat) => self.adopt(Status {
                records,
                now,
                standing: Standing::Playing { seat, prompt },
                outcome: None,
            }),
            // We are out, or back in an outer team: only the referee knows our new seat.
            None => self.ask_within(Duration::ZERO),
        }
    }

    /// Takes the reported status as our standing, unless we have a later one.
    fn on_report(&mut self, Report { status, known_records }: Report) -> Result<(), Stop> {
        let (status, held) =
            (status.ok_or(Stop::Unknown)?, self.table.records.load(Ordering::Relaxed));
        if status.records < known_records && known_records <= held {
            tracing::warn!(
                "the referee's log has gone back from {held} records to {}",
                status.records
            );
            self.check_for_lost_records();
            self.playing = None;
        } else if status.records < held {
            return Ok(());
        }
        self.adopt(status);
        Ok(())
    }

    fn check_for_lost_records(&mut self) {
        self.checking_receipts = job(self.table.clone().check_receipts());
        if !self.reporting.is_terminated() {
            self.reporting = job(self.table.clone().report_progress(true));
        }
    }

    fn adopt(&mut self, status: Status) {
        let (table, allowances) = (self.table.clone(), self.table.challenge.allowances);
        let shortest = allowances.opening.min(allowances.commitment).min(allowances.log);
        let within = (Duration::from(shortest) / 4).max(FIRST_QUESTION);
        table.records.store(status.records, Ordering::Relaxed);
        watch_for_change(&table.context, table.id, Some(&status), within);
        if self.status.as_ref().is_none_or(|held| held.0.standing != status.standing) {
            self.backoff = FIRST_QUESTION;
        }
        if let Standing::Playing { seat, prompt } = &status.standing {
            self.last_prompt = *prompt;
            self.teams.sit(seat);
            table.context.meters.set_reserve(table.id, seat.reserve.into());
            if !self.teams.hears_referee() && self.backoff < within.min(LAST_QUESTION) {
                self.ask_within(self.backoff);
                self.backoff *= 3;
            }
        }
        self.status = Some((status, now()));
    }

    fn ask_within(&mut self, wait: Duration) {
        self.next_question =
            Some(self.next_question.map_or(now() + wait, |due| due.min(now() + wait)));
    }

    /// Starts the work that our standing calls for.
    fn act(&mut self) {
        let Some((status, received)) = &self.status else { return };
        let at = |time: Millis| {
            *received + Duration::from(time - status.now).min(Duration::from_secs(1 << 30))
        };
        let (table, is_invited) = (&self.table, matches!(status.standing, Standing::Invited(_)));
        if !is_invited {
            (self.reporting, self.has_signed_up) = (Fuse::terminated(), false);
        } else if !self.has_signed_up {
            if self.signing_up.is_terminated() {
                self.signing_up = job(table.clone().sign_up());
            }
            return;
        } else if table.challenge.max_wait.is_some() && self.reporting.is_terminated() {
            self.reporting = job(table.clone().report_progress(false));
        }
        if !std::mem::replace(&mut self.is_preparing, true) {
            self.preparing = job(Bench::prepare(table.clone(), !is_invited));
        }
        let Some(bench) = self.bench.clone() else { return };
        let prompt = status.standing.prompt().copied();
        let wanted = Some(prompt.map(|prompt| (prompt.id, prompt.interval, prompt.task)));
        if std::mem::replace(&mut self.playing, wanted) == wanted {
            return;
        }
        let Some(prompt) = prompt else {
            (self.turn, self.shared_log) = (job(bench.rebuild_snapshots()), None);
            return;
        };
        let seat = match &status.standing {
            Standing::Playing { seat, .. } => Some(seat),
            _ => None,
        };
        let turn = Turn {
            table: self.table.clone(),
            prompt,
            rank: seat.map_or(0, |seat| seat.rank),
            pass: seat.and_then(|seat| lock(&self.table.receipts).pass(*seat.teams.last()?)),
            halfway: at(prompt.issued + Millis((prompt.due - prompt.issued).0 / 2)),
            due: at(prompt.due),
            deadline: at(prompt.deadline),
        };
        let (sender, shared_log) = oneshot::channel();
        (self.turn, self.shared_log) = (job(turn.take(bench, shared_log)), Some(sender));
    }
}
