//! The bounds on what a guest can cost. They count work and memory, and read no clock.

use super::*;
use crate::{Snapshot, isa::processor::RAM_START};

fn example(name: &str) -> Snapshot {
    crate::load(format!("{}/../examples/guests/{name}.elf", env!("CARGO_MANIFEST_DIR"))).unwrap()
}

fn core_in(start: &Snapshot, engine: Engine) -> Core {
    let mut core = Core::new(engine, &start.state.processor);
    let mut pages = Vec::new();
    start.state.memory.differences(&Tree::Zero, |page, content| pages.push((page, content)));
    core.load(&pages, &start.state.processor);
    core
}

/// One loop of `stress.S`.
fn stress(case: u64, engine: Engine) -> Core {
    let mut core = core_in(&example("stress"), engine);
    core.set(Word::x(10), case);
    core.set(Word::x(12), 64 << 20);
    core
}

#[test]
fn a_core_serves_only_its_own_layout_of_memory() {
    let addi = example("addi");
    let smaller = addi.with_processor(&[0; crate::PROCESSOR_BYTES]);
    assert!(smaller.memory_size() < addi.memory_size());
    let core = Core::new(Engine::Reference, &addi.state.processor);
    assert!(core.fits(&addi.state.processor) && !core.fits(&smaller.state.processor));
}

#[test]
fn no_loop_spends_more_than_its_steps_have_earned() {
    for (case, engine) in
        (0..21).flat_map(|case| [(case, Engine::Interpreter), (case, Engine::Jit)])
    {
        let mut core = stress(case, engine);
        for _ in 0..16 {
            core.run(1 << 16);
            assert!(core.memory.credit.debt() < 500_000, "case {case} on the {engine}");
        }
    }
}

#[test]
fn a_store_into_code_pays_for_the_scan_of_the_fetch_tlb() {
    const PAGES: u64 = 3000;
    let mut core = stress(0, Engine::Interpreter);
    core.run(5 * PAGES + 4000);
    let before = core.memory.credit.debt();
    let function = RAM_START + 2 * PAGE;
    core.write(function, 4, 0);
    assert!(core.memory.credit.debt() - before >= (PAGES * cost::SCAN) as i64);
}

#[test]
fn decoded_code_stays_within_its_bound_while_generated_code_falls_back() {
    // `csrr t0, mscratch` needs the interpreter, and so the block after it is decoded each time.
    let page = [0x3400_22f3u32.to_le_bytes(); 1024];
    let mut core = core_in(&example("spin"), Engine::Jit);
    core.make_jit_eager();
    let pages =
        2 * decode_cache::MAX_BYTES as u64 / (1024 * size_of::<decode_cache::Decoded>() as u64);
    (0..pages).for_each(|at| core.write_bytes(RAM_START + at * PAGE, page.as_flattened()));
    for _ in 0..pages {
        core.run(1024);
        assert!(core.code.bytes() <= decode_cache::MAX_BYTES + (64 << 10));
    }
    assert_eq!(core.get(Word::PC), RAM_START + pages * PAGE);
}
