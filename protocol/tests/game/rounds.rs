//! The schedule in rounds: who meets whom, who comes back, and what each match costs.

use crate::harness::*;
use prt_protocol::{toy::Toy, *};
use rand::{RngExt, SeedableRng, rngs::ChaCha8Rng};
use std::collections::HashMap;

/// A lie that is taken back a step later, so that the outer commitment does not show it.
fn inner_lie(step: u64) -> [Lie; 2] {
    [(step, 1), (step + 1, u64::MAX)]
}

fn started(strides: &[u8], parties: &[Vec<Lie>]) -> Harness {
    let parties: Vec<&[Lie]> = parties.iter().map(Vec::as_slice).collect();
    Harness::open(strides, &parties, |terms| terms.schedule = Schedule::Rounds).start()
}

/// Party 0 is honest. Parties 1 to 8 share a lie at step 32, and each has its own just before.
/// Parties 9 and 10 are honest too. The others are `teams` of these sizes, which lie earlier.
fn eight_that_split(teams: &[usize]) -> Harness {
    let splitters = (17..25).map(|step| [&inner_lie(step)[..], &[(32, 5)]].concat());
    let others = (1..).zip(teams).flat_map(|(step, size)| vec![vec![(step, step)]; *size]);
    let honest = vec![vec![]; 3];
    let parties =
        [&honest[..1], &splitters.collect::<Vec<_>>(), &honest[1..], &others.collect::<Vec<_>>()]
            .concat();
    started(&[4, 0], &parties)
}

fn everybody(harness: &Harness) -> Vec<usize> {
    (0..harness.rules.parties() as usize).collect()
}

fn outer_team(harness: &Harness, party: usize) -> TeamId {
    harness.seat(party).expect("the party is in").teams[0]
}

fn rounds_of(harness: &Harness, wanted: TournamentId) -> Vec<u32> {
    let teams = |event: &Event| match *event {
        Event::RoundStarted { tournament, teams, .. } if tournament == wanted => Some(teams),
        _ => None,
    };
    harness.events.iter().filter_map(teams).collect()
}

fn draws(harness: &Harness) -> Vec<[u32; 2]> {
    let members = |event: &Event| match *event {
        Event::MatchDrawn { members, .. } => Some(members),
        _ => None,
    };
    harness.events.iter().filter_map(members).collect()
}

#[test]
fn neighbours_by_size_meet_and_the_smallest_sits_out() {
    let harness = eight_that_split(&[1, 2, 2]);
    let started = harness.events.iter().filter_map(|event| match event {
        Event::MatchStarted { id, teams } => {
            Some((id.slot, teams.map(|team| harness.rules.members(team).len())))
        }
        _ => None,
    });
    assert_eq!(started.collect::<Vec<_>>(), [(1, [8, 3]), (2, [2, 2])]);
    let tournament = TournamentId::ROOT;
    let bye = Some(outer_team(&harness, 11));
    assert!(harness.events.contains(&Event::RoundStarted { tournament, round: 1, teams: 5, bye }));
    assert_eq!(harness.prompt(11), None);
}

#[test]
fn teams_of_one_size_meet_by_commitment_whenever_they_entered() {
    let mut parties: Vec<_> = (1..=7).map(|step| vec![(step, 1)]).collect();
    let order = |parties: &[Vec<Lie>]| {
        let harness = started(&[0], parties);
        let slot = |party| harness.prompt(party).map(|prompt| prompt.id.slot);
        (0..7).map(|party| (parties[party][0].0, slot(party))).collect::<HashMap<_, _>>()
    };
    let first = order(&parties);
    parties.reverse();
    assert_eq!(order(&parties), first);
}

/// The worked case of `docs/protocol.md`.
#[test]
fn after_two_inner_rounds_those_still_in_return_to_their_team() {
    let mut harness = eight_that_split(&[1, 2, 2]);
    let all = everybody(&harness);
    let liars = outer_team(&harness, 1);
    harness.play_until(&all, |harness| rounds_of(harness, TournamentId::ROOT).len() == 2);
    assert_eq!(draws(&harness), [[2, 3]]);
    assert_eq!(rounds_of(&harness, TournamentId(1)), [9, 5]);
    let back: Vec<_> = (1..=8).filter_map(|party| harness.seat(party)).collect();
    let mut places: Vec<_> = back.iter().map(|seat| (seat.teams.clone(), seat.rank)).collect();
    places.sort();
    assert_eq!(places, [(vec![liars], 0), (vec![liars], 1)]);
    harness.finish(&all);
    harness.assert_won(0);
    assert_eq!(rounds_of(&harness, TournamentId::ROOT), [5, 4, 2]);
    assert!(!harness.endings().contains(&Ending::Timeout));
}

#[test]
fn the_inner_tournaments_of_the_last_four_teams_are_played_to_their_end() {
    let mut harness = eight_that_split(&[1, 1]);
    harness.finish(&everybody(&harness));
    harness.assert_won(0);
    assert_eq!((draws(&harness), rounds_of(&harness, TournamentId(1))), (vec![], vec![9, 5, 3, 2]));
}

#[test]
fn each_member_returns_with_the_reserve_that_it_has_left() {
    let mut harness = eight_that_split(&[1, 2, 2]);
    let all = everybody(&harness);
    let due = harness.play_to(&all, 0, is_inner_entry).due.0;
    let others: Vec<_> = all.iter().copied().filter(|party| *party != 9).collect();
    harness
        .play_until(&others, |harness| others.iter().all(|party| harness.prompt(*party).is_none()));
    harness.now = due + 300;
    harness.play(9);
    // The whole inner team is late for its first move.
    harness.now = harness.prompt(0).unwrap().due.0 + 50;
    harness.play_until(&all, |harness| !draws(harness).is_empty());
    assert_eq!(harness.seat(0).unwrap().teams.len(), 1);
    assert_eq!([0, 9].map(|party| harness.reserve(party)), [RESERVE - 50, RESERVE - 350]);
}

#[test]
fn a_side_that_does_not_enter_is_out_and_the_other_returns_whole() {
    let mut harness = eight_that_split(&[1, 2, 2]);
    let all = everybody(&harness);
    harness.play_to(&all, 0, is_inner_entry);
    let liars: Vec<_> = all.into_iter().filter(|party| ![0, 9, 10].contains(party)).collect();
    harness.play_until(&liars, |harness| harness.seat(0).is_none());
    assert_eq!(harness.standing(0), Standing::Out(Ending::Timeout));
    assert_eq!(harness.rules.members(outer_team(&harness, 1)).len(), 8);
    assert_eq!((harness.endings().last(), draws(&harness)), (Some(&Ending::Timeout), vec![]));
}

#[test]
fn the_schedule_is_a_term_of_version_2() {
    let bracket = terms(Toy::new(0, 9), 8, &[4, 0]);
    let mut rounds = bracket.clone();
    rounds.schedule = " Rounds".parse().unwrap();
    assert_eq!((bracket.version(), rounds.version()), (1, 2));
    assert!(rounds.id() != bracket.id() && rounds.as_version_1().id() == rounds.id());
    assert_eq!(codec::decode(&codec::encode(&rounds)), Ok(rounds));
    assert!("swiss".parse::<Schedule>().unwrap_err().to_string().contains("`rounds` or `bracket`"));
    let mut harness = Harness::open(&[0], &[HONEST], |terms| terms.schedule = Schedule::Rounds);
    assert!(matches!(harness.update(0, SIGN_UP), Err(Refusal::Invalid(_))));
}

/// Up to eight outer teams, whose members differ in every stage. The first is the honest party's.
fn random_parties(rng: &mut ChaCha8Rng, strides: &[u8]) -> Vec<Vec<Lie>> {
    let teams = rng.random_range(5..=8);
    let outer = 1 << strides[0];
    let sybil = |_| {
        let from = rng.random_range(1..outer - 1);
        let length = rng.random_range(1..outer);
        let inside = [(from, 1), (outer.min(from + length), u64::MAX)];
        [&inside[..], &[(outer, rng.random_range(0..teams) * 2)]].concat()
    };
    std::iter::once(vec![]).chain((0..60).map(sybil)).collect()
}

#[test]
fn each_match_costs_its_share_of_members_and_the_honest_party_wins() {
    let mut drawn = [0; 4];
    for seed in 0..40 {
        let mut rng = ChaCha8Rng::seed_from_u64(seed);
        let strides = [&[5, 0][..], &[5, 3, 0], &[6, 4, 2, 0]][seed as usize % 3];
        let mut harness = started(strides, &random_parties(&mut rng, strides));
        let mut active = everybody(&harness);
        let mut seen = 0;
        let mut stages = HashMap::new();
        let mut began = HashMap::new();
        while harness.rules.outcome().is_none() || seen < harness.events.len() {
            for event in &harness.events[seen..] {
                match *event {
                    Event::Opened { tournament, interval, .. } => {
                        let left = strides.iter().filter(|stride| **stride <= interval.stride.0);
                        stages.insert(tournament, left.count());
                    }
                    Event::MatchStarted { id, teams } => {
                        let members =
                            |team| harness.rules.members(team).copied().collect::<Vec<_>>();
                        began.insert(id, teams.map(members));
                    }
                    Event::MatchEnded { id, .. } | Event::MatchDrawn { id, .. } => {
                        let is_out =
                            |party: &&_| matches!(harness.rules.standing(party), Standing::Out(_));
                        let lost = |team: Vec<_>| {
                            team.iter().filter(is_out).count() as f64 / team.len() as f64
                        };
                        let [x, y] = began.remove(&id).unwrap().map(lost);
                        let left = stages[&id.tournament];
                        assert!(
                            x + y >= 3.0 / (left + 2) as f64 - 1e-9,
                            "seed {seed}: {x} and {y}"
                        );
                        assert!(
                            x.max(y) >= 0.5f64.powi(left as i32 - 1),
                            "seed {seed}: {x} and {y}"
                        );
                        drawn[left - 1] += usize::from(matches!(event, Event::MatchDrawn { .. }));
                    }
                    _ => {}
                }
            }
            seen = harness.events.len();
            active.retain(|party| *party == 0 || !rng.random_ratio(1, 2000));
            harness.play_until(&active, |harness| harness.events.len() > seen);
        }
        harness.finish(&[]);
        harness.assert_won(0);
    }
    assert!(drawn[0] == 0 && drawn[1..].iter().all(|count| *count >= 5), "{drawn:?}");
}
