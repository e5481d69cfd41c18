//! Plans a testnet: a trial run of the machine gives the dispute's terms and the liars' cheats.

use super::{Error, ErrorKind, Options, Progress, available_cores, format_strides};
use crate::{
    Cheat, Phase,
    chaos::{Action, Fault, Moment, Target},
    cheat::{Change, ConductKind, Lie},
    dishonest::DishonestMachine,
};
use prt_certificate::Panel;
use prt_emulator_core::{ChunkId, Machine, RAM_START, Snapshot};
use prt_node::CostModel;
use prt_protocol::{Challenge, Hash, Machine as _, Party, PartyId, Schedule, Step, Stride};
use rand::{Rng, RngExt, SeedableRng, rngs::ChaCha8Rng};
use std::{
    collections::HashSet,
    time::{Duration, Instant},
};

/// A commitment has at most 2^24 leaves. A liar's machine may never halt, so all of them may differ
/// and take memory.
const MAX_HEIGHT: u8 = 24;
const TRIAL_SNAPSHOT_BYTES: u64 = 512 << 20;
/// The entry window, allowance and reserve of a single party with nothing to compute.
const ENTRY_WINDOW: Duration = Duration::from_secs(8);
const ALLOWANCE: Duration = Duration::from_secs(2);
const RESERVE: Duration = Duration::from_secs(6);
/// The CPU time to allow for one party's messages: at entry, and for one prompt.
const ENTRY_OVERHEAD: Duration = Duration::from_millis(200);
const PROMPT_OVERHEAD: Duration = Duration::from_millis(50);
/// The time that a party needs after a restart or a freeze before it can answer again.
const RECOVERY: Duration = Duration::from_secs(3);
/// The time to see a block and to get into the next, if one comes every second or two.
const TRANSACTION: Duration = Duration::from_secs(3);

pub(super) struct Plan {
    /// The terms. The referee, the submitter and the roster are filled in once they have keys.
    pub challenge: Challenge,
    pub cheats: Vec<Cheat>,
    pub faults: Vec<Fault>,
    /// The steps until the halt, or the step limit.
    pub steps: u64,
    /// The state hash at the step limit.
    pub true_hash: Hash,
    /// The root chunk of that state.
    pub root_chunk: Vec<u8>,
    /// The chunks that show the parts of the initial state and of that one.
    pub part_chunks: Vec<(ChunkId, Vec<u8>)>,
    /// The speed that the parties are assumed to have, in millions of steps a second.
    pub mips: u32,
}

fn invalid<T>(message: String) -> Result<T, Error> {
    Err(Error::new(ErrorKind::InvalidOptions, message))
}

/// The honest run, with snapshots to go back to.
struct TrialRun {
    machine: Machine,
    party: Party<Snapshot>,
}

impl TrialRun {
    /// Runs towards `step` for up to 250 ms, and returns whether it got there.
    fn reach(&mut self, step: Step) -> bool {
        let began = Instant::now();
        let keep_going = || began.elapsed() < Duration::from_millis(250);
        self.party
            .reach(&mut self.machine, step, keep_going)
            .expect("the trial's limit is the largest")
    }

    /// The step and false hash of the first outermost leaf at or after `lie`. Returns `None` if the
    /// guest has overwritten the lie by then.
    fn first_false_leaf(&mut self, lie: Lie, stride: Stride) -> Option<(Step, Hash)> {
        let leaf = Step(lie.step.0.next_multiple_of(stride.steps()));
        while !self.reach(Step(lie.step.0 - 1)) {}
        let before = self.machine.snapshot();
        let [truth, claim] = [None, Some(lie)].map(|lie| {
            let mut machine = DishonestMachine { honest: &mut self.machine, lie, inner_lie: None };
            machine.restore(&before);
            machine.run_to(leaf);
            machine.state_hash()
        });
        (claim != truth).then_some((leaf, claim))
    }
}

pub(super) fn plan(options: &Options, progress: &mut dyn FnMut(Progress)) -> Result<Plan, Error> {
    let initial = options.machine.at_step(Step(0));
    let names = options.setting_names;
    let placeholder = PartyId([0; 32]);
    let terms = |limit, strides| {
        let mut terms =
            Challenge::new(placeholder, placeholder, initial.state_hash(), limit, strides);
        terms.schedule = options.schedule;
        terms.opening_levels = options.opening_levels;
        if options.chain.is_some() {
            terms.schedule = Schedule::Bracket;
        }
        terms
    };
    let most = Stride::covering(options.max_steps.max(2));
    check(
        options,
        &terms(most, options.strides.clone().unwrap_or_else(|| Challenge::default_strides(most))),
    )?;

    let party = Party::new(
        terms(Challenge::MAX_STEP_LIMIT, vec![Stride(0)]),
        initial.clone(),
        TRIAL_SNAPSHOT_BYTES,
    );
    let mut trial = TrialRun { machine: Machine::new(&initial, options.engine), party };
    let began = Instant::now();
    while !trial.reach(Step(most.steps())) {
        progress(Progress::Trial { steps: trial.machine.step().0 });
    }
    let true_hash = trial.machine.state_hash();
    let steps = trial.machine.steps_run();
    let last = trial.machine.snapshot();
    let root_chunk = last.root_chunk();
    let part_chunks = match prt_linux::check_takes_input(&initial) {
        Ok(()) => [initial.part_chunks(), last.part_chunks()].concat(),
        Err(_) => Vec::new(),
    };
    // Half the measured speed, since the parties share caches and memory.
    let mips = (steps as f64 / began.elapsed().as_secs_f64() / 2e6).clamp(10.0, 400.0) as u32;

    let lies = options.cheats.iter().filter_map(|cheat| cheat.lie);
    let last = lies.map(|lie| lie.step.0).fold(steps.max(2), u64::max);
    let outer = options.strides.as_ref().map_or(0, |strides| strides[0].0);
    let limit = Stride::covering(last).max(Stride(outer + 1));
    let mut challenge =
        terms(limit, options.strides.clone().unwrap_or_else(|| Challenge::default_strides(limit)));
    let tallest = (0..)
        .map_while(|stage| challenge.interval(stage, Step(0)))
        .map(|interval| interval.height)
        .max();
    if let Some(height) = tallest.filter(|height| *height > MAX_HEIGHT) {
        return invalid(format!(
            "these strides make a commitment of 2^{height} leaves, and 2^{MAX_HEIGHT} is the most; try {} {}",
            names.of("strides"),
            format_strides(&Challenge::default_strides(limit))
        ));
    }

    let mut rng = ChaCha8Rng::seed_from_u64(options.seed);
    let mut cheats = draw_cheats(options, &mut trial, &challenge, steps, &mut rng)?;
    for cheat in &options.cheats {
        if cheat.lie.is_some_and(|lie| trial.first_false_leaf(lie, challenge.strides[0]).is_none())
        {
            let remark = "is undone before the next outer leaf, so that liar joins the honest team";
            progress(Progress::Line(format!("{cheat} {remark}")));
        }
        cheats.push(*cheat);
    }
    let faults: Vec<_> = options
        .chaos
        .iter()
        .flat_map(|chaos| chaos.faults(cheats.len(), options.referee_peers(), &mut rng))
        .collect();
    faults.iter().try_for_each(|fault| check_fault(options, fault, cheats.len()))?;
    let lies_inside =
        |cheat: &Cheat| matches!(cheat.conduct, Some(ConductKind::Throw | ConductKind::Split));
    let is_at_inner_entry = |fault: &Fault| fault.moment == Moment::In(Phase::InnerEntry);
    if challenge.strides.len() == 1
        && (cheats.iter().any(lies_inside) || faults.iter().any(is_at_inner_entry))
    {
        let remark = "one stage has no inner tournament, so no fault or lie can happen in one";
        progress(Progress::Line(format!("{remark}; for two, give {} G,0", names.of("strides"))));
    }
    set_clocks(&mut challenge, options, &faults, CostModel::from_mips(mips));
    challenge.validate().map_err(|error| Error::new(ErrorKind::InvalidOptions, error))?;
    Ok(Plan { challenge, cheats, faults, steps, true_hash, root_chunk, part_chunks, mips })
}

/// Refuses the options that are wrong whatever the trial run gives. `widest` has the largest step
/// limit that the options allow.
fn check(options: &Options, widest: &Challenge) -> Result<(), Error> {
    widest.validate().map_err(|error| Error::new(ErrorKind::InvalidOptions, error))?;
    let parties = options.parties();
    let names = options.setting_names;
    if !(1..=Challenge::MAX_ROSTER).contains(&parties) {
        let most = Challenge::MAX_ROSTER;
        return invalid(format!(
            "a testnet takes 1 to {most} parties, not {parties}; for more, use the simulator"
        ));
    }
    let referees = options.referees;
    let most = Panel::MAX_REFEREES;
    if !(1..=most).contains(&referees) {
        return invalid(format!("a testnet takes 1 to {most} referees, not {referees}"));
    }
    if options.corrupt.len() > referees {
        let [corrupt, referees] = ["corrupt", "referees"].map(|setting| names.of(setting));
        return invalid(format!("{corrupt} names more referees than there are; raise {referees}"));
    }
    if !options.corrupt.is_empty() && options.honest == 0 {
        let [corrupt, honest] = ["corrupt", "honest"].map(|setting| names.of(setting));
        return invalid(format!("{corrupt} needs an honest party to cheat; raise {honest}"));
    }
    if options.chain.is_some() {
        check_for_chain(options, widest)?;
    }
    for cheat in &options.cheats {
        let Some(lie) = cheat.lie else { continue };
        if lie.step.0 > widest.step_limit.steps() {
            let limit = widest.step_limit.0;
            return invalid(format!(
                "{} {cheat} lies past the step limit of 2^{limit}; raise {}",
                names.of("cheats"),
                names.of("max_steps")
            ));
        }
        if matches!(lie.change, Change::Memory(address) if options.machine.read(address, &mut [0]).is_err())
        {
            return invalid(format!(
                "{} {cheat} is outside memory; give an address in RAM, from {RAM_START:#x}, or in a drive",
                names.of("cheats")
            ));
        }
    }
    Ok(())
}

fn check_for_chain(options: &Options, widest: &Challenge) -> Result<(), Error> {
    let names = options.setting_names;
    for (setting, is_given) in [
        ("referees", options.referees > 1),
        ("corrupt", !options.corrupt.is_empty()),
        ("http", options.http.is_some()),
        ("entry_work", options.entry_work > 0),
    ] {
        if is_given {
            return invalid(format!(
                "{} is for referees that are peers, and not for {}",
                names.of(setting),
                names.of("chain")
            ));
        }
    }
    super::chain::terms_of(widest).map(drop)
}

/// Refuses a fault whose target does not exist, or has no process of its own.
fn check_fault(options: &Options, fault: &Fault, liars: usize) -> Result<(), Error> {
    let names = options.setting_names;
    let problem = match fault.target {
        Target::Referee(_) | Target::Referees if options.chain.is_some() => {
            "cannot hit a contract, which is no process".into()
        }
        Target::Liar(number) if !(1..=liars).contains(&number) => {
            format!("names a liar that is not there; there are {liars}")
        }
        Target::Referee(number) if !(1..=options.referees).contains(&number) => {
            format!("names a referee that is not there; raise {}", names.of("referees"))
        }
        Target::Liar(_) | Target::Liars | Target::Parties if options.liars_per_process > 1 => {
            format!("needs each liar in its own process; drop {}", names.of("liars_per_process"))
        }
        _ => return Ok(()),
    };
    invalid(format!("{} {fault} {problem}", names.of("chaos")))
}

/// Draws `options.dishonest` lies. Each gives an outermost commitment of its own, so that each liar
/// is a team.
fn draw_cheats(
    options: &Options,
    trial: &mut TrialRun,
    challenge: &Challenge,
    steps: u64,
    rng: &mut impl Rng,
) -> Result<Vec<Cheat>, Error> {
    let count = options.dishonest;
    let mut cheats = Vec::new();
    let mut shown = HashSet::new();
    for _ in 0..100 * count {
        if cheats.len() == count {
            break;
        }
        // One lie in 16 may fall in the padding after the halt.
        let last =
            if rng.random_ratio(1, 16) { challenge.step_limit.steps() } else { steps.max(1) };
        let change = match rng.random_range(0..3) {
            0 => Change::Register(rng.random_range(1..32)),
            1 => Change::Memory(RAM_START + rng.random_range(0..1 << 16)),
            _ => Change::Instruction,
        };
        let lie = Lie { change, step: Step(rng.random_range(1..=last)) };
        if trial.first_false_leaf(lie, challenge.strides[0]).is_some_and(|leaf| shown.insert(leaf))
        {
            cheats.push(Cheat {
                lie: Some(lie),
                conduct: rng.random_ratio(1, 4).then_some(ConductKind::ForgeLog),
            });
        }
    }
    if cheats.len() < count {
        return invalid(format!(
            "found only {} different lies for this machine; lower {}",
            cheats.len(),
            options.setting_names.of("dishonest")
        ));
    }
    Ok(cheats)
}

/// All parties share this host's cores, so every clock grows with their number.
fn set_clocks(challenge: &mut Challenge, options: &Options, faults: &[Fault], costs: CostModel) {
    let cores = available_cores();
    let load = (options.parties() * options.referees).div_ceil(cores) as u32;
    let hits_honest = |fault: &&Fault| {
        fault.action != Action::Kill && matches!(fault.target, Target::Honest | Target::Parties)
    };
    let downtime: Duration =
        faults.iter().filter(hits_honest).map(|fault| fault.length + RECOVERY).sum();
    let image = options.machine.image_bytes();
    let entry =
        ENTRY_WINDOW + load * (ENTRY_OVERHEAD + 3 * costs.entry(challenge, image)) + downtime;
    let on_chain = |time| if options.chain.is_some() { time } else { Duration::ZERO };
    let entry = entry + on_chain(TRANSACTION);
    let opening =
        options.allowance.unwrap_or(ALLOWANCE + load * PROMPT_OVERHEAD + on_chain(TRANSACTION));
    challenge.entry_window = options.entry_window.unwrap_or(entry).into();
    let max_wait = options.entry_window.unwrap_or_else(|| challenge.default_max_wait(image));
    challenge.max_wait = Some(max_wait.into());
    challenge.allowances = costs.allowances(challenge, opening);
    challenge.allowances.commitment =
        challenge.allowances.commitment + (load * costs.commitment(challenge)).into();
    challenge.allowances.log = challenge.allowances.log + (load * costs.log(challenge)).into();
    let reserve = RESERVE
        + 2 * load * PROMPT_OVERHEAD
        + 4 * costs.commitment(challenge)
        + downtime
        + on_chain(2 * TRANSACTION);
    challenge.reserve = options.reserve.unwrap_or(reserve).into();
    challenge.entry_work = options.entry_work;
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::CorruptionKind;

    #[test]
    fn invalid_options_are_named_by_their_fields_and_not_as_flags() {
        let path = concat!(env!("CARGO_MANIFEST_DIR"), "/../examples/guests/addi.elf");
        let machine = prt_emulator_core::load(path).unwrap();
        let assert_names = |field: &str, change: fn(&mut Options)| {
            let mut options = Options::new("prt".into(), machine.clone());
            options.dishonest = 1;
            change(&mut options);
            let error = plan(&options, &mut |_| ()).err().expect(field);
            assert_eq!(error.kind(), ErrorKind::InvalidOptions);
            let text = error.to_string();
            assert!(text.contains(&format!("`{field}`")) && !text.contains("--"), "{text}");
        };
        assert_names("corrupt", |options| options.corrupt = vec![CorruptionKind::Ignore; 2]);
        assert_names("cheats", |options| options.cheats.push("mem:0x10@1".parse().unwrap()));
        assert_names("max_steps", |options| options.cheats.push("insn@2^40".parse().unwrap()));
        assert_names("chaos", |options| options.chaos.push("kill:liar-2@1s".parse().unwrap()));
        assert_names("liars_per_process", |options| {
            options.liars_per_process = 2;
            options.chaos.push("kill:liars@1s".parse().unwrap());
        });
    }
}
