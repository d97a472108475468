//! The gateway while replicas fail.

use std::collections::HashMap;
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
    /// Of those, the transactions with a watch.
    watched: AtomicU64,
    over: AtomicBool,
}

/// Ends the clients even if the test fails, since their scope waits for them.
struct EndOnDrop<'a>(&'a Run);

impl Run {
    /// Kills and starts each replica twice, with so many answers between any two steps.
    fn restart_replicas(&self, cluster: &mut Cluster, answers: u64) {
        let await_progress = || {
            let goal = self.answered.load(SeqCst) + answers;
            eventually("commands to be answered", || self.answered.load(SeqCst) >= goal);
        };
        for id in [1, 2, 3, 1, 2, 3] {
            await_progress();
            cluster.kill(id);
            await_progress();
            cluster.start(id);
            cluster.settle();
        }
        await_progress();
    }
}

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
        "HGET i f",
        "SADD j m",
        "EVAL 'return 1' 1 k",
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
        run.restart_replicas(&mut cluster, 400);
        drop(end);
        clients.into_iter().flat_map(|client| client.join().unwrap()).collect()
    });
    let lines: String = history.iter().map(|operation| format!("{operation}\n")).collect();
    fs::write(cluster.path("history.jsonl"), lines).unwrap();
    rexkv(&["check", &cluster.file("history.jsonl")]).prints("linearizable\n");
}

#[test]
fn scripts_and_transactions_that_race_through_two_gateways_take_effect_once() {
    let mut cluster = Cluster::rex();
    let gateways = [Gateway::start(&cluster), Gateway::start(&cluster)];
    let run = &Run::default();
    let attempts: Vec<(String, Appended)> = std::thread::scope(|scope| {
        let end = EndOnDrop(run);
        let clients: Vec<_> = (0..6)
            .map(|client| (client, gateways[client % 2].connect()))
            .map(|(client, connection)| scope.spawn(move || race(run, client / 2, connection)))
            .collect();
        run.restart_replicas(&mut cluster, 100);
        drop(end);
        clients.into_iter().flat_map(|client| client.join().unwrap()).collect()
    });

    let list = strings(&gateways[0].connect().call("LRANGE k 0 -1"));
    let places: HashMap<&str, usize> = list.iter().map(String::as_str).zip(0..).collect();
    assert_eq!(places.len(), list.len(), "an update was doubled");
    for (token, appended) in &attempts {
        match *appended {
            Appended::At(place) => assert_eq!(places.get(&**token), Some(&place), "{token}"),
            Appended::No => assert_eq!(places.get(&**token), None, "{token}"),
            Appended::Perhaps => {}
        }
    }
    for way in ["0-", "1-", "2-"] {
        assert!(list.iter().any(|token| token.starts_with(way)), "way {way} never won");
    }
}

enum Appended {
    At(usize),
    No,
    Perhaps,
}

/// Appends tokens to the list `k`, in one of three ways. Each learns the token's place from a read
/// that comes before the write, so the place is right only if the two were one step.
fn race(run: &Run, way: usize, mut connection: Connection) -> Vec<(String, Appended)> {
    let script = "local n = redis.call('llen', 'k') redis.call('rpush', 'k', ARGV[1]) return n";
    let mut attempts = Vec::new();
    while !run.over.load(SeqCst) {
        // A watch would never hold under writers that never pause.
        eventually("a watch to hold", || {
            let in_share = run.answered.load(SeqCst) <= 20 * run.watched.load(SeqCst);
            way == 2 || in_share || run.over.load(SeqCst)
        });
        let token = format!("{way}-{}", run.clock.fetch_add(1, SeqCst));
        let mut exchange = |lines: &[&str]| {
            connection.send(lines.join("\r\n") + "\r\n");
            lines.iter().map(|_| connection.reply()).collect::<Vec<_>>()
        };
        let push = format!("RPUSH k {token}");
        let (replies, length_at) = match way {
            0 => (exchange(&[&format!("EVAL \"{script}\" 1 k {token}")]), 0),
            1 => (exchange(&["MULTI", "LLEN k", &push, "EXEC"]), 3),
            _ => (exchange(&["WATCH k", "LLEN k", "MULTI", &push, "EXEC"]), 1),
        };
        let length = replies[length_at].split(' ').find_map(|word| word.strip_prefix(':'));
        let appended = match replies.last().unwrap() {
            last if last.starts_with("-OUTCOMEUNKNOWN ") => Appended::Perhaps,
            last if last.starts_with("-NOTAPPLIED ") || last == "*-1" => Appended::No,
            last => {
                assert!(!last.starts_with('-'), "{last}");
                run.watched.fetch_add(u64::from(way == 2), SeqCst);
                run.answered.fetch_add(1, SeqCst);
                length.map_or(Appended::Perhaps, |length| Appended::At(length.parse().unwrap()))
            }
        };
        attempts.push((token, appended));
    }
    attempts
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
