//! `MULTI`, `WATCH` and `EXEC`.

use super::Gateway;
use crate::harness::{Cluster, Signal, eventually};

#[test]
fn a_transaction_on_one_key_runs_as_in_redis() {
    let cluster = Cluster::rex();
    let gateway = Gateway::start(&cluster);
    gateway.connect().expect(&[
        ("MULTI", "+OK"),
        ("INCR k", "+QUEUED"),
        ("SADD k a", "+QUEUED"),
        ("PING", "+QUEUED"),
        ("INCR k", "+QUEUED"),
        (
            "EXEC",
            "*4 :1 -WRONGTYPE Operation against a key holding the wrong kind of value +PONG :2",
        ),
        ("MULTI", "+OK"),
        ("INCR k", "+QUEUED"),
        ("DISCARD", "+OK"),
        ("INCR k", ":3"),
    ]);
}

#[test]
fn a_watch_sees_any_write_even_one_that_leaves_the_same_value() {
    let cluster = Cluster::rex();
    let (gateway, other) = (Gateway::start(&cluster), Gateway::start(&cluster));
    let (mut connection, mut other) = (gateway.connect(), other.connect());
    for (meanwhile, outcome) in [
        (&["SET k 0", "DEL k"][..], "*-1"),
        (&["GET k", "SET unwatched 1"], "*1 :1"),
        (&["SET k 1"], "*-1"),
        (&["INCR k", "DECR k"], "*-1"),
        (&["SETNX k 7"], "*1 :2"),
    ] {
        connection.expect(&[("WATCH k", "+OK")]);
        meanwhile.iter().for_each(|command| _ = other.call(command));
        connection.expect(&[("MULTI", "+OK"), ("INCR k", "+QUEUED"), ("EXEC", outcome)]);
    }
}

#[test]
fn a_transaction_that_cannot_run_whole_does_not_run_at_all() {
    let cluster = Cluster::rex();
    let gateway = Gateway::start(&cluster);
    let mut connection = gateway.connect();
    for (command, reply) in [
        ("SET other 1", "-CROSSSLOT..."),
        ("GET other", "-CROSSSLOT..."),
        ("DEL k other", "-CROSSSLOT..."),
        ("EXPIRE k 1", "-ERR expiry is not supported..."),
        ("KEYS *", "-ERR Command not allowed..."),
        ("NOSUCH", "-ERR unknown command..."),
        ("SELECT 1", "+QUEUED"),
        ("SETRANGE k 16777216 x", "+QUEUED"),
        ("EVAL \"redis.call('set', 'other', 1)\" 1 k", "+QUEUED"),
    ] {
        connection.expect(&[("MULTI", "+OK"), ("SET k 1", "+QUEUED"), (command, reply)]);
        connection.expect(&[("INCR k", "+QUEUED"), ("EXEC", "-EXECABORT..."), ("DBSIZE", ":0")]);
    }
    connection.expect(&[
        ("WATCH other", "+OK"),
        ("MULTI", "+OK"),
        ("SET k 1", "-CROSSSLOT..."),
        ("EXEC", "-EXECABORT..."),
        ("DBSIZE", ":0"),
    ]);
}

#[test]
fn no_write_runs_that_arrives_after_a_refused_transaction_and_before_its_reply_leaves() {
    let mut cluster = Cluster::rex();
    let gateway = Gateway::start(&cluster);
    let mut connection = gateway.connect();
    [1, 2].into_iter().for_each(|id| cluster.process(id).signal(Signal::STOP));
    connection.send("GET slow\r\nMULTI\r\nSET a 1\r\nSET b 1\r\nEXEC\r\n");
    eventually("the transaction to arrive", || gateway.metric("command=\"exec\"") == 1);
    connection.send("INCR behind\r\n");
    eventually("the write to arrive", || gateway.metric("command=\"incr\"") == 1);
    [1, 2].into_iter().for_each(|id| cluster.process(id).signal(Signal::CONT));
    let replies: Vec<_> = (0..6).map(|_| connection.reply()).collect();
    cluster.cli(&["list"]).prints("");
    assert!(replies[4].starts_with("-EXECABORT") && replies[5].starts_with("-ERR not run"));
}

#[test]
fn no_write_runs_that_was_pipelined_behind_a_refused_transaction() {
    let cluster = Cluster::rex();
    let gateway = Gateway::start(&cluster);
    let mut connection = gateway.connect();
    // The first is refused as it is queued, and the second as it runs.
    for refused in ["SET b 1", "SETRANGE a 16777216 x"] {
        // The writes take several reads, and the last ends only after the refusal has come.
        let writes = "SET behind 1\r\n".repeat(3000);
        connection.send(format!("MULTI\r\nSET a 1\r\n{refused}\r\nEXEC\r\n{writes}SET last"));
        let replies: Vec<_> = (0..3004).map(|_| connection.reply()).collect();
        assert!(replies[3].starts_with("-EXECABORT"), "{}", replies[3]);
        connection.send(" 1\r\n");
        let last = connection.reply();
        cluster.cli(&["list"]).prints("");
        assert!(replies[4..].iter().chain([&last]).all(|reply| reply.starts_with("-ERR not run")));
    }
    connection.expect(&[("SET later 1", "+OK")]);
}
