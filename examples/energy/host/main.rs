//! The paper's energy market: see the README of this example.

mod experiment;

use clap::Parser;
use std::process::ExitCode;

fn main() -> ExitCode {
    let options = experiment::Options::parse();
    // Cargo puts examples in a folder beside the binary.
    let prt = std::env::current_exe().unwrap_or_default().with_file_name("../prt");
    match experiment::run(&options, &prt) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error:#}");
            ExitCode::FAILURE
        }
    }
}
