//! `rexkv dev`

use std::fs::{self, File};
use std::path::Path;

use rustix::process::{Pid, kill_process, test_kill_process};

use crate::harness::{Process, Ran, Signal, command, eventually, rexkv};

/// Starts `dev`, and returns it with the process ids of its replicas.
fn start(dir: &Path, mode: &str) -> (Process, Vec<Pid>) {
    let (output, cluster) = (dir.join("output"), dir.join("cluster"));
    let file = File::create(&output).unwrap();
    let mut dev = command(&["dev", "--mode", mode, "--dir", cluster.to_str().unwrap()]);
    let mut dev = Process::spawn(dev.stderr(file.try_clone().unwrap()).stdout(file));
    let read = || fs::read_to_string(&output).unwrap();
    eventually("dev to say what to type", || {
        assert_eq!(dev.0.try_wait().unwrap(), None, "{}", read());
        read().contains("Ctrl-C")
    });
    assert!(read().contains("export REXKV_CONFIG="));
    let text = read();
    let replicas = text.lines().filter(|line| line.starts_with("  replica"));
    let pids = replicas.map(|line| line.rsplit(' ').next().unwrap().parse().unwrap());
    (dev, pids.map(|pid| Pid::from_raw(pid).unwrap()).collect())
}

fn client(dir: &Path, arguments: &[&str]) -> Ran {
    let config = dir.join("cluster/client.toml");
    rexkv(&[arguments, &["--timeout", "120s", "--config", config.to_str().unwrap()]].concat())
}

fn stop(mut dev: Process, replicas: &[Pid]) {
    dev.signal(Signal::INT);
    assert_eq!(dev.exit_code(), Some(0));
    assert!(replicas.iter().all(|&pid| test_kill_process(pid).is_err()));
}

#[test]
fn it_restarts_a_dead_replica_and_only_durable_keeps_its_data() {
    for (mode, next_run) in [("rex", 1), ("durable", 0)] {
        let dir = tempfile::tempdir().unwrap();
        let (dev, replicas) = start(dir.path(), mode);
        client(dir.path(), &["put", "k", "v"]).exits(0);
        kill_process(replicas[0], Signal::KILL).unwrap();
        eventually("dev to restart it", || {
            fs::read_to_string(dir.path().join("output")).unwrap().contains("replica 1 died")
        });
        client(dir.path(), &["status", "--wait"]).exits(0);
        client(dir.path(), &["get", "k"]).prints("v");
        let second = rexkv(&["dev", "--dir", dir.path().join("cluster").to_str().unwrap()]);
        second.exits(2).says("already runs");
        stop(dev, &replicas);

        let (dev, replicas) = start(dir.path(), mode);
        client(dir.path(), &["get", "k"]).exits(next_run);
        stop(dev, &replicas);
    }
}
