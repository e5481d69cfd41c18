//! What may befall a process, and when.

use crate::{ParseError, lookup, name_of};
use prt_protocol::{Prompt, Task};
use rand::{Rng, RngExt, seq::IndexedRandom};
use std::{fmt, str::FromStr, time::Duration};

/// How long a process stays down or frozen unless the spec says.
const LENGTH: Duration = Duration::from_secs(1);
const LONGEST: Duration = Duration::from_secs(24 * 3600);

/// A part of a dispute, named by the move that is due.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Phase {
    /// The outermost entry.
    Entry,
    /// An opening or a seal.
    Bisection,
    /// The entry to an inner tournament.
    InnerEntry,
    /// The access log.
    AccessLog,
}

const PHASES: [(&str, Phase); 4] = [
    ("entry", Phase::Entry),
    ("bisection", Phase::Bisection),
    ("inner-entry", Phase::InnerEntry),
    ("access-log", Phase::AccessLog),
];

impl Phase {
    pub(crate) fn of(prompt: &Prompt) -> Self {
        match prompt.task {
            Task::Commit { claim: None } => Self::Entry,
            Task::Commit { .. } => Self::InnerEntry,
            Task::Open { .. } | Task::Seal { .. } => Self::Bisection,
            Task::Prove { .. } => Self::AccessLog,
        }
    }
}

impl FromStr for Phase {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        let help = "the moment is entry, bisection, inner-entry, access-log, or a time such as 2s";
        lookup(&PHASES, text).ok_or_else(|| ParseError(help.into()))
    }
}

impl fmt::Display for Phase {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(name_of(&PHASES, self))
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Action {
    Kill,
    Restart,
    Freeze,
}

const ACTIONS: [(&str, Action); 3] =
    [("kill", Action::Kill), ("restart", Action::Restart), ("freeze", Action::Freeze)];

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Target {
    /// The first honest party.
    Honest,
    /// Counted from 1.
    Liar(usize),
    Liars,
    Parties,
    /// Counted from 1.
    Referee(usize),
    Referees,
    Bootstrap,
}

const TARGETS: [(&str, Target); 7] = [
    ("honest", Target::Honest),
    ("liar", Target::Liar(1)),
    ("liars", Target::Liars),
    ("parties", Target::Parties),
    ("referee", Target::Referee(1)),
    ("referees", Target::Referees),
    ("bootstrap", Target::Bootstrap),
];

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Moment {
    /// After the challenge.
    After(Duration),
    /// Before the target's first move in the phase, or if it is no party, the honest party's.
    In(Phase),
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Strike {
    pub action: Action,
    pub target: Target,
    pub moment: Moment,
    pub length: Duration,
}

/// Chaos, written `ACTION:TARGET@MOMENT[+LENGTH]` as in `restart:honest@bisection+2s`, or `random`.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Chaos(Option<Strike>);

impl Chaos {
    /// The strikes that this stands for. Random ones are all such that the honest party must win.
    pub(crate) fn strikes(self, liars: usize, referees: usize, rng: &mut impl Rng) -> Vec<Strike> {
        if let Some(strike) = self.0 {
            return vec![strike];
        }
        let draw = |rng: &mut dyn Rng| {
            let target = match rng.random_range(0..6) {
                0 | 1 if liars > 0 => Target::Liar(rng.random_range(1..=liars)),
                0..=3 => Target::Honest,
                4 if referees > 1 => Target::Referee(rng.random_range(1..=referees)),
                4 => Target::Referee(1),
                _ => Target::Bootstrap,
            };
            let vital = matches!(target, Target::Honest | Target::Referee(_));
            let action = ACTIONS[rng.random_range(usize::from(vital)..ACTIONS.len())].1;
            let moment = match PHASES.choose(rng) {
                Some(phase) if rng.random_ratio(2, 3) => Moment::In(phase.1),
                _ => Moment::After(Duration::from_millis(rng.random_range(0..1500))),
            };
            Strike {
                action,
                target,
                moment,
                length: Duration::from_millis(rng.random_range(1..=25) * 100),
            }
        };
        (0..rng.random_range(2..=5)).map(|_| draw(rng)).collect()
    }
}

impl FromStr for Chaos {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        if text.trim().eq_ignore_ascii_case("random") {
            return Ok(Self(None));
        }
        let help = |message: &str| ParseError(message.into());
        let shape = || {
            help("chaos is `random`, or kill, restart or freeze as in restart:honest@bisection+2s")
        };
        let (action, rest) = text.split_once(':').ok_or_else(shape)?;
        let (target, rest) = rest.split_once('@').ok_or_else(shape)?;
        let (moment, length) =
            rest.split_once('+').map_or((rest, None), |(at, length)| (at, Some(length)));
        let time = |text: &str| {
            humantime::parse_duration(text.trim()).ok().filter(|time| *time <= LONGEST)
        };
        let number = |prefix: &str| target.trim().strip_prefix(prefix)?.parse().ok();
        let numbered =
            number("liar-").map(Target::Liar).or(number("referee-").map(Target::Referee));
        Ok(Self(Some(Strike {
            action: lookup(&ACTIONS, action).ok_or_else(shape)?,
            target: lookup(&TARGETS, target).or(numbered).ok_or_else(|| {
                help("the target is honest, liar, liar-N, liars, parties, referee, referee-N, referees or bootstrap")
            })?,
            moment: time(moment)
                .map_or_else(|| moment.parse().map(Moment::In), |at| Ok(Moment::After(at)))?,
            length: length
                .map_or(Some(LENGTH), time)
                .ok_or_else(|| help("after the + comes a time such as 500ms"))?,
        })))
    }
}

impl fmt::Display for Strike {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:", name_of(&ACTIONS, &self.action))?;
        match self.target {
            Target::Liar(number) => write!(f, "liar-{number}")?,
            Target::Referee(number) if number != 1 => write!(f, "referee-{number}")?,
            other => f.write_str(name_of(&TARGETS, &other))?,
        }
        match self.moment {
            Moment::After(time) => write!(f, "@{}ms", time.as_millis())?,
            Moment::In(phase) => write!(f, "@{phase}")?,
        }
        if self.action == Action::Kill {
            Ok(())
        } else {
            write!(f, "+{}ms", self.length.as_millis())
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use rand::{SeedableRng, rngs::ChaCha8Rng};

    #[test]
    fn random_strikes_can_be_given_again_and_spare_what_must_live() {
        let mut rng = ChaCha8Rng::seed_from_u64(0);
        for strike in (0..200).flat_map(|_| Chaos(None).strikes(3, 3, &mut rng)) {
            let again = strike.to_string().parse::<Chaos>().unwrap().0.unwrap();
            assert_eq!(again.to_string(), strike.to_string());
            assert!(
                strike.action != Action::Kill
                    || !matches!(strike.target, Target::Honest | Target::Referee(_))
            );
        }
    }
}
