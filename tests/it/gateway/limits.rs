//! Requests and clients that go past a limit.

use rexkv_client::MAX_VALUE_BYTES;
use rexkv_proto::message::Ask;

use super::Gateway;
use super::wire::encode;
use crate::harness::{Cluster, eventually};

#[test]
fn a_malformed_request_is_answered_after_those_before_it_and_ends_the_connection() {
    let cluster = Cluster::rex();
    let gateway = Gateway::start(&cluster);
    for (request, error) in [
        ("*1000000000", "invalid multibulk length"),
        ("*1\r\n$16777217", "invalid bulk length"),
        ("*1\r\n:1", "expected '$', got ':'"),
        ("GET \"k", "unbalanced quotes in request"),
        (&"x".repeat(70_000), "too big inline request"),
    ] {
        let mut connection = gateway.connect();
        let error = format!("-ERR Protocol error: {error}");
        connection.expect(&[("SET k 1", "+OK"), (&format!("{request}\r\nSET k 2"), &error)]);
        connection.expect_end();
        assert_eq!(gateway.connect().call("GET k"), "$1 1");
    }
}

#[test]
fn the_largest_value_passes_and_nothing_larger_does() {
    let cluster = Cluster::rex();
    let gateway = Gateway::start(&cluster);
    let (mut connection, value) = (gateway.connect(), "v".repeat(MAX_VALUE_BYTES));
    assert_eq!(connection.call(&format!("SET k {value}")), "+OK");
    assert!(connection.call("GET k") == format!("${MAX_VALUE_BYTES} {value}"));
    connection.expect(&[
        ("APPEND k v", "-ERR string exceeds maximum allowed size..."),
        ("MGET k k k k", "-ERR the reply would pass 64 MiB..."),
    ]);
    let reply = connection.call(&format!("SET k {value}v"));
    assert_eq!(reply, "-ERR Protocol error: invalid bulk length");
}

#[test]
fn bytes_of_a_request_never_break_out_of_an_error_line() {
    let cluster = Cluster::rex();
    let gateway = Gateway::start(&cluster);
    let mut connection = gateway.connect();
    let odd = &b"\xff\r\n+OK\r\n"[..];
    for request in [&[odd][..], &[b"HGET", odd], &[b"CLIENT", odd], &[b"HELLO", b"3", odd]] {
        connection.send(encode(request));
        assert!(connection.reply().starts_with("-ERR "));
        assert_eq!(connection.call("PING"), "+PONG");
    }
}

#[test]
fn a_connection_past_the_limit_gets_an_error() {
    let cluster = Cluster::rex();
    let gateway = Gateway::start_with(&cluster, "client", &["--max-connections", "2"]);
    let mut held = vec![gateway.connect(), gateway.connect()];
    held.iter_mut().for_each(|connection| connection.expect(&[("PING", "+PONG")]));
    let mut third = gateway.connect();
    assert_eq!(third.reply(), "-ERR max number of clients reached");
    third.expect_end();
    held.pop();
    eventually("the slot to be free", || gateway.metric("gateway_connections") == 1);
    assert_eq!(gateway.connect().call("PING"), "+PONG");
}

#[test]
fn a_client_that_never_reads_cannot_grow_the_gateway() {
    let cluster = Cluster::rex();
    let gateway = Gateway::start(&cluster);
    let (mut reader, mut deaf) = (gateway.connect(), gateway.connect());
    let value = "v".repeat(1 << 20);
    for key in ["a", "b"] {
        assert_eq!(reader.call(&format!("SET {key} {value}")), "+OK");
    }
    // Two gigabytes of replies.
    deaf.send("GET a\r\nGET b\r\n".repeat(1000) + "SET last 1\r\n");
    eventually("the gateway to give up on it", || gateway.log().contains("does not read"));
    assert_eq!(reader.call("EXISTS a last"), ":1");
    eventually("it to be cut off", || gateway.metric("gateway_connections") == 1);
    assert_eq!(gateway.metric("gateway_unread_bytes"), 0);
    assert!(gateway.metric("command=\"get\"") < 100);
    let peak = gateway.peak_bytes();
    assert!(peak.is_none_or(|peak| peak < 256 << 20), "{peak:?} bytes");
}

#[test]
fn a_client_that_writes_everything_first_gets_an_error_instead_of_a_deadlock() {
    let cluster = Cluster::rex();
    let gateway = Gateway::start(&cluster);
    let mut connection = gateway.connect();
    let echo = encode(&["ECHO", &"e".repeat(1 << 20)]);

    connection.send(echo.repeat(24));
    (0..24).for_each(|_| assert!(connection.reply().starts_with("$1048576 e")));

    connection.send(echo.repeat(120));
    let mut replies = std::iter::repeat_with(|| connection.reply());
    let error = replies.find(|reply| !reply.starts_with('$')).unwrap();
    assert!(error.starts_with("-NOTAPPLIED too many replies are unread"), "{error}");
    connection.expect_end();
}

#[test]
fn a_stall_behind_a_waiting_command_on_several_keys_leaves_each_reply_in_its_place() {
    let cluster = Cluster::rex();
    let value = "v".repeat(15 << 20);
    cluster.client().put("big", &value).unwrap();
    let _relay = cluster.relay(|ask| !matches!(ask, Ask::Prepare { .. }));
    let gateway = Gateway::start_with(&cluster, "relayed", &["--timeout", "12s"]);
    let mut connection = gateway.connect();
    connection.send(encode(&["ECHO", &value]).repeat(2));
    connection.send("GET big\r\nINCR n\r\nEXISTS big n\r\n");
    eventually("the gateway to give up on it", || gateway.log().contains("does not read"));

    (0..3).for_each(|_| assert!(connection.reply().ends_with(&value)));
    for reason in ["update not applied", "not run, because", "too many replies are unread"] {
        let reply = connection.reply();
        assert!(reply.starts_with(&format!("-NOTAPPLIED {reason}")), "{reply}");
    }
    connection.expect_end();
}
