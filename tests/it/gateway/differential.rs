//! The same random commands, to the gateway and to a real Redis.
//!
//! Left out are the documented refusals, and `IFEQ`, which Debian's Redis lacks.

use std::net::TcpStream;
use std::process::{Command, Stdio};

use fastrand::Rng;

use super::Gateway;
use super::wire::{Connection, encode, strings};
use crate::harness::{Cluster, Process, eventually, free_address};

const KEYS: &[&str] = &["a", "b", "c", "ab", "abc", "a*", "b]", "n-1", "é", "x\\y"];
const VALUES: &[&[u8]] = &[
    b"",
    b"0",
    b"1",
    b"-7",
    b"41",
    b"007",
    b"+1",
    b"-0",
    b" 1",
    b"1.5",
    b"text",
    b"two\r\nlines",
    b"9223372036854775807",
    b"-9223372036854775808",
    b"9223372036854775808",
];
const BINARY: &[u8] = b"\0\xff\n";
const OPTIONS: &[&str] = &["NX", "XX", "GET", "nx", "get", "KEEPTTL", "bogus"];
const PATTERN_PARTS: &[&str] =
    &["*", "*", "?", "a", "b", "c", "[", "]", "^", "\\", "[a-c]", "[^a]"];

/// `k` is a key, `v` a value, `x` a value that may be binary, and `o` an option of `SET`.
#[rustfmt::skip]
const SHAPES: &[&str] = &[
    "GET k", "GET k", "get k", "SET k x", "SET k x", "SET k x o", "SET k x o o", "SET k x o o o",
    "SETNX k x", "GETSET k x", "GETDEL k", "DEL k", "DEL k k k", "UNLINK k k", "EXISTS k",
    "EXISTS k k k", "MGET k", "MGET k k k", "MSET k x", "MSETNX k x", "MSET k v k", "INCR k",
    "DECR k", "INCRBY k v", "DECRBY k v", "APPEND k x", "STRLEN k", "TYPE k", "TTL k", "PTTL k",
    "DBSIZE", "PING", "PING x", "PING v v", "ECHO x", "SELECT 0", "SELECT 99", "SELECT text",
    "NOSUCH k v v", "GET", "GET k k", "SET k", "INCRBY k", "DEL", "KEYS", "DBSIZE k", "EXEC",
    "DISCARD", "AUTH v", "AUTH default v", "AUTH nobody v", "AUTH v v v", "HELLO 9", "HELLO text",
    "HELLO 3 k", "CLIENT SETNAME v", "CLIENT GETNAME", "CLIENT SETNAME", "CLIENT", "SCAN text",
    "SCAN 0 COUNT 0", "SCAN 0 COUNT text", "SCAN 0 MATCH", "SCAN 0 k k", "CONFIG GET save",
    "CONFIG GET appendonl?", "CONFIG GET nosuch", "CONFIG GET",
];

fn draw(random: &mut Rng) -> Vec<&'static [u8]> {
    let shape = random.choice(SHAPES).unwrap();
    let word = |word: &'static str| match word {
        "k" => random.choice(KEYS).unwrap().as_bytes(),
        "x" if random.u8(..10) == 0 => BINARY,
        "v" | "x" => random.choice(VALUES).unwrap(),
        "o" => random.choice(OPTIONS).unwrap().as_bytes(),
        literal => literal.as_bytes(),
    };
    shape.split(' ').map(word).collect()
}

/// Redis gives keys in no particular order.
fn sorted(mut keys: Vec<String>) -> Vec<String> {
    keys.sort();
    keys
}

#[test]
#[ignore = "needs redis-server"]
fn random_commands_get_the_replies_of_a_real_redis() {
    let cluster = Cluster::rex();
    let gateway = Gateway::start(&cluster);
    let address = free_address();
    let (host, port) = address.rsplit_once(':').unwrap();
    let mut redis = Command::new("redis-server");
    redis.args(["--bind", host, "--port", port, "--save", "", "--protected-mode", "no"]);
    let _redis = Process::spawn(redis.current_dir(cluster.path("")).stdout(Stdio::null()));
    eventually("Redis to listen", || TcpStream::connect(&address).is_ok());

    for (seed, protocol) in [(1, 2), (2, 3)] {
        let mut random = Rng::with_seed(seed);
        let (mut ours, mut theirs) = (gateway.connect(), Connection::to(&address));
        for connection in [&mut ours, &mut theirs] {
            assert!(connection.call(&format!("HELLO {protocol}")).contains("proto"));
        }
        for _ in 0..500 {
            let commands: Vec<_> = (0..random.usize(1..40)).map(|_| draw(&mut random)).collect();
            let bytes: Vec<u8> = commands.iter().flat_map(|command| encode(command)).collect();
            ours.send(&bytes);
            theirs.send(&bytes);
            for command in commands {
                let command = command.join(&b' ').escape_ascii().to_string();
                assert_eq!(ours.reply(), theirs.reply(), "seed {seed}: {command}");
            }

            let parts = (0..random.usize(1..5)).map(|_| *random.choice(PATTERN_PARTS).unwrap());
            let pattern: String = parts.collect();
            let keys = format!("KEYS {pattern}");
            assert_eq!(strings(&ours.call(&keys)), sorted(strings(&theirs.call(&keys))), "{keys}");
            let options = format!("MATCH {pattern} COUNT {}", random.u8(1..8));
            assert_eq!(ours.scan(&options), sorted(theirs.scan(&options)), "{options}");
        }
    }
}
