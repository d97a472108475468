//! The gateway while replicas fail.

use std::fs;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64};

use serde_json::{Value, json};

use super::Gateway;
use super::wire::{Connection, strings};
use crate::harness::{Cluster, Signal, eventually, rexkv};

#[derive(Default)]
struct Run {
    clock: AtomicU64,
    answered: AtomicU64,
    over: AtomicBool,
}

/// Ends the clients even if the test fails, since their scope waits for them.
struct EndOnDrop<'a>(&'a Run);

impl Drop for EndOnDrop<'_> {
    fn drop(&mut self) {
        self.0.over.store(true, SeqCst);
    }
}

#[test]
fn without_a_quorum_every_command_is_an_error_and_never_a_nil() {
    let mut cluster = Cluster::rex();
    cluster.client().put("hidden", "1").unwrap();
    for id in [1, 2] {
        cluster.process(id).signal(Signal::STOP);
    }
    let gateway = Gateway::start_with(&cluster, "client", &["--timeout", "300ms"]);
    let commands = [
        "SET hidden 2",
        "INCR hidden",
        "GET a",
        "EXISTS b",
        "DEL c",
        "GETDEL d",
        "SET e v NX",
        "TYPE f",
        "TTL g",
        "STRLEN h",
        "MGET a b",
        "DEL hidden b",
        "EXISTS a b",
        "SCAN 0",
        "KEYS *",
        "DBSIZE",
    ];
    gateway.connect().expect(&commands.map(|command| (command, "-NOTAPPLIED ...")));
    assert_eq!(gateway.metric("not_applied"), commands.len() as u64);
    eventually("the log to say so", || gateway.log().contains("a command failed"));
    assert!(!gateway.log().contains("hidden"));
    for id in [1, 2] {
        cluster.process(id).signal(Signal::CONT);
    }
    cluster.cli(&["get", "hidden"]).prints("1");
}

#[test]
fn a_write_that_reached_too_few_replicas_has_an_unknown_outcome() {
    // Two of four replicas let a write through its first round, and are too few for its second.
    let mut cluster = Cluster::configured(4, &["--mode", "volatile", "--faulty", "1"]).started();
    cluster.kill(3);
    cluster.kill(4);
    let gateway = Gateway::start_with(&cluster, "client", &["--timeout", "1s"]);
    let mut connection = gateway.connect();
    eventually("the links to be up", || connection.call("GET k") == "$-1");
    eventually("a write to get past its first round", || {
        connection.send("SET k 1\r\nINCR k\r\n");
        let (set, increment) = (connection.reply(), connection.reply());
        assert!(increment.starts_with("-NOTAPPLIED "), "{increment}");
        assert!(set.starts_with('-'), "{set}");
        set.starts_with("-OUTCOMEUNKNOWN ")
    });
    assert_eq!(gateway.metric("outcome_unknown"), 1);
}

#[test]
fn a_history_through_two_gateways_is_linearizable_while_replicas_are_killed() {
    let mut cluster = Cluster::rex();
    let gateways = [Gateway::start(&cluster), Gateway::start(&cluster)];
    let run = &Run::default();
    let history: Vec<Value> = std::thread::scope(|scope| {
        let end = EndOnDrop(run);
        let clients: Vec<_> = (0..4)
            .map(|client| (client, gateways[client as usize % 2].connect()))
            .map(|(client, connection)| scope.spawn(move || record(run, client, connection)))
            .collect();
        let await_progress = || {
            let goal = run.answered.load(SeqCst) + 400;
            eventually("commands to be answered", || run.answered.load(SeqCst) >= goal);
        };
        for id in [1, 2, 3, 1, 2, 3] {
            await_progress();
            cluster.kill(id);
            await_progress();
            cluster.start(id);
            cluster.settle();
        }
        await_progress();
        drop(end);
        clients.into_iter().flat_map(|client| client.join().unwrap()).collect()
    });
    let lines: String = history.iter().map(|operation| format!("{operation}\n")).collect();
    fs::write(cluster.path("history.jsonl"), lines).unwrap();
    rexkv(&["check", &cluster.file("history.jsonl")]).prints("linearizable\n");
}

/// Sends short pipelines until the run is over.
fn record(run: &Run, client: u64, mut connection: Connection) -> Vec<Value> {
    let mut random = fastrand::Rng::with_seed(client);
    let (mut history, mut last_seen) = (Vec::new(), "0".to_owned());
    while !run.over.load(SeqCst) {
        let call = run.clock.fetch_add(1, SeqCst);
        // Keys retire, so that unknown outcomes cannot pile up on one and swamp the checker.
        let key = format!("k{}", call / 200 + random.u64(..2));
        let batch: Vec<_> = (0..random.u64(1..4))
            .map(|n| draw(&mut random, &key, (call * 4 + n) * 1000, &last_seen))
            .collect();
        connection.send(batch.iter().map(|(line, _)| format!("{line}\r\n")).collect::<String>());
        for (_, mut operation) in batch {
            let reply = connection.reply();
            operation["client"] = client.into();
            operation["key"] = key.clone().into();
            operation["call"] = call.into();
            operation["return"] = Value::Null;
            if reply.starts_with("-NOTAPPLIED ") {
                continue;
            }
            if !reply.starts_with("-OUTCOMEUNKNOWN ") {
                assert!(!reply.starts_with('-'), "{reply}");
                operation["return"] = run.clock.fetch_add(1, SeqCst).into();
                let value = strings(&reply).pop();
                last_seen = value.clone().unwrap_or(last_seen);
                match operation["op"].as_str().unwrap() {
                    "read" => operation["value"] = value.into(),
                    "swap" => operation["previous"] = value.into(),
                    "cas" => operation["ok"] = (reply == "+OK").into(),
                    "incr" => operation["result"] = reply[1..].parse::<i64>().unwrap().into(),
                    _ => assert_eq!(reply, "+OK"),
                }
                run.answered.fetch_add(1, SeqCst);
            }
            history.push(operation);
        }
    }
    history
}

/// A command, and the start of its line in the history.
fn draw(random: &mut fastrand::Rng, key: &str, unique: u64, seen: &str) -> (String, Value) {
    let value = unique.to_string();
    match random.u8(..12) {
        0..4 => (format!("GET {key}"), json!({"op": "read"})),
        4..7 => (format!("SET {key} {value}"), json!({"op": "write", "value": value})),
        7..9 => (format!("INCR {key}"), json!({"op": "incr", "by": 1})),
        9 => (format!("GETSET {key} {value}"), json!({"op": "swap", "value": value})),
        10 => (format!("GETDEL {key}"), json!({"op": "swap", "value": null})),
        _ => (
            format!("SET {key} {value} IFEQ {seen}"),
            json!({"op": "cas", "expect": seen, "value": value}),
        ),
    }
}
