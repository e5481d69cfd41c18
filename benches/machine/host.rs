//! Ordinary Linux programs, beside the host's own builds of them.

use crate::{
    race::{header, means, race, row},
    workloads::{COMPILE_GUESTS, START_PROCESSES, prt, source},
};
use anyhow::{Result, ensure};
use prt_linux::Job;
use rand::{RngExt, SeedableRng, rngs::ChaCha8Rng};
use std::{fs, process::Command};

/// The name, the Debian package and the command of each.
const PROGRAMS: [(&str, Option<&str>, &str); 8] = [
    ("Python", Some("python3"), "python3 count_words.py text"),
    ("Perl", None, "perl count_words.pl text"),
    ("gzip", None, "gzip <text | cksum"),
    ("xz", Some("xz-utils"), "head -c 3000000 text | xz -T1 | wc -c"),
    ("sort", None, "cat text text text | sort --parallel=1 -S 200M -k2 | cksum"),
    ("gcc", Some("gcc"), COMPILE_GUESTS),
    ("SQLite", Some("sqlite3"), "sqlite3 <readings.sql"),
    ("2,000 processes", None, START_PROCESSES),
];

/// About 12 MB of words, of which a few are very common.
fn text() -> String {
    let mut rng = ChaCha8Rng::seed_from_u64(1);
    let mut word = |_| (0..rng.random_range(2..9)).map(|_| rng.random_range('a'..='z')).collect();
    let words: Vec<String> = (0..50_000).map(&mut word).collect();
    let mut text = String::new();
    for count in 1..=2_000_000 {
        text += &words[(words.len() as f64).powf(rng.random()) as usize - 1];
        text.push(if count % 10 == 0 { '\n' } else { ' ' });
    }
    text
}

pub fn measure(rounds: u32) -> Result<()> {
    let scratch = tempfile::tempdir()?;
    let [input, folder] = ["input", "job"].map(|name| scratch.path().join(name));
    fs::create_dir(&input)?;
    fs::write(input.join("text"), text())?;
    for folder in ["benches/machine", "examples/guests"] {
        for entry in fs::read_dir(source(folder))? {
            let entry = entry?;
            if entry.file_type()?.is_file() {
                fs::copy(entry.path(), input.join(entry.file_name()))?;
            }
        }
    }
    header(&["program", "10⁹ steps", "host, s", "`prt run`, s", "of that, loading", "run / host"]);
    let mut ratios = Vec::new();
    for (name, package, command) in PROGRAMS {
        let mut job = Job::new(command);
        job.packages.extend(package.map(String::from));
        job.input = Some(input.clone());
        job.build(&folder, |_| {})?;
        let mut host = Command::new("/bin/sh");
        host.args(["-c", command]).current_dir(&input).env_clear();
        host.envs([("PATH", "/usr/bin:/bin"), ("LANG", "C.UTF-8")]);
        let [run, load] = ["", "--max-steps 0"].map(|flags| Some(prt("run", &folder, flags)));
        let [Some(host), Some(run), Some(load)] = race([Some(host), run, load], rounds)? else {
            unreachable!("all always run")
        };
        ensure!(run.get("exit_code")? == 0, "{name} has not ended");
        let steps = run.get("steps")?.as_f64().map(|steps| steps / 1e9);
        let ratio = Some((run.seconds - load.seconds) / host.seconds);
        row(name, [steps, Some(host.seconds), Some(run.seconds), Some(load.seconds), ratio]);
        ratios.push([ratio]);
    }
    means(4, &ratios);
    Ok(())
}
