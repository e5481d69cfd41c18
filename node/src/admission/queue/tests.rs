use super::*;
use prt_protocol::{PartyId, Stride};

const GIB: u64 = 1 << 30;
const NAMES: SettingNames = SettingNames(|setting| setting.to_uppercase());

fn challenge(limit: u8) -> Challenge {
    let nobody = PartyId([0; 32]);
    Challenge::with_default_terms(nobody, nobody, Hash([0; 32]), Stride(limit), 0)
}

/// A queue with one thread and ample disk, and the time.
fn node(change: impl FnOnce(&mut Limits)) -> (Queue, Instant) {
    let mut limits = Limits { disk: 1024 * GIB, ..Limits::default() };
    change(&mut limits);
    let mut queue = Queue::new(&limits, 1, 1, NAMES);
    let now = Instant::now();
    queue.set_order(&[], now);
    (queue, now)
}

fn sized(queue: &mut Queue, bytes: u64, now: Instant) -> u64 {
    let number = queue.enqueue(Hash([queue.enqueued as u8; 32]), now);
    let demand = queue.check_alone(&challenge(36), bytes).unwrap();
    queue.set_demand(number, demand);
    number
}

fn fetching(queue: &mut Queue, bytes: u64, now: Instant) -> u64 {
    let number = sized(queue, bytes, now);
    queue.take_disk(number, 0, now).unwrap();
    number
}

/// Ends the dispute's run, in which it used `memory`, and has it enter and wait.
fn enter(queue: &mut Queue, number: u64, memory: u64, loads: (f64, Option<f64>), now: Instant) {
    queue.set_demand(number, Demand { memory, disk: 0, load: loads.0, parked_load: loads.1 });
    queue.rest(number, now);
    queue.take_thread_time(number).unwrap();
}

fn waiting(queue: &mut Queue, memory: u64, loads: (f64, Option<f64>), now: Instant) -> u64 {
    let number = fetching(queue, memory, now);
    while queue.take_memory(number, now) == Err(Wait::Briefly) {
        (1..number).for_each(|other| _ = queue.park(other));
    }
    enter(queue, number, memory, loads, now);
    number
}

fn is_full(result: Result<(), Wait>, cause: &str) -> bool {
    matches!(result, Err(Wait::Full(why)) if why.contains(cause))
}

const PARKS: (f64, Option<f64>) = (0.001, Some(0.002));

#[test]
fn a_guest_that_has_run_counts_with_what_it_used() {
    let (mut queue, now) = node(|_| ());
    let [first, second] = [(); 2].map(|()| fetching(&mut queue, 5 * GIB, now));
    queue.take_memory(first, now).unwrap();
    assert!(is_full(queue.take_memory(second, now), "MAX_MEMORY"));
    queue.set_demand(first, Demand::after_run(&challenge(36), 1 << 20, 1000, 0));
    assert_eq!(queue.take_memory(second, now), Ok(()));
}

#[test]
fn room_goes_to_the_earliest_dispute_that_fits() {
    let (mut queue, now) = node(|_| ());
    let [first, second, third, small] =
        [5, 5, 5, 1].map(|size| fetching(&mut queue, size * GIB, now));
    assert!(is_full(queue.take_memory(second, now), "MAX_MEMORY"));
    assert_eq!([first, small].map(|number| queue.take_memory(number, now)), [Ok(()), Ok(())]);
    queue.remove(first);
    assert!(is_full(queue.take_memory(third, now), "MAX_MEMORY"));
    assert_eq!(queue.take_memory(second, now), Ok(()));
}

#[test]
fn a_machine_that_nobody_serves_holds_up_later_jobs_only_for_a_while() {
    let (mut queue, now) = node(|limits| limits.disputes = 1);
    let [_unserved, later] = [(); 2].map(|()| fetching(&mut queue, GIB, now));
    assert!(is_full(queue.take_memory(later, now), "MAX_DISPUTES"));
    assert_eq!(queue.take_memory(later, now + FETCH_WAIT), Ok(()));
}

#[test]
fn a_dispute_waits_a_moment_for_the_size_of_an_earlier_one() {
    let (mut queue, now) = node(|_| ());
    queue.enqueue(Hash([9; 32]), now);
    let later = sized(&mut queue, GIB, now);
    assert_eq!(queue.take_disk(later, 0, now), Err(Wait::Briefly));
    assert_eq!(queue.take_disk(later, 0, now + ORDER_WAIT), Ok(()));
}

#[test]
fn after_a_restart_the_referee_gives_the_order() {
    let limits = Limits { disputes: 1, ..Limits::default() };
    let mut queue = Queue::new(&limits, 1, 1, NAMES);
    let now = Instant::now();
    let [newer, older] = [(); 2].map(|()| sized(&mut queue, GIB, now));
    let now = now + Duration::from_secs(20);
    assert_eq!(queue.take_disk(newer, 0, now), Err(Wait::Briefly));
    queue.set_order(&[older, newer].map(|number| queue.entries[&number].dispute), now);
    queue.take_disk(newer, 0, now).unwrap();
    assert!(is_full(queue.take_memory(newer, now), "MAX_DISPUTES"));
    queue.take_disk(older, 0, now).unwrap();
    assert_eq!(queue.take_memory(older, now), Ok(()));
}

#[test]
fn after_a_restart_an_entered_dispute_keeps_its_place_until_it_is_loaded() {
    let (mut queue, now) = node(|limits| limits.disputes = 1);
    let entered = sized(&mut queue, GIB, now);
    queue.resume(entered);
    let new = fetching(&mut queue, GIB, now);
    assert!(is_full(queue.take_memory(new, now), "MAX_DISPUTES"));
}

#[test]
fn no_more_disputes_are_parked_than_could_answer_one_at_a_time() {
    let limits = Limits { disputes: 1, disk: 1024 * GIB, ..Limits::default() };
    let mut queue = Queue::new(&limits, 8, 1, NAMES);
    let now = Instant::now();
    queue.set_order(&[], now);
    for _ in 0..3 {
        waiting(&mut queue, GIB, (0.4, Some(0.4)), now);
    }
    let new = fetching(&mut queue, GIB, now);
    assert!(is_full(queue.take_memory(new, now), "MAX_DISPUTES"));
}

#[test]
fn the_longest_idle_dispute_gives_its_place_to_a_new_one() {
    let (mut queue, now) = node(|limits| limits.disputes = 2);
    let [first, second] = [(); 2].map(|()| waiting(&mut queue, GIB, PARKS, now));
    queue.wake(first, now).unwrap();
    queue.rest(first, now + Duration::from_secs(1));
    let new = fetching(&mut queue, GIB, now);
    for _ in 0..2 {
        assert_eq!(queue.take_memory(new, now), Err(Wait::Briefly));
    }
    assert_eq!([first, second].map(|number| queue.park(number)), [false, true]);
    assert_eq!(queue.take_memory(new, now), Ok(()));
}

#[test]
fn a_dispute_stays_in_memory_if_it_could_not_come_back_in_time() {
    for loads in [(0.1, None), (0.1, Some(0.7))] {
        let (mut queue, now) = node(|limits| limits.disputes = 2);
        waiting(&mut queue, GIB, (0.5, None), now);
        let slow = waiting(&mut queue, GIB, loads, now);
        let new = fetching(&mut queue, GIB, now);
        assert!(is_full(queue.take_memory(new, now), "MAX_DISPUTES"));
        assert!(!queue.park(slow));
    }
}

#[test]
fn a_prompt_or_a_failed_store_ends_the_request_to_park() {
    let (mut queue, now) = node(|limits| limits.disputes = 1);
    let old = waiting(&mut queue, GIB, PARKS, now);
    let new = fetching(&mut queue, GIB, now);
    assert_eq!(queue.take_memory(new, now), Err(Wait::Briefly));
    queue.wake(old, now).unwrap();
    assert!(!queue.park(old));
    queue.rest(old, now);
    assert_eq!(queue.take_memory(new, now), Err(Wait::Briefly));
    queue.refuse_to_park(old, now);
    assert!(is_full(queue.take_memory(new, now), "MAX_DISPUTES"));
}

#[test]
fn prompts_never_wait_for_a_run_and_pass_the_memory_limit_by_one_dispute_at_most() {
    let (mut queue, now) = node(|_| ());
    let [first, late, soon] = [(); 3].map(|()| waiting(&mut queue, 5 * GIB, PARKS, now));
    let running = fetching(&mut queue, 5 * GIB, now);
    assert_eq!(queue.take_memory(running, now), Err(Wait::Briefly));
    assert!(queue.park(soon));
    queue.take_memory(running, now).unwrap();

    let [sooner, later] = [1, 2].map(|seconds| now + Duration::from_secs(seconds));
    assert_eq!(queue.wake(first, later), Ok(()));
    assert_eq!(
        [queue.wake(late, later), queue.wake(soon, sooner)],
        [const { Err(Wait::Briefly) }; 2]
    );
    queue.rest(first, now);
    assert!(queue.park(first));
    assert_eq!([queue.wake(late, later), queue.wake(soon, sooner)], [Err(Wait::Briefly), Ok(())]);
}

#[test]
fn an_entry_waits_while_its_prompts_would_endanger_a_live_dispute() {
    let (mut queue, now) = node(|_| ());
    let [slow, _small] = [5.0, 0.1].map(|load| waiting(&mut queue, GIB, (load, None), now));
    let other = fetching(&mut queue, GIB, now);
    queue.set_demand(other, Demand { load: 0.5, ..Demand::default() });
    assert!(is_full(queue.take_thread_time(other), "past its allowance"));
    queue.remove(slow);
    assert_eq!(queue.take_thread_time(other), Ok(()));
}

#[test]
fn finished_jobs_are_evicted_only_if_that_makes_room() {
    let (mut queue, now) = node(|limits| limits.disk = 10 * GIB);
    let [first, second] = [(); 2].map(|()| sized(&mut queue, GIB, now));
    let spare = 10 * GIB - queue.entries[&first].demand().disk;
    assert_eq!(queue.take_disk(first, spare + 1, now), Err(Wait::ForEviction(spare)));
    assert_eq!(queue.take_disk(first, spare, now), Ok(()));
    assert!(is_full(queue.take_disk(second, spare, now), "MAX_DISK"));
}

#[test]
fn a_referee_of_a_panel_gets_its_share_and_no_more() {
    let limits = Limits { disk: 1024 * GIB, ..Limits::default() };
    let mut queue = Queue::new(&limits, 1, 3, NAMES);
    let now = Instant::now();
    queue.set_order(&[], Instant::now());
    let why = queue.check_alone(&challenge(36), 3 * GIB).unwrap_err();
    assert!(why.ends_with("each referee's share of MAX_MEMORY is 2731 MiB"), "{why}");
    let [first, second] = [(); 2].map(|()| fetching(&mut queue, 2 * GIB, now));
    queue.take_memory(first, now).unwrap();
    assert!(is_full(queue.take_memory(second, now), "share of MAX_MEMORY"));
}

#[test]
fn a_job_that_fits_no_idle_node_is_told_which_limit() {
    let queue = Queue::new(&Limits::default(), 1, 1, NAMES);
    let why = |challenge, bytes| queue.check_alone(&challenge, bytes).unwrap_err();
    assert!(why(challenge(36), 9 * GIB).contains("MAX_MEMORY"));
    assert!(why(challenge(36), 7 * GIB).contains("MAX_DISK"));
    assert!(why(challenge(41), 0).contains("MAX_STEPS"));
    let mut dense = challenge(36);
    dense.strides = vec![Stride(0)];
    assert!(why(dense, 0).contains("MAX_MEMORY"));
}
