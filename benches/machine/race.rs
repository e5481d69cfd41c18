//! Timing whole commands against each other, and printing the tables.

use anyhow::{Result, ensure};
use std::{
    process::{Command, Stdio},
    time::Instant,
};

/// A command that takes longer than this runs only once.
const LONG_SECONDS: f64 = 8.0;

pub fn timed<T>(work: impl FnOnce() -> T) -> (T, f64) {
    let start = Instant::now();
    (work(), start.elapsed().as_secs_f64())
}

#[derive(Clone)]
pub struct Best {
    pub seconds: f64,
    stdout: Vec<u8>,
}

impl Best {
    /// A key of what `prt` printed.
    pub fn get(&self, key: &str) -> Result<serde_json::Value> {
        Ok(serde_json::from_slice::<serde_json::Value>(&self.stdout)?[key].take())
    }
}

/// Runs the commands by turns. Each guest checks its own result, and must exit with 0.
pub fn race<const N: usize>(
    mut commands: [Option<Command>; N],
    rounds: u32,
) -> Result<[Option<Best>; N]> {
    let mut best = [const { None::<Best> }; N];
    for _ in 0..rounds {
        for (command, best) in commands.iter_mut().zip(&mut best) {
            let is_long = best.as_ref().is_some_and(|best| best.seconds > LONG_SECONDS);
            let Some(command) = command.as_mut().filter(|_| !is_long) else { continue };
            let (output, seconds) = timed(|| command.stdin(Stdio::null()).output());
            let output = output?;
            let complaint = String::from_utf8_lossy(&output.stderr);
            ensure!(output.status.success(), "{command:?} failed: {complaint}");
            if best.as_ref().is_none_or(|best| seconds < best.seconds) {
                *best = Some(Best { seconds, stdout: output.stdout });
            }
        }
    }
    Ok(best)
}

pub fn header(columns: &[&str]) {
    println!("\n| {} |\n|---|{}", columns.join(" | "), "--:|".repeat(columns.len() - 1));
}

pub fn row(name: &str, cells: impl IntoIterator<Item = Option<f64>>) {
    let cell = |cell: Option<f64>| cell.map_or(" - |".to_owned(), |value| format!(" {value:.2} |"));
    println!("| {name} |{}", cells.into_iter().map(cell).collect::<String>());
}

/// The last row of a table whose last columns are `ratios`, after `others` columns of figures.
pub fn means<const N: usize>(others: usize, ratios: &[[Option<f64>; N]]) {
    let mean = |column: usize| {
        let logs: Vec<f64> = ratios.iter().filter_map(|row| row[column]).map(f64::ln).collect();
        (!logs.is_empty()).then(|| (logs.iter().sum::<f64>() / logs.len() as f64).exp())
    };
    row("geometric mean", std::iter::repeat_n(None, others).chain((0..N).map(mean)));
}
