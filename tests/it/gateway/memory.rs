//! The one bound on the gateway's memory, and its descriptors.

use std::io::Write;
use std::thread;

use rexkv_client::MAX_VALUE_BYTES;

use super::Gateway;
use super::wire::{Connection, encode};
use crate::harness::{Cluster, eventually};

/// As the manual states it.
const BOUND_BYTES: u64 = 640 << 20;

impl Gateway {
    fn crowd(&self, connections: usize) -> Vec<Connection> {
        (0..connections).map(|_| self.connect()).collect()
    }

    #[track_caller]
    fn has_kept_its_bound(&self) {
        if let Some(peak) = self.peak_bytes() {
            println!("the gateway peaked at {} MiB", peak >> 20);
            assert!(peak < BOUND_BYTES, "it peaked at {} MiB", peak >> 20);
        }
    }
}

fn filled(keys: usize, value_bytes: usize) -> (Cluster, String) {
    let (cluster, value) = (Cluster::rex(), "v".repeat(value_bytes));
    let client = cluster.client();
    (0..keys).for_each(|key| client.put(key.to_string(), &value).unwrap());
    client.put("small", "1").unwrap();
    (cluster, value)
}

#[test]
fn clients_that_do_not_read_share_one_bound_while_others_are_served() {
    let (cluster, _) = filled(16, 2 << 20);
    let gets: String = (0..256).map(|key| format!("GET {}\r\n", key % 16)).collect();
    for request in [gets, "MGET 0 1 2 3 4 5 6 7 8 9 10 11 12 13 14 15\r\n".repeat(8)] {
        let gateway = Gateway::start(&cluster);
        let (mut other, mut deaf) = (gateway.connect(), gateway.crowd(24));
        deaf.iter_mut().for_each(|connection| connection.send(&request));
        eventually("the gateway to give up on one", || {
            other.expect(&[("GET small", "$1 1"), ("SET other 1", "+OK")]);
            gateway.log().contains("does not read")
        });
        gateway.has_kept_its_bound();
    }
}

#[test]
fn large_replies_that_do_not_fit_together_are_all_served() {
    let (cluster, value) = filled(1, 2 << 20);
    let gateway = Gateway::start(&cluster);
    let request = &format!("MGET small{}", " 0".repeat(12));
    let expected = &format!("*13 $1 1{}", format!(" ${} {value}", value.len()).repeat(12));
    thread::scope(|scope| {
        for mut connection in gateway.crowd(10) {
            scope.spawn(move || assert!(connection.call(request) == *expected));
        }
    });
    gateway.has_kept_its_bound();
}

#[test]
fn a_value_that_finds_no_room_is_served_once_the_deaf_are_gone() {
    let (cluster, value) = filled(1, MAX_VALUE_BYTES);
    let gateway = Gateway::start(&cluster);
    let mut deaf = gateway.crowd(12);
    deaf.iter_mut().for_each(|connection| connection.send("GET 0\r\n"));
    eventually("the memory to fill", || {
        gateway.metric("gateway_unread_bytes") >= 128 << 20
            || gateway.log().contains("does not read")
    });
    let mut other = gateway.connect();
    for command in ["GET 0", "GETDEL 0"] {
        assert!(other.call(command).ends_with(&value));
    }
    gateway.has_kept_its_bound();
}

#[test]
fn large_requests_take_turns_and_one_that_never_ends_loses_its_turn() {
    let (cluster, value) = filled(0, MAX_VALUE_BYTES);
    let gateway = Gateway::start(&cluster);
    let request = &encode(&["EXISTS", &value]);
    let (start, end) = request.split_at(request.len() - 1);
    // These take all the memory for requests.
    let mut stuck = gateway.crowd(3);
    stuck.iter_mut().for_each(|connection| connection.send(start));

    thread::scope(|scope| {
        for mut connection in gateway.crowd(40) {
            scope.spawn(move || {
                // A busy machine can make any of them too slow.
                _ = connection.0.get_mut().write_all(request);
                let reply = connection.reply();
                assert!(reply.contains("a key must be") || reply.contains("too slow"), "{reply}");
            });
        }
        gateway.connect().expect(&[("GET small", "$1 1"), ("SET other 1", "+OK")]);
    });
    let cut = |connection: &mut Connection| {
        connection.send(end);
        connection.reply().starts_with("-NOTAPPLIED the request was too slow")
    };
    assert!(stuck.iter_mut().any(cut));
    drop(stuck);
    assert_eq!(gateway.connect().call(&format!("SET k {value}")), "+OK");
    gateway.has_kept_its_bound();
}

#[test]
fn large_collections_and_greedy_scripts_share_the_bound() {
    let (cluster, element) = filled(0, 6 << 20);
    let element = &element;
    let gateway = Gateway::start(&cluster);
    let greedy = "local t = {} for i = 1, 1e9 do t[i] = string.rep('x', 1e5) .. i end";
    thread::scope(|scope| {
        for (key, mut connection) in gateway.crowd(16).into_iter().enumerate() {
            scope.spawn(move || {
                assert_eq!(connection.call(&format!("RPUSH {key} {element} a")), ":2");
                assert!(connection.eval(greedy).starts_with("-ERR stopped"));
                assert!(connection.call(&format!("LRANGE {key} 0 -1")).ends_with("v $1 a"));
            });
        }
    });
    gateway.has_kept_its_bound();
}

#[test]
fn open_transactions_share_a_limit_and_give_their_memory_back() {
    let (cluster, value) = filled(0, 10 << 20);
    let gateway = Gateway::start(&cluster);
    let queue = |connection: &mut Connection| {
        assert_eq!(connection.call("MULTI"), "+OK");
        connection.call(&format!("SET k {value}"))
    };
    let mut crowd = gateway.crowd(4);
    assert_eq!([queue(&mut crowd[0]), queue(&mut crowd[1])], ["+QUEUED"; 2]);
    assert!(queue(&mut crowd[2]).starts_with("-NOTAPPLIED "));
    crowd[2].expect(&[("EXEC", "-EXECABORT...")]);
    crowd[3].expect(&[("MULTI", "+OK"), ("INCR small", "+QUEUED"), ("EXEC", "*1 :2")]);
    crowd[0].expect(&[("DISCARD", "+OK")]);
    assert_eq!(queue(&mut crowd[2]), "+QUEUED");
    crowd[2].expect(&[("EXEC", "*1 +OK")]);
}

#[test]
fn under_a_low_limit_on_files_clients_are_refused_and_links_and_http_have_room() {
    let mut cluster = Cluster::configured(4, &["--faulty", "1"]).started();
    let gateway = Gateway::start_limited(&cluster, 128);
    let mut crowd = gateway.crowd(200);
    eventually("extra clients to be refused", || {
        assert!(!gateway.log().contains("cannot accept"), "{}", gateway.log());
        gateway.log().contains("limit on connections")
    });
    let room = gateway.metric("gateway_max_connections") as usize;
    assert_eq!(crowd[room].reply(), "-ERR max number of clients reached");

    cluster.kill_all();
    cluster.start_all();
    assert_eq!(crowd[room - 1].call("SET k 1"), "+OK");
    assert!(!gateway.log().contains("cannot accept"));
}
