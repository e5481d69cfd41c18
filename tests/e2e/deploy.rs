//! The files in `deploy/` fit the binary, and pass the checks of systemd and Prometheus.

use crate::{
    cluster::Cluster,
    common::{PRT, Process, eventually, http_get, http_request, prt},
    faulty_endpoint::FaultyEndpoint,
};
use std::{fs, path::Path, process::Command};

const DEPLOY: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/deploy");
const UNIT: &str = include_str!("../../deploy/prt@.service");
const ALERTS: &str = include_str!("../../deploy/alerts.yml");
const INSTALLED: &str = "/usr/local/bin/prt";

/// The unit's command for `role`, with its directories in `root`, and on free loopback ports.
fn service(root: &Path, role: &str) -> Command {
    let unit = UNIT.replace("%i", role).replace("%S", "state").replace("%C", "cache");
    let values = |key: &'static str| unit.lines().filter_map(move |line| line.strip_prefix(key));
    let arguments = values("ExecStart=").next().unwrap().strip_prefix(INSTALLED).unwrap();
    fs::create_dir_all(root.join("cache").join(values("CacheDirectory=").next().unwrap())).unwrap();

    let help = String::from_utf8(prt(root, arguments).arg("--help").output().unwrap().stdout);
    let help = help.unwrap();
    let mut command = prt(root, arguments);
    for assignment in values("Environment=") {
        let (name, value) = assignment.split_once('=').unwrap();
        assert!(name == "TMPDIR" || help.contains(&format!("{name}=")), "{role} ignores {name}");
        command.env(name, value);
    }
    command.env("PRT_LISTEN", "/ip4/127.0.0.1/tcp/0").env("PRT_HTTP", "127.0.0.1:0");
    command
}

#[test]
fn the_unit_starts_each_role_and_they_serve_each_metric_of_the_alerts() {
    let cluster = Cluster::bare();
    let mut bootstrap = Process::start(service(cluster.path(), "bootstrap"));
    let mut referee = service(cluster.path(), "referee");
    referee.env("PRT_ALLOW", cluster.peer("me").to_string());
    let mut referee = Process::start(referee);
    let address = referee.wait_for("listening ");
    let mut node = service(cluster.path(), "node");
    node.env("PRT_REFEREE", &address);
    let mut node = Process::start(node);
    // The node has a reserve only during a dispute.
    let _submit =
        cluster.start(&format!("submit addi --referee {address} --data-dir me --entry-window 10m"));

    let servers =
        [&mut bootstrap, &mut referee, &mut node].map(|role| role.wait_for("serving http://"));
    eventually("the node has entered", || {
        http_get(&servers[2], "/metrics").contains("reserve_seconds{")
    });
    let mut metrics = String::new();
    for http in servers {
        eventually("the role is ready", || http_request(&http, "/readyz", "localhost").0 == 200);
        metrics += &http_get(&http, "/metrics");
    }
    assert!(cluster.path().join("state/prt-node/key").exists());

    let endpoint = FaultyEndpoint::down();
    let mut on_chain = service(cluster.path(), "node");
    on_chain
        .env("PRT_DATA_DIR", "on-chain")
        .env("PRT_CHAIN", &endpoint.url)
        .env("PRT_REFEREE", format!("0x{:040}", 1));
    let mut on_chain = Process::start(on_chain);
    let http = on_chain.wait_for("serving http://");
    on_chain.wait_for("cannot follow the chain");
    metrics += &http_get(&http, "/metrics");
    let words = ALERTS.split(|c: char| !c.is_ascii_alphanumeric() && c != '_');
    let names: Vec<_> = words.filter(|word| word.starts_with("prt_")).collect();
    assert!(!names.is_empty());
    for name in names {
        assert!(metrics.contains(&format!("\n{name}")), "{name} in {metrics}");
    }
}

#[test]
#[ignore = "needs systemd-analyze"]
fn systemd_has_no_complaint_about_the_unit() {
    // It checks that the program exists.
    let directory = tempfile::tempdir().unwrap();
    fs::write(directory.path().join("prt@.service"), UNIT.replace(INSTALLED, PRT)).unwrap();
    let mut verify = Command::new("systemd-analyze");
    verify.arg("verify").arg(directory.path().join("prt@node.service"));
    let ended = Process::start(verify).end();
    // An unknown key is only a warning.
    assert!(ended.status == Some(0) && !ended.stderr.contains("prt@"), "{ended:?}");
}

#[test]
#[ignore = "needs promtool"]
fn prometheus_takes_the_configuration_and_each_alert_fires() {
    for arguments in [["check", "config", "prometheus.yml"], ["test", "rules", "alerts_test.yml"]] {
        let mut promtool = Command::new("promtool");
        promtool.args(arguments).current_dir(DEPLOY);
        let ended = Process::start(promtool).end();
        assert_eq!(ended.status, Some(0), "{ended:?}");
    }
}
