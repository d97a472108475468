//! From an image's own evidence to its policy, with collateral from a mock of AMD's service.

use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::sync::{Arc, Mutex};
use std::thread::{self, JoinHandle};

use rexkv_attest::TestPlatform;

use crate::harness::{Cluster, Probe, eventually, rexkv};

const REPLICA: [u8; 48] = [1; 48];
const APP: [u8; 48] = [2; 48];
/// When the test platform's revocation list expires, which is before its certificates do.
const YEAR_3000: u64 = 32_503_680_000;

/// Serves the revocation list to a number of requests, and is then out of order.
struct Kds {
    address: SocketAddr,
    requests: Arc<Mutex<Vec<String>>>,
    thread: Option<JoinHandle<()>>,
}

impl Kds {
    fn start(list: String, good_replies: usize) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let (address, requests) = (listener.local_addr().unwrap(), Arc::<Mutex<Vec<_>>>::default());
        let log = requests.clone();
        let thread = thread::spawn(move || {
            for (number, mut stream) in listener.incoming().flatten().enumerate() {
                let lines = BufReader::new(&stream).lines().map_while(Result::ok);
                let head: Vec<String> = lines.take_while(|line| !line.is_empty()).collect();
                let Some(request) = head.into_iter().next() else { return };
                log.lock().unwrap().push(request);
                let (status, body) = if number < good_replies { (200, &*list) } else { (503, "") };
                let length = body.len();
                _ = write!(stream, "HTTP/1.1 {status} \r\nContent-Length: {length}\r\n\r\n{body}");
            }
        });
        Self { address, requests, thread: Some(thread) }
    }
}

impl Drop for Kds {
    fn drop(&mut self) {
        drop(TcpStream::connect(self.address));
        drop(self.thread.take().unwrap().join());
    }
}

#[test]
fn images_are_admitted_by_their_own_evidence_and_fetch_the_list_that_their_policy_requires() {
    let dir = tempfile::tempdir().unwrap();
    let path = |name: &str| dir.path().join(name).to_str().unwrap().to_owned();
    let platform = TestPlatform::create(dir.path()).unwrap();
    let kds = Kds::start(fs::read_to_string(path("test-crl.pem")).unwrap(), 3);
    let attestation = |image, cache: &str| {
        let renew = format!("kds = 'http://{}'\ncache = {:?}\n", kds.address, path(cache));
        format!("{}[attestation.renew]\n{renew}", platform.attestation_toml(image))
    };
    let by_hand = platform.policy_toml(&APP);
    let root = by_hand.lines().find_map(|line| line.strip_prefix("test_root = ")).unwrap();
    for (name, image) in [("replica", &REPLICA), ("app", &APP)] {
        let [config, evidence] = ["toml", "evidence"].map(|end| path(&format!("{name}.{end}")));
        fs::write(&config, attestation(image, "build")).unwrap();
        let report = |file| rexkv(&["attest", "report", file, "--config", &config]);
        report(&evidence).exits(0);
        assert!(report("-").exits(0).stdout.starts_with(b"rexkv-evidence"));
        rexkv(&["attest", "policy", &evidence]).exits(5).says("`root`");
        let drafted =
            rexkv(&["attest", "policy", &evidence, "--test-root", root.trim_matches('"')]);
        drafted.exits(0).says("covers only what the host loaded").says("min_crl_date");
        fs::write(path(&format!("{name}.policy")), drafted.text()).unwrap();
    }

    let mut cluster = Cluster::configured(3, &["--enrol", "--policy", &path("replica.policy")]);
    let (probe, peers) = (Probe::new(), format!("peers = {:?}", cluster.peers));
    for id in cluster.ids() {
        let table = attestation(&REPLICA, if id == 1 { "first" } else { "build" });
        let config =
            format!("{peers}\n[replica]\nid = {id}\nlisten = {:?}\n{table}", cluster.peers[id - 1]);
        fs::write(cluster.path(&format!("replica-{id}.toml")), config).unwrap();
    }
    cluster.start_with(1, &["--http", &probe.address]);
    cluster.start(2);
    cluster.start(3);
    cluster.admin(&["init"]).exits(0);
    cluster.settle();
    eventually("the list's expiry", || {
        probe.metric("rexkv_collateral_expiry_seconds", "") == YEAR_3000
    });
    cluster.admin(&["policy", "admit", "app", &path("app.policy"), "--prefix", ""]).exits(0);

    let id = cluster.config("admin").cluster.unwrap();
    let put_with = |table: String| {
        fs::write(cluster.path("app.toml"), format!("{peers}\ncluster = '{id}'\n{table}")).unwrap();
        cluster.with("app", &["put", "k", "v"])
    };
    put_with(platform.attestation_toml(&APP)).exits(5).says("revocation list is missing");
    for _ in 0..3 {
        put_with(attestation(&APP, "client")).exits(0);
    }
    assert_eq!(
        *kds.requests.lock().unwrap(),
        ["GET /vcek/v1/Milan/crl HTTP/1.1"; 3],
        "one for each cache"
    );

    fs::remove_dir_all(path("first")).unwrap();
    cluster.restart(1);
    eventually("a warning", || {
        cluster.log(1).contains("not renewed") && cluster.log(1).contains("503")
    });
}
