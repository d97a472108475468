//! Starting, reloading and restarting replicas, as a supervisor or an admin does.

use std::fs;
use std::net::TcpListener;
use std::sync::mpsc;

use crate::harness::{Cluster, Traffic, eventually};

/// The unit restarts after 3, and not after 2.
#[test]
fn a_start_that_can_succeed_later_exits_3() {
    let cluster = Cluster::configured(1, &["--mode", "durable", "--faulty", "0"]);
    let fails = |code, cause| _ = cluster.with("replica-1", &["serve"]).exits(code).says(cause);
    let busy = TcpListener::bind(&cluster.peers[0]).unwrap();
    fails(3, "cannot listen");

    let key_file = "sealing_key_file = \"replica-1.seal\"";
    cluster.edit("replica-1", key_file, "sealing_key_command = [\"false\"]");
    fails(3, "`sealing_key_command` failed");
    cluster.edit("replica-1", "[\"false\"]", "[\"./no-such-program\"]");
    fails(2, "cannot run");

    let table =
        "[attestation]\nprovider = \"configfs-tsm\"\ncollateral = []\ndirectory = \"tsm/entry\"";
    cluster.edit(
        "replica-1",
        "sealing_key_command = [\"./no-such-program\"]",
        &format!("{key_file}\n{table}"),
    );
    fails(3, "tsm/entry");
    drop(busy);
}

#[test]
fn a_replica_that_gets_an_empty_quote_says_so_at_its_start() {
    let cluster = Cluster::configured(1, &[]);
    fs::create_dir(cluster.path("device")).unwrap();
    for (name, text) in [("attestation_type", "dcap"), ("user_report_data", ""), ("quote", "")] {
        fs::write(cluster.path("device").join(name), text).unwrap();
    }
    let table = "[attestation]\nprovider = \"gramine\"\ncollateral = []\ndirectory = \"device\"\n";
    cluster.edit("replica-1", "[replica]", &format!("{table}[replica]"));
    let mut replica = cluster.serve("replica-1", &[]);
    assert_eq!(replica.exit_code(), Some(3));
    assert!(cluster.log(1).contains("cannot get evidence"), "{}", cluster.log(1));
}

#[test]
fn the_admin_reloads_replicas_with_no_signal_and_hears_of_a_bad_config() {
    let mut cluster = Cluster::rex();
    cluster.cli(&["reload"]).exits(5).says("admin");
    cluster.admin(&["reload", "9"]).exits(2).says("no replica 9");
    cluster.edit("replica-1", "1 GiB", "lots");
    cluster.edit("replica-3", "1 GiB", "2 GiB");
    cluster.kill(2);
    cluster.admin(&["reload"]).exits(3).says("nothing changed").says("Replica 3 has reloaded");
    let quotas = [0, 2].map(|index| cluster.status()["replicas"][index]["quota_bytes"].take());
    assert_eq!(quotas, [1u64 << 30, 2 << 30]);
}

#[test]
fn restart_takes_each_replica_in_turn_under_traffic() {
    let mut cluster = Cluster::rex();
    let (config, marks) = (cluster.file("admin.toml"), cluster.file("restart-{id}"));
    Traffic::during(cluster.client(), |_| {
        let (done, restarted) = mpsc::channel();
        std::thread::spawn(move || {
            done.send(crate::harness::rexkv(&[
                "restart", "--config", &config, "--", "touch", &marks,
            ]))
        });
        // This plays the supervisor.
        for id in cluster.ids() {
            eventually("its turn", || cluster.path(&format!("restart-{id}")).exists());
            assert_eq!(cluster.status()["active"], 3);
            assert!(!cluster.path(&format!("restart-{}", id + 1)).exists());
            cluster.restart(id);
        }
        restarted.recv().unwrap().exits(0).says("Replica 3 is active again");
    });
}

#[test]
fn restart_stops_at_the_first_step_that_fails() {
    let mut cluster = Cluster::rex();
    let restart = |cluster: &Cluster, words: &[&str]| {
        cluster.admin(&[&["restart", "--timeout", "2s"], words].concat())
    };
    restart(&cluster, &["--", "true"]).exits(2).says("{id}");
    restart(&cluster, &["--", "false", "{id}"]).exits(4).says("command for replica 1 failed");
    restart(&cluster, &["--", "true", "{id}"]).exits(4).says("the same process still runs");
    cluster.kill(3);
    let mark = cluster.file("restarted");
    restart(&cluster, &["1", "--", "touch", &mark]).exits(3).says("no quorum");
    assert!(!cluster.path("restarted").exists());
}
