//! The `durable` and `volatile` modes: power cuts, bad disks, and restarts without recovery.

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::thread;

use crate::harness::{BRIEF, Cluster, copy_dir, eventually};

fn segments(dir: &Path) -> Vec<PathBuf> {
    let paths = fs::read_dir(dir).unwrap().map(|entry| entry.unwrap().path());
    paths.filter(|path| path.extension().is_some_and(|end| end == "log")).collect()
}

#[test]
fn every_acknowledged_write_survives_a_power_cut_and_the_rollback_of_any_one_disk() {
    for victim in 1..=4 {
        let mut cluster = Cluster::durable();
        let (disk, copy) = (cluster.path(&format!("data-{victim}")), cluster.path("copy"));
        copy_dir(&disk, &copy);
        let (client, acknowledged) = (cluster.client().with_timeout(BRIEF), AtomicUsize::new(0));
        let (cut, power) = std::sync::mpsc::channel::<()>();
        thread::scope(|scope| {
            let (acknowledged, _cut) = (&acknowledged, cut);
            scope.spawn(move || {
                while power.try_recv() == Err(std::sync::mpsc::TryRecvError::Empty) {
                    let key = acknowledged.load(SeqCst).to_string();
                    acknowledged.fetch_add(client.put(&key, &key).is_ok().into(), SeqCst);
                }
            });
            eventually("some writes", || acknowledged.load(SeqCst) >= 50);
            cluster.kill_all();
        });
        copy_dir(&copy, &disk);
        // Alone, or its peers would repair it.
        cluster.start(victim);
        assert_eq!(cluster.await_state(victim, "active")["keys"], 0);
        cluster.ids().filter(|&id| id != victim).for_each(|id| cluster.start(id));

        let quorum: Vec<usize> = cluster.ids().filter(|&id| id != victim % 4 + 1).collect();
        let client = cluster.client_of(&cluster.only(&quorum));
        for key in (0..acknowledged.load(SeqCst)).map(|n| n.to_string()) {
            assert_eq!(client.get(&key).unwrap().unwrap(), key.as_bytes());
        }
    }
}

#[test]
fn a_bad_disk_is_reported_and_serves_nothing_until_it_is_refilled() {
    let mut cluster = Cluster::durable();
    let (disk, with_1) = (cluster.path("data-1"), cluster.only(&[1, 2, 3]));
    cluster.with(&with_1, &["put", "a-plain-key", "a plain value"]).exits(0);
    let log = fs::read(&segments(&disk)[0]).unwrap();
    assert!(!log.windows(5).any(|bytes| bytes == b"plain"));
    cluster.admin(&["refill", "1"]).exits(5).says("damaged");

    let (peers_disk, seal) = (cluster.path("data-2"), cluster.path("replica-1.seal"));
    let flip = || {
        let path = &segments(&disk)[0];
        let mut bytes = fs::read(path).unwrap();
        let index = bytes.len() - 20;
        bytes[index] ^= 1;
        fs::write(path, bytes).unwrap();
    };
    let damages: [(&dyn Fn(), &str); 4] = [
        (&flip, "damaged at byte"),
        (&|| copy_dir(&peers_disk, &disk), "belongs to replica 2"),
        (&|| fs::write(&seal, [9; 32]).unwrap(), "different key"),
        (&|| fs::remove_dir_all(&disk).unwrap(), "missing"),
    ];
    for (damage, report) in damages {
        cluster.kill(1);
        damage();
        cluster.start(1);
        let detail = cluster.await_state(1, "damaged")["detail"].to_string();
        assert!(detail.contains(report) && detail.contains("rexkv refill 1"), "{detail}");
        cluster.with(&with_1, &["get", "a-plain-key", "--timeout", "700ms"]).exits(3);
        eventually("a refill", || cluster.admin(&["refill", "1"]).code == Some(0));
        cluster.restart(1);
        cluster.await_state(1, "active");
        assert_eq!(cluster.raw("client", 1).value("a-plain-key").unwrap(), "a plain value");
    }
}

/// A write that the lost disk had acknowledged could still complete, with nothing to show for it.
#[test]
fn a_cluster_that_allows_no_rollback_is_refilled_only_while_clients_are_stopped() {
    let mut cluster = Cluster::configured(3, &["--faulty", "1", "--rollbacks", "0"]).started();
    cluster.kill(1);
    fs::remove_dir_all(cluster.path("data-1")).unwrap();
    cluster.start(1);
    cluster.await_state(1, "damaged");
    cluster.admin(&["refill", "1"]).exits(5).says("--clients-stopped");
    cluster.admin(&["refill", "1", "--clients-stopped"]).exits(0);
}

#[test]
fn a_failed_write_is_never_acknowledged_and_leaves_a_log_that_opens() {
    let mut cluster = Cluster::durable();
    cluster.with(&cluster.only(&[1, 2, 3]), &["put", "small", "v"]).exits(0);
    cluster.kill(1);
    cluster.start_under(1, r#"trap "" XFSZ; ulimit -f 64"#);
    cluster.await_state(1, "active");

    cluster.raw("client", 1).try_write("big", 1, &"v".repeat(100_000)).unwrap_err();
    assert_eq!(cluster.process(1).exit_code(), Some(3));
    cluster.restart(1);
    assert_eq!(cluster.await_state(1, "active")["keys"], 1);
}

#[test]
fn compaction_keeps_the_disk_within_three_times_the_live_data() {
    const LIVE_BYTES: u64 = 40 << 16;
    let mut cluster = Cluster::configured(1, &["--mode", "durable", "--faulty", "0"]).started();
    let client = cluster.client();
    for n in 0..400 {
        client.put([(n % 40) as u8], vec![(n / 40) as u8; 1 << 16]).unwrap();
        let files = segments(&cluster.path("data-1"));
        let bytes: u64 = files.iter().flat_map(fs::metadata).map(|file| file.len()).sum();
        assert!(bytes <= 3 * LIVE_BYTES, "{bytes} bytes after write {n}");
    }
    cluster.restart(1);
    for n in 360..400 {
        assert!(client.get([(n % 40) as u8]).unwrap().unwrap() == [9; 1 << 16]);
    }
}

#[test]
fn the_sealing_key_can_come_from_a_command_and_the_directory_is_locked() {
    let cluster = Cluster::configured(1, &["--mode", "durable", "--faulty", "0"]);
    let mut cluster = cluster.started();
    cluster.cli(&["put", "k", "v"]).exits(0);
    cluster.with("replica-1", &["serve"]).exits(3).says("in use");
    cluster.kill(1);
    let file = "sealing_key_file = \"replica-1.seal\"";
    cluster.derive("replica-1", "broken", &[(file, "sealing_key_command = [\"false\"]")]);
    cluster.with("broken", &["serve"]).exits(3).says("`sealing_key_command` failed");
    cluster.edit("replica-1", file, r#"sealing_key_command = ["cat", "replica-1.seal"]"#);
    cluster.start(1);
    cluster.cli(&["get", "k"]).prints("v");
}

#[test]
fn a_restarted_volatile_replica_takes_writes_and_never_answers_reads() {
    let mut cluster = Cluster::configured(4, &["--faulty", "1", "--restarts", "1"]).started();
    cluster.admin(&["refill", "1"]).exits(5).says("no log");
    cluster.restart(1);
    cluster.await_state(1, "write-only");
    cluster.cli(&["status"]).exits(0).says("3 never-restarted replicas left");
    cluster.cli(&["incr", "n"]).prints("1\n");

    cluster.kill(2);
    cluster.cli(&["put", "k", "v"]).exits(0);
    cluster.cli(&["get", "k"]).prints("v");
    cluster.briefly(&["incr", "n"]).exits(3);

    for id in [2, 3] {
        cluster.restart(id);
        cluster.await_state(id, "write-only");
    }
    cluster.briefly(&["get", "k"]).exits(3);
    cluster.cli(&["status"]).exits(3).says("lost their memory");
}
