//! Corrupt referees. Each is the honest referee behind a filter that changes its network events.

use crate::{ParseError, lookup, name_of};
use prt_network::{
    Event, PeerId, Reply,
    runtime::now,
    wire::{Request, Response},
};
use prt_protocol::{Answer, Hash, Outcome, PartyId, TeamId, TournamentId};
use prt_records::{Absences, Evidence, Identity, Statement, party_of};
use std::{
    collections::HashMap,
    fmt,
    str::FromStr,
    time::{Duration, Instant},
};
use tokio::sync::mpsc::{self, Receiver, Sender};

/// The victim's move is held this long before the clock jumps, so that its rival's move arrives.
const MOVE_DELAY: Duration = Duration::from_millis(500);
/// A jump of the clock is fed to the referee in ticks of this length.
const TICK: Duration = Duration::from_millis(50);

/// A way for a referee to cheat.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum CorruptionKind {
    /// The referee tells its victim which disputes are live, and ignores the victim's other
    /// requests.
    Ignore,
    /// The referee holds its victim's first move in a match, and runs its clock past the deadline.
    FastClock,
    /// The referee records the true outcome in its transcript, and signs a false one for whoever
    /// asks.
    TwoOutcomes,
    /// The referee ignores its victim, and then signs that the victim is among the winners and that
    /// nobody was absent.
    FalseWinners,
}

const KINDS: [(&str, CorruptionKind); 4] = [
    ("ignore", CorruptionKind::Ignore),
    ("fast-clock", CorruptionKind::FastClock),
    ("two-outcomes", CorruptionKind::TwoOutcomes),
    ("false-winners", CorruptionKind::FalseWinners),
];

impl FromStr for CorruptionKind {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        lookup(&KINDS, text).ok_or_else(|| {
            ParseError("expected ignore, fast-clock, two-outcomes or false-winners".into())
        })
    }
}

impl fmt::Display for CorruptionKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(name_of(&KINDS, self))
    }
}

/// How a referee cheats, and which party is its victim.
///
/// Parse it from `ignore:PEER`, `fast-clock:PEER`, `false-winners:PEER` or `two-outcomes`.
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
            (kind, None) if kind != CorruptionKind::TwoOutcomes => {
                Err(ParseError(format!("name its victim's peer id, as in {kind}:12D3Koo…")))
            }
            (kind, victim) => Ok(Self { kind, victim }),
        }
    }
}

impl Corruption {
    /// Filters the network `events` of the referee with this `identity`. Give the referee the
    /// returned events in their place.
    ///
    /// # Panics
    ///
    /// If it is called outside a Tokio runtime.
    pub fn apply(self, identity: Identity, events: Receiver<Event>) -> Receiver<Event> {
        let (sender, filtered) = mpsc::channel(64);
        let filter = Filter {
            corruption: self,
            identity,
            sender,
            clock_ahead: Duration::ZERO,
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
    clock_ahead: Duration,
    /// For each dispute in which the victim has not moved yet: when it opened, and how long a
    /// prompt can last. Allowances grow with the time that entry took, which is not counted here.
    longest_prompt: HashMap<Hash, (Instant, Duration)>,
    /// The victim's move, when it came, and how far to run the clock before passing it on.
    held: Option<(Event, Instant, Duration)>,
}

impl Filter {
    async fn run(mut self, mut events: Receiver<Event>) -> Option<()> {
        loop {
            let event = events.recv().await?;
            if let Some((late, _, jump)) = self.held.take_if(|held| now() - held.1 > MOVE_DELAY) {
                let at = now();
                let end = self.clock_ahead + jump;
                while self.clock_ahead < end {
                    self.clock_ahead += TICK;
                    self.forward(Event::Tick { at, shed: false }).await?;
                }
                self.forward(late).await?;
            }
            if let Some(event) = self.intercept(event) {
                self.forward(event).await?;
            }
        }
    }

    async fn forward(&self, mut event: Event) -> Option<()> {
        if let Event::Request { arrived: at, .. }
        | Event::Tick { at, .. }
        | Event::Shed { at, .. }
        | Event::Flushed { at, .. } = &mut event
        {
            *at += self.clock_ahead;
        }
        self.sender.send(event).await.ok()
    }

    /// Returns `event`, unless the referee is not to see it now.
    fn intercept(&mut self, event: Event) -> Option<Event> {
        let Event::Request { from, request, .. } = &event else { return Some(event) };
        let is_victim = self.corruption.victim == Some(*from);
        match (self.corruption.kind, &**request) {
            (CorruptionKind::Ignore | CorruptionKind::FalseWinners, request)
                if is_victim && *request != Request::Live =>
            {
                return None;
            }
            (CorruptionKind::FastClock, Request::Submit(signed)) => {
                let terms = &signed.body;
                let allowances = signed.body.allowances;
                let longest = terms.reserve
                    + allowances.opening.max(allowances.commitment).max(allowances.log);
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
            (
                CorruptionKind::TwoOutcomes,
                Request::SignedOutcome { dispute, required }
                | Request::SignedEvidence { dispute, required },
            ) => {
                let mut statement = false_statement(*dispute, required);
                if matches!(**request, Request::SignedEvidence { .. }) {
                    statement.evidence = Some(Evidence::default());
                }
                if let Event::Request { reply, .. } = event {
                    reply.send(Response::SignedOutcome(Box::new(self.identity.sign(statement))));
                }
                return None;
            }
            (
                CorruptionKind::FalseWinners,
                Request::SignedOutcome { .. }
                | Request::SignedEvidence { .. }
                | Request::Details { .. },
            ) => return Some(self.with_victim_as_winner(event)),
            _ => {}
        }
        Some(event)
    }

    /// `event`, with a reply that changes the honest referee's response on its way out.
    fn with_victim_as_winner(&self, mut event: Event) -> Event {
        let Event::Request { reply, .. } = &mut event else { return event };
        let (to_filter, response) = Reply::to_channel();
        let reply = std::mem::replace(reply, to_filter);
        let identity = self.identity.clone();
        let victim = self.corruption.victim.as_ref().and_then(party_of);
        tokio::spawn(async move {
            let Ok(mut response) = response.await else { return };
            match &mut response {
                Response::Details(details) => details.required_missing.clear(),
                Response::SignedOutcome(signed) => {
                    let mut statement = signed.body.clone();
                    statement.winners.extend(victim);
                    statement.missed_entry = 0;
                    if let Some(evidence) = &mut statement.evidence {
                        evidence.absences = Absences::default();
                    }
                    **signed = identity.sign(statement);
                }
                _ => {}
            }
            reply.send(response);
        });
        event
    }
}

/// A false outcome. All corrupt referees sign the same one, and it lists the `required` parties as
/// winners.
fn false_statement(dispute: Hash, required: &[PartyId]) -> Statement {
    let hash = Hash::of(b"a false result");
    let team = TeamId { tournament: TournamentId::ROOT, index: 0 };
    let outcome =
        Outcome::Settled { final_state_hash: hash, computation_hash: hash, team, contested: true };
    let mut statement = Statement::new(dispute, hash, outcome);
    statement.parties = 2;
    statement.winners = required.into();
    statement
}
