//! Whatever the other parties send, and whenever, the rules do not panic, a refused move changes
//! nothing, the transcript replays, and an honest party that answers at once wins.
//!
//! The input is the terms and the lies, then a script for the others and the clock.
#![no_main]

#[expect(dead_code, reason = "the protocol's tests use the rest")]
#[path = "../../protocol/tests/game/harness.rs"]
mod harness;

use harness::{Harness, Lie, terms, withdraw};
use libfuzzer_sys::arbitrary::{Result, Unstructured};
use prt_protocol::{
    Hash, Millis, Pause, Progress, PromptId, Schedule, TournamentId, UpdateKind, codec, toy::Toy,
};

const PARTIES: usize = 7;

fn set_up(input: &mut Unstructured) -> Result<Harness> {
    let limit = input.int_in_range(1..=6)?;
    let cuts = input.arbitrary::<u8>()?;
    let strides: Vec<u8> =
        (0..limit).rev().filter(|stride| (cuts | 1) >> stride & 1 == 1).collect();
    let toy = Toy::new(0, input.int_in_range(0..=70)?);
    let mut challenge = terms(toy, limit, &strides);
    challenge.opening_levels = input.int_in_range(1..=4)?;
    challenge.schedule = *input.choose(&[Schedule::Bracket, Schedule::Rounds])?;
    if input.arbitrary()? {
        challenge.max_wait = Some(challenge.entry_window + Millis(input.int_in_range(0..=9000)?));
    }
    let mut lies: Vec<Vec<Lie>> = vec![Vec::new(); PARTIES];
    for party in (1..PARTIES).flat_map(|party| [party; 2]) {
        let added = *input.choose(&[0, 1, u64::MAX])?;
        lies[party].push((input.int_in_range(1..=1 << limit)?, added));
    }
    Ok(Harness::new(toy, challenge, &lies.iter().map(Vec::as_slice).collect::<Vec<_>>()))
}

fn act(harness: &mut Harness, input: &mut Unstructured) -> Result<()> {
    let party = input.int_in_range(1..=PARTIES - 1)?;
    let action = input.int_in_range(0..=15u8)?;
    match (action, harness.prompt(party)) {
        (0, _) => harness.expire(),
        (1, _) => harness.now += u64::from(input.arbitrary::<u8>()?) * 8,
        (2, _) => assert!(harness.pause(*input.choose(&[Pause::Freeze, Pause::Shedding])?, 1)),
        (7, _) => {
            let kinds = [
                UpdateKind::SignUp { work: 0 },
                UpdateKind::Progress(Progress::Fetching),
                UpdateKind::Progress(Progress::Queued),
                withdraw("no"),
                UpdateKind::Cancel,
            ];
            let _ = harness.update(party, input.choose(&kinds)?.clone());
        }
        (_, None) => {}
        (_, Some(prompt)) => {
            let author = if action == 3 { input.choose_index(PARTIES)? } else { party };
            let mut mv = harness.answer(author, &prompt);
            if action == 4 {
                let [tournament, slot, turn]: [u8; 3] = input.arbitrary()?;
                let tournament = TournamentId(tournament.into());
                mv.prompt = PromptId { tournament, slot: slot.into(), turn };
            } else if action == 5 {
                let mut bytes = codec::encode(&mv);
                let at = input.choose_index(bytes.len())?;
                bytes[at] ^= input.arbitrary::<u8>()?;
                mv = codec::decode(&bytes).unwrap_or(mv);
            } else if action == 6 {
                mv.answer = codec::decode(input.arbitrary()?).unwrap_or(mv.answer);
            }
            let _ = harness.send(party, &mv);
        }
    }
    Ok(())
}

fn seed() {
    let noise = |seed: u8| (0..32).flat_map(|block| Hash::of(&[seed, block]).0).collect::<Vec<_>>();
    prt_fuzz::seed("rules", (0..64).map(noise));
}

libfuzzer_sys::fuzz_target!(init: seed(), |input: &[u8]| {
    let input = &mut Unstructured::new(input);
    let Ok(mut harness) = set_up(input) else { return };
    loop {
        while harness.prompt(0).is_some() {
            harness.play(0);
        }
        if input.is_empty() || harness.rules.outcome().is_some() || act(&mut harness, input).is_err() {
            break;
        }
    }
    harness.finish(&[0]);
    harness.assert_won(0);
});
