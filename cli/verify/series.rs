//! Checking one certificate or a series of them, and saying what they show.

use super::{Args, Checked, proof::Job};
use crate::{audit::open, certificate, details, output::Output};
use anyhow::{Context, bail, ensure};
use prt_certificate::{Certificate, Certified, Demands, Panel, ReadError, Verdict, check_series};
use serde_json::Value;
use std::{io::Read, path::Path};

/// `text`, with the name of the certificate that it is about if there are several.
fn about(args: &Args, at: usize, text: &str) -> String {
    match args.paths.len() {
        1 => text.into(),
        _ => format!("{}: {text}", name(&args.paths[at])),
    }
}

pub fn name(path: &Path) -> String {
    prt_records::printable(&path.to_string_lossy())
}

/// The inner error says that the file was a certificate, and is damaged.
fn read(path: &Path, file: impl Read) -> anyhow::Result<Result<Certificate, String>> {
    let path = path.display();
    match certificate::read(file).with_context(|| format!("cannot read {path}"))? {
        Ok(certificate) => Ok(Ok(certificate)),
        Err(error @ ReadError::Damaged(_)) => Ok(Err(error.to_string())),
        Err(error @ ReadError::Version(_)) => bail!("{path}: {error}; use a newer release"),
        Err(error) => bail!("{path}: {error}; for a proof alone, give --state-hash"),
    }
}

/// Checks the certificates of `args`, of which `first` is open already. Returns the inner error if the files are
/// not genuine, or not about what the flags name.
pub fn check(
    args: &Args,
    first: impl Read,
    demands: &Demands,
    out: &Output,
) -> anyhow::Result<Result<Checked, String>> {
    let mut files = vec![read(&args.paths[0], first)?];
    for path in &args.paths[1..] {
        files.push(read(path, open(path)?)?);
    }
    let mut certificates = Vec::new();
    for (at, file) in files.into_iter().enumerate() {
        match file {
            Ok(certificate) => certificates.push(certificate),
            Err(fault) => return Ok(Err(about(args, at, &fault))),
        }
    }
    ensure!(
        !args.referee.is_empty(),
        "anybody can sign a certificate, so name the referees that you trust in --referee; this one \
         says that it is signed by {}",
        details::peers(&certificates[0].signers().take(4).collect::<Vec<_>>()).join(",")
    );
    let panel = args.quorum.of(args.referee.iter().copied())?;
    let proofs = args.proofs.read()?;
    let expected = args.expected.for_each_of(certificates.len())?;

    let mut series = Vec::new();
    for (at, (certificate, expected)) in certificates.iter().zip(&expected).enumerate() {
        match expected.judge(certificate, &panel, demands, out)? {
            Ok(shown) => series.push(shown),
            Err(fault) => return Ok(Err(about(args, at, &fault))),
        }
    }
    if let Err(broken) = check_series(&series) {
        return Ok(Err(about(args, broken.at, &broken.to_string())));
    }
    let program = |shown: &Certified| shown.computation.as_ref().map(|all| all.program_hash);
    if !expected[0].names_the_program()
        && let Some(at) = series.iter().position(|shown| program(shown) != program(&series[0]))
    {
        let fault =
            "its job ran another program than the first; to allow that, give --program for each";
        return Ok(Err(about(args, at, fault)));
    }
    let last = series[series.len() - 1].final_state_hash;
    if args.state_hash.is_some_and(|wanted| wanted != last) {
        let fault = format!("it shows another final state hash, which is {last}");
        return Ok(Err(about(args, series.len() - 1, &fault)));
    }
    let job = |(shown, path): (&Certified, &std::path::PathBuf)| Job {
        initial_hash: Some(shown.terms.initial_hash),
        final_hash: shown.final_state_hash,
        certificate: (series.len() > 1).then(|| name(path)),
    };
    let jobs: Vec<_> = series.iter().zip(&args.paths).map(job).collect();
    let proofs = args.proofs.check(&proofs, &jobs)?;
    Ok(proofs.map(|proofs| Checked { proofs, ..describe(args, &series, &panel) }))
}

/// One verdict for all of `series`, which has each one's doubts.
fn joint_verdict(args: &Args, series: &[Certified]) -> Verdict {
    let mut joint = Verdict::of_trusted_hash();
    joint.accepted = series.iter().all(|shown| shown.verdict.accepted);
    joint.vouched = series.iter().all(|shown| shown.verdict.vouched);
    for (at, shown) in series.iter().enumerate() {
        for mut doubt in shown.verdict.doubts.iter().cloned() {
            doubt.text = about(args, at, &doubt.text);
            joint.doubts.push(doubt);
        }
    }
    joint.doubts.sort_by_key(|doubt| doubt.kind);
    joint
}

fn describe(args: &Args, series: &[Certified], panel: &Panel) -> Checked {
    let verdict = joint_verdict(args, series);
    let mut each: Vec<_> = series.iter().map(|shown| certificate::describe(shown, panel)).collect();
    let first = series[0].computation.as_ref().filter(|all| all.state_before.is_some());
    let origin = first.map(|first| match first.starts_empty() {
        true => "starts from empty state",
        false => {
            "does not start from empty state, and nothing here shows where its state came from"
        }
    });
    if series.len() == 1 {
        let (mut text, object) = each.remove(0);
        text.extend(origin.map(|origin| format!("the job {origin}\n")));
        return Checked { text, object, verdict, proofs: Vec::new() };
    }

    let mut text = match verdict.refusal() {
        Some(cause) => format!("not accepted: {cause}\n"),
        None => format!(
            "valid: each of {} jobs starts from the state that the one before left\n",
            series.len()
        ),
    };
    text.extend(origin.map(|origin| format!("the first job {origin}\n")));
    for ((own_text, object), path) in each.iter_mut().zip(&args.paths) {
        object["certificate"] = path.to_string_lossy().into();
        // A result is accepted only with all that it rests on.
        if verdict.accepted {
            text += &format!("\n{}\n{own_text}", name(path));
        }
    }
    let mut object = match each.last() {
        Some((_, last)) if verdict.accepted => last.clone(),
        _ => serde_json::json!({ "valid": false }),
    };
    object["starts_empty"] = first.is_some_and(|first| first.starts_empty()).into();
    object["certificates"] = each.into_iter().map(|(_, object)| object).collect::<Value>();
    Checked { text, object, verdict, proofs: Vec::new() }
}
