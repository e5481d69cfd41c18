//! One dispute, as a party follows it.
//!
//! The referee's last word on our standing is the only state: gossip brings it sooner, and
//! questions bring it for certain. Whenever its prompt changes, the old turn is dropped and a new
//! one begins.

mod acquire;
mod bench;
mod ending;
pub(crate) mod sign_up;
mod team;
pub(crate) mod turn;

use crate::{admission::Ticket, client::read_challenge, lock, node::Context, receipts::Receipts};
use bench::Bench;
use ending::End;
use futures::{
    FutureExt,
    future::{BoxFuture, Fuse, FusedFuture},
};
use prt_network::{
    Heard, Receipt, Signed, party_of,
    wire::{Notice, Request, Response, Status},
};
use prt_protocol::{
    Challenge, Hash, Millis, Progress, Prompt, PromptId, Refusal, Standing, TeamId,
};
use std::{
    sync::{Arc, Mutex, atomic::AtomicBool},
    time::{Duration, Instant},
};
use team::Teams;
use tokio::sync::{mpsc, oneshot, watch};
use tracing::Instrument;
use turn::Turn;

/// Until the referee has been heard on our team's topic, we ask after this long, then ever less
/// often.
const FIRST_QUESTION: Duration = Duration::from_millis(40);
const LONGEST_SILENCE: Duration = Duration::from_secs(15);

pub(crate) const RESULTS: [&str; 5] = End::NAMES;

pub(crate) enum News {
    Reconnected,
    Over,
    Notice { team: TeamId, records: u64, now: Millis, notice: Notice },
    AccessLog { pass: Box<Signed<Receipt>>, prompt: PromptId, log: Vec<u8>, heard: Heard },
}

/// What a dispute's turns and jobs share.
pub(crate) struct Table {
    context: Arc<Context>,
    id: Hash,
    challenge: Challenge,
    receipts: Mutex<Receipts>,
    /// Whether our last answer was the one that the referee took.
    leads: AtomicBool,
    /// For the standing that comes with each response to a move.
    statuses: mpsc::UnboundedSender<Status>,
    /// How far we are on the way in.
    progress: watch::Sender<Progress>,
}

impl Table {
    async fn ask(&self, request: Request) -> Response {
        self.context.network.insist(self.context.settings.referee, request).await
    }

    fn set_progress(&self, progress: Progress) {
        self.progress.send_replace(progress);
    }

    /// The receipt in the response to a move or an update, and whether that was newly logged. The
    /// standing that came with it goes to the dispute's task.
    fn ruling(&self, response: Response) -> Result<(Signed<Receipt>, bool), Refusal> {
        let Response::Moved { result, first, status } = response else {
            return Err(Refusal::OtherDispute);
        };
        let _ = self.statuses.send(*status);
        result.map(|receipt| (receipt, first))
    }

    fn keep_receipt(&self, receipt: Signed<Receipt>) {
        if receipt.is_by(&self.challenge.referee) {
            lock(&self.receipts).add(receipt);
        } else {
            tracing::error!("the referee's receipt bears no valid signature, so it proves nothing");
        }
    }
}

/// Follows a dispute until it is over for us.
pub(crate) async fn follow(
    context: Arc<Context>,
    id: Hash,
    known: Option<Challenge>,
    ticket: Ticket,
    inbox: mpsc::Receiver<News>,
) {
    let report = |end: End| {
        context.meters.reserve.remove(&[("dispute", id.to_string())]);
        context.meters.disputes.get_or_create(&[("result", end.log())]).inc();
    };
    let play = async {
        let challenge = match checked_challenge(&context, id, known).await {
            Ok(challenge) => challenge,
            Err(reason) => return report(End::SatOut(reason)),
        };
        let path = context.shelf.as_ref().map(|shelf| shelf.receipts_path(id));
        let receipts = Mutex::new(Receipts::open(context.identity.party(), path));
        let (statuses, reports) = mpsc::unbounded_channel();
        let table = Arc::new(Table {
            context: context.clone(),
            id,
            challenge,
            receipts,
            leads: false.into(),
            statuses,
            progress: watch::Sender::new(Progress::Fetching),
        });
        let mut follower = Follower::new(table.clone(), ticket);
        let ended = follower.run(inbox, reports).await;
        let (bench, work, prompt) = (follower.bench.take(), follower.work, follower.last_prompt);
        drop(follower);
        match &ended {
            Ok(status) => report(table.end(status, prompt, work.is_some()).await),
            Err(reason) => {
                report(End::SatOut(reason.clone()));
                table.withdraw(reason).await;
            }
        }
        bench::close(&table, bench, ended.ok()).await;
    };
    play.instrument(tracing::info_span!("dispute", id = %id.short())).await;
}

async fn checked_challenge(
    context: &Context,
    id: Hash,
    known: Option<Challenge>,
) -> Result<Challenge, String> {
    let referee = context.settings.referee;
    let challenge = match known {
        Some(challenge) => challenge,
        None => read_challenge(&context.network, referee, id).await.map_err(|e| e.to_string())?,
    };
    challenge.validate().map_err(|error| error.to_string())?;
    if Some(challenge.referee) != party_of(&referee) {
        return Err("it names another referee".into());
    }
    Ok(challenge)
}

struct Follower {
    table: Arc<Table>,
    /// The latest standing, and when it came.
    status: Option<(Status, Instant)>,
    teams: Teams,
    next_question: Instant,
    backoff: Duration,
    asking: Fuse<BoxFuture<'static, Response>>,
    signing_up: Fuse<BoxFuture<'static, u64>>,
    /// The proof of work, once we have signed up with it.
    work: Option<u64>,
    reporting: Fuse<BoxFuture<'static, ()>>,
    /// It passes to the bench.
    ticket: Option<Ticket>,
    preparing: Fuse<BoxFuture<'static, Result<Arc<Bench>, String>>>,
    bench: Option<Arc<Bench>>,
    playing: Option<PromptId>,
    /// The prompt of our last standing in play.
    last_prompt: Option<Prompt>,
    turn: Fuse<BoxFuture<'static, ()>>,
    /// Hands the turn a teammate's access log.
    shared_log: Option<oneshot::Sender<Vec<u8>>>,
}

impl Follower {
    fn new(table: Arc<Table>, ticket: Ticket) -> Self {
        Self {
            teams: Teams::new(table.clone()),
            table,
            status: None,
            next_question: Instant::now(),
            backoff: FIRST_QUESTION,
            asking: Fuse::terminated(),
            signing_up: Fuse::terminated(),
            work: None,
            reporting: Fuse::terminated(),
            ticket: Some(ticket),
            preparing: Fuse::terminated(),
            last_prompt: None,
            bench: None,
            playing: None,
            turn: Fuse::terminated(),
            shared_log: None,
        }
    }

    /// Returns our final status, or why we do not play.
    async fn run(
        &mut self,
        mut inbox: mpsc::Receiver<News>,
        mut reports: mpsc::UnboundedReceiver<Status>,
    ) -> Result<Status, String> {
        loop {
            tokio::select! {
                Some(news) = inbox.recv() => self.on_news(news),
                Some(status) = reports.recv() => self.adopt(status),
                () = tokio::time::sleep_until(self.next_question.into()), if self.asking.is_terminated() => {
                    let table = self.table.clone();
                    self.asking = async move { table.ask(Request::Status(table.id)).await }.boxed().fuse();
                    self.next_question = Instant::now() + LONGEST_SILENCE;
                }
                response = &mut self.asking => match response {
                    Response::Status(status) => self.adopt(*status),
                    _ => return Err("the referee does not know it".into()),
                },
                work = &mut self.signing_up => self.work = Some(work),
                () = &mut self.reporting => {}
                bench = &mut self.preparing => self.bench = Some(bench?),
                () = &mut self.turn => {}
            }
            if let Some((status, _)) = self.status.take_if(|held| ending::is_final(&held.0)) {
                return Ok(status);
            }
            self.act();
        }
    }

    fn on_news(&mut self, news: News) {
        match news {
            News::Over => self.next_question = Instant::now(),
            News::Reconnected => {
                self.teams.doubt();
                (self.next_question, self.backoff) = (Instant::now(), FIRST_QUESTION);
            }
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
                self.schedule_question();
            }
        }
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
            None => self.next_question = Instant::now(),
        }
    }

    /// Takes `status` as our standing, unless we have a later one.
    fn adopt(&mut self, status: Status) {
        let held = self.status.as_ref().map(|held| &held.0);
        if held.is_none_or(|held| held.records <= status.records) {
            if held.is_none_or(|held| held.standing != status.standing) {
                self.backoff = FIRST_QUESTION;
            }
            if let Standing::Playing { seat, prompt } = &status.standing {
                self.last_prompt = *prompt;
                self.teams.sit(seat);
                let label = [("dispute", self.table.id.to_string())];
                self.table
                    .context
                    .meters
                    .reserve
                    .get_or_create(&label)
                    .set(Duration::from(seat.reserve).as_secs_f64());
            }
            self.status = Some((status, Instant::now()));
        }
        self.schedule_question();
    }

    /// Brings the next question forward to when it is due. Nothing but asking puts it off, so no
    /// stream of gossip can.
    fn schedule_question(&mut self) {
        let Some((status, received)) = &self.status else { return };
        if let Standing::Invited(prompt) = status.standing {
            // So that a run which has missed entry stops.
            let left = Duration::from(prompt.deadline - status.now)
                .clamp(Duration::from_secs(1), LONGEST_SILENCE);
            self.next_question = self.next_question.min(*received + left);
            return;
        }
        let allowances = self.table.challenge.allowances;
        let shortest = allowances.opening.min(allowances.commitment).min(allowances.log);
        let mut wait = (Duration::from(shortest) / 4).clamp(FIRST_QUESTION, LONGEST_SILENCE);
        if !self.teams.hears_referee() {
            wait = wait.min(self.backoff);
        }
        let due = Instant::now() + wait;
        if due < self.next_question {
            self.next_question = due;
            self.backoff = (self.backoff * 3).min(LONGEST_SILENCE);
        }
    }

    /// Starts the work that our standing calls for.
    fn act(&mut self) {
        let Some((status, received)) = &self.status else { return };
        let at = |time: Millis| {
            *received + Duration::from(time - status.now).min(Duration::from_secs(1 << 30))
        };
        let (table, is_invited) = (&self.table, matches!(status.standing, Standing::Invited(_)));
        match self.work {
            _ if !is_invited => self.reporting = Fuse::terminated(),
            None => {
                if self.signing_up.is_terminated() {
                    self.signing_up = table.clone().sign_up().boxed().fuse();
                }
                return;
            }
            Some(work) if table.challenge.max_wait.is_some() && self.reporting.is_terminated() => {
                self.reporting = table.clone().report_progress(work).boxed().fuse();
            }
            Some(_) => {}
        }
        if let Some(ticket) = self.ticket.take() {
            let work = self.work.filter(|_| is_invited);
            self.preparing = Bench::prepare(table.clone(), ticket, work).boxed().fuse();
        }
        let Some(bench) = self.bench.clone() else { return };
        let prompt: Option<Prompt> = status.standing.prompt().copied();
        if self.playing == prompt.map(|prompt| prompt.id) {
            return;
        }
        (self.playing, self.turn, self.shared_log) =
            (prompt.map(|prompt| prompt.id), Fuse::terminated(), None);
        let Some(prompt) = prompt else { return };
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
        self.shared_log = Some(sender);
        self.turn = turn.take(bench, shared_log).boxed().fuse();
    }
}
