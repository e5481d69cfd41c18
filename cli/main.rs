//! The `prt` command: arguments and output only.
#![deny(unsafe_code)]

mod advice;
mod audit;
mod batch;
mod cancel;
mod certificate;
mod chain;
mod collect;
mod commit;
mod computation;
mod console;
mod contract;
mod destination;
mod details;
mod explain;
mod gdb;
mod job;
mod linux;
mod machine;
mod man;
mod output;
mod panel;
mod peer;
mod print_queue;
mod progress;
mod prove;
mod report;
mod result;
mod roles;
mod run;
mod simulate;
mod sources;
mod status;
mod step;
mod stream_files;
mod streams;
mod submit;
mod terms;
mod testnet;
mod values;
mod verdict;
mod verify;

use clap::{CommandFactory, Parser, Subcommand, error::ErrorKind};
use output::{LogFormat, Output, Status};
use std::process::ExitCode;

/// Settle the result of a RISC-V computation among strangers.
///
/// Anyone may claim a result. A referee that never runs the program makes the claims fight a
/// tournament, and one honest party beats any number of liars.
#[derive(Parser)]
#[command(name = "prt", version, max_term_width = 100, after_help = EXAMPLE)]
struct Cli {
    #[command(subcommand)]
    command: Command,
    /// Print one JSON object on stdout, and all else on stderr
    #[arg(long, global = true, display_order = 900)]
    json: bool,
    /// The format of the log on stderr. RUST_LOG sets its level
    #[arg(
        long,
        global = true,
        env = "PRT_LOG_FORMAT",
        default_value = "text",
        value_name = "FORMAT",
        display_order = 901
    )]
    log_format: LogFormat,
}

const EXAMPLE: &str = "Example:
  prt testnet    One honest party against seven liars, on this host

Exit status:
  0    done
  1    a negative answer, such as no result or an invalid certificate
  2    bad usage, bad input, or an error while running
  130  interrupted
  141  the pipe that took the console of `run` was closed";

#[derive(Subcommand)]
enum Command {
    Run(run::Args),
    Commit(commit::Args),
    Testnet(testnet::Args),
    Bootstrap(roles::bootstrap::Args),
    Referee(roles::referee::Args),
    Node(roles::node::Args),
    #[command(hide = true)]
    Liars(roles::liars::Args),
    #[command(hide = true)]
    Anvil(roles::anvil::Args),
    Id(roles::id::Args),
    Submit(submit::Args),
    Result(result::Args),
    Cancel(cancel::Args),
    Status(status::Args),
    Audit(audit::Args),
    Report(report::Args),
    Explain(explain::Args),
    Simulate(simulate::Args),
    Linux(linux::Args),
    Prove(prove::Args),
    Verify(verify::Args),
    Step(step::Args),
    Chain(chain::Args),
    Man(man::Args),
    /// Print a completion script for a shell
    #[command(
        after_help = "Example:\n  prt completions bash > ~/.local/share/bash-completion/completions/prt"
    )]
    Completions {
        /// The shell that the script is for
        shell: clap_complete::Shell,
    },
}

impl Command {
    fn run(self, out: &Output) -> anyhow::Result<Status> {
        match self {
            Self::Run(args) => run::run(args, out),
            Self::Commit(args) => commit::run(args, out),
            Self::Testnet(args) => testnet::run(args, out),
            Self::Bootstrap(args) => roles::bootstrap::run(args, out),
            Self::Referee(args) => roles::referee::run(args, out),
            Self::Node(args) => roles::node::run(args, out),
            Self::Liars(args) => roles::liars::run(args, out),
            Self::Anvil(args) => roles::anvil::run(args, out),
            Self::Id(args) => roles::id::run(args, out),
            Self::Submit(args) => submit::run(args, out),
            Self::Result(args) => result::run(args, out),
            Self::Cancel(args) => cancel::run(args, out),
            Self::Status(args) => status::run(args, out),
            Self::Audit(args) => audit::run(args, out),
            Self::Report(args) => report::run(args, out),
            Self::Explain(args) => explain::run(args, out),
            Self::Simulate(args) => simulate::run(args, out),
            Self::Linux(args) => linux::run(args, out),
            Self::Prove(args) => prove::run(args, out),
            Self::Verify(args) => verify::run(args, out),
            Self::Step(args) => step::run(args, out),
            Self::Chain(args) => chain::run(args, out),
            Self::Man(args) => man::run(args, Cli::command(), out),
            Self::Completions { shell } => {
                let mut script = Vec::new();
                clap_complete::generate(shell, &mut Cli::command(), "prt", &mut script);
                let script = String::from_utf8_lossy(&script);
                out.result(&serde_json::json!({ "script": script }), &script)?;
                Ok(Status::Done)
            }
        }
    }
}

fn main() -> ExitCode {
    let (out, result) = match Cli::try_parse() {
        Ok(cli) => {
            cli.log_format.install(matches!(
                cli.command,
                Command::Bootstrap(_) | Command::Referee(_) | Command::Node(_) | Command::Liars(_)
            ));
            let out = Output::new(cli.json);
            let result = cli.command.run(&out);
            (out, result)
        }
        // A bad value gets one line like any other bad input. For the rest, the usage helps.
        Err(error)
            if matches!(error.kind(), ErrorKind::ValueValidation | ErrorKind::InvalidValue) =>
        {
            let text = error.to_string();
            let cause = text.trim_start_matches("error: ").split("\n\n").next().unwrap_or_default();
            let cause = cause.split_whitespace().collect::<Vec<_>>().join(" ");
            (
                Output::new(std::env::args_os().any(|word| word == "--json")),
                Err(anyhow::anyhow!(cause)),
            )
        }
        Err(error) => error.exit(),
    };
    let status = result.unwrap_or_else(|error| out.fail(&error));
    print_queue::STDOUT.drain();
    print_queue::STDERR.drain();
    ExitCode::from(status as u8)
}
