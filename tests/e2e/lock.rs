//! `prt linux build --lock`: the same hash on another host, after the mirror has moved on.

use crate::{
    building::Project,
    common::{Process, prt},
    mirror::Server,
    pip::PURE,
};
use std::{env, fs, os::unix::fs::symlink, path::PathBuf};

fn read_lock(project: &Project) -> toml::Table {
    String::from_utf8(project.read("job/prt.lock")).unwrap().parse().unwrap()
}

/// Fills the archive `mirror/debian` with Debian's kernel, essential packages and Python, from the user's cache.
fn copy_debian(project: &Project) {
    project.build("--package python3,python3-installer,python3-six", "true").json(0);
    let cache = env::var_os("XDG_CACHE_HOME")
        .map_or_else(|| env::home_dir().unwrap().join(".cache"), PathBuf::from);
    let lock = read_lock(project);
    for pin in ["boot", "essential", "package"]
        .iter()
        .flat_map(|kind| lock["pins"][kind].as_array().unwrap())
    {
        let file = project.path("mirror/debian").join(pin["file"].as_str().unwrap());
        fs::create_dir_all(file.parent().unwrap()).unwrap();
        symlink(cache.join("prt/downloads").join(pin["sha256"].as_str().unwrap()), file).unwrap();
    }
    project.publish_suite("mirror/debian", "trixie");
}

/// Makes a small package the only security update.
fn publish_update(project: &Project, name: &str) {
    let control = format!(
        "Package: {name}\nVersion: 9:9\nArchitecture: all\nMaintainer: a test\nDescription: a file\n"
    );
    project.write("update/DEBIAN/control", control);
    project.write("update/update", name);
    let pool = "mirror/debian-security/pool";
    project.shell(&format!("rm -rf {pool}; mkdir -p {pool}; dpkg-deb -b update {pool}"));
    project.publish_suite("mirror/debian-security", "trixie-security");
}

#[test]
#[ignore = "needs mmdebstrap, pip, gpg and Debian's packages"]
fn a_lock_gives_the_same_hash_with_an_empty_cache_after_the_mirror_has_moved_on() {
    let mut project = Project::with_index();
    copy_debian(&project);
    let server = Server::new(&project.path("mirror"));
    let mirror = format!("--mirror http://{}/debian", server.address);
    let signed = format!("{mirror} --keyring keyring.gpg");
    project.build(&mirror, "true").failed_with(&["--keyring"]);
    project.build(&signed, "true").warned_of(&["the mirror lacks the suite trixie-security"]);

    publish_update(&project, "greeting");
    project.build(&format!("{signed} --package greeting"), "cat /update").warned_of(&[]);
    assert_eq!(project.printed(), "greeting");

    project.publish("app", "1.0", PURE, "plain");
    project.publish_source("plain", "1.0");
    project.write("data/file", "data\n");
    let flags = "--package python3-six --pip app --input data --ram 256MiB";
    let words = [
        "--setup",
        "head -c 9 /dev/urandom > /noise",
        "--run",
        "cat file\npython3 -c 'import app, plain, six'",
    ];
    let hash =
        project.build_with(&format!("{flags} {signed}"), &words).json(0)["state_hash"].clone();
    let lock = project.read("job/prt.lock");
    let pins = read_lock(&project)["pins"]["package"].as_array().unwrap().clone();
    let six = pins.iter().find(|pin| pin["name"].as_str() == Some("python3-six")).unwrap();
    let [version, file] = ["version", "file"].map(|key| six[key].as_str().unwrap());

    project.shell(&format!(
        "cp job/prt.lock .; mkdir -p $(dirname snapshot/{file}); mv mirror/debian/{file} snapshot/{file}
        mv index/app-1.0-* snapshot"
    ));
    publish_update(&project, "python3-six");
    project.publish("app", "2.0", PURE, "");
    // The first host needs only its cache.
    assert_eq!(
        project.build_with(&format!("--lock prt.lock {mirror}"), &[]).json(0)["state_hash"],
        hash
    );

    // The other host has no mmdebstrap and no keyring.
    let python =
        String::from_utf8(project.shell("python3 -c 'import sys; print(sys.executable)'")).unwrap();
    project.shell(&format!(
        "mkdir bin; printf '#!/bin/sh\\nexec {} \"$@\"' > bin/python3; chmod +x bin/python3",
        python.trim()
    ));
    project
        .environment
        .extend([("PATH", project.path("bin")), ("XDG_CACHE_HOME", project.path("empty"))]);
    let rebuild = |more: &str| project.build_with(&format!("--lock prt.lock {mirror} {more}"), &[]);
    rebuild("").failed_with(&[&format!("python3-six {version}, the file {file}"), "--mirror"]);
    project.write(&format!("forged/{file}"), "other");
    rebuild("--mirror forged").failed_with(&[file, "another SHA-256"]);
    rebuild("--mirror forged --mirror snapshot").failed_with(&["app-1.0-py3-none-any.whl"]);
    // An index may list a file that it has lost.
    let link = format!("<a href='http://{}/app-1.0-py3-none-any.whl'>app</a>", server.address);
    project.write("links.html", link);
    let mut listed =
        prt(project.top(), &format!("linux build --json --out job --lock prt.lock {mirror}"));
    listed.envs(project.environment.clone()).env("PIP_TRUSTED_HOST", "127.0.0.1");
    listed.env("PIP_FIND_LINKS", format!("{0}/index {0}/links.html", project.top().display()));
    Process::start(listed).end().failed_with(&["app-1.0-py3-none-any.whl (HTTP status 404)"]);
    assert_eq!(project.read("job/prt.lock"), lock);
    project.shell("mv snapshot/app-* index; rm -r job");
    assert_eq!(rebuild("").json(0)["state_hash"], hash);
    assert_eq!(project.read("job/prt.lock"), lock);
    assert_eq!(project.printed(), "data\napp 1.0\nplain 1.0\n");
}

#[test]
#[ignore = "needs mmdebstrap and Debian's packages"]
fn a_build_that_departs_from_its_lock_says_how() {
    let project = Project::new();
    project.write("data/file", "1");
    let hash = project.build("--input data", "true\ntrue").json(0)["state_hash"].clone();
    let text = String::from_utf8(project.read("job/prt.lock")).unwrap();
    let build = |text: &str, flags: &str| {
        project.write("lock", text);
        project.build_with(&format!("--lock lock {flags}"), &[])
    };
    assert_eq!(
        build(&format!("\u{feff}{}", text.replace('\n', "\r\n")), "").json(0)["state_hash"],
        hash
    );
    build(&text, "--package jq").failed_with(&["the lock was made for other packages"]);
    build(&text.replace("layout = ", "layout = 9"), "")
        .failed_with(&["lock has version 1 and layout 9", "build with prt 0."]);
    build(&text.replace("file = \"", "file = \"../"), "")
        .failed_with(&["lock has an invalid name, file or SHA-256"]);
    build(&text[..text.len() - 30], "").failed_with(&["lock is no lock file: line"]);
    // A stranger's lock reads nothing outside the folder. The program needs no input, unless its setup does.
    symlink("/etc", project.path("way-out")).unwrap();
    for input in ["/etc", "way-out/apt", "missing"] {
        let text = text.replace("\"data\"", &format!("{input:?}"));
        let built = build(&text, "");
        built.warned_of(&["the program hash is the lock's"]);
        assert_eq!(built.json(0)["files"], 0);
        let needing = text.replace("is_input_in_program = false", "is_input_in_program = true");
        build(&needing, "").failed_with(&[input]);
    }
    let other = format!("0x{}", "0".repeat(64));
    build(&text.replace(hash.as_str().unwrap(), &other), "")
        .failed_with(&["although the flags and files are the same"]);

    project.write("data/file", "2");
    let built = build(&text, "--ram 2GiB");
    built.warned_of(&["the hash is 0x"]);
    assert!(built.stderr.contains("taking --input data from the lock"), "{built:?}");
    assert!(
        built.warnings()[0].ends_with("these have changed: the RAM, the input's files"),
        "{built:?}"
    );
}

#[test]
#[ignore = "needs mmdebstrap and Debian's packages"]
fn jobs_and_locks_within_the_input_do_not_change_its_hash() {
    let project = Project::new();
    project.write("file", "1");
    let build = |flags: &str| project.prt(&format!("linux build --json {flags}"));
    let hash = build("--input . --run true --out build/job").json(0)["state_hash"].clone();
    let again = build("--lock build/job/prt.lock --out same-job");
    again.warned_of(&[]);
    assert_eq!(again.json(0)["state_hash"], hash);

    project.shell("cp same-job/prt.lock .; cp prt.lock kept.lock");
    let again = build("--lock kept.lock --out build/job");
    again.warned_of(&["./same-job is a job", "./prt.lock is a job"]);
    assert_eq!(again.json(0)["state_hash"], hash);
}
