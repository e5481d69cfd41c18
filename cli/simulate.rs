//! `prt simulate`.

use crate::{
    output::{Output, Status},
    progress::Progress,
    values,
};
use indicatif::HumanCount;
use prt_testnet::simulate::{Algorithm, Attack, Error, Report, Setup, simulate};
use std::time::Duration;

const DEFAULTS: Setup = Setup::new(0);

/// Play one honest party against any number of Sybils, on a toy machine and a virtual clock
#[derive(clap::Args)]
#[command(after_help = "Examples:
  prt simulate --dishonest 2^16
  prt simulate --dishonest 1000 --stages 4 --attack nested
  prt simulate --dishonest 1000 --stages 2 --algorithm rounds --attack search
  prt simulate --dishonest 16 --algorithm naive-bracket --attack throw

Attacks:
  distinct   each Sybil defends a lie of its own
  silent     each enters, then never answers
  stall      each answers just before its deadlines
  throw      half lie; the others claim the true result, and lie when they move for its team
  late       they enter one by one, and give the honest party the longest path in the bracket
  nested     they share outer commitments, split in inner tournaments and stall, to force
             the most matches in a bracket

Attacks on rounds. Teams split in inner tournaments to lose slowly, and use up every allowance:
  three-teams     three equal teams, one the honest party's; the larger of each pair loses
  five-teams      the same with five teams
  many-teams      about 2 * sqrt(N) teams of falling sizes, for N Sybils
  champion        five teams, of which the largest wins each round and splits in the final
  outnumber       most copy the honest party, and outnumber it in its own inner teams
  shed            seven teams, whose winners give up members to sit out the next round
  entry-timeout   five teams, and at each inner entry one member times out
  stall-pairs     five teams, a late inner entry, and pairs that spend both their reserves
  search          a seeded search for the strategy with the most matches in a row
  search-delay    a seeded search for the strategy with the longest delay

Attacks on sign-up. The honest run takes ten entry windows. Half the Sybils enter at once,
and the others:
  no-show        sign up, report progress for ever, and never enter
  withdraw       sign up, and withdraw at the last instant
  late-sign-up   sign up one by one, each just before entry would close

Algorithms:
  tournament      the permissionless refereed tournament, with the paper's bracket
  rounds          the same in rounds, as `submit` and `testnet` play it
  linear          Canetti, Riva and Rothblum's: all parties bisect together, once for each lie
  reexecute       the referee runs the program
  naive-bracket   a bracket over final hashes, which a teammate can throw")]
pub struct Args {
    /// The number of Sybils
    #[arg(long, value_name = "N", value_parser = values::count)]
    dishonest: u64,
    /// The number of stages in the tournament
    #[arg(long, value_name = "B", default_value_t = DEFAULTS.stages)]
    stages: u8,
    /// What the Sybils do
    #[arg(long, value_name = "NAME", default_value_t = DEFAULTS.attack)]
    attack: Attack,
    /// How the referee decides
    #[arg(long, value_name = "NAME", default_value_t = DEFAULTS.algorithm)]
    algorithm: Algorithm,
    /// The seed of the lies, delays and faults. The same seed gives the same run
    #[arg(long, value_name = "N", default_value_t = DEFAULTS.seed)]
    seed: u64,
    /// The program's length in steps, rounded up to a power of two
    #[arg(long, value_name = "N", default_value_t = DEFAULTS.steps, value_parser = values::count)]
    max_steps: u64,
    /// In a tournament, the chance that a message is lost; one arrives twice with the same chance
    #[arg(long, value_name = "P", default_value_t = DEFAULTS.loss)]
    loss: f64,
    /// In a tournament, the most times that the honest party crashes; the referee has the same
    /// limit
    #[arg(long, value_name = "N", default_value_t = DEFAULTS.crashes)]
    crashes: u32,
    /// How many levels of a commitment one move opens [default: 4]
    #[arg(long, value_name = "K")]
    opening_levels: Option<u8>,
    /// Play with the strides, opening levels and allowances that `submit` chooses for --max-steps
    #[arg(long, conflicts_with = "stages")]
    submit_terms: bool,
    /// One Sybil holds entry open for the longest wait and enters at its end, which makes the allowances grow
    #[arg(long)]
    late_entry: bool,
    /// How many strategies a search plays [default: 500]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..))]
    tries: Option<u32>,
}

pub fn run(args: Args, out: &Output) -> anyhow::Result<Status> {
    let mut setup = Setup::new(args.dishonest.try_into().unwrap_or(u32::MAX));
    setup.stages = args.stages;
    setup.attack = args.attack;
    setup.algorithm = args.algorithm;
    setup.seed = args.seed;
    setup.steps = args.max_steps;
    setup.loss = args.loss;
    setup.crashes = args.crashes;
    setup.opening_levels = args.opening_levels;
    setup.submit_terms = args.submit_terms;
    setup.late_entry = args.late_entry;
    setup.tries = args.tries.unwrap_or(DEFAULTS.tries);
    let is_search = matches!(setup.attack, Attack::Search | Attack::SearchDelay);
    if args.tries.is_some() && !is_search {
        out.warn("--tries has an effect only on the attacks search and search-delay");
    }
    let has_network = matches!(setup.algorithm, Algorithm::Tournament | Algorithm::Rounds);
    let asks_for_faults = setup.loss > 0.0 && setup.loss != DEFAULTS.loss
        || setup.crashes > 0 && setup.crashes != DEFAULTS.crashes;
    if asks_for_faults && !has_network {
        out.warn(
            "--loss and --crashes have an effect only on the algorithms tournament and rounds",
        );
    }
    let mut progress = Progress::new();
    let result = simulate(&setup, |done| {
        let percent = (100.0 * done) as u64;
        progress.show(Some((percent, 100)), || format!("{percent}% done"));
    });
    drop(progress);
    match result {
        Ok(report) => {
            out.result(&report, &describe(&setup, &report))?;
            Ok(Status::of(report.honest_won))
        }
        Err(error @ Error::Invariant(_)) => {
            out.fail(&error.into());
            Ok(Status::Negative)
        }
        Err(error) => Err(error.into()),
    }
}

fn describe(setup: &Setup, report: &Report) -> String {
    let delay = Duration::from_secs(report.delay_seconds.round() as u64);
    let verdict = if report.honest_won { "won" } else { "lost" };
    let counts = [
        ("Sybils", setup.dishonest.into()),
        ("matches by proof", report.matches.by_proof),
        ("matches by timeout", report.matches.by_timeout),
        ("matches in a row", report.matches_in_a_row),
        ("honest party's matches", report.honest_matches),
        ("honest party's moves", report.honest_moves),
        ("honest party's bytes", report.honest_bytes),
        ("referee's moves", report.referee_moves),
        ("referee's hashes", report.referee_hashes),
        ("referee's machine steps", report.referee_steps),
    ];
    let rows =
        counts.map(|(name, count)| format!("{name:24}{:>14}\n", HumanCount(count).to_string()));
    format!(
        "{}\n{} after {} of virtual time: the honest party {verdict}",
        rows.concat(),
        report.outcome,
        humantime::format_duration(delay)
    )
}
