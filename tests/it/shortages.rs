//! Nothing that clients or the host can use up ends a replica, or shuts out its peers and admin.

use std::fs;
use std::process::Command;

use futures_util::future::join_all;
use rexkv_net::Endpoint;
use rexkv_net::wire::ToReplica;
use rexkv_proto::message::{Ask, Request, RequestId};
use rexkv_proto::{Key, MemberId};
use tokio::io::AsyncWriteExt;

use crate::harness::{Cluster, Probe, Raw, eventually, run, runtime};

/// Field report 16.
#[test]
fn more_clients_than_descriptors_leave_room_for_the_log_the_peers_and_the_admin() {
    let mut cluster = Cluster::configured(4, &["--faulty", "1"]);
    cluster.ids().for_each(|id| cluster.start_under(id, "ulimit -n 128"));
    cluster.admin(&["init"]).exits(0);
    let (client, runtime) = (cluster.client(), runtime());
    client.put("first", "so that it has its links").unwrap();
    cluster.settle();

    let endpoint = &Endpoint::new(&cluster.config("client")).unwrap();
    let crowd = (0..150).map(|_| async {
        let connecting = endpoint.connect(MemberId::new(1).unwrap());
        let mut link = connecting.await.ok()?.link;
        link.status().await.ok().map(|_| link)
    });
    let admitted: Vec<_> = runtime.block_on(join_all(crowd)).into_iter().flatten().collect();
    assert!((20..100).contains(&admitted.len()), "{} were admitted", admitted.len());

    // Enough for several compactions, each of which opens files.
    (0..12).for_each(|round| client.put("large", vec![round; 1 << 20]).unwrap());
    cluster.restart(2);
    let admins: Vec<Raw> = (0..20).map(|_| cluster.raw("admin", 1)).collect();
    cluster.settle();
    eventually("the peer's link", || {
        let mut raw = cluster.raw("admin", 2);
        raw.runtime.block_on(raw.link.status()).unwrap().linked.iter().any(|id| id.number() == 1)
    });
    assert!(cluster.log(1).contains("leaves room for"));
    drop(admins);
}

#[test]
fn clients_that_stall_in_large_frames_take_bounded_memory_and_hold_nobody_up_for_good() {
    const CLIENTS: usize = 24;
    let (mut cluster, probe) = (Cluster::configured(1, &[]).with_quota("64 MiB"), Probe::new());
    cluster.start_with(1, &["--http", &probe.address]);
    cluster.admin(&["init"]).exits(0);
    let client = cluster.client();
    client.put("large", vec![1; 12 << 20]).unwrap();
    let before = cluster.process(1).memory("VmRSS");

    // Half of them never read what they asked for, and half never finish what they send.
    let stall = |number: usize| {
        let mut raw = cluster.raw("client", 1);
        let read =
            (RequestId { task: 0, round: 0 }, Ask::Read { key: Key::new(b"large").unwrap() });
        let sending = async {
            if number.is_multiple_of(2) {
                raw.link
                    .writer
                    .send(&ToReplica::Request(Request { epoch: 0, items: vec![read; 8] }))
                    .await
            } else {
                let output = raw.link.writer.output();
                output.write_all(&(16u32 << 20).to_be_bytes()).await?;
                output.write_all(&vec![0; 15 << 20]).await
            }
        };
        let brief = std::time::Duration::from_secs(2);
        _ = raw.runtime.block_on(async { tokio::time::timeout(brief, sending).await });
        raw
    };
    let stalled: Vec<Raw> = std::thread::scope(|scope| {
        let threads: Vec<_> =
            (0..CLIENTS).map(|number| scope.spawn(move || stall(number))).collect();
        threads.into_iter().map(|thread| thread.join().unwrap()).collect()
    });
    client.put("small", "v").unwrap();
    cluster.admin(&["status"]).exits(0);
    let grown = cluster.process(1).memory("VmHWM") - before;
    assert!(grown < 128 << 20, "{CLIENTS} clients took {} MiB", grown >> 20);

    eventually("one to be closed", || cluster.log(1).contains("too slow"));
    drop(stalled);
    assert_eq!(client.get("large").unwrap().unwrap().len(), 12 << 20);
    eventually("the memory to be free", || probe.metric("rexkv_buffer_bytes", "") == 0);
}

/// Unmounted when it is dropped.
struct SmallDisk(String);

impl Drop for SmallDisk {
    fn drop(&mut self) {
        _ = Command::new("timeout").args(["20", "umount", "--lazy", &self.0]).status();
    }
}

#[test]
#[ignore = "needs root"]
fn a_replica_whose_disk_is_full_says_so_acknowledges_nothing_and_goes_on_once_there_is_room() {
    let mut cluster = Cluster::configured(3, &["--mode", "hybrid"]);
    let disk = SmallDisk(cluster.file("data-1"));
    fs::create_dir(&disk.0).unwrap();
    let mount = ["20", "mount", "-t", "tmpfs", "-o", "size=4m", "tmpfs", &disk.0];
    run(Command::new("timeout").args(mount), b"").exits(0);
    cluster = cluster.started();
    fs::write(cluster.path("data-1/ballast"), vec![0; 4 << 20]).unwrap_err();

    let (value, with_1) = ("v".repeat(100_000), cluster.only(&[1, 2]));
    cluster.with(&with_1, &["put", "k", &value, "--timeout", "2s"]).exits(4);
    let detail = cluster.await_state(1, "stalled")["detail"].to_string();
    assert!(detail.contains("No space left"), "{detail}");
    cluster.cli(&["put", "k", "the others serve"]).exits(0);

    fs::remove_file(cluster.path("data-1/ballast")).unwrap();
    cluster.settle();
    cluster.kill_all();
    cluster.start(1);
    assert_eq!(cluster.await_state(1, "recovering")["keys"], 1);
    drop(disk);
}
