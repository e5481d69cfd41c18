//! The schedules by which a tournament pairs its teams.

use super::InvalidChallenge;
use serde::{Deserialize, Serialize};
use std::{fmt, str::FromStr};

/// How a tournament pairs its teams. Entry, matches and clocks are the same under each schedule.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Schedule {
    /// The paper's knock-out, and the schedule of a challenge that names none. Each match waits for
    /// a whole inner tournament, so with b stages p Sybils force about log^b p matches in a row.
    #[default]
    Bracket,
    /// Each round sorts the teams by size and pairs neighbours, and an inner tournament is cut
    /// short after two rounds. With p Sybils, the matches in a row grow with log p for any number
    /// of stages.
    Rounds,
}

impl Schedule {
    /// Under [`Rounds`](Self::Rounds), an inner tournament is cut short after this many rounds.
    pub const INNER_ROUNDS: u32 = 2;
    /// Under [`Rounds`](Self::Rounds), inner tournaments are played to their end once no more teams
    /// than this are left. Both numbers were chosen with the simulator: with one inner round, or without
    /// the endgame, sixteen Sybils force more matches than under the bracket.
    pub const ENDGAME_TEAMS: u32 = 4;

    /// Whether this is the schedule that version 1 of each format implies.
    pub fn is_bracket(&self) -> bool {
        *self == Self::Bracket
    }
}

impl fmt::Display for Schedule {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Bracket => "bracket",
            Self::Rounds => "rounds",
        })
    }
}

impl FromStr for Schedule {
    type Err = InvalidChallenge;

    fn from_str(name: &str) -> Result<Self, InvalidChallenge> {
        let is_named = |schedule: &Self| schedule.to_string().eq_ignore_ascii_case(name.trim());
        let found = [Self::Bracket, Self::Rounds].into_iter().find(is_named);
        found.ok_or_else(|| InvalidChallenge("the schedule is `rounds` or `bracket`".into()))
    }
}
