//! Corrupt referees: the honest one, behind a filter that changes what it hears.

use crate::{ParseError, lookup, name_of};
use prt_network::{
    Event, PeerId,
    runtime::now,
    wire::{Request, Response},
};
use prt_protocol::{Answer, Hash, Outcome, PartyId, TeamId, TournamentId};
use prt_records::{Identity, Statement};
use std::{
    collections::HashMap,
    fmt,
    str::FromStr,
    time::{Duration, Instant},
};
use tokio::sync::mpsc::{self, Receiver, Sender};

/// The victim's move is held this long before the clock runs, so that its rival's move is in.
const HOLD: Duration = Duration::from_millis(500);
/// The clock takes no longer stride at once.
const TICK: Duration = Duration::from_millis(50);

/// A way for a referee to cheat.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum CorruptionKind {
    /// It tells its victim which disputes there are, and answers nothing else of it.
    Ignore,
    /// When its victim first moves in a match, it runs its clock past the deadline before it looks.
    FastClock,
    /// It logs the true outcome, and signs a false one for whoever asks.
    TwoOutcomes,
}

const KINDS: [(&str, CorruptionKind); 3] = [
    ("ignore", CorruptionKind::Ignore),
    ("fast-clock", CorruptionKind::FastClock),
    ("two-outcomes", CorruptionKind::TwoOutcomes),
];

impl FromStr for CorruptionKind {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        lookup(&KINDS, text)
            .ok_or_else(|| ParseError("expected ignore, fast-clock or two-outcomes".into()))
    }
}

impl fmt::Display for CorruptionKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(name_of(&KINDS, self))
    }
}

/// How a referee cheats, and whom. It is written `ignore:PEER`, `fast-clock:PEER` or `two-outcomes`.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Corruption {
    kind: CorruptionKind,
    victim: Option<PeerId>,
}

impl FromStr for Corruption {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        let (kind, victim) = text.split_once(':').unwrap_or((text, ""));
        match (kind.parse()?, victim.trim().parse().ok()) {
            (kind @ (CorruptionKind::Ignore | CorruptionKind::FastClock), None) => {
                Err(ParseError(format!("name its victim's peer id, as in {kind}:12D3Koo…")))
            }
            (kind, victim) => Ok(Self { kind, victim }),
        }
    }
}

impl Corruption {
    /// The events to give the referee with this `identity` in place of `events`. Call it inside a Tokio
    /// runtime.
    pub fn apply(self, identity: Identity, events: Receiver<Event>) -> Receiver<Event> {
        let (sender, filtered) = mpsc::channel(64);
        let filter = Filter {
            corruption: self,
            identity,
            sender,
            gained: Duration::ZERO,
            longest_prompt: HashMap::new(),
            held: None,
        };
        tokio::spawn(filter.run(events));
        filtered
    }
}

struct Filter {
    corruption: Corruption,
    identity: Identity,
    sender: Sender<Event>,
    /// How far the referee's clock is ahead of the true one.
    gained: Duration,
    /// For each dispute in which the victim has not moved yet: when it opened, and the longest that a prompt lasts if entry took no time.
    longest_prompt: HashMap<Hash, (Instant, Duration)>,
    /// The victim's move, when it came, and how far to run the clock before passing it on.
    held: Option<(Event, Instant, Duration)>,
}

impl Filter {
    async fn run(mut self, mut events: Receiver<Event>) -> Option<()> {
        loop {
            let event = events.recv().await?;
            if let Some((late, _, jump)) = self.held.take_if(|held| now() - held.1 > HOLD) {
                let (at, end) = (now(), self.gained + jump);
                while self.gained < end {
                    self.gained += TICK;
                    self.pass(Event::Tick { at, shed: false }).await?;
                }
                self.pass(late).await?;
            }
            if let Some(event) = self.screen(event) {
                self.pass(event).await?;
            }
        }
    }

    async fn pass(&self, mut event: Event) -> Option<()> {
        if let Event::Request { arrived: at, .. }
        | Event::Tick { at, .. }
        | Event::Shed { at, .. }
        | Event::Flushed { at, .. } = &mut event
        {
            *at += self.gained;
        }
        self.sender.send(event).await.ok()
    }

    /// Returns `event`, unless the referee is not to see it now.
    fn screen(&mut self, event: Event) -> Option<Event> {
        let Event::Request { from, request, .. } = &event else { return Some(event) };
        let is_victim = self.corruption.victim == Some(*from);
        match (self.corruption.kind, &**request) {
            (CorruptionKind::Ignore, request) if is_victim && *request != Request::Live => {
                return None;
            }
            (CorruptionKind::FastClock, Request::Submit(signed)) => {
                let (terms, free) = (&signed.body, signed.body.allowances);
                let longest = terms.reserve + free.opening.max(free.commitment).max(free.log);
                self.longest_prompt.insert(terms.id(), (now(), longest.into()));
            }
            (CorruptionKind::FastClock, Request::Move(mv))
                if is_victim
                    && self.held.is_none()
                    && !matches!(mv.body.answer, Answer::Commit { .. }) =>
            {
                if let Some((opened, longest)) = self.longest_prompt.remove(&mv.body.dispute) {
                    self.held = Some((event, now(), longest + (now() - opened)));
                    return None;
                }
            }
            (CorruptionKind::TwoOutcomes, Request::SignedOutcome { dispute, required }) => {
                let statement = self.identity.sign(false_statement(*dispute, required));
                if let Event::Request { reply, .. } = event {
                    reply.send(Response::SignedOutcome(Box::new(statement)));
                }
                return None;
            }
            _ => {}
        }
        Some(event)
    }
}

/// It is the same for each corrupt referee, and names as winners whoever the submitter hopes for.
fn false_statement(dispute: Hash, required: &[PartyId]) -> Statement {
    let (hash, team) =
        (Hash::of(b"a false result"), TeamId { tournament: TournamentId::ROOT, index: 0 });
    let outcome =
        Outcome::Settled { final_state_hash: hash, computation_hash: hash, team, contested: true };
    let mut statement = Statement::new(dispute, hash, outcome);
    (statement.parties, statement.winners) = (2, required.into());
    statement
}
