//! The `nested` attack: how Sybils force the most matches on the honest party in a bracket.
//!
//! The honest party's path through a bracket is `d` matches long once there are 2^(`d`−1) other teams.
//! It meets only `d` of those teams, so the rest need only one silent member each. All other Sybils
//! join those `d`, and each such team spends its members on an inner tournament that is arranged the
//! same way.

/// For each number of stages, the Sybils that it takes to force each number of matches.
pub struct Planner {
    costs: Vec<Vec<u64>>,
}

/// How the Sybils divide into the teams of one tournament.
pub struct Plan {
    /// The number of teams other than the honest one.
    pub teams: usize,
    /// The size of each team that the honest party meets.
    pub opponents: Vec<usize>,
}

impl Planner {
    pub fn new(stages: u8, sybils: u32) -> Self {
        // Below the last stage an opponent is one Sybil, and forces nothing more.
        let mut costs = vec![vec![1]];
        for inner in 0..usize::from(stages) {
            let cost = |matches| cheapest(&costs[inner], matches).map(|best| best.0);
            let affordable = (1..).map_while(cost).take_while(|cost| *cost <= sybils.into());
            costs.push(std::iter::once(1).chain(affordable).collect());
        }
        Self { costs }
    }

    /// The best division of `sybils` (at least one) in a tournament. `stages` counts that
    /// tournament's stage and all later ones.
    pub fn plan(&self, stages: usize, sybils: usize) -> Plan {
        let matches = self.costs[stages].partition_point(|cost| *cost <= sybils as u64) - 1;
        let inner = &self.costs[stages - 1];
        let (_, depth) = cheapest(inner, matches).expect("the table holds only what can be done");
        let opponents = shares(matches, depth).map(|share| inner[share] as usize).collect();
        Plan { teams: 1 << (depth - 1), opponents }
    }
}

/// The inner matches that each of `depth` opponents must force. Even shares are the cheapest for
/// two stages, and nearly so for more.
fn shares(matches: usize, depth: usize) -> impl Iterator<Item = usize> {
    (0..depth).map(move |opponent| (matches - depth + opponent) / depth)
}

/// The fewest Sybils that force `matches`, and the depth of their bracket.
fn cheapest(inner: &[u64], matches: usize) -> Option<(u64, usize)> {
    let cost = |depth: usize| {
        let opponents: Option<u64> = shares(matches, depth).map(|share| inner.get(share)).sum();
        Some((opponents? + (1 << (depth - 1)) - depth as u64, depth))
    };
    (1..=matches.min(32)).filter_map(cost).min()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::simulate::{Attack, Setup, simulate};

    fn planned(stages: u8, sybils: u32) -> usize {
        Planner::new(stages, sybils).costs[usize::from(stages)].len() - 1
    }

    #[test]
    fn no_split_of_the_sybils_does_much_better_than_the_plan() {
        const MOST: usize = 200;
        // The most matches with each number of Sybils, over every depth and every split.
        let mut best = vec![0; MOST + 1];
        for stages in 1..=4 {
            let inner = std::mem::replace(&mut best, vec![0; MOST + 1]);
            let mut opponents = vec![0; MOST + 1];
            for depth in 1..=8 {
                let add = |all: usize| {
                    let split = |last: usize| opponents[all - last] + 1 + inner[last];
                    (1..=(all + 1).saturating_sub(depth)).map(split).max().unwrap_or(0)
                };
                opponents = (0..=MOST).map(add).collect();
                for sybils in 1 << (depth - 1)..=MOST {
                    best[sybils] = best[sybils].max(opponents[sybils + depth - (1 << (depth - 1))]);
                }
            }
            for (sybils, best) in (0..).zip(&best) {
                let slack = if stages <= 2 { 0 } else { 2 + best / 10 };
                let plan = planned(stages, sybils);
                assert!((plan..=plan + slack).contains(best), "{stages} stages, {sybils} Sybils");
            }
        }
    }

    #[test]
    fn the_rules_give_the_honest_party_just_the_planned_matches() {
        for (stages, sybils) in [(1, 1024), (2, 3), (2, 1024), (3, 100), (4, 1024)] {
            let setup = Setup { stages, attack: Attack::Nested, steps: 256, ..Setup::new(sybils) };
            let report = simulate(&setup, |_| ()).unwrap();
            assert!(report.honest_won && report.matches.by_proof > 0);
            assert_eq!(report.honest_matches as usize, planned(stages, sybils), "{setup:?}");
        }
    }
}
