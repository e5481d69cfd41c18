//! A debugger's stops: no engine runs past one, and none changes a result.

use crate::{differential::Generator, support::*};
use prt_emulator_core::{
    Engine, Machine, Snapshot,
    internal::{DataAccess, Stops},
};
use prt_protocol::{Machine as _, Step};
use std::cell::Cell;

/// The address of each step's instruction, and its memory operand. It checks each step against its forecast.
fn trace(machine: &mut Machine, end: u64) -> Vec<(u64, Option<DataAccess>)> {
    let mut steps = Vec::new();
    while machine.step().0 < end && !machine.is_halted() {
        let next = machine.next_step();
        steps.push((machine.pc(), next.access));
        machine.run_to(Step(machine.step().0 + 1));
        assert_eq!(next.processor.to_bytes(), machine.processor());
    }
    steps
}

fn hits(stops: &Stops, pc: u64, access: Option<DataAccess>) -> bool {
    let is_watched =
        |access: DataAccess| stops.watchpoints.iter().any(|watched| watched.meets(&access));
    stops.breakpoints.contains(&pc) || access.is_some_and(is_watched)
}

/// Stops that some of `steps` may hit.
fn draw_stops(generator: &mut Generator, steps: &[(u64, Option<DataAccess>)]) -> Stops {
    let mut stops = Stops::default();
    let accesses: Vec<_> = steps.iter().filter_map(|step| step.1).collect();
    for _ in 0..generator.below(3) {
        stops.breakpoints.push(generator.pick(steps).0);
    }
    for _ in 0..generator.below(3).min(accesses.len() as u64) {
        let start = generator.pick(&accesses).start.wrapping_add(generator.below(8));
        let length = generator.pick(&[1, 8, 5000]);
        let (reads, writes) =
            generator.pick(&[(false, true), (false, true), (true, false), (true, true)]);
        stops.watchpoints.push(DataAccess { start, length, reads, writes });
    }
    stops
}

/// Changes the stops every `stretch` steps, while the caches are warm. Returns the number of hits.
fn compare(generator: &mut Generator, start: &Snapshot, stretch: u64) -> usize {
    let mut reference = Machine::new(start, Engine::Reference);
    let mut machines =
        [Engine::Interpreter, Engine::Jit, Engine::Jit].map(|engine| Machine::new(start, engine));
    machines[2].make_jit_eager();
    let mut count = 0;
    for from in (0..4).map(|index| index * stretch) {
        let steps = trace(&mut reference, from + stretch);
        if steps.is_empty() {
            break;
        }
        let stops = draw_stops(generator, &steps);
        let numbered = (from..).zip(&steps);
        let expected: Vec<_> = numbered
            .filter(|(_, (pc, access))| hits(&stops, *pc, *access))
            .map(|hit| hit.0)
            .collect();
        count += expected.len();
        for machine in &mut machines {
            machine.set_stops(&stops);
            let mut found = Vec::new();
            while machine.step() < reference.step() {
                if hits(&stops, machine.pc(), machine.next_step().access) {
                    found.push(machine.step().0);
                }
                machine.run_to_pause(reference.step().0 - machine.step().0);
            }
            assert!(found == expected, "{machine:?} misses some of {stops:x?}");
        }
    }
    for machine in &mut machines {
        assert_eq!(machine.state_hash(), reference.state_hash());
    }
    count
}

#[test]
fn each_engine_pauses_at_each_stop_in_random_programs() {
    let count = Cell::new(0);
    for_seeds(150, |generator| {
        let start = generator.program();
        count.set(count.get() + compare(generator, &start, 3000));
    });
    assert!(count.get() > 10_000, "{count:?}");
}

#[test]
fn each_engine_pauses_at_each_stop_in_hot_loops() {
    for name in ["primes", "sort", "sha256", "matrix", "floats"] {
        for_seeds(4, |generator| {
            compare(generator, &example(name), 30_000);
        });
    }
}
