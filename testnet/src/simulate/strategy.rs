//! The choices of Sybils that attack the schedule, and the named attacks among them.

use super::{Attack, Setup};
use rand::{Rng, RngExt};

/// What a Sybil does to hold up an inner entry.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum EntryStall {
    None,
    /// The Sybil never enters, and is out.
    TimesOut,
    /// The Sybil enters just before its reserve runs out.
    Late,
}

/// The Sybils form outer teams. In each match they pick a team to lose, which splits inside so as
/// to lose as few members as it can, while the winner stays whole.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Strategy {
    /// The number of outer teams.
    pub teams: u32,
    /// The size of the i-th team is proportional to 1 / i^skew, so 0 gives equal teams.
    pub skew: f64,
    /// Each team is smaller than that by a random share, of at most this.
    pub jitter: f64,
    /// The index of the team that copies the honest party's commitment. If there is no such team,
    /// the honest party is alone.
    pub honest_team: u32,
    /// How many inner teams a loser splits into: for the last stage, and for the others.
    pub parts: [u32; 2],
    /// How many inner teams a winner splits into.
    pub winner_parts: u32,
    /// How many inner teams a side splits into in a tournament that is played to its end, in any
    /// stage but the last.
    pub endgame_parts: u32,
    /// Whether the largest team wins each round, and so keeps its members for the end.
    pub spares_largest: bool,
    /// The chance that the larger team of an outer match is the one to lose.
    pub larger_loses: f64,
    /// Whether a winner gives up members, so as to be the smallest team and sit out the next round.
    pub sheds: bool,
    pub entry_stall: EntryStall,
    /// How many Sybils a loser makes teams of one, so that two of them meet and spend both their
    /// reserves.
    pub stallers: u32,
    /// The seed for `jitter` and `larger_loses`.
    pub seed: u64,
}

impl Strategy {
    /// With fewer than five teams, inner tournaments have no limit on their rounds.
    const FIVE_TEAMS: Self = Self {
        teams: 5,
        skew: 0.0,
        jitter: 0.0,
        honest_team: 0,
        parts: [4, 4],
        winner_parts: 1,
        endgame_parts: 4,
        spares_largest: false,
        larger_loses: 1.0,
        sheds: false,
        entry_stall: EntryStall::None,
        stallers: 0,
        seed: 0,
    };

    /// The strategy of `attack`, if it has one.
    pub fn of(attack: Attack, setup: &Setup) -> Option<Self> {
        let base = Self::FIVE_TEAMS;
        Some(match attack {
            Attack::ThreeTeams => Self { teams: 3, ..base },
            Attack::FiveTeams => base,
            Attack::Champion => Self { honest_team: 1, spares_largest: true, ..base },
            Attack::ManyTeams => {
                let teams = 2 * setup.dishonest.isqrt() + 4;
                Self {
                    teams,
                    skew: 0.5,
                    honest_team: teams / 2,
                    spares_largest: true,
                    larger_loses: 0.4,
                    ..base
                }
            }
            Attack::Outnumber => Self { skew: 2.0, winner_parts: 2, ..base },
            Attack::Shed => Self { teams: 7, sheds: true, ..base },
            Attack::EntryTimeout => Self { entry_stall: EntryStall::TimesOut, ..base },
            Attack::StallPairs => Self { entry_stall: EntryStall::Late, stallers: 10, ..base },
            _ => return None,
        })
    }

    /// This strategy with one choice drawn anew, and a new seed.
    pub fn mutated(mut self, sybils: u32, rng: &mut impl Rng) -> Self {
        let mut pick = |values: &[f64]| values[rng.random_range(0..values.len())];
        let skew = pick(&[0.0, 0.25, 0.5, 1.0, 2.0]);
        let share = pick(&[0.0, 0.0, 0.1, 0.3, 0.6]);
        match rng.random_range(0..14) {
            0 | 1 => self.teams = f64::from(sybils + 1).powf(rng.random()).ceil() as u32,
            2 => self.skew = skew,
            3 => self.jitter = share,
            4 => self.honest_team = rng.random_range(0..=self.teams),
            5 | 6 => self.parts[rng.random_range(0..2)] = rng.random_range(2..=9),
            7 => self.winner_parts = rng.random_range(1..=3),
            8 => self.larger_loses = 1.0 - share,
            9 => self.sheds = !self.sheds,
            10 => {
                let stalls = [EntryStall::None, EntryStall::TimesOut, EntryStall::Late];
                self.entry_stall = stalls[rng.random_range(0..3)];
            }
            11 => self.endgame_parts = rng.random_range(2..=9),
            12 => self.spares_largest = !self.spares_largest,
            _ => self.stallers = rng.random_range(0..=12),
        }
        Self { seed: rng.random(), ..self }
    }

    /// Scales this strategy from `from` Sybils to `to`. Up to 8 teams stay as many. More teams stay
    /// the same power of the number of Sybils, such as its square root.
    pub fn scaled(self, from: u32, to: u32) -> Self {
        let power = if self.teams > 8 { f64::from(to).log(from.into()) } else { 1.0 };
        let teams = f64::from(self.teams).powf(power).round() as u32;
        let honest_team = u64::from(self.honest_team) * u64::from(teams) / u64::from(self.teams);
        Self { teams, honest_team: honest_team.min(teams.into()) as u32, ..self }
    }

    /// The sizes of the outer teams, which add up to `parties`.
    pub fn sizes(&self, parties: usize, rng: &mut impl Rng) -> Vec<usize> {
        let teams = parties.min(self.teams as usize);
        let weight =
            |at: usize| (1.0 - self.jitter * rng.random::<f64>()) / (at as f64).powf(self.skew);
        let weights: Vec<f64> = (1..=teams).map(weight).collect();
        let share = (parties - teams) as f64 / weights.iter().sum::<f64>();
        let mut sizes: Vec<_> =
            weights.iter().map(|weight| 1 + (weight * share) as usize).collect();
        let missing = parties - sizes.iter().sum::<usize>();
        (0..missing).for_each(|at| sizes[at % teams] += 1);
        sizes
    }
}
