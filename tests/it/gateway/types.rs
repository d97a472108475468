//! Hashes, sets, lists and sorted sets, and what keeps them apart from strings.

use rexkv_client::MAX_VALUE_BYTES;

use super::Gateway;
use super::wire::strings;
use crate::harness::Cluster;

#[test]
fn each_collection_replies_as_in_redis_and_is_gone_once_empty() {
    let cluster = Cluster::rex();
    let gateway = Gateway::start(&cluster);
    gateway.connect().expect(&[
        ("HSET h a 1 b 2", ":2"),
        ("HINCRBY h a 4", ":5"),
        ("HGETALL h", "*4 $1 a $1 5 $1 b $1 2"),
        ("SADD s a b a", ":2"),
        ("SMISMEMBER s a c", "*2 :1 :0"),
        ("RPUSH l b c", ":2"),
        ("LPUSH l a", ":3"),
        ("LRANGE l 1 -1", "*2 $1 b $1 c"),
        ("ZADD z 2 a 1.5 b", ":2"),
        ("ZRANGE z 0 -1 WITHSCORES", "*4 $1 b $3 1.5 $1 a $1 2"),
        ("SCAN 0 TYPE zset", "*2 $1 0 *1 $1 z"),
        ("GET h", "-WRONGTYPE..."),
        ("INCR s", "-WRONGTYPE..."),
        ("APPEND l x", "-WRONGTYPE..."),
        ("SADD z a", "-WRONGTYPE..."),
        ("MGET h", "*1 $-1"),
        ("HDEL h a b", ":2"),
        ("SREM s a b", ":2"),
        ("LTRIM l 1 0", "+OK"),
        ("ZREMRANGEBYSCORE z -inf +inf", ":2"),
        ("DBSIZE", ":0"),
    ]);
}

#[test]
fn the_bytes_of_a_collection_are_a_string_however_they_are_stored() {
    let cluster = Cluster::rex();
    let (gateway, client) = (Gateway::start(&cluster), cluster.client());
    let mut connection = gateway.connect();
    assert_eq!(connection.call("HSET k f v"), ":1");
    let bytes = &client.get("k").unwrap().unwrap()[..];
    let as_string = format!("${} {}", bytes.len(), bytes.escape_ascii());

    // The library stores bytes as they are, as the release did.
    client.put("copy", bytes).unwrap();
    connection.expect(&[("TYPE copy", "+string"), ("GET copy", &as_string)]);

    let (head, tail) = bytes.split_at(10);
    let ways: [&[&[&[u8]]]; 6] = [
        &[&[b"SET", b"k", bytes]],
        &[&[b"SETNX", b"k", bytes]],
        &[&[b"GETSET", b"k", bytes]],
        &[&[b"APPEND", b"k", head], &[b"APPEND", b"k", tail]],
        &[&[b"SETRANGE", b"k", b"10", tail], &[b"SETRANGE", b"k", b"0", head]],
        &[&[b"EVAL", b"redis.call('set', 'k', ARGV[1])", b"1", b"k", bytes]],
    ];
    let is_string = [("TYPE k", "+string"), ("GET k", &as_string), ("HGET k f", "-WRONGTYPE...")];
    for commands in ways {
        assert_eq!(connection.call("DEL k"), ":1");
        commands.iter().for_each(|words| _ = connection.call_with(words));
        connection.expect(&is_string);
    }
    cluster.piping("client", &["put", "k"], bytes).exits(0);
    connection.expect(&is_string);
    assert_eq!(cluster.cli(&["get", "k"]).exits(0).stdout, bytes);
}

#[test]
fn the_command_line_names_a_type_and_can_save_it_and_put_it_back() {
    let cluster = Cluster::rex();
    let gateway = Gateway::trusting_the_clock(&cluster);
    let mut connection = gateway.connect();
    connection.expect(&[("SADD set a", ":1"), ("SET n 1 EXAT 4102444800", "+OK")]);
    for command in [&["get", "set"][..], &["incr", "set"], &["cas", "set", "a", "b"]] {
        cluster.cli(command).exits(2).says("the key holds a set");
    }
    cluster.cli(&["get", "n"]).prints("1").says("2100-01-01");
    cluster.cli(&["incr", "n"]).exits(2).says("has an expiry");

    let saved = cluster.cli(&["get", "--raw", "set"]).exits(0).stdout.clone();
    cluster.cli(&["del", "set"]).exits(0);
    cluster.piping("client", &["put", "--raw", "set"], &saved).exits(0);
    connection.expect(&[("SMEMBERS set", "*1 $1 a"), ("GET n", "$1 1")]);
}

#[test]
fn a_damaged_value_is_an_error_until_it_is_replaced() {
    let cluster = Cluster::rex();
    let (gateway, client) = (Gateway::start(&cluster), cluster.client());
    let mut connection = gateway.connect();
    assert_eq!(connection.call("RPUSH k a"), ":1");
    client.append("k", "what an old client appends").unwrap();
    let stored = client.get("k").unwrap();
    let damaged = "-ERR the key holds a damaged typed value...";
    let commands = ["GET k", "LLEN k", "RPUSH k b", "INCR k", "MGET k", "EXISTS k k", "SETNX k v"];
    connection.expect(&commands.map(|command| (command, damaged)));
    assert!(connection.eval("return redis.pcall('llen', 'k')").contains("damaged"));
    cluster.cli(&["get", "k"]).exits(2).says("damaged");
    assert_eq!(client.get("k").unwrap(), stored);
    connection.expect(&[("KEYS *", "*1 $1 k"), ("DEL k", ":1"), ("RPUSH k b", ":1")]);
}

#[test]
fn a_collection_cannot_grow_past_the_limit() {
    let cluster = Cluster::rex();
    let gateway = Gateway::start(&cluster);
    let (mut connection, half) = (gateway.connect(), "v".repeat(MAX_VALUE_BYTES / 2));
    assert_eq!(connection.call(&format!("HSET k a {half}")), ":1");
    let reply = connection.call(&format!("HSET k small 1 b {half}"));
    assert!(reply.starts_with("-ERR the collection would exceed"), "{reply}");
    connection.expect(&[
        ("HRANDFIELD k -9 WITHVALUES", "-ERR the reply would pass 64 MiB..."),
        ("HRANDFIELD k -9000000000", "-ERR the reply would pass 64 MiB..."),
        ("HKEYS k", "*1 $1 a"),
    ]);
}

#[test]
fn a_scan_of_a_large_set_gives_each_lasting_member_once_while_others_come_and_go() {
    let cluster = Cluster::rex();
    let gateway = Gateway::start(&cluster);
    let mut connection = gateway.connect();
    let members: Vec<String> = (0..20_000).map(|n| format!("m{n:05}")).collect();
    assert_eq!(connection.call(&format!("SADD k {}", members.join(" "))), ":20000");
    let (lasting, mut passing) = (&members[10_000..], members[..10_000].chunks(1000));
    let (mut cursor, mut seen, mut calls) = ("0".to_owned(), Vec::new(), 0);
    while calls == 0 || cursor != "0" {
        let mut page = strings(&connection.call(&format!("SSCAN k {cursor} MATCH m1*")));
        (cursor, calls) = (page.remove(0), calls + 1);
        seen.extend(page);
        let gone = passing.next().unwrap().join(" ");
        assert_eq!(connection.call(&format!("SREM k {gone}")), ":1000");
    }
    seen.sort();
    assert!(calls > 1 && seen == lasting);
}
