//! What to simulate.

use prt_protocol::{Challenge, Stride};
use std::{fmt, str::FromStr};

/// The terms of a simulation. Start from [`Setup::new`] and change fields.
#[derive(Debug, Clone, Copy, PartialEq)]
#[non_exhaustive]
pub struct Setup {
    /// The number of Sybils.
    pub dishonest: u32,
    /// The tournament's stages, which share the levels of the step limit evenly.
    pub stages: u8,
    /// What the Sybils do.
    pub attack: Attack,
    /// How the referee decides.
    pub algorithm: Algorithm,
    /// Draws the program, the lies, and every delay and fault.
    pub seed: u64,
    /// The length of the program, rounded up to a power of two.
    pub steps: u64,
    /// In a tournament, the chance that a message is lost, and also that it comes twice.
    pub loss: f64,
    /// In a tournament, how often the honest party may crash, and the referee too.
    pub crashes: u32,
    /// The levels that one move opens, if not those that come with the other terms.
    pub opening_levels: Option<u8>,
    /// Plays with the strides, opening levels and allowances that `prt submit` chooses for `steps`.
    pub submit_terms: bool,
    /// How many strategies a search plays.
    pub tries: u32,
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
        }
    }

    pub(super) fn validate(&self) -> Result<(), String> {
        let need = |holds: bool, rule: String| holds.then_some(()).ok_or(rule);
        let most = Challenge::ENTRY_LIMIT;
        need(self.dishonest <= most, format!("entry ends at {most} parties; use fewer Sybils"))?;
        let most =
            if self.submit_terms { Challenge::MAX_STEP_LIMIT.steps() } else { Self::MAX_STEPS };
        need((2..=most).contains(&self.steps), format!("give from 2 to {most} steps"))?;
        let most = Stride::covering(self.steps).0.min(Challenge::MAX_STAGES as u8);
        need(
            (1..=most).contains(&self.stages),
            format!("give from 1 to {most} stages for {} steps", self.steps),
        )?;
        let most = Self::MAX_LOSS;
        need((0.0..=most).contains(&self.loss), format!("give a loss from 0 to {most}"))?;
        let most = Challenge::MAX_OPENING_LEVELS;
        need(
            self.opening_levels.is_none_or(|levels| (1..=most).contains(&levels)),
            format!("give from 1 to {most} opening levels"),
        )?;
        need(
            !self.submit_terms || self.stages == 1,
            "the terms of `submit` set the stages".into(),
        )?;
        let algorithm = self.algorithm;
        if matches!(algorithm, Algorithm::Tournament | Algorithm::Rounds) {
            return Ok(());
        }
        need(
            !self.submit_terms && self.opening_levels.is_none(),
            format!("`{algorithm}` has no such terms; use `tournament` or `rounds`"),
        )?;
        need(
            self.stages == 1,
            format!("`{algorithm}` has no stages; use `tournament` or `rounds`"),
        )?;
        need(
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
        need(
            algorithm != Algorithm::Linear || self.dishonest <= most,
            format!("the work of `linear` is quadratic; give it at most {most} Sybils"),
        )
    }
}

/// What the Sybils do.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Attack {
    /// Each defends a lie of its own.
    Distinct,
    /// Each enters with a lie, then never answers.
    Silent,
    /// Each defends a lie, and answers just before every deadline.
    Stall,
    /// Half defend lies. The others claim the true result, and lie whenever they can speak for it.
    Throw,
    /// They enter one by one until the last instant, with lies picked to put the honest party at
    /// the bottom of the bracket.
    Late,
    /// They share outer commitments, split inside, and stall, so as to give the honest party the
    /// most matches.
    Nested,
    /// Half enter at once with lies. The others sign up, report progress for ever, and never enter.
    NoShow,
    /// Half enter at once with lies. The others sign up, and withdraw at the last instant.
    Withdraw,
    /// Half enter at once with lies. The others sign up one by one, each just before entry would
    /// close, and enter at their own last instant.
    LateSignUp,
    /// Three equal teams, one of them the honest party's. The larger of each pair loses, and splits
    /// inside so as to lose the fewest members. They take every allowance, and each loser its reserve.
    ThreeTeams,
    /// The same with five teams.
    FiveTeams,
    /// Teams of falling sizes, twice the square root of the Sybils in number.
    ManyTeams,
    /// Five teams, of which the largest wins each round and splits only in the final.
    Champion,
    /// Most copy the honest party, and outnumber it in its own inner teams.
    Outnumber,
    /// Seven teams, whose winners shed members to steer who sits out.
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
    /// These are played with sign-up, against an honest party whose run takes ten entry windows.
    pub(super) fn is_on_sign_up(self) -> bool {
        matches!(self, Self::NoShow | Self::Withdraw | Self::LateSignUp)
    }
}

/// How the referee decides.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Algorithm {
    /// The permissionless refereed tournament, with the paper's bracket.
    Tournament,
    /// Canetti, Riva and Rothblum's: all parties search together, until the rest agree.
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
