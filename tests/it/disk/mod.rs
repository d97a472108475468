//! `rexkv disk` on a real cluster, without root. `.ci/disk.sh` mounts, and runs outside clients.

mod client;
mod outages;

use std::fs::{self, File};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::os::unix::net::UnixStream;

use self::client::Nbd;
use crate::harness::{Cluster, Process, Ran, Signal, command, eventually};

/// Runs `rexkv disk VERB db FILE FLAGS`, with FILE in the cluster's directory.
fn disk(cluster: &Cluster, verb: &str, file: &str, flags: &[&str]) -> Ran {
    cluster.cli(&[&["disk", verb, "db", &cluster.file(file)], flags].concat())
}

fn with_volume() -> Cluster {
    let cluster = Cluster::rex();
    create(&cluster);
    cluster
}

fn create(cluster: &Cluster) -> Ran {
    let ran = disk(cluster, "create", "file", &["--size", "64MiB"]);
    ran.exits(0);
    ran
}

fn serve(cluster: &Cluster, file: &str, flags: &[&str]) -> (Process, Nbd) {
    let socket = cluster.file(&format!("{file}.sock"));
    let mut serve = command(&["disk", "serve", "db", &cluster.file(file), "--socket", &socket]);
    serve.args(flags).env("REXKV_CONFIG", cluster.path("client.toml"));
    if !flags.contains(&"--timeout") {
        serve.args(["--timeout", "120s"]);
    }
    let log = File::create(cluster.path(&format!("{file}.log"))).unwrap();
    let mut process = Process::spawn(serve.stderr(log));
    eventually("the disk to be served", || {
        match process.0.try_wait().unwrap().map(|status| status.code()) {
            // A short timeout can run out on a busy machine.
            Some(Some(3 | 4)) => process = Process::spawn(&mut serve),
            ended => assert_eq!(ended, None, "{}", cluster.log_of(file)),
        }
        cluster.log_of(file).contains("is served")
    });
    assert_eq!(fs::metadata(&socket).unwrap().mode() & 0o777, 0o600);
    (process, Nbd::greet(UnixStream::connect(socket).unwrap()))
}

fn stop(mut server: Process) -> Option<i32> {
    server.signal(Signal::TERM);
    server.exit_code()
}

/// Writes without a flush, and leaves the commit to SIGTERM.
fn store(cluster: &Cluster, file: &str, bytes: &[u8]) {
    let (server, mut nbd) = serve(cluster, file, &[]);
    nbd.write(0, bytes);
    assert_eq!(stop(server), Some(0));
}

fn load(cluster: &Cluster, file: &str) -> Vec<u8> {
    serve(cluster, file, &[]).1.read(0, 3)
}

fn copy(cluster: &Cluster, from: &str, to: &str) {
    fs::copy(cluster.path(from), cluster.path(to)).unwrap();
}

#[test]
fn a_flush_survives_a_kill_and_a_volume_grows_and_is_deleted() {
    let cluster = with_volume();
    let (server, mut nbd) = serve(&cluster, "file", &[]);
    nbd.write(0, b"one");
    assert_eq!(nbd.flush(), 0);
    nbd.write(0, b"two");
    disk(&cluster, "check", "file", &[]).exits(3).says("in use");
    drop(server);
    assert_eq!(load(&cluster, "file"), b"one");

    disk(&cluster, "grow", "file", &["--size", "1MiB"]).exits(2).says("cannot shrink");
    disk(&cluster, "grow", "file", &["--size", "16TiB"]).exits(0);
    let (server, mut nbd) = serve(&cluster, "file", &[]);
    nbd.write((16 << 40) - 3, b"end");
    assert_eq!(stop(server), Some(0));
    disk(&cluster, "check", "file", &[]).exits(0).says("whole at commit 3");
    let listed = cluster.cli(&["disk", "list", "--json"]).json();
    assert_eq!((&listed[0]["name"], &listed[0]["size"]), (&"db".into(), &(16_u64 << 40).into()));

    cluster.cli(&["disk", "delete", "db"]).exits(2).says("--destroy-data");
    cluster.cli(&["disk", "delete", "db", "--destroy-data"]).exits(0);
    cluster.cli(&["disk", "delete", "db", "--destroy-data"]).exits(1);
    cluster.cli(&["disk", "list"]).prints("NAME  SIZE  USED  COMMITS\n");
    disk(&cluster, "check", "file", &[]).exits(5).says("no volume of this name");
}

#[test]
fn a_wrong_file_is_refused_unchanged_and_the_owner_goes_on() {
    let cluster = with_volume();
    copy(&cluster, "file", "old");
    store(&cluster, "file", b"new");
    cluster.cli(&["disk", "create", "other", &cluster.file("other"), "--size", "1M"]).exits(0);
    fs::write(cluster.path("empty"), "").unwrap();
    fs::write(cluster.path("cut"), &fs::read(cluster.path("file")).unwrap()[..20_000]).unwrap();
    copy(&cluster, "file", "good");

    let (_owner, mut nbd) = serve(&cluster, "file", &[]);
    let socket = ["--socket", &cluster.file("second.sock")];
    for (file, why) in [
        ("old", "rolled back: it is at commit 0, and the cluster at 1"),
        ("other", "another volume"),
        ("empty", "cut short"),
        ("cut", "cut short"),
        ("missing", "counts as a rollback"),
    ] {
        let before = fs::read(cluster.path(file)).ok();
        disk(&cluster, "serve", file, &socket).exits(5).says(why).says("nothing was changed");
        assert!(fs::read(cluster.path(file)).ok() == before);
    }
    disk(&cluster, "serve", "file", &socket).exits(3).says("in use");
    for taken in ["file.sock", "empty"] {
        disk(&cluster, "serve", "good", &["--socket", &cluster.file(taken)]).exits(2);
    }
    disk(&cluster, "create", "again", &["--size", "1M"]).exits(1);
    assert!(!cluster.path("again").exists());
    let over = ["disk", "create", "third", &cluster.file("good"), "--size", "1M"];
    cluster.cli(&over).exits(2).says("never overwritten");
    disk(&cluster, "check", "good", &[]).exits(0);
    nbd.write(0, b"yes");
    assert_eq!(nbd.flush(), 0);
}

#[test]
fn check_finds_an_altered_data_block() {
    let cluster = with_volume();
    store(&cluster, "file", &[1; 1 << 20]);
    let file = File::options().write(true).open(cluster.path("file")).unwrap();
    file.write_all_at(b"not what it was", 100 * 4096).unwrap();
    disk(&cluster, "check", "file", &[]).exits(5).says("block at byte 409600");
}

#[test]
fn of_two_copies_only_one_commits() {
    let cluster = with_volume();
    copy(&cluster, "file", "clone");
    let (mut first, mut nbd) = serve(&cluster, "file", &[]);
    nbd.write(0, b"1st");
    store(&cluster, "clone", b"2nd");
    assert_eq!(first.exit_code(), Some(5));
    assert!(cluster.log_of("file").contains("taken the volume over"));
    disk(&cluster, "check", "file", &[]).exits(5);
    assert_eq!(load(&cluster, "clone"), b"2nd");
}

#[test]
fn adopting_needs_a_flag_and_a_new_cluster_needs_the_key() {
    let cluster = with_volume();
    store(&cluster, "file", b"old");
    copy(&cluster, "file", "backup");
    store(&cluster, "file", b"new");
    disk(&cluster, "adopt", "backup", &[]).exits(2).says("gives up at least 1 commit.");
    assert_eq!(load(&cluster, "file"), b"new");
    disk(&cluster, "adopt", "backup", &["--accept-rollback"]).exits(0);
    assert_eq!(load(&cluster, "backup"), b"old");

    let export = ["disk", "export-key", "db", "--key-file", &cluster.file("key")];
    cluster.cli(&export).exits(0);
    cluster.cli(&export).exits(2);
    assert_eq!(fs::metadata(cluster.path("key")).unwrap().mode() & 0o777, 0o600);
    let fresh = Cluster::durable();
    fs::copy(cluster.path("file"), fresh.path("file")).unwrap();
    disk(&fresh, "adopt", "file", &["--accept-rollback"]).exits(2).says("--key-file");
    disk(&fresh, "adopt", "file", &["--accept-rollback", "--key-file", export[4]]).exits(0);
    assert_eq!(load(&fresh, "file"), b"new");
}

#[test]
fn create_warns_only_if_the_cluster_keeps_no_disks() {
    create(&Cluster::rex()).says("a rex cluster keeps nothing on disk").says("export-key");
    for cluster in [Cluster::hybrid, Cluster::durable] {
        assert!(!create(&cluster()).stderr.contains("warning"));
    }
}
