//! Stopping, moving and re-certifying replicas on purpose.

use std::fs;
use std::net::TcpStream;
use std::time::SystemTime;

use rexkv_net::wire::ToReplica;

use crate::harness::{Cluster, Probe, Ran, Signal, Traffic, eventually, free_address};

fn can_stop(cluster: &Cluster, id: usize) -> Ran {
    cluster.admin(&["status", "--can-stop", &id.to_string(), "--timeout", "10s"])
}

/// Stops a replica as the runbooks do.
fn stop(cluster: &mut Cluster, id: usize) {
    cluster.admin(&["status", "--wait", "--can-stop", &id.to_string()]).exits(0);
    cluster.process(id).signal(Signal::TERM);
    assert_eq!(cluster.process(id).exit_code(), Some(0));
    cluster.kill(id);
}

fn reload(cluster: &mut Cluster, id: usize, outcome: &str) {
    let before = cluster.log(id).matches(outcome).count();
    cluster.process(id).signal(Signal::HUP);
    eventually(outcome, || cluster.log(id).matches(outcome).count() > before);
}

#[test]
fn can_stop_refuses_the_restart_that_would_end_a_rex_cluster() {
    let mut cluster = Cluster::rex();
    stop(&mut cluster, 3);
    can_stop(&cluster, 1).exits(1).says("do not stop replica 1").says("one more restart");
    can_stop(&cluster, 3).exits(0);
    can_stop(&cluster, 4).exits(2).says("no replica 4");
    cluster.kill(2);
    can_stop(&cluster, 1).exits(3);
    can_stop(&cluster, 2).exits(3);
}

#[test]
fn a_replica_that_is_up_but_recovering_does_not_count() {
    let mut cluster = Cluster::rex();
    cluster.edit("replica-3", &cluster.peers[1], &free_address());
    cluster.restart(3);
    cluster.await_state(3, "recovering");
    can_stop(&cluster, 1).exits(1).says("no quorum");
}

#[test]
fn a_replica_that_could_not_reach_its_donors_may_not_stop() {
    let cluster = Cluster::configured(3, &[]);
    cluster.edit("replica-3", &cluster.peers[1], &free_address());
    let cluster = cluster.started();
    cluster.admin(&["status", "--wait", "--can-stop", "1"]).exits(0);
    can_stop(&cluster, 3).exits(1).says("too few active peers");
}

#[test]
fn a_volatile_replica_may_stop_only_once_it_has_nothing_to_lose() {
    let mut cluster = Cluster::configured(4, &["--mode", "volatile"]).started();
    can_stop(&cluster, 1).exits(1).says("never recovers");
    cluster.restart(1);
    cluster.await_state(1, "write-only");
    can_stop(&cluster, 1).exits(0);
}

#[test]
fn a_durable_replica_may_stop_while_the_others_make_a_quorum() {
    let mut cluster = Cluster::durable();
    stop(&mut cluster, 4);
    can_stop(&cluster, 1).exits(1).says("no quorum");
}

#[test]
fn a_rolling_restart_fails_no_operation() {
    for mut cluster in [Cluster::rex(), Cluster::durable()] {
        Traffic::during(cluster.client(), |traffic| {
            for id in cluster.ids() {
                stop(&mut cluster, id);
                traffic.flows();
                cluster.start(id);
            }
            cluster.settle();
        });
    }
}

#[test]
fn sigterm_ends_a_replica_whose_links_are_idle_or_half_open() {
    let mut cluster = Cluster::rex();
    let _silent = TcpStream::connect(&cluster.peers[0]).unwrap();
    let mut idle = cluster.raw("client", 1);
    idle.value("key");
    stop(&mut cluster, 1);
    assert!(cluster.log(1).contains("draining"));
    assert!(idle.call(&ToReplica::Status).is_err());
}

#[test]
fn a_replica_moves_to_a_new_address_with_no_outage() {
    let mut cluster = Cluster::rex();
    let (old, new) = (cluster.peers[2].clone(), free_address());
    Traffic::during(cluster.client(), |_| {
        stop(&mut cluster, 3);
        for name in ["replica-1", "replica-2", "replica-3", "admin", "client"] {
            cluster.edit(name, &old, &new);
        }
        for id in [1, 2] {
            reload(&mut cluster, id, "reloaded addresses");
        }
        cluster.start(3);
        cluster.settle();
    });

    // Replica 1 was never restarted, so only the reload can have told it where its donor is.
    cluster.admin(&["status", "--wait", "--can-stop", "1"]).exits(0);
    cluster.kill(2);
    cluster.cli(&["get", "traffic/1"]).prints("1");
}

#[test]
fn certificates_are_renewed_with_no_restart() {
    let cluster = Cluster::configured(3, &[]);
    let probe = Probe::new();
    cluster.edit("replica-1", "# http = \"127.0.0.1:9401", &format!("http = \"{}", probe.address));
    let mut cluster = cluster.started();
    let renew = |cluster: &Cluster, name: &str, holder: &[&str]| {
        cluster.admin(&[&["cert"], holder, &["--days", "30"]].concat()).exits(0);
        for end in ["pem", "key"] {
            let [from, to] = [format!("{name}.new.{end}"), format!("{name}.{end}")];
            fs::rename(cluster.path(&from), cluster.path(&to)).unwrap();
        }
    };
    Traffic::during(cluster.client(), |_| {
        renew(&cluster, "admin", &["admin"]);
        for id in cluster.ids() {
            renew(&cluster, &format!("replica-{id}"), &["replica", &id.to_string()]);
            reload(&mut cluster, id, "reloaded addresses");
        }
    });

    let now = SystemTime::UNIX_EPOCH.elapsed().unwrap().as_secs();
    assert_eq!((probe.metric("rexkv_certificate_expiry_seconds", "") - now).div_ceil(86_400), 30);
    for id in cluster.ids() {
        assert_eq!(cluster.await_state(id, "active")["incarnation"], 0);
    }
}

#[test]
fn a_bad_reload_changes_nothing() {
    let mut cluster = Cluster::configured(1, &[]).started();
    cluster.admin(&["cert", "replica", "1"]).exits(0);
    fs::rename(cluster.path("replica-1.new.pem"), cluster.path("replica-1.pem")).unwrap();
    reload(&mut cluster, 1, "not reloaded");
    cluster.edit("replica-1", "\"replica-1.", "\"client.");
    reload(&mut cluster, 1, "must still be for");
    fs::write(cluster.path("replica-1.toml"), "peers = [").unwrap();
    reload(&mut cluster, 1, "not reloaded");
    cluster.cli(&["put", "key", "value"]).exits(0);
}

#[test]
fn cert_overwrites_nothing_and_needs_the_right_ca_key() {
    let (cluster, other) = (Cluster::configured(1, &[]), Cluster::configured(1, &[]));
    let key = fs::read(cluster.path("client.key")).unwrap();
    cluster.admin(&["cert", "client", "client", "--prefix", "a/"]).exits(2).says("nothing was");
    assert_eq!(fs::read(cluster.path("client.key")).unwrap(), key);
    cluster.admin(&["cert", "client", "../up", "--prefix", "a/"]).exits(2);
    cluster
        .admin(&["cert", "admin", "--ca-key", &other.file("ca.key")])
        .exits(2)
        .says("not belong");
}
