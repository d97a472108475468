//! Failures that were reported against other stores, restated for rexkv. Each names its source.

use std::collections::BTreeSet;
use std::fs;
use std::sync::Mutex;

use rexkv_client::ErrorKind;
use rexkv_proto::message::{Answer, Ask};
use rexkv_proto::register::Ballot;

use crate::harness::{BRIEF, Cluster, Signal, copy_dir, eventually, free_address};

/// etcd-io/etcd#10254
#[test]
fn a_wiped_replica_recovers_unaided_and_serves_the_latest_values() {
    let mut cluster = Cluster::rex();
    cluster.cli(&["put", "k", "old"]).exits(0);
    cluster.kill(1);
    cluster.cli(&["put", "k", "new"]).exits(0);
    cluster.start(1);
    assert_eq!(cluster.await_state(1, "active")["incarnation"], 1);
    assert_eq!(cluster.raw("client", 1).value("k").unwrap(), "new");
    eventually("the log to say so", || cluster.log(1).contains("active in incarnation 1"));
}

/// etcd-io/etcd#13509
#[test]
fn the_same_old_disk_can_be_put_back_twice() {
    let mut cluster = Cluster::configured(4, &["--faulty", "1"]).unlinked().started();
    cluster.with(&cluster.only(&[1, 2, 3]), &["put", "k", "old"]).exits(0);
    cluster.kill(1);
    copy_dir(&cluster.path("data-1"), &cluster.path("copy"));
    for value in ["newer", "newest"] {
        cluster.restart(1);
        cluster.with(&cluster.only(&[1, 2, 3]), &["put", "k", value]).exits(0);
        cluster.kill(1);
        copy_dir(&cluster.path("copy"), &cluster.path("data-1"));
        cluster.start(1);
        cluster.await_state(1, "active");
        assert_eq!(cluster.raw("client", 1).value("k").unwrap(), "old");
        cluster.with(&cluster.only(&[1, 3, 4]), &["get", "k"]).prints(value);
    }
}

/// tigerbeetle/tigerbeetle#2767
#[test]
fn a_write_on_two_replicas_survives_the_wipe_of_one() {
    let mut cluster = Cluster::rex();
    cluster.with(&cluster.only(&[1, 2]), &["put", "k", "v"]).exits(0);
    cluster.process(1).signal(Signal::STOP);
    cluster.restart(2);
    eventually("it to recover", || cluster.log(2).contains("recovering"));
    let without_1 = cluster.only(&[2, 3]);
    cluster.with(&without_1, &["get", "k", "--timeout", "700ms"]).exits(3);
    cluster.process(1).signal(Signal::CONT);
    cluster.with(&without_1, &["get", "k"]).prints("v");
}

/// redis/redis#1297
#[test]
fn the_emptiness_of_a_quickly_restarted_replica_spreads_nowhere() {
    let mut cluster = Cluster::rex();
    let client = cluster.client();
    (0..50).for_each(|n| client.put(format!("k{n}"), n.to_string()).unwrap());
    for id in cluster.ids() {
        cluster.restart(id);
        for n in 0..50 {
            assert_eq!(client.get(format!("k{n}")).unwrap().unwrap(), n.to_string().as_bytes());
        }
        assert_eq!(cluster.await_state(id, "active")["keys"], 50);
    }
}

/// nats-io/nats-server#2792, RedisLabs/redisraft#18
#[test]
fn two_wiped_replicas_of_three_never_make_a_fresh_cluster() {
    for order in [[1, 2], [2, 1], [3, 1]] {
        let mut cluster = Cluster::rex();
        cluster.cli(&["put", "k", "v"]).exits(0);
        order.iter().for_each(|&id| cluster.kill(id));
        for id in order {
            cluster.start(id);
            cluster.await_state(id, "recovering");
        }
        cluster.briefly(&["get", "k"]).exits(3).says("read failed");
        cluster.briefly(&["put", "k", "w"]).exits(3).says("not applied");
        cluster.cli(&["status"]).exits(3).says("1 of 3 replicas active").says("--salvage");
        cluster.admin(&["init"]).exits(3).says("no new one was founded");
    }
}

/// cozystack/etcd-operator#186
#[test]
fn a_cluster_set_up_again_has_a_new_id_that_pins_and_survivors_refuse() {
    let mut cluster = Cluster::rex();
    let (old_id, connected) = (cluster.status()["cluster"].take(), cluster.client());
    connected.put("k", "v").unwrap();
    // Not .toml, so that `init` leaves these pins alone.
    fs::copy(cluster.path("client.toml"), cluster.path("pinned")).unwrap();
    let elsewhere = free_address();
    cluster.derive("replica-3", "survivor", &[(&cluster.peers[2], &elsewhere)]);
    cluster.kill(3);
    let _survivor = cluster.serve("survivor", &[]);
    eventually("it to recover", || cluster.log_of("survivor").contains("active in"));
    cluster.kill_all();
    // The survivor would hand its record to any replica that dialled it, but none does.
    cluster.start_all();
    cluster.admin(&["init"]).exits(5).says("--replace-pin");
    let new_id = cluster.admin(&["init", "--replace-pin"]).exits(0).text();
    assert_ne!(new_id.trim(), old_id);

    cluster.cli(&["get", "k"]).exits(1);
    let pinned = cluster.file("pinned");
    cluster.cli(&["get", "k", "--config", &pinned]).exits(5).says("wrong cluster");
    assert_eq!(connected.get("k").unwrap_err().kind(), ErrorKind::Refused);
    eventually("the survivor to refuse", || cluster.log_of("survivor").contains("wrong cluster"));
}

/// moby/swarmkit#1148
#[test]
fn a_replica_and_its_copy_never_support_separate_quorums() {
    let mut cluster = Cluster::configured(3, &[]);
    let (peers, elsewhere) = (cluster.peers.clone(), free_address());
    cluster.derive("replica-3", "copy", &[(&peers[2], &elsewhere)]);
    // The original cannot dial its peers, so it does not find out about its copy.
    let nowhere = [free_address(), free_address()];
    (0..2).for_each(|peer| cluster.edit("replica-3", &peers[peer], &nowhere[peer]));
    // Nor does replica 1 catch up from replica 2.
    cluster.edit("replica-1", &peers[1], &nowhere[1]);
    cluster = cluster.started();
    cluster.with(&cluster.only(&[1, 3]), &["put", "k", "old"]).exits(0);
    let _copy = cluster.serve("copy", &[]);
    cluster.derive(&cluster.only(&[2, 3]), "with-copy", &[(&peers[2], &elsewhere)]);
    cluster.with("with-copy", &["put", "k", "new"]).exits(0);

    for id in [1, 3] {
        assert_eq!(cluster.raw("client", id).value("k").unwrap(), "old");
    }
    for command in [&["get", "k"][..], &["put", "k", "other"], &["incr", "n"]] {
        cluster.with(&cluster.only(&[1, 3]), &[command, &["--timeout", "700ms"]].concat()).exits(3);
    }
    cluster.cli(&["get", "k"]).prints("new");

    cluster.edit("replica-3", &nowhere[0], &peers[0]);
    cluster.process(3).signal(Signal::HUP);
    cluster.await_state(3, "superseded");
    eventually("the log to say so", || cluster.log(3).contains("superseded"));
}

/// scylladb/scylladb#6299
#[test]
fn a_half_done_write_stays_once_it_has_been_read() {
    let cluster = Cluster::configured(3, &[]).unlinked().started();
    cluster.cli(&["put", "k", "old"]).exits(0);
    assert_eq!(cluster.raw("client", 1).write("k", 2, "new"), Answer::Ack);
    for (quorum, value) in [([2, 3], "old"), ([1, 2], "new"), ([2, 3], "new"), ([1, 3], "new")] {
        cluster.with(&cluster.only(&quorum), &["get", "k"]).prints(value);
    }
}

/// scylladb/scylladb#6299
#[test]
fn a_half_done_update_never_appears_after_a_comparison_has_missed_it() {
    let cluster = Cluster::configured(3, &[]).unlinked().started();
    cluster.cli(&["put", "k", "old"]).exits(0);
    let _relay = cluster.relay(|ask| !matches!(ask, Ask::Accept { .. }));
    eventually("the update to reach replica 1", || {
        let cas = cluster.with("relayed", &["cas", "k", "old", "half", "--timeout", "700ms"]);
        assert!(matches!(cas.code, Some(3 | 4)), "{}", cas.stderr);
        cluster.raw("client", 1).value("k").as_deref() == Some("half")
    });
    cluster.with(&cluster.only(&[2, 3]), &["cas", "k", "half", "next"]).exits(1);
    for quorum in [[1, 2], [1, 3], [2, 3]] {
        cluster.with(&cluster.only(&quorum), &["get", "k"]).prints("old");
    }
}

/// scylladb/scylladb#7258
#[test]
fn a_write_that_times_out_after_sending_its_value_has_an_unknown_outcome() {
    let cluster = Cluster::rex();
    let _relay = cluster.relay(|ask| !matches!(ask, Ask::Write { .. }));
    let client = cluster.client_of("relayed");
    assert_eq!(client.get("k").unwrap(), None);
    eventually("a write to get as far as its second round", || {
        let kind = client.with_timeout(BRIEF).put("k", "v").unwrap_err().kind();
        kind == ErrorKind::OutcomeUnknown
    });
    eventually("it to take effect after all", || {
        cluster.with(&cluster.only(&[1, 3]), &["get", "k"]).text() == "v"
    });
    cluster.with("relayed", &["put", "l", "v", "--timeout", "3s"]).exits(4).says("outcome unknown");
    cluster.with(&cluster.only(&[1]), &["put", "m", "v", "--timeout", "700ms"]).exits(3);
    cluster.cli(&["get", "m"]).exits(1);
}

/// etcd-io/etcd#18424
#[test]
fn an_increment_that_is_retried_inside_the_client_is_applied_once() {
    static BALLOTS: Mutex<BTreeSet<Option<Ballot>>> = Mutex::new(BTreeSet::new());
    let cluster = Cluster::rex();
    let rival = Mutex::new(cluster.raw("client", 2));
    // The first accept is stored by replica 1, and comes too late for replica 2.
    let _relay = cluster.relay(move |ask| {
        let mut ballots = BALLOTS.lock().unwrap();
        if matches!(ask, Ask::Accept { stored, .. } if ballots.insert(stored.ballot()))
            && ballots.len() == 1
        {
            assert!(matches!(rival.lock().unwrap().prepare("n", 7), Answer::Cell(_)));
        }
        true
    });
    cluster.with("relayed", &["incr", "n", "5"]).prints("5\n");
    assert_eq!(BALLOTS.lock().unwrap().len(), 2);
    cluster.cli(&["get", "n"]).prints("5");
}

/// Tried on etcd 3.4.23 with three members, which returns v1 and reports itself healthy.
#[test]
fn a_rolled_back_disk_and_a_replica_that_missed_the_write_do_not_bring_back_the_old_value() {
    let mut cluster = Cluster::configured(4, &["--faulty", "1"]).unlinked().started();
    let (b, c) = (2, 3);
    cluster.with(&cluster.only(&[1, b, c]), &["put", "k", "v1"]).exits(0);
    copy_dir(&cluster.path("data-2"), &cluster.path("copy"));
    cluster.with(&cluster.only(&[1, b, 4]), &["put", "k", "v2"]).exits(0);
    cluster.kill_all();
    copy_dir(&cluster.path("copy"), &cluster.path("data-2"));
    for id in [b, c] {
        cluster.start(id);
        cluster.await_state(id, "active");
        assert_eq!(cluster.raw("client", id).value("k").unwrap(), "v1");
    }
    cluster.briefly(&["get", "k"]).exits(3);
    cluster.start(4);
    cluster.cli(&["get", "k"]).prints("v2");
}
