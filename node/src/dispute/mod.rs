//! One dispute, as a party follows it.
//!
//! The referee's last word on our standing is the only state: gossip brings it sooner, and
//! questions bring it for certain. Whenever its prompt changes, the old turn is dropped and a new
//! one begins.

mod bench;
mod team;
pub(crate) mod turn;

use crate::{lock, node::Context, receipts::Receipts};
use bench::Bench;
use futures::{
    FutureExt,
    future::{BoxFuture, Fuse, FusedFuture},
};
use prt_network::{
    Heard, Input, Receipt, Signed, party_of,
    wire::{Notice, Request, Response, Status},
};
use prt_protocol::{Challenge, Hash, Millis, Prompt, PromptId, Standing, TeamId};
use std::{
    sync::{Arc, Mutex, atomic::AtomicBool},
    time::{Duration, Instant},
};
use team::Teams;
use tokio::sync::{mpsc, oneshot};
use tracing::Instrument;
use turn::Turn;

/// Until the referee has been heard on our team's topic, we ask after this long, then ever less
/// often.
const FIRST_QUESTION: Duration = Duration::from_millis(40);
const LONGEST_SILENCE: Duration = Duration::from_secs(15);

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
}

impl Table {
    async fn ask(&self, request: Request) -> Response {
        self.context.network.insist(self.context.settings.referee, request).await
    }
}

/// Follows a dispute until it is over for us.
pub(crate) async fn follow(
    context: Arc<Context>,
    id: Hash,
    known: Option<Challenge>,
    inbox: mpsc::Receiver<News>,
) {
    let play = async {
        let challenge = match known {
            Some(challenge) => challenge,
            None => read_challenge(&context, id)
                .await
                .ok_or("the referee does not show its challenge")?,
        };
        challenge.validate().map_err(|error| error.to_string())?;
        if Some(challenge.referee) != party_of(&context.settings.referee) {
            return Err("it names another referee".into());
        }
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
        });
        let mut follower = Follower::new(table.clone());
        let ended = follower.run(inbox, reports).await;
        let (bench, status) = (follower.bench.take(), follower.status.take());
        drop(follower);
        bench::close(&table, bench, status.map(|status| status.0)).await;
        ended
    };
    let report = |ended: Result<&'static str, String>| {
        let result = ended.unwrap_or_else(|reason| {
            tracing::warn!("sitting out: {reason}");
            "sat out"
        });
        context.meters.reserve.remove(&[("dispute", id.to_string())]);
        context.meters.disputes.get_or_create(&[("result", result)]).inc();
    };
    play.map(report).instrument(tracing::info_span!("dispute", id = %id.short())).await;
}

async fn read_challenge(context: &Context, dispute: Hash) -> Option<Challenge> {
    let request = Request::Records { dispute, from: 0, limit: 1 };
    let Response::Records(mut records) =
        context.network.insist(context.settings.referee, request).await
    else {
        return None;
    };
    let Input::Challenge(signed) = records.pop()?.input else { return None };
    Some(signed.body).filter(|challenge| challenge.id() == dispute)
}

struct Follower {
    table: Arc<Table>,
    /// The latest standing, and when it came.
    status: Option<(Status, Instant)>,
    teams: Teams,
    next_question: Instant,
    backoff: Duration,
    asking: Fuse<BoxFuture<'static, Response>>,
    preparing: Fuse<BoxFuture<'static, Result<Arc<Bench>, String>>>,
    bench: Option<Arc<Bench>>,
    playing: Option<PromptId>,
    turn: Fuse<BoxFuture<'static, ()>>,
    /// Hands the turn a teammate's access log.
    shared_log: Option<oneshot::Sender<Vec<u8>>>,
}

impl Follower {
    fn new(table: Arc<Table>) -> Self {
        Self {
            teams: Teams::new(table.clone()),
            table,
            status: None,
            next_question: Instant::now(),
            backoff: FIRST_QUESTION,
            asking: Fuse::terminated(),
            preparing: Fuse::terminated(),
            bench: None,
            playing: None,
            turn: Fuse::terminated(),
            shared_log: None,
        }
    }

    /// Returns how it ended for us, or why we did not play.
    async fn run(
        &mut self,
        mut inbox: mpsc::Receiver<News>,
        mut reports: mpsc::UnboundedReceiver<Status>,
    ) -> Result<&'static str, String> {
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
                bench = &mut self.preparing => self.bench = Some(bench?),
                () = &mut self.turn => {}
            }
            if let Some(ended) = self.ended() {
                return ended;
            }
            self.act();
        }
    }

    fn ended(&self) -> Option<Result<&'static str, String>> {
        let (status, _) = self.status.as_ref()?;
        Some(match (&status.standing, status.outcome) {
            (Standing::Won, _) => {
                tracing::info!("won");
                Ok("won")
            }
            (Standing::Out(ending), _) => {
                tracing::warn!("lost {ending}");
                Ok("lost")
            }
            (_, Some(outcome)) => {
                tracing::info!("over: {outcome}");
                Ok("over")
            }
            (Standing::Absent, None) => Err(match &self.table.challenge.roster {
                Some(roster) if !roster.contains(&self.table.context.identity.party()) => {
                    "this node is not on its roster"
                }
                _ => "entry closed before this node had its commitment",
            }
            .into()),
            _ => return None,
        })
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
            if let Standing::Playing { seat, .. } = &status.standing {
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
        let Some(bench) = self.bench.clone() else {
            if self.preparing.is_terminated() {
                let entry_closes = match &status.standing {
                    Standing::Invited(prompt) => Some(at(prompt.deadline)),
                    _ => None,
                };
                self.preparing = Bench::prepare(self.table.clone(), entry_closes).boxed().fuse();
            }
            return;
        };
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
