//! `EVAL`, and the walls of its sandbox.

use super::Gateway;
use super::wire::strings;
use crate::harness::{Cluster, eventually};

#[test]
fn a_script_is_loaded_and_run_as_in_redis() {
    let cluster = Cluster::rex();
    let gateway = Gateway::start(&cluster);
    let mut connection = gateway.connect();
    let source = "return {redis.call('incrby', KEYS[1], ARGV[1]), 'a', true, false, {ok = 'b'}}";
    let sha = strings(&connection.call_with(&["SCRIPT", "LOAD", source])).remove(0);
    connection.expect(&[
        (&format!("EVALSHA {sha} 1 k 5"), "*5 :5 $1 a :1 $-1 +b"),
        (&format!("EVALSHA_RO {sha} 1 k 5"), "-ERR Write commands are not allowed..."),
        (&format!("EVALSHA {sha} 2 k other"), "-CROSSSLOT..."),
        ("SCRIPT FLUSH", "+OK"),
        (&format!("EVALSHA {sha} 1 k 5"), "-NOSCRIPT..."),
        ("EVAL 'return (' 0", "-ERR Error compiling script..."),
        ("EVAL \"redis.call('incr', 'k') error('late')\" 1 k", "-ERR user_script:1: late..."),
        ("GET k", "$1 6"),
    ]);
}

#[test]
fn a_script_that_passes_a_limit_is_an_error_and_changes_nothing() {
    let cluster = Cluster::rex();
    let hasty = Gateway::start_with(&cluster, "client", &["--script-timeout", "100ms"]);
    let patient = Gateway::start_with(&cluster, "client", &["--script-timeout", "100s"]);
    let (time, memory) = ("--script-timeout", "32 MiB of memory");
    for (body, limit) in [
        ("while true do end", time),
        ("while true do pcall(function() while true do end end) end", time),
        ("xpcall(error, function() while true do end end)", time),
        ("local function f() return f() end f()", time),
        ("while true do redis.pcall('incr', 'k') end", time),
        ("string.find(string.rep('a', 60), string.rep('a*', 30) .. 'b')", time),
        ("table.insert({}, -2^40, 1)", time),
        ("local t = {} for i = 1, 40 do t = {t, t} end return t", time),
        ("table.sort({3, 2, 1}, function() while true do end end)", time),
        ("local function f() return 1 + f() end f()", "nested too deeply"),
        ("local function f() pcall(f) end f()", "nested too deeply"),
        ("local function f() string.gsub('a', 'a', f) end f()", "nested too deeply"),
        ("local t = {} t[1] = t return t", "nested too deeply"),
        ("local s = 'x' while true do s = s .. s end", memory),
        ("local t = {} for i = 1, 1e9 do t[i] = {i, i, i, i, i, i, i, i} end", memory),
        ("pcall(string.rep, 'x', 1e9)", memory),
        ("local t = string.rep('x', 1e5) for i = 1, 40 do t = {t, t} end return t", "64 MiB"),
        ("redis.call('setrange', 'k', 2^24, 'x')", "16 MiB"),
        ("redis.pcall('set', 'other', 1)", "CROSSSLOT"),
        ("redis.pcall('flushall')", "cannot call"),
        ("redis.pcall('expire', 'k', 1)", "--trust-clock"),
    ] {
        let mut connection = if limit == time { &hasty } else { &patient }.connect();
        let reply = connection.eval(&format!("redis.call('set', 'k', 1) {body}"));
        assert!(reply.starts_with('-') && reply.contains(limit), "{body}: {reply}");
        connection.expect(&[("DBSIZE", ":0"), ("EVAL 'return 1' 0", ":1")]);
    }
}

#[test]
fn strings_that_collide_in_luas_hash_count_against_the_time() {
    let cluster = Cluster::rex();
    let gateway = Gateway::start_with(&cluster, "client", &["--script-timeout", "100ms"]);
    let mut connection = gateway.connect();
    // Lua hashes only every other byte of these.
    let collides =
        |n| format!("{n:016}").chars().flat_map(|digit| [digit, 'x']).collect::<String>();
    let mut call = |start: &[&str]| {
        let words = start.iter().map(|&word| word.into()).chain((0..60_000).map(collides));
        connection.call_with(&words.collect::<Vec<String>>())
    };
    assert_eq!(call(&["RPUSH", "k"]), ":60000");
    assert!(call(&["EVAL", "return 1", "0"]).contains("--script-timeout"));
    assert!(
        connection.eval("return #redis.call('lrange', 'k', 0, -1)").contains("--script-timeout")
    );
}

#[test]
fn a_script_reaches_no_file_and_leaves_nothing_for_the_next() {
    let cluster = Cluster::rex();
    let gateway = Gateway::start(&cluster);
    let mut connection = gateway.connect();
    let absent = "io os package require dofile loadfile load loadstring debug print getfenv \
                  setfenv newproxy coroutine collectgarbage";
    for name in absent.split(' ') {
        let reply = connection.eval(&format!("return {name}"));
        assert!(reply.contains("nonexistent global variable"), "{name}: {reply}");
    }
    for body in [
        "left = 1",
        "redis.call = nil",
        "rawset(_G, 'left', 1)",
        "table.insert(math, 1)",
        "setmetatable(_G, nil)",
        "getmetatable('').__index.len = nil",
        "return string.dump(type)",
        "\x1bLuaQ",
    ] {
        assert!(connection.eval(body).starts_with("-ERR "), "{body}");
    }
    assert_eq!(connection.eval("KEYS[2] = 'left' return #KEYS"), ":2");
    assert_eq!(
        connection.eval("return {#KEYS, ('ab'):len(), redis.call('incr', 'k')}"),
        "*3 :1 :2 :1"
    );
}

#[test]
fn a_long_script_holds_up_no_other_key_and_takes_effect_once() {
    let cluster = Cluster::rex();
    let gateway = Gateway::start_with(&cluster, "client", &["--script-timeout", "100s"]);
    let (mut connection, mut other) = (gateway.connect(), gateway.connect());
    // Too long for its first try, so it is run at least twice.
    assert_eq!(connection.eval("redis.call('incr', 'k') for i = 1, 1e7 do end"), "$-1");
    connection.send("EVAL 'while true do end' 1 endless\r\n");
    eventually("it to arrive", || gateway.metric("command=\"eval\"") == 2);
    other.expect(&[("INCR k", ":2"), ("HSET h f v", ":1")]);
    connection.0.get_ref().set_nonblocking(true).unwrap();
    assert!(connection.try_reply().is_err(), "the script has ended");
}
