//! What a monitor sees of each role.

use crate::{
    cluster::Cluster,
    common::{eventually, http_get, http_request, metric},
};
use std::{
    io::{Read, Write},
    net::TcpStream,
};

#[test]
fn each_role_says_whether_it_is_alive_and_ready() {
    let mut cluster = Cluster::bare();
    let mut bootstrap = cluster.start("bootstrap --http 127.0.0.1:0");
    let mut node = cluster.node("node", "--http 127.0.0.1:0");
    let [bootstrap_http, node_http] =
        [&mut bootstrap, &mut node].map(|role| role.wait_for("serving http://"));
    let status = |address: &str, path: &str| http_request(address, path, "localhost").0;
    let link = || {
        (
            status(&node_http, "/healthz"),
            status(&node_http, "/readyz"),
            metric(&node_http, "referee_connected"),
        )
    };
    assert_eq!(link(), (200, 503, 0.0));
    assert!(http_get(&node_http, "/readyz").contains("referee"));

    cluster.start_referee("");
    eventually("the node is ready", || link() == (200, 200, 1.0));
    for path in ["/healthz", "/readyz", "/metrics"] {
        assert_eq!([&bootstrap_http, &cluster.http].map(|address| status(address, path)), [200; 2]);
    }
    let metrics = http_get(&cluster.http, "/metrics") + &http_get(&node_http, "/metrics");
    for counter in [
        "prt_referee_pauses_total{cause=\"shedding\"}",
        "prt_referee_outcomes_total{outcome=\"void\"}",
        "prt_referee_moves_total{kind=\"answer\",result=\"refused\"}",
        "prt_node_disputes_total{result=\"lost\"}",
        "prt_node_leaves_total{source=\"stored\"}",
        "prt_node_lost_receipts_total",
        "prt_dropped_log_lines_total",
    ] {
        assert!(metrics.contains(&format!("\n{counter} 0\n")), "{counter} in {metrics}");
    }
    cluster.referee = None;
    eventually("the node says that the link is down", || link() == (200, 503, 0.0));
}

#[test]
fn idle_viewers_make_way_for_a_monitor() {
    let cluster = Cluster::new();
    let connect = |_| TcpStream::connect(cluster.http.trim_end_matches('/')).unwrap();
    let mut viewers: Vec<_> = (0..150).map(connect).collect();
    assert_eq!(metric(&cluster.http, "referee_disputes"), 0.0);
    // The oldest made way. The monitor did not wait for them to time out, since later ones are still served.
    assert!(matches!(viewers[0].peek(&mut [0]), Ok(0) | Err(_)));
    let mut response = String::new();
    viewers[40].write_all(b"GET /healthz HTTP/1.0\r\n\r\n").unwrap();
    viewers[40].read_to_string(&mut response).unwrap();
    assert!(response.ends_with("ok\n"), "{response}");
}

#[test]
fn a_server_on_loopback_goes_only_by_its_own_names() {
    let mut cluster = Cluster::bare();
    cluster.start_referee("--http-host prt.example");
    let status = |host| http_request(&cluster.http, "/api/disputes", host).0;
    assert_eq!(["localhost:80", "127.0.0.1", "[::1]:8080", "PRT.example"].map(status), [200; 4]);
    assert_eq!(["rebound.example", "localhost.rebound.example", "a b"].map(status), [403; 3]);
}
