//! A commit whose last message is held up on its way to the replicas.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::{Arc, Mutex};
use std::thread;

use rexkv_vfs::{Database, Kind, Level, Mode};

use super::{begin_write, load, open, place, store};
use crate::harness::{BRIEF, Cluster, eventually};

/// One link to a replica.
#[derive(Default)]
struct Relay {
    /// How many more of the client's messages get through, if not all.
    allowance: Option<usize>,
    held: Vec<u8>,
    replica: Option<TcpStream>,
    replies: usize,
}

fn relay(replica: String) -> (String, Arc<Mutex<Relay>>) {
    let (listener, relay) = (TcpListener::bind("127.0.0.1:0").unwrap(), Arc::default());
    let (address, shared) = (listener.local_addr().unwrap().to_string(), Arc::clone(&relay));
    thread::spawn(move || pump(&listener, &replica, &shared));
    (address, relay)
}

fn pump(listener: &TcpListener, replica: &str, relay: &Mutex<Relay>) {
    let (client, replica) = (listener.accept().unwrap().0, TcpStream::connect(replica).unwrap());
    relay.lock().unwrap().replica = replica.try_clone().ok();
    let each_message = |mut from: &TcpStream, handle: &dyn Fn(&[u8], &mut Relay)| {
        let mut bytes = vec![0; 1 << 16];
        while let Ok(count @ 1..) = from.read(&mut bytes) {
            handle(&bytes[..count], &mut relay.lock().unwrap());
        }
    };
    thread::scope(|scope| {
        scope.spawn(|| {
            each_message(&replica, &|bytes, relay| {
                relay.replies += 1;
                _ = (&client).write_all(bytes);
            });
        });
        each_message(&client, &|bytes, relay| match relay.allowance {
            Some(0) => relay.held.extend(bytes),
            allowance => {
                relay.allowance = allowance.map(|count| count - 1);
                _ = (&replica).write_all(bytes);
            }
        });
    });
}

/// Returns once the replica has answered what was held.
fn release(relay: &Mutex<Relay>) {
    let mut state = relay.lock().unwrap();
    let (held, replies) = (std::mem::take(&mut state.held), state.replies);
    state.allowance = None;
    state.replica.as_ref().unwrap().write_all(&held).unwrap();
    drop(state);
    eventually("a reply", || held.is_empty() || relay.lock().unwrap().replies > replies);
}

#[test]
fn a_commit_of_unknown_outcome_is_settled_before_any_connection_reads() {
    let cluster = Cluster::rex();
    let mut reader = open(&cluster, "file").unwrap();
    let (addresses, relays): (Vec<_>, Vec<_>) = cluster.peers.iter().cloned().map(relay).unzip();
    let routes: Vec<_> = cluster.peers.iter().zip(&addresses).map(|(a, b)| (&**a, &**b)).collect();
    cluster.derive("client", "relayed", &routes);
    let mut relayed = place(&cluster, "file");
    relayed.cluster = rexkv_vfs::Cluster { config: cluster.path("relayed.toml"), timeout: BRIEF };

    // On a busy machine the short timeout can run out too early, and then this begins again.
    let mut in_doubt = None;
    eventually("a commit of unknown outcome", || {
        relays.iter().filter(|r| r.lock().unwrap().allowance.is_some()).for_each(|r| release(r));
        store(&mut reader, b"old").unwrap();
        let Ok(mut writer) = Database::open(relayed.clone(), Mode::Write) else { return false };
        let linked = relays.iter().all(|relay| relay.lock().unwrap().replica.is_some());
        if !linked || begin_write(&mut writer, b"new").is_err() {
            return false;
        }
        relays.iter().for_each(|relay| relay.lock().unwrap().allowance = Some(1));
        let is_unknown = writer.commit().is_err_and(|error| error.kind == Kind::Unknown);
        in_doubt = is_unknown.then_some(writer);
        is_unknown
    });
    let mut writer = in_doubt.unwrap();
    assert_eq!(writer.read(0, &mut [0]).unwrap_err().kind, Kind::Unknown);
    writer.unlock(Level::None).unwrap();

    let first = load(&mut reader).unwrap();
    relays.iter().for_each(|relay| release(relay));
    assert_eq!(load(&mut reader).unwrap(), first);
    eventually("the writer to read", || {
        load(&mut writer).inspect(|b| assert_eq!(*b, first)).is_ok()
    });
}
