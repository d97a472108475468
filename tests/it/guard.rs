//! Guarded files in the library, `rexkv guard`, and the two examples.

use std::fs;
use std::os::unix::fs::{FileExt, symlink};
use std::process::Command;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::thread;

use rexkv_client::ErrorKind;
use rexkv_client::blocking::GuardedFile;
use rexkv_proto::message::Ask;

use crate::harness::{BRIEF, Cluster, Ran, copy_dir, eventually, run};

fn open(cluster: &Cluster, config: &str, file: &str) -> GuardedFile {
    GuardedFile::new(&cluster.client_of(config), "name", cluster.path(file))
}

#[test]
fn a_load_says_whether_the_file_is_older_altered_or_missing() {
    let cluster = Cluster::rex();
    let (mut file, path) = (open(&cluster, "client", "file"), cluster.path("file"));
    file.save("first").unwrap();
    let first = fs::read(&path).unwrap();
    file.save("second").unwrap();
    let second = fs::read(&path).unwrap();

    let mut load = |bytes: &[u8]| {
        fs::write(&path, bytes).unwrap();
        file.load().map_err(|error| error.kind())
    };
    assert_eq!(load(&first), Err(ErrorKind::RolledBack));
    for index in 0..second.len() {
        let mut flipped = second.clone();
        flipped[index] ^= 1;
        assert_eq!(load(&flipped), Err(ErrorKind::Altered));
        assert_eq!(load(&second[..index]), Err(ErrorKind::Altered));
    }
    assert_eq!(load(&second), Ok(Some(b"second".into())));
    fs::remove_file(&path).unwrap();
    assert_eq!(file.load().unwrap_err().kind(), ErrorKind::Missing);
}

/// The save stops with its copy staged and its anchor on one replica. Which quorum the next load
/// meets decides whether that was a crash before the commit or after it.
#[test]
fn a_save_that_was_cut_short_loads_as_old_or_new_and_stays_so() {
    for (first_quorum, expected) in [([2, 3], "old"), ([1, 2], "new")] {
        let cluster = Cluster::configured(3, &[]).unlinked().started();
        let allowed = Arc::new(AtomicBool::new(true));
        let gate = allowed.clone();
        let _relay =
            cluster.relay(move |ask| gate.load(SeqCst) || !matches!(ask, Ask::Accept { .. }));
        open(&cluster, "client", "file").save("old").unwrap();
        let hasty = cluster.client_of("relayed").with_timeout(BRIEF);
        let mut file = GuardedFile::new(&hasty, "name", cluster.path("file"));
        eventually("a load in time", || file.load().is_ok());
        let old_anchor = cluster.raw("client", 1).value("name");
        allowed.store(false, SeqCst);
        eventually("a save to be cut short", || {
            file.save("new").unwrap_err().kind() == ErrorKind::OutcomeUnknown
        });
        eventually("its anchor to arrive", || cluster.raw("client", 1).value("name") != old_anchor);
        // What a crash while staging leaves behind.
        fs::write(cluster.path("file.rexkv-2-0123456789abcdef"), "rexkvgf1 torn").unwrap();

        for quorum in [first_quorum, [1, 3], [2, 3], [1, 2]] {
            let content = open(&cluster, &cluster.only(&quorum), "file").load().unwrap();
            assert_eq!(content.unwrap(), expected.as_bytes());
        }
        let mut file = open(&cluster, "client", "file");
        file.load().unwrap();
        file.save("next").unwrap();
        let names = fs::read_dir(cluster.path("")).unwrap().map(|entry| entry.unwrap().file_name());
        assert_eq!(names.filter(|name| name.to_str().unwrap().starts_with("file")).count(), 1);
    }
}

#[test]
fn of_two_copies_that_save_from_one_version_one_wins_and_the_other_is_told() {
    let cluster = Cluster::rex();
    let mut copies = ["a", "b"].map(|content| (content, open(&cluster, "client", "file")));
    for _ in 0..20 {
        copies.iter_mut().for_each(|(_, file)| _ = file.load().unwrap());
        let results = thread::scope(|scope| {
            let saves =
                copies.each_mut().map(|(content, file)| scope.spawn(|| file.save(*content)));
            saves.map(|save| save.join().unwrap().map_err(|error| error.kind()))
        });
        let winner = results.iter().position(Result::is_ok).unwrap();
        assert_eq!(results[1 - winner], Err(ErrorKind::Conflict));
        let content = copies[1 - winner].1.load().unwrap().unwrap();
        assert_eq!(content, copies[winner].0.as_bytes());
    }
    assert_eq!(copies[0].1.version().max(copies[1].1.version()), 20);
}

#[test]
fn a_save_through_a_link_lands_where_the_link_points() {
    let cluster = Cluster::rex();
    fs::create_dir(cluster.path("volume")).unwrap();
    symlink("volume/file", cluster.path("link")).unwrap();
    let mut file = open(&cluster, "client", "link");
    assert_eq!(file.load().unwrap(), None);
    ["first", "second"].iter().for_each(|content| file.save(content).unwrap());
    assert!(cluster.path("link").is_symlink());
    assert_eq!(open(&cluster, "client", "volume/file").load().unwrap().unwrap(), b"second");
}

#[test]
fn guard_check_tells_a_current_tree_from_any_other() {
    let mut cluster = Cluster::rex();
    let (tree, good) = (cluster.path("tree"), cluster.path("good"));
    fs::create_dir_all(tree.join("sub")).unwrap();
    fs::write(tree.join("sub/db"), "one").unwrap();
    let guard = |verb, flags: &[&str]| {
        cluster.cli(&[&["guard", verb, "name", tree.to_str().unwrap()], flags].concat())
    };
    guard("check", &[]).exits(1);
    guard("commit", &["--if-version", "0"]).prints("1\n");
    fs::write(tree.join("sub/db"), "two").unwrap();
    guard("commit", &["--if-version", "0"]).exits(1).says("the version is 1");
    guard("commit", &["--if-version", "1"]).prints("2\n");
    copy_dir(&tree, &good);

    let changes: [&dyn Fn() -> std::io::Result<()>; 6] = [
        &|| fs::write(tree.join("sub/db"), "one"),
        &|| fs::write(tree.join("extra"), ""),
        &|| fs::create_dir(tree.join("empty")),
        &|| fs::rename(tree.join("sub/db"), tree.join("db")),
        &|| {
            fs::remove_file(tree.join("sub/db"))
                .and(symlink(good.join("sub/db"), tree.join("sub/db")))
        },
        &|| fs::remove_dir_all(&tree),
    ];
    for change in changes {
        change().unwrap();
        guard("check", &[]).exits(5);
        copy_dir(&good, &tree);
        guard("check", &[]).prints("2\n");
    }
    cluster.kill_all();
    cluster.briefly(&["guard", "check", "name", tree.to_str().unwrap()]).exits(3);
}

#[test]
fn guard_never_vouches_in_silence_for_content_that_it_has_not_read() {
    let cluster = Cluster::rex();
    let socket = cluster.file("socket");
    let _listener = std::os::unix::net::UnixListener::bind(&socket).unwrap();
    cluster.cli(&["guard", "commit", "name", &socket]).exits(2).says("not a file");

    fs::create_dir(cluster.path("tree")).unwrap();
    symlink("../ca.pem", cluster.path("tree/link")).unwrap();
    let commit = cluster.cli(&["guard", "commit", "name", &cluster.file("tree")]);
    commit.prints("1\n").says("warning").says("tree/link");
}

/// `cargo test` builds the examples, unless it is told to build only one test.
fn example(cluster: &Cluster, name: &str, arguments: &[&str]) -> Ran {
    let program = std::path::Path::new(env!("CARGO_BIN_EXE_rexkv")).with_file_name("examples");
    assert!(program.join(name).exists(), "run `cargo build --examples` first");
    let mut command = Command::new(program.join(name));
    run(command.arg("client.toml").args(arguments).current_dir(cluster.path("")), b"")
}

#[test]
fn the_pin_locks_attempts_cannot_be_reset_by_restoring_its_disk() {
    let cluster = Cluster::rex();
    let lock = |arguments: &[&str]| example(&cluster, "pin_lock", &[&["lock"], arguments].concat());
    lock(&["set", "1234", "the secret"]).exits(0);
    lock(&["open", "0000"]).exits(1).says("2 attempts left");
    lock(&["open", "1234"]).prints("the secret\n");

    let fresh = fs::read(cluster.path("lock")).unwrap();
    (0..3).for_each(|_| _ = lock(&["open", "0000"]).exits(1).says("wrong PIN"));
    lock(&["open", "1234"]).exits(1).says("locked for good");
    fs::write(cluster.path("lock"), fresh).unwrap();
    lock(&["open", "1234"]).exits(1).says("rolled back");
    fs::remove_file(cluster.path("lock")).unwrap();
    lock(&["open", "1234"]).exits(1).says("missing");
}

#[test]
fn two_clones_of_the_signer_never_both_sign_at_one_height() {
    let cluster = Cluster::rex();
    fs::write(cluster.path("seed"), [7; 32]).unwrap();
    let sign =
        |height: i32, block| example(&cluster, "signer", &["seed", &height.to_string(), block]);
    for height in 1..=10 {
        let runs = thread::scope(|scope| {
            ["left", "right"]
                .map(|b| scope.spawn(move || sign(height, b)))
                .map(|t| t.join().unwrap())
        });
        let signed = runs.iter().position(|ran| ran.code == Some(0)).unwrap();
        assert_eq!(runs[signed].text().trim().len(), 128);
        assert_eq!(runs[1 - signed].exits(1).says("already").text(), "");
    }
    sign(3, "again").exits(1);
}

#[test]
fn a_file_or_a_tree_that_is_changing_is_not_committed() {
    let cluster = Cluster::configured(1, &[]).started();
    let tree = cluster.path("tree");
    fs::create_dir(&tree).unwrap();
    let file = fs::File::create(tree.join("file")).unwrap();
    let overwrite = |round: u64| file.write_all_at(&round.to_be_bytes(), 0).unwrap();
    let come_and_go = |_| {
        fs::write(tree.join("passing"), "").unwrap();
        fs::remove_file(tree.join("passing")).unwrap();
    };
    let changes: [(&str, &(dyn Fn(u64) + Sync)); 3] =
        [("tree/file", &overwrite), ("tree", &overwrite), ("tree", &come_and_go)];
    for (path, change) in changes {
        let path = cluster.file(path);
        let guard = |verb, name: &str| cluster.cli(&["guard", verb, name, &path]);
        // A busy machine can pause the writer for a whole commit, which is then right to succeed.
        let refused = (0..5).find_map(|_| {
            let (name, writing) = (fastrand::u64(..).to_string(), AtomicBool::new(true));
            let ran = thread::scope(|scope| {
                scope.spawn(|| (0..).take_while(|_| writing.load(SeqCst)).for_each(change));
                let ran = guard("commit", &name);
                writing.store(false, SeqCst);
                ran
            });
            (ran.code != Some(0)).then_some((name, ran))
        });
        let (name, ran) = refused.expect("every commit succeeded");
        ran.exits(3).says("not committed").says("changed while it was read");
        guard("check", &name).exits(1);
        guard("commit", &name).prints("1\n");
        guard("check", &name).prints("1\n");
    }
}
