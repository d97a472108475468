//! `rexkv demo`, on real input.

use std::fs;

use crate::harness::{command, rexkv, run};

#[test]
fn it_keeps_this_repositorys_sources_and_cleans_up() {
    let scratch = tempfile::tempdir().unwrap();
    let sources = concat!(env!("CARGO_MANIFEST_DIR"), "/src");
    let ran = run(command(&["demo", sources]).env("TMPDIR", scratch.path()), b"");
    ran.exits(0).says("Killed replica 3 with SIGKILL").says("Revived").says("every byte matches");
    assert_eq!(fs::read_dir(scratch.path()).unwrap().count(), 0);
}

#[test]
fn it_keeps_files_at_and_over_the_value_limit() {
    let dir = tempfile::tempdir().unwrap();
    let mut bytes = vec![0; (16 << 20) + 1];
    fastrand::Rng::with_seed(1).fill(&mut bytes);
    fs::write(dir.path().join("at"), &bytes[1..]).unwrap();
    fs::write(dir.path().join("over"), &bytes).unwrap();
    fs::write(dir.path().join("empty"), "").unwrap();
    rexkv(&["demo", dir.path().to_str().unwrap()]).exits(0).says("Read back 3 files");
}

#[test]
fn it_runs_in_every_mode() {
    rexkv(&["demo", "--mode", "rex"]).exits(0).says("recovered from its peers");
    rexkv(&["demo", "--mode", "durable"]).exits(0).says("put the old copy back");
    rexkv(&["demo", "--mode", "volatile"]).exits(0).says("answers no reads");
    rexkv(&["demo", "--attested"])
        .exits(0)
        .says("every byte matches")
        .says("got its key again")
        .says("one bit altered was refused: attestation rule `measurement`");
}

#[test]
fn a_directory_without_files_is_an_error() {
    let dir = tempfile::tempdir().unwrap();
    rexkv(&["demo", dir.path().to_str().unwrap()]).exits(2).says("holds no file");
    rexkv(&["demo", dir.path().join("absent").to_str().unwrap()]).exits(2).says("absent");
}
