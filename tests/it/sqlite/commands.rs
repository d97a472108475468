//! `rexkv run`, `rexkv sqlite`, and `rexkv disk` on a database.

use std::fs;

use rexkv_vfs::Level;

use super::{begin_write, copy, load, open, record, store};
use crate::harness::{Cluster, Ran, command, run};

/// Enough of a database for a command that does not parse it.
fn plain() -> Vec<u8> {
    let mut bytes: Vec<_> = (0..300 * 1024).map(|index| (index % 251) as u8).collect();
    bytes[..16].copy_from_slice(b"SQLite format 3\0");
    bytes
}

fn sqlite(cluster: &Cluster, verb: &str, file: &str, flag: &str, plain: &str) -> Ran {
    cluster.cli(&["sqlite", verb, "db", &cluster.file(file), flag, &cluster.file(plain)])
}

/// The library is a file that cannot be loaded, so the script is a program that it does not reach.
fn launch(cluster: &Cluster, listed: &str, script: &str) -> Ran {
    let flags = ["--timeout", "120s", "--config", "client.toml", "--library", "client.toml"];
    let mut launch = command(&["run", "--sqlite", listed]);
    run(launch.args(flags).args(["--", "sh", "-c", script]).current_dir(cluster.path("")), b"")
}

#[test]
fn a_plain_database_goes_in_and_comes_out_the_same() {
    let cluster = Cluster::rex();
    let import = |file| sqlite(&cluster, "import", file, "--from", "plain");
    import("file").exits(2).says("No such file");
    fs::write(cluster.path("plain"), &plain()[..1000]).unwrap();
    import("file").exits(2).says("not a whole, plain SQLite database");
    fs::write(cluster.path("plain"), plain()).unwrap();
    for beside in ["plain-wal", "plain-journal"] {
        fs::write(cluster.path(beside), "part").unwrap();
        import("file").exits(2).says(beside);
        fs::remove_file(cluster.path(beside)).unwrap();
    }
    import("plain").exits(2).says("exists");
    assert_eq!((record(&cluster), cluster.path("file").exists()), (None, false));

    import("file").exits(0);
    import("second").exits(1).says("already");
    assert!(!fs::read(cluster.path("file")).unwrap().windows(6).any(|bytes| bytes == b"SQLite"));
    sqlite(&cluster, "export", "file", "--to", "plain").exits(2).says("never overwritten");
    sqlite(&cluster, "export", "file", "--to", "out").exits(0);
    assert!(fs::read(cluster.path("out")).unwrap() == plain());

    copy(&cluster, "file", "old");
    store(&mut open(&cluster, "file").unwrap(), b"later").unwrap();
    sqlite(&cluster, "export", "old", "--to", "stale").exits(5).says("rolled back");
    assert!(!cluster.path("stale").exists());
}

#[test]
fn the_disk_commands_keep_out_of_a_transaction_and_adopt_a_database() {
    let cluster = Cluster::rex();
    let disk = |verb, flags: &[&str]| {
        cluster.cli(&[&["disk", verb, "db", &cluster.file("file")], flags].concat())
    };
    let mut database = open(&cluster, "file").unwrap();
    store(&mut database, b"one").unwrap();
    copy(&cluster, "file", "old");
    begin_write(&mut database, b"two").unwrap();
    disk("check", &[]).exits(3).says("in use");
    database.commit().unwrap();
    database.unlock(Level::Shared).unwrap();
    disk("adopt", &["--accept-rollback", "any"]).exits(3).says("in use");
    disk("check", &[]).exits(0).says("whole at commit 2");
    database.unlock(Level::None).unwrap();

    copy(&cluster, "old", "file");
    disk("check", &[]).exits(5);
    let shown = disk("adopt", &[]);
    disk("adopt", &["--accept-rollback", shown.stderr.split_whitespace().last().unwrap()]).exits(0);
    assert_eq!(load(&mut database).unwrap(), b"one");
}

#[test]
fn run_becomes_the_program_unless_the_database_was_rolled_back() {
    let cluster = Cluster::rex();
    launch(&cluster, "file", "").exits(2).says("PATH=NAME");
    let ran = launch(&cluster, "file=db", "echo $PPID; head -c 8 file; exit 7");
    assert_eq!(ran.exits(7).text(), format!("{}\nrexkvvol", std::process::id()));

    copy(&cluster, "file", "old");
    store(&mut open(&cluster, "file").unwrap(), b"one").unwrap();
    fs::write(cluster.path("plain"), plain()).unwrap();
    for (listed, words) in
        [("old=db", "rolled back"), ("gone=db", "rollback"), ("plain=db", "import")]
    {
        assert_eq!(launch(&cluster, listed, "echo ran").exits(5).says(words).text(), "");
    }
}

#[test]
fn run_refuses_two_databases_of_one_file_name() {
    let cluster = Cluster::rex();
    ["a", "b"].iter().for_each(|directory| fs::create_dir(cluster.path(directory)).unwrap());
    let mut launch = command(&["run", "--sqlite", "a/app.db=db", "--sqlite", "b/app.db=other"]);
    launch.args(["--timeout", "120s", "--config", "client.toml", "--library", "client.toml"]);
    let ran = run(launch.args(["--", "true"]).current_dir(cluster.path("")), b"");
    ran.exits(2).says("another file name");
    assert_eq!((record(&cluster), cluster.path("a/app.db").exists()), (None, false));
}

#[test]
fn run_ends_a_program_that_puts_a_plain_database_in_the_place() {
    let cluster = Cluster::rex();
    fs::write(cluster.path("plain"), plain()).unwrap();
    let ran = launch(&cluster, "a=a", "cp plain a; exec sleep 120");
    assert_eq!(ran.says("has become a plain database").code, None);
    launch(&cluster, "b=b", "cp plain b").says("has become a plain database");
}
