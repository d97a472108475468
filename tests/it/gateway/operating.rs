//! Monitoring, draining, and the gateway of `rexkv dev`.

use std::io::{BufRead, BufReader};
use std::process::Stdio;

use super::Gateway;
use super::wire::Connection;
use crate::harness::{Cluster, Process, Signal, command, eventually};

#[test]
fn it_is_ready_only_with_a_quorum_and_reports_no_key_or_value() {
    let mut cluster = Cluster::rex();
    let gateway = Gateway::start_with(&cluster, "client", &["--log-format", "json"]);
    gateway.connect().expect(&[
        ("SET hidden-key hidden-value", "+OK"),
        ("hidden-command hidden-key", "-ERR unknown..."),
    ]);
    eventually("it to be ready", || gateway.fetch("/readyz").contains("200 OK"));
    assert_eq!(gateway.metric("command=\"set\""), 1);
    assert!(!gateway.fetch("/metrics").contains("hidden"));

    cluster.kill(1);
    cluster.kill(2);
    assert!(gateway.fetch("/readyz").contains("503"));
    assert!(gateway.fetch("/healthz").contains("200 OK"));
    for line in gateway.log().lines() {
        let entry: serde_json::Value = serde_json::from_str(line).unwrap();
        assert!(entry["message"].is_string() && !line.contains("hidden"), "{line}");
    }
}

#[test]
fn sigterm_lets_a_command_that_has_begun_finish() {
    let mut cluster = Cluster::rex();
    let mut gateway = Gateway::start(&cluster);
    let (mut idle, mut busy) = (gateway.connect(), gateway.connect());
    idle.expect(&[("SET n 1", "+OK")]);
    for id in [1, 2] {
        cluster.process(id).signal(Signal::STOP);
    }
    busy.send("INCR n\r\n");
    eventually("the command to arrive", || gateway.metric("command=\"incr\"") == 1);

    gateway.process.signal(Signal::TERM);
    idle.expect_end();
    assert!(gateway.fetch("/readyz").contains("not ready: draining"));
    busy.send("INCR n\r\n");
    for id in [1, 2] {
        cluster.process(id).signal(Signal::CONT);
    }
    assert_eq!(busy.reply(), ":2");
    busy.expect_end();
    assert_eq!(gateway.process.exit_code(), Some(0));
    cluster.cli(&["get", "n"]).prints("2");
}

#[test]
fn dev_starts_a_gateway_and_says_how_to_reach_it() {
    // On addresses of its own, which no other run of `dev` will choose.
    let cluster = Cluster::configured(3, &[]);
    std::fs::write(cluster.path(".rexkv-dev"), "").unwrap();
    let mut dev = command(&["dev", "--dir", &cluster.file("")]);
    let mut dev = Process::spawn(dev.stdout(Stdio::piped()));
    let mut lines = BufReader::new(dev.0.stdout.take().unwrap()).lines().map(Result::unwrap);
    let line = lines.find(|line| line.contains("redis-cli")).unwrap();
    let ["redis-cli", "-h", host, "-p", port, ..] = line.split_whitespace().collect::<Vec<_>>()[..]
    else {
        panic!("{line}")
    };
    assert!(lines.any(|line| line.contains("--trust-clock")));
    Connection::to(&format!("{host}:{port}")).expect(&[("SET greeting hello EX 1000", "+OK")]);
    cluster.cli(&["get", "greeting"]).prints("hello");
    dev.signal(Signal::TERM);
    assert_eq!(dev.exit_code(), Some(0));
}
