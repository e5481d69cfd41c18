//! A party with a clock pauses and keeps snapshots by time, whatever the speed of its guest.

use crate::harness::terms;
use prt_protocol::{toy::Toy, *};
use std::{cell::Cell, time::Duration};

/// The last sixteenth of the run is a hundred times slower, and takes 27 of its 31 seconds.
const STEPS: u64 = 1 << 32;
const SLOW_FROM: u64 = STEPS - STEPS / 16;
const SLICE: Duration = Duration::from_millis(250);

thread_local! {
    static NOW: Cell<Duration> = const { Cell::new(Duration::ZERO) };
}

fn time_to(step: Step) -> Duration {
    Duration::from_nanos(step.0 + 99 * step.0.saturating_sub(SLOW_FROM))
}

/// The toy machine, which moves the clock as it runs.
struct Uneven(Toy);

impl Machine for Uneven {
    type Snapshot = Toy;

    fn step(&self) -> Step {
        self.0.step()
    }

    fn run_to(&mut self, step: Step) {
        NOW.set(NOW.get() + time_to(step).saturating_sub(time_to(self.step())));
        self.0.run_to(step);
    }

    fn is_halted(&self) -> bool {
        self.0.is_halted()
    }

    fn state_hash(&mut self) -> Hash {
        self.0.state_hash()
    }

    fn access_log(&mut self) -> Vec<u8> {
        self.0.access_log()
    }

    fn snapshot(&mut self) -> Toy {
        self.0
    }

    fn restore(&mut self, snapshot: &Toy) {
        self.0 = *snapshot;
    }
}

#[test]
fn snapshots_lie_evenly_in_time_and_change_no_answer() {
    let toy = Toy::new(3, STEPS);
    let challenge = terms(toy, 32, &[20, 0]);
    let interval = challenge.interval(0, Step(0)).unwrap();
    let budget = 16 * size_of::<Toy>() as u64;
    let mut party = Party::new(challenge.clone(), toy, budget).with_clock(|| NOW.get());
    let mut machine = Uneven(toy);
    loop {
        let began = NOW.get();
        let keep_going = || NOW.get() - began < SLICE;
        if party.commit(&mut machine, interval, keep_going).unwrap().is_some() {
            break;
        }
    }
    let mut untimed = Party::new(challenge, toy, 0);
    assert_eq!(
        party.commitment(interval),
        untimed.commit(&mut Toy::new(0, 0), interval, || true).unwrap()
    );
    let times: Vec<_> = party.snapshots().map(|(step, _)| time_to(step)).collect();
    let longest = times.windows(2).map(|pair| pair[1] - pair[0]).max().unwrap();
    assert!(longest < time_to(Step(STEPS)) / 6, "{times:?}");
    assert_eq!(party.longest_seek(), longest);
}
