//! A simulation's settings, and the attacks and algorithms to choose from.

use prt_protocol::{Challenge, Stride};
use std::{fmt, str::FromStr};

/// What to simulate. Start from [`Setup::new`] and change fields.
#[derive(Debug, Clone, Copy, PartialEq)]
#[non_exhaustive]
pub struct Setup {
    /// The number of Sybils.
    pub dishonest: u32,
    /// The number of stages. They divide the step limit evenly: two stages over 2^16 steps have the
    /// strides 8 and 0.
    pub stages: u8,
    /// What the Sybils do.
    pub attack: Attack,
    /// How the referee decides.
    pub algorithm: Algorithm,
    /// The seed of the program, the lies, and every delay and fault.
    pub seed: u64,
    /// The program's length in steps, rounded up to a power of two.
    pub steps: u64,
    /// In a tournament, the chance that a message is lost, from 0 to 0.9. A message arrives twice
    /// with the same chance.
    pub loss: f64,
    /// In a tournament, the most times that the honest party crashes. The referee has the same
    /// limit.
    pub crashes: u32,
    /// How many levels of a commitment one move opens. `None` gives 4, or with `submit_terms` what
    /// `prt submit` uses.
    pub opening_levels: Option<u8>,
    /// Plays with the strides, opening levels and allowances that `prt submit` chooses for `steps`.
    pub submit_terms: bool,
    /// How many strategies a search plays.
    pub tries: u32,
    /// One Sybil signs up, holds entry open until the longest wait, and enters at the last instant. With
    /// `submit_terms`, that wait is the one that `prt submit` chooses.
    pub late_entry: bool,
}

impl Setup {
    /// The true commitment is held whole, at 50 bytes for each step.
    const MAX_STEPS: u64 = 1 << 22;
    /// The linear algorithm's work is quadratic.
    const MAX_LINEAR: u32 = 1 << 13;
    const MAX_LOSS: f64 = 0.9;

    /// A one-stage tournament against `dishonest` distinct lies, on a slightly faulty network.
    pub const fn new(dishonest: u32) -> Self {
        Self {
            dishonest,
            stages: 1,
            attack: Attack::Distinct,
            algorithm: Algorithm::Tournament,
            seed: 0,
            steps: 1 << 16,
            loss: 0.02,
            crashes: 2,
            opening_levels: None,
            submit_terms: false,
            tries: 500,
            late_entry: false,
        }
    }

    pub(super) fn validate(&self) -> Result<(), String> {
        let ensure = |holds: bool, rule: String| holds.then_some(()).ok_or(rule);
        let most = Challenge::ENTRY_LIMIT;
        ensure(self.dishonest <= most, format!("entry ends at {most} parties; use fewer Sybils"))?;
        let most =
            if self.submit_terms { Challenge::MAX_STEP_LIMIT.steps() } else { Self::MAX_STEPS };
        ensure((2..=most).contains(&self.steps), format!("give from 2 to {most} steps"))?;
        let most = Stride::covering(self.steps).0.min(Challenge::MAX_STAGES as u8);
        ensure(
            (1..=most).contains(&self.stages),
            format!("give from 1 to {most} stages for {} steps", self.steps),
        )?;
        let most = Self::MAX_LOSS;
        ensure((0.0..=most).contains(&self.loss), format!("give a loss from 0 to {most}"))?;
        let most = Challenge::MAX_OPENING_LEVELS;
        ensure(
            self.opening_levels.is_none_or(|levels| (1..=most).contains(&levels)),
            format!("give from 1 to {most} opening levels"),
        )?;
        ensure(
            !self.submit_terms || self.stages == 1,
            "the terms of `submit` set the stages".into(),
        )?;
        ensure(!self.late_entry || self.dishonest > 0, "a late entry takes a Sybil".into())?;
        let algorithm = self.algorithm;
        if matches!(algorithm, Algorithm::Tournament | Algorithm::Rounds) {
            return Ok(());
        }
        ensure(
            !self.submit_terms && self.opening_levels.is_none() && !self.late_entry,
            format!("`{algorithm}` has no such terms; use `tournament` or `rounds`"),
        )?;
        ensure(
            self.stages == 1,
            format!("`{algorithm}` has no stages; use `tournament` or `rounds`"),
        )?;
        ensure(
            matches!(
                self.attack,
                Attack::Distinct | Attack::Silent | Attack::Stall | Attack::Throw
            ),
            format!(
                "`{}` attacks only `tournament` and `rounds`; pick another attack",
                self.attack
            ),
        )?;
        let most = Self::MAX_LINEAR;
        ensure(
            algorithm != Algorithm::Linear || self.dishonest <= most,
            format!("the work of `linear` is quadratic; give it at most {most} Sybils"),
        )
    }
}

/// What the Sybils do.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Attack {
    /// Each Sybil defends a lie of its own.
    Distinct,
    /// Each Sybil enters with a lie, then never answers.
    Silent,
    /// Each Sybil defends a lie, and answers just before every deadline.
    Stall,
    /// Half defend lies. The others claim the true result, and lie whenever they can move for the
    /// honest team.
    Throw,
    /// The Sybils enter one by one until the last instant, with lies picked to give the honest
    /// party the longest path through the bracket.
    Late,
    /// The Sybils share outer commitments, split in inner tournaments, and stall, so as to force
    /// the most matches on the honest party in a bracket.
    Nested,
    /// Half enter at once with lies. The others sign up, report progress for ever, and never enter.
    NoShow,
    /// Half enter at once with lies. The others sign up, and withdraw at the last instant.
    Withdraw,
    /// Half enter at once with lies. The others sign up one by one, each just before entry would
    /// close, and enter at their own last instant.
    LateSignUp,
    /// Three equal teams, one of them the honest party's. The larger of each pair loses, and splits
    /// in the inner tournament so as to lose the fewest members. The Sybils use up every allowance,
    /// and each loser its reserve too.
    ThreeTeams,
    /// Like [`ThreeTeams`](Self::ThreeTeams), with five teams.
    FiveTeams,
    /// About 2√N teams of falling sizes, for N Sybils.
    ManyTeams,
    /// Five teams, of which the largest wins each round and splits only in the final.
    Champion,
    /// Most Sybils copy the honest party's commitment, and outnumber it in its own inner teams.
    Outnumber,
    /// Seven teams. Winners give up members, so as to be the smallest team and sit out the next
    /// round.
    Shed,
    /// Five teams, and at each inner entry one member times out.
    EntryTimeout,
    /// Five teams. At each inner entry one member is late, and in each inner round two others meet
    /// and spend both their reserves.
    StallPairs,
    /// The strategy with the most matches in a row that a seeded search finds.
    Search,
    /// The strategy with the longest delay that a seeded search finds.
    SearchDelay,
}

impl Attack {
    /// Whether the attack abuses sign-up. Those that do are played against an honest party whose
    /// run takes ten entry windows.
    pub(super) fn targets_sign_up(self) -> bool {
        matches!(self, Self::NoShow | Self::Withdraw | Self::LateSignUp)
    }
}

/// How the referee decides.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Algorithm {
    /// The permissionless refereed tournament, with the paper's bracket.
    Tournament,
    /// Canetti, Riva and Rothblum's algorithm: all parties bisect together, again and again, until
    /// those that are left agree.
    Linear,
    /// The referee runs the program.
    Reexecute,
    /// A bracket over final hashes alone. It is unsound: a teammate can throw a match.
    NaiveBracket,
    /// The tournament, played in [rounds](prt_protocol::Schedule::Rounds).
    Rounds,
}

macro_rules! named {
    ($type:ty: $($variant:ident = $name:literal),+) => {
        impl $type {
            /// The names that [`FromStr`] takes.
            pub const NAMES: &[&str] = &[$($name),+];
        }

        impl fmt::Display for $type {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str(match self { $(Self::$variant => $name),+ })
            }
        }

        impl FromStr for $type {
            type Err = super::Error;

            fn from_str(name: &str) -> Result<Self, Self::Err> {
                match name {
                    $($name => Ok(Self::$variant),)+
                    _ => Err(super::Error::Setup(format!("use one of {}", Self::NAMES.join(", ")))),
                }
            }
        }
    };
}

named!(Attack: Distinct = "distinct", Silent = "silent", Stall = "stall", Throw = "throw",
    Late = "late", Nested = "nested", NoShow = "no-show", Withdraw = "withdraw",
    LateSignUp = "late-sign-up", ThreeTeams = "three-teams", FiveTeams = "five-teams",
    ManyTeams = "many-teams", Champion = "champion",
    Outnumber = "outnumber", Shed = "shed", EntryTimeout = "entry-timeout",
    StallPairs = "stall-pairs", Search = "search", SearchDelay = "search-delay");
named!(Algorithm: Tournament = "tournament", Linear = "linear", Reexecute = "reexecute",
    NaiveBracket = "naive-bracket", Rounds = "rounds");
