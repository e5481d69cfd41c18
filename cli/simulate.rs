//! `prt simulate`.

use crate::{
    output::{Output, Status},
    progress::Progress,
    values,
};
use indicatif::HumanCount;
use prt_testnet::simulate::{Algorithm, Attack, Error, Report, Setup, simulate};
use std::time::Duration;

const USUAL: Setup = Setup::new(0);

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
  throw      half lie; the others claim the true result, and lie when they speak for it
  late       they enter one by one, and put the honest party at the bottom of the bracket
  nested     they share outer commitments, split inside and stall, to force the most matches
             in a bracket

Against rounds, teams that split inside so as to lose slowly, and take every allowance:
  three-teams     three equal teams, one the honest party's; the larger of each pair loses
  five-teams      the same with five
  many-teams      teams of falling sizes, twice the square root of the Sybils in number
  champion        five teams, of which the largest wins each round and splits in the final
  outnumber       most copy the honest party, and outnumber it in its own inner teams
  shed            seven teams, whose winners shed members to steer who sits out
  entry-timeout   five teams, and at each inner entry one member times out
  stall-pairs     five teams, a late inner entry, and pairs that spend both their reserves
  search          the most matches in a row that a seeded search over such strategies finds
  search-delay    the longest delay that it finds

With sign-up, an honest run of ten entry windows, and half the Sybils in at once, the others:
  no-show        sign up, report progress for ever, and never enter
  withdraw       sign up, and withdraw at the last instant
  late-sign-up   sign up one by one, each just before entry would close

Algorithms:
  tournament      the permissionless refereed tournament, with the paper's bracket
  rounds          the same in rounds, as `submit` and `testnet` play it
  linear          Canetti's: all parties search together, once for each lie
  reexecute       the referee runs the program
  naive-bracket   a bracket over final hashes, which a teammate can throw")]
pub struct Args {
    /// The number of Sybils
    #[arg(long, value_name = "N", value_parser = values::count)]
    dishonest: u64,
    /// The tournament's stages
    #[arg(long, value_name = "B", default_value_t = USUAL.stages)]
    stages: u8,
    /// What the Sybils do
    #[arg(long, value_name = "NAME", default_value_t = USUAL.attack)]
    attack: Attack,
    /// How the referee decides
    #[arg(long, value_name = "NAME", default_value_t = USUAL.algorithm)]
    algorithm: Algorithm,
    /// Draws the lies, delays and faults. The same seed gives the same run
    #[arg(long, value_name = "N", default_value_t = USUAL.seed)]
    seed: u64,
    /// The length of the program, rounded up to a power of two
    #[arg(long, value_name = "N", default_value_t = USUAL.steps, value_parser = values::count)]
    max_steps: u64,
    /// The chance that a tournament's message is lost, and also that it comes twice
    #[arg(long, value_name = "P", default_value_t = USUAL.loss)]
    loss: f64,
    /// How often the honest party may crash in a tournament, and the referee too
    #[arg(long, value_name = "N", default_value_t = USUAL.crashes)]
    crashes: u32,
    /// The levels that one move opens [default: 4]
    #[arg(long, value_name = "K")]
    opening_levels: Option<u8>,
    /// Play with the strides, opening levels and allowances that `submit` chooses for --max-steps
    #[arg(long, conflicts_with = "stages")]
    submit_terms: bool,
    /// How many strategies a search plays
    #[arg(long, value_name = "N", default_value_t = USUAL.tries, value_parser = clap::value_parser!(u32).range(1..))]
    tries: u32,
}

pub fn run(args: Args, out: &Output) -> anyhow::Result<Status> {
    let mut setup = Setup::new(args.dishonest.try_into().unwrap_or(u32::MAX));
    (setup.stages, setup.attack, setup.algorithm) = (args.stages, args.attack, args.algorithm);
    (setup.seed, setup.steps) = (args.seed, args.max_steps);
    (setup.loss, setup.crashes) = (args.loss, args.crashes);
    (setup.opening_levels, setup.submit_terms) = (args.opening_levels, args.submit_terms);
    setup.tries = args.tries;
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
