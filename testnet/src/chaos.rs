//! Chaos specs: which process to kill, restart or freeze, and when.

use crate::{ParseError, lookup, name_of};
use prt_protocol::{Prompt, Task};
use rand::{Rng, RngExt, seq::IndexedRandom};
use std::{fmt, str::FromStr, time::Duration};

/// How long a process stays down or frozen unless the spec says.
const DEFAULT_LENGTH: Duration = Duration::from_secs(1);
/// The largest moment or length that a spec may give.
const MAX_TIME: Duration = Duration::from_secs(24 * 3600);

/// A part of a dispute, named by the move that is due.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Phase {
    /// The entry to the outermost tournament.
    Entry,
    /// An opening or a seal.
    Bisection,
    /// The entry to an inner tournament.
    InnerEntry,
    /// The access log that decides a match of the last stage.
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
    /// This long after the challenge.
    After(Duration),
    /// Just before the target's first move in this phase. A referee or bootstrap peer makes no
    /// moves, so the first honest party's move counts for it.
    In(Phase),
}

/// One kill, restart or freeze.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Fault {
    pub action: Action,
    pub target: Target,
    pub moment: Moment,
    /// How long the target stays down or frozen. A kill ignores it.
    pub length: Duration,
}

/// A fault to inject into a testnet, or several random ones.
///
/// Parse it from `ACTION:TARGET@MOMENT[+LENGTH]`, as in `restart:honest@bisection+2s`, or from
/// `random`.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Chaos(Option<Fault>);

impl Chaos {
    /// The one fault that was given, or 2 to 5 random ones. Those never kill the honest party or a
    /// referee for good, so the honest party must still win.
    pub(crate) fn faults(self, liars: usize, referees: usize, rng: &mut impl Rng) -> Vec<Fault> {
        if let Some(fault) = self.0 {
            return vec![fault];
        }
        let draw = |rng: &mut dyn Rng| {
            let target = match rng.random_range(0..6) {
                0 | 1 if liars > 0 => Target::Liar(rng.random_range(1..=liars)),
                0..=3 => Target::Honest,
                4 if referees == 0 => Target::Honest,
                4 if referees > 1 => Target::Referee(rng.random_range(1..=referees)),
                4 => Target::Referee(1),
                _ => Target::Bootstrap,
            };
            let must_survive = matches!(target, Target::Honest | Target::Referee(_));
            let action = ACTIONS[rng.random_range(usize::from(must_survive)..ACTIONS.len())].1;
            let moment = match PHASES.choose(rng) {
                Some(phase) if rng.random_ratio(2, 3) => Moment::In(phase.1),
                _ => Moment::After(Duration::from_millis(rng.random_range(0..1500))),
            };
            Fault {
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
        let bad_syntax = || {
            help("chaos is `random`, or kill, restart or freeze as in restart:honest@bisection+2s")
        };
        let (action, rest) = text.split_once(':').ok_or_else(bad_syntax)?;
        let (target, rest) = rest.split_once('@').ok_or_else(bad_syntax)?;
        let (moment, length) =
            rest.split_once('+').map_or((rest, None), |(at, length)| (at, Some(length)));
        let time = |text: &str| {
            humantime::parse_duration(text.trim()).ok().filter(|time| *time <= MAX_TIME)
        };
        let number = |prefix: &str| target.trim().strip_prefix(prefix)?.parse().ok();
        let numbered =
            number("liar-").map(Target::Liar).or(number("referee-").map(Target::Referee));
        Ok(Self(Some(Fault {
            action: lookup(&ACTIONS, action).ok_or_else(bad_syntax)?,
            target: lookup(&TARGETS, target).or(numbered).ok_or_else(|| {
                help("the target is honest, liar, liar-N, liars, parties, referee, referee-N, referees or bootstrap")
            })?,
            moment: time(moment)
                .map_or_else(|| moment.parse().map(Moment::In), |at| Ok(Moment::After(at)))?,
            length: length
                .map_or(Some(DEFAULT_LENGTH), time)
                .ok_or_else(|| help("after the + comes a time such as 500ms"))?,
        })))
    }
}

impl fmt::Display for Fault {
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
    fn random_faults_parse_back_and_never_kill_the_honest_party_or_a_referee() {
        let mut rng = ChaCha8Rng::seed_from_u64(0);
        for fault in (0..200).flat_map(|_| Chaos(None).faults(3, 3, &mut rng)) {
            let again = fault.to_string().parse::<Chaos>().unwrap().0.unwrap();
            assert_eq!(again.to_string(), fault.to_string());
            assert!(
                fault.action != Action::Kill
                    || !matches!(fault.target, Target::Honest | Target::Referee(_))
            );
        }
    }
}
