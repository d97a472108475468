//! A file system takes a failed flush for a broken disk, so trouble in the cluster may only delay one.

use std::thread::{self, JoinHandle};

use super::client::Nbd;
use super::{create, load, serve, stop, with_volume};
use crate::harness::{Cluster, Probe, Process, Signal, eventually};

/// With so short a timeout, every outage here outlasts several attempts.
fn serve_impatiently(cluster: &Cluster, probe: &Probe) -> (Process, Nbd) {
    serve(cluster, "file", &["--http", &probe.address, "--timeout", "500ms"])
}

/// Writes and flushes, and returns once an attempt at the commit has failed and the flush has not.
fn stalled_flush(mut nbd: Nbd, probe: &Probe, bytes: &[u8]) -> JoinHandle<Nbd> {
    let spent = || probe.metric("rexkv_disk_commit_microseconds_total", "db");
    let before = spent();
    nbd.write(0, bytes);
    let flush = thread::spawn(move || {
        assert_eq!(nbd.flush(), 0);
        nbd
    });
    eventually("a commit to time out", || spent() > before && probe.get("/readyz").0 == 503);
    assert!(!flush.is_finished());
    flush
}

#[test]
fn a_flush_waits_while_the_cluster_is_frozen_and_a_shutdown_does_not() {
    let (mut cluster, probe) = (with_volume(), Probe::new());
    let (server, nbd) = serve_impatiently(&cluster, &probe);
    [1, 2].into_iter().for_each(|id| cluster.process(id).signal(Signal::STOP));
    let flush = stalled_flush(nbd, &probe, b"one");
    [1, 2].into_iter().for_each(|id| cluster.process(id).signal(Signal::CONT));
    let mut nbd = flush.join().unwrap();
    assert_eq!(probe.metric("rexkv_disk_commits_total", "db"), 1);

    cluster.kill_all();
    nbd.write(0, b"two");
    assert_eq!(stop(server), Some(4));
}

#[test]
fn a_volume_follows_the_members_and_outlasts_a_collection() {
    let mut cluster = with_volume();
    let (server, mut nbd) = serve(&cluster, "file", &[]);
    let [a, b, c] = cluster.make_room();
    cluster.change(&["replace", "1", &a, "2", &b, "3", &c], &[4, 5, 6]).exits(0);
    (1..=3).for_each(|id| cluster.kill(id));
    cluster.cli(&["cas", "missing", "a", "b"]).exits(1);
    cluster.admin(&["collect"]).exits(0).says("1 tombstone, and there are 0 now");
    nbd.write(0, b"one");
    assert_eq!(nbd.flush(), 0);
    drop(server);
    assert_eq!(load(&cluster, "file"), b"one");
}

#[test]
fn no_flush_fails_while_each_replica_restarts() {
    let (mut cluster, probe) = (with_volume(), Probe::new());
    let (server, mut nbd) = serve_impatiently(&cluster, &probe);
    let last = thread::scope(|scope| {
        let restarts = scope.spawn(|| {
            for id in cluster.ids() {
                cluster.restart(id);
                cluster.settle();
            }
        });
        let last = (0_u32..).find(|count| {
            let is_last = restarts.is_finished();
            nbd.write(0, &count.to_le_bytes());
            assert_eq!(nbd.flush(), 0);
            is_last
        });
        last.unwrap()
    });
    drop(server);
    assert_eq!(load(&cluster, "file"), last.to_le_bytes()[..3]);
}

#[test]
fn a_flush_waits_through_a_blackout_and_is_kept_after_the_revival() {
    let (mut cluster, probe) = (Cluster::hybrid(), Probe::new());
    create(&cluster).exits(0);
    let (server, nbd) = serve_impatiently(&cluster, &probe);
    cluster.kill_all();
    let flush = stalled_flush(nbd, &probe, b"one");
    cluster.start_all();
    cluster.ids().for_each(|id| _ = cluster.await_state(id, "recovering"));
    assert!(!flush.is_finished());
    cluster.admin(&["revive"]).exits(0);

    let mut nbd = flush.join().unwrap();
    nbd.write(0, b"t");
    assert_eq!(nbd.flush(), 0);
    eventually("the disk to be ready", || probe.get("/readyz").0 == 200);
    drop(server);
    assert_eq!(load(&cluster, "file"), b"tne");
}
