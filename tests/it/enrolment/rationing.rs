//! A host that gives each process ten reports, as GCP does before it stalls for longer than a
//! handshake may take.

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::thread::{self, JoinHandle};

use rexkv_attest::{Attester, TestPlatform};
use rustix::fs::{CWD, Mode, mkfifoat};

use super::{APP, REPLICA, write_client};
use crate::harness::{Cluster, eventually};

const RATION: usize = 10;
const REPORT_BYTES: usize = 1184;
const REPORT_DATA_OFFSET: usize = 0x50;

/// Gramine's interface, played on two named pipes.
struct Host {
    directory: PathBuf,
    reports: Arc<AtomicUsize>,
    thread: Option<JoinHandle<()>>,
}

impl Host {
    fn start(directory: &Path, platform: &TestPlatform) -> Self {
        fs::create_dir(directory).unwrap();
        fs::write(directory.join("attestation_type"), "dcap").unwrap();
        let [asked, quote] = ["user_report_data", "quote"].map(|name| directory.join(name));
        for pipe in [&asked, &quote] {
            mkfifoat(CWD, pipe, Mode::RUSR | Mode::WUSR).unwrap();
        }
        let attester = Attester::new(&platform.provider_config(&REPLICA), None).unwrap();
        let reports = Arc::new(AtomicUsize::new(0));
        let count = reports.clone();
        let thread = thread::spawn(move || {
            while let Ok(data) = <[u8; 64]>::try_from(fs::read(&asked).unwrap()) {
                if count.fetch_add(1, SeqCst) < RATION {
                    let envelope =
                        attester.envelope(&attester.report(&data).unwrap(), None).unwrap();
                    let at = envelope.windows(64).position(|bytes| bytes == data).unwrap();
                    fs::write(&quote, &envelope[at - REPORT_DATA_OFFSET..][..REPORT_BYTES])
                        .unwrap();
                }
            }
        });
        Self { directory: directory.into(), reports, thread: Some(thread) }
    }
}

impl Drop for Host {
    fn drop(&mut self) {
        if !thread::panicking() {
            fs::write(self.directory.join("user_report_data"), "").unwrap();
            self.thread.take().unwrap().join().unwrap();
        }
    }
}

#[test]
fn five_replicas_serve_140_short_lived_clients_and_a_recovery_on_one_report_each() {
    let dir = tempfile::tempdir().unwrap();
    let platform = TestPlatform::create(dir.path()).unwrap();
    let [policy, app] = ["policy", "app"].map(|name| dir.path().join(name).display().to_string());
    fs::write(&policy, platform.policy_toml(&REPLICA)).unwrap();
    fs::write(&app, platform.policy_toml(&APP)).unwrap();
    let mut cluster = Cluster::configured(5, &["--policy", &policy]);
    let collateral = ["test-chain.pem", "test-root.pem"].map(|name| dir.path().join(name));
    let host = |id| {
        let directory = dir.path().join(format!("host-{id}"));
        let table = format!("\"gramine\"\ndirectory = {directory:?}\ncollateral = {collateral:?}");
        cluster.edit(&format!("replica-{id}"), "\"configfs-tsm\"\ncollateral = []", &table);
        Host::start(&directory, &platform)
    };
    let hosts: Vec<Host> = cluster.ids().map(host).collect();
    cluster = cluster.started();
    cluster.admin(&["policy", "admit", "app", &app, "--prefix", ""]).exits(0);
    write_client(&cluster, &platform, "app", APP);
    cluster.edit("app", "cluster =", "ca = \"ca.pem\"\ncluster =");
    cluster.cli(&["put", "k", "v"]).exits(0);

    for number in 0..140 {
        cluster.with(["client", "app"][number % 2], &["get", "k"]).prints("v");
    }
    cluster.admin(&["reload"]).exits(0);
    cluster.restart(5);
    eventually("a recovery", || cluster.log(5).contains("active in incarnation 1"));
    let reports: Vec<usize> = hosts.iter().map(|host| host.reports.load(SeqCst)).collect();
    assert_eq!(reports, [1, 1, 1, 1, 2]);
}
