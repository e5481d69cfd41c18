//! `prt testnet`.

use crate::{
    advice::FLAGS,
    destination, details, job, machine,
    output::{Output, Status},
    peer, progress, values,
};
use prt_emulator_core::Engine;
use prt_network::SettingNames;
use prt_protocol::{Schedule, Stride};
use prt_testnet::{Chain, Chaos, Cheat, CorruptionKind, Options, Progress, Report, launch};
use std::{
    io::IsTerminal,
    net::SocketAddr,
    path::PathBuf,
    time::{Duration, Instant},
};

/// Spells a field of [`Options`] as its flag. Two flags are shorter than their fields.
const OPTION_FLAGS: SettingNames = SettingNames(|field| match field {
    "cheats" => FLAGS.of("cheat"),
    "directory" => FLAGS.of("dir"),
    _ => FLAGS.of(field),
});

/// Run a whole network on this host, and let liars dispute a machine's result
#[derive(clap::Args)]
#[command(
    args_override_self = true,
    after_help = "Examples:
  prt testnet
  prt testnet addi --dishonest 279 --strides 0
  prt testnet --cheat reg:x10@1000,forge-log --chaos restart:honest@bisection+2s
  prt testnet --referees 3 --corrupt ignore
  prt testnet addi --chain

A cheat changes the state right after step S:
  reg:x10@S, mem:0x80001000@S    flip the low bit of that register or byte
  insn@S                         flip a bit of the next instruction
A conduct may follow a comma, or stand alone on an honest machine:
  forge-log   sends false access logs        silent   enters, then never answers
  stall       answers just before deadlines  spam     floods its team and the referee
  throw       joins the honest team, then lies in inner tournaments
  split       shares its team's outer commitment, but makes its own inner ones

A corrupt referee cheats the first honest party, or the submitter:
  ignore         ignores that party's moves
  fast-clock     runs its clock past that party's deadline
  two-outcomes   signs an outcome for the submitter that differs from its transcript
  false-winners  ignores that party, and then signs that it is among the winners

Chaos is `random`, or ACTION:TARGET@MOMENT[+LENGTH]:
  ACTION   kill, restart or freeze, the last two for LENGTH (default 1s)
  TARGET   honest, liar, liar-N, liars, parties, referee, referee-N, referees or bootstrap
  MOMENT   entry, bisection, inner-entry, access-log, or a time after the challenge"
)]
pub struct Args {
    #[arg(help = machine::HELP, default_value = "primes")]
    machine: PathBuf,
    #[command(flatten)]
    job: job::Flags,
    /// The size of the panel, of which a majority must agree
    #[arg(long, value_name = "N", default_value_t = 1)]
    referees: usize,
    /// Make one referee corrupt; repeat it for the second, and so on
    #[arg(long, value_name = "KIND")]
    corrupt: Vec<CorruptionKind>,
    /// Deploy a contract as the referee, on the node for development at this URL, or else on an `anvil` of its own
    #[arg(long, value_name = "URL", num_args = 0..=1, conflicts_with_all = ["schedule", "opening_levels"])]
    chain: Option<Option<String>>,
    /// The number of honest parties
    #[arg(long, value_name = "N", default_value_t = 1)]
    honest: usize,
    /// The number of liars, each with its own lie drawn from the seed [default: 7, or 0 with
    /// --cheat]
    #[arg(long, value_name = "N")]
    dishonest: Option<usize>,
    /// Add a liar with this cheat; may be repeated
    #[arg(long, value_name = "SPEC")]
    cheat: Vec<Cheat>,
    /// Each stage's stride as a power of two, outermost first and ending in 0 [default: from a
    /// trial run]
    #[arg(long, value_name = "G,…", value_delimiter = ',', value_parser = values::stride, allow_negative_numbers = true)]
    strides: Option<Vec<Stride>>,
    /// How teams are paired: `rounds`, or the paper's `bracket`, which lets Sybils force more
    /// matches
    #[arg(long, value_name = "NAME", default_value_t = Schedule::Rounds)]
    schedule: Schedule,
    /// How many levels of a commitment one move opens, from 1 to 8
    #[arg(long, value_name = "K", default_value_t = prt_protocol::Challenge::DEFAULT_OPENING_LEVELS)]
    opening_levels: u8,
    /// Kill, restart or freeze processes
    #[arg(long, value_name = "SPEC")]
    chaos: Vec<Chaos>,
    /// The seed of the drawn lies and of random chaos
    #[arg(long, value_name = "N", default_value_t = 0)]
    seed: u64,
    /// Keep the logs, data directories and transcript here
    #[arg(long, value_name = "DIR")]
    dir: Option<PathBuf>,
    /// Serve the referee's live view at this address
    #[arg(long, value_name = "ADDR", num_args = 0..=1, default_missing_value = "127.0.0.1:0")]
    http: Option<SocketAddr>,
    /// Stay up this long after the outcome [default: 0s, or until Ctrl-C with --http on a terminal]
    #[arg(long, value_name = "T", value_parser = values::duration)]
    linger: Option<Duration>,
    /// The step limit, if the machine does not halt before
    #[arg(long, value_name = "N", default_value = "2^36", value_parser = values::step_limit)]
    max_steps: Stride,
    /// The engine that runs the machine: reference, interpreter or jit
    #[arg(long, env = "PRT_ENGINE", default_value_t)]
    engine: Engine,
    /// Run this many liars in each process, where they share the honest run before their lies
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = clap::value_parser!(u16).range(1..))]
    liars_per_process: u16,
    /// How long entry may stay open [default: for as long as parties are at work]
    #[arg(long, value_name = "T", value_parser = values::duration)]
    entry_window: Option<Duration>,
    /// The time for an opening before the reserve is used; moves that need computing get more
    /// [default: by the number of parties]
    #[arg(long, value_name = "T", value_parser = values::duration)]
    allowance: Option<Duration>,
    /// How long each party may be late, over the whole dispute [default: from a trial run]
    #[arg(long, value_name = "T", value_parser = values::duration)]
    reserve: Option<Duration>,
    /// The difficulty of each entry's proof of work
    #[arg(long, value_name = "BITS", default_value_t = 0)]
    entry_work: u8,
}

pub fn run(args: Args, out: &Output) -> anyhow::Result<Status> {
    args.dir.iter().try_for_each(|folder| destination::check_folder("--dir", folder))?;
    let mut options = Options::new(std::env::current_exe()?, args.job.whole(&args.machine, out)?);
    options.setting_names = OPTION_FLAGS;
    let watched = args.http.is_some() && !out.json && std::io::stdout().is_terminal();
    options.linger = args.linger.unwrap_or(if watched { Duration::MAX } else { Duration::ZERO });
    options.dishonest =
        args.dishonest.unwrap_or(if args.cheat.is_empty() { options.dishonest } else { 0 });
    options.honest = args.honest;
    options.cheats = args.cheat;
    options.chaos = args.chaos;
    options.strides = args.strides;
    options.seed = args.seed;
    options.directory = args.dir;
    options.referees = args.referees;
    options.corrupt = args.corrupt;
    options.chain = args.chain.map(|url| url.map_or(Chain::Anvil, Chain::Url));
    options.schedule = args.schedule;
    options.opening_levels = args.opening_levels;
    options.http = args.http;
    options.engine = args.engine;
    options.max_steps = args.max_steps.steps();
    options.entry_window = args.entry_window;
    options.allowance = args.allowance;
    options.reserve = args.reserve;
    options.liars_per_process = args.liars_per_process.into();
    options.entry_work = args.entry_work;

    let began = Instant::now();
    let lingers = !options.linger.is_zero();
    let mut trial = progress::Progress::new();
    let limit = options.max_steps;
    let mut printed = Ok(());
    let progress = |progress| match progress {
        Progress::Trial { steps } => trial.steps(steps, limit),
        Progress::Line(line) => {
            trial.hide();
            let _ = out.show(&format!("{:6.1}s  {line}\n", began.elapsed().as_secs_f64()));
        }
        Progress::Finished(report) => {
            printed = out.result(&report, &describe(&report));
            if lingers {
                out.note("the network stays up for now; Ctrl-C ends it");
            }
        }
        _ => {}
    };
    let report =
        peer::block_on(1, async { Ok(launch(options, progress, peer::interrupt()?).await?) })?;
    printed?;
    Ok(report.map_or(Status::Interrupted, |report| Status::of(report.honest_won)))
}

fn describe(report: &Report) -> String {
    let Report { outcome, parties, teams, honest_matches, matches, winners, .. } = report;
    let mut text = format!(
        "\n{outcome}: {}; {} matches ended by proof and {} by timeout\n\
         matches of the honest party: {honest_matches}\n{}: {}\n",
        details::parties_in_teams(*parties, *teams),
        matches.by_proof,
        matches.by_timeout,
        if report.total_gas.is_some() { "events" } else { "transcript" },
        report.transcript.display()
    );
    text.extend(report.total_gas.map(|gas| format!("gas: {gas}\n")));
    if let (Some(gas), Some(count), Some(gain)) =
        (report.honest_gas, report.honest_transactions, &report.honest_gain_wei)
    {
        let verb = if gain.starts_with('-') { "lost" } else { "gained" };
        let amount = prt_chain::ether(gain.trim_start_matches('-').parse().unwrap_or_default());
        text += &format!(
            "the honest party used {gas} gas in {count} transactions, and {verb} {amount} ether\n"
        );
    }
    for one in report.referees.iter().filter(|one| report.referees.len() > 1 || !one.agrees) {
        text += &format!("{} {} {}\n", one.name, one.referee, one.description);
    }
    text.extend(report.certificate.iter().map(|path| format!("certificate: {}\n", path.display())));
    if let Some(hash) = report.final_state_hash {
        let mut team = winners[..winners.len().min(4)].join(", ");
        if winners.len() > 4 {
            team += &format!(" and {} more", winners.len() - 4);
        }
        let how = report.won_by.map_or("with no match to play".into(), |ending| ending.to_string());
        let truth = if hash == report.true_state_hash { "" } else { " (not the true one)" };
        text += &format!("winning team: {team}, {how}\nfinal state hash {hash}{truth}\n");
    }
    text
}
