//! Collecting tombstones and idle promises, when asked and unasked.

use std::fs;

use futures_util::{StreamExt, stream};
use rexkv_client::Expect;
use rexkv_client::blocking::GuardedFile;

use crate::harness::{Cluster, PATIENCE, eventually, runtime};

fn figures(cluster: &Cluster, name: &str) -> Vec<u64> {
    let status = cluster.status();
    status["replicas"].as_array().unwrap().iter().map(|r| r[name].as_u64().unwrap()).collect()
}

#[test]
fn collect_frees_memory_and_disk_and_what_it_dropped_stays_gone_after_a_blackout() {
    let mut cluster = Cluster::hybrid();
    cluster.cli(&["put", "live", "v"]).exits(0);
    cluster.admin(&["collect"]).exits(0);
    assert_eq!(cluster.status()["epoch"], 0);
    let keys = || (0..20_000).map(|n| format!("token-{n:0100}"));
    cluster.load("client", 256, keys().map(|key| (key, Some(1))));
    cluster.load("client", 256, keys().map(|key| (key, None)));
    cluster.settle();
    assert!(figures(&cluster, "disk_bytes").iter().all(|&bytes| bytes > 2 << 20));

    cluster.admin(&["collect"]).exits(0).says("20000 tombstones, and there are 0 now");
    assert!(figures(&cluster, "memory_bytes").iter().all(|&bytes| bytes < 1_000));
    eventually("the logs to shrink", || {
        figures(&cluster, "disk_bytes").iter().all(|&bytes| bytes < 2 << 20)
    });
    cluster.kill_all();
    cluster.start_all();
    cluster.admin(&["revive"]).exits(0);
    assert_eq!(figures(&cluster, "tombstones"), [0; 3]);
    cluster.cli(&["list"]).prints("live\n");
}

#[test]
fn a_replica_that_is_down_delays_a_collection_and_status_says_so() {
    let mut cluster = Cluster::rex();
    cluster.cli(&["cas", "missing", "a", "b"]).exits(1);
    cluster.kill(3);
    let delay = "delayed until replica 3 is active";
    cluster.admin(&["status"]).exits(0).says("collection: automatic").says(delay);
    cluster.admin(&["collect", "--timeout", "3s"]).exits(3).says(delay);
    cluster.cli(&["put", "missing", "served"]).exits(0);
    cluster.cli(&["del", "missing"]).exits(0);
    cluster.start(3);
    cluster.admin(&["collect"]).exits(0);
    assert_eq!(figures(&cluster, "tombstones"), [0; 3]);

    cluster.admin(&["collect", "--auto", "off"]).exits(0);
    cluster.admin(&["status"]).exits(0).says("only by `rexkv collect`");
}

/// Field reports 23 and 24. Either would fill the store three times over.
#[test]
fn misses_and_one_time_tokens_never_fill_a_new_cluster() {
    let cluster = Cluster::configured(3, &[]).with_quota("2 MiB").started();
    runtime().block_on(async {
        let client = rexkv_client::Client::connect(cluster.path("client.toml")).await.unwrap();
        let client = &client.with_timeout(PATIENCE);
        let misses = stream::iter(0..30_000).for_each_concurrent(32, async |n| {
            assert!(
                !client.put_if(format!("miss-{n}"), "v", Expect::Present).await.unwrap().applied
            );
        });
        misses.await;
        let tokens = stream::iter(0..20_000).for_each_concurrent(32, async |n| {
            let key = format!("token-{n}");
            match client.put_if(&key, "v", Expect::Absent).await {
                Ok(swap) => assert!(swap.applied),
                Err(error) => assert_eq!(error.kind(), rexkv_client::ErrorKind::OutcomeUnknown),
            }
            while let Err(error) = client.delete(&key).await {
                assert_eq!(error.kind(), rexkv_client::ErrorKind::OutcomeUnknown);
            }
        });
        tokens.await;
    });
    cluster.cli(&["list"]).prints("");
}

#[test]
fn members_with_a_smaller_quota_than_the_first_collect_for_themselves() {
    let cluster = Cluster::configured(3, &[]).with_quota("1 MiB");
    cluster.edit("replica-1", "1 MiB", "1 GiB");
    let cluster = cluster.started();
    for bytes in [Some(1), None] {
        cluster.load("client", 64, (0..1_000).map(|n| (format!("token-{n}"), bytes)));
    }
    eventually("a collection", || figures(&cluster, "tombstones").iter().all(|&left| left < 400));
}

#[test]
fn a_version_from_before_a_collection_never_matches_again() {
    let cluster = Cluster::rex();
    let client = cluster.client();
    let create = || client.put_if("k", "v", Expect::Absent).unwrap().version.unwrap();
    let open = |name| GuardedFile::new(&client, "guarded", cluster.path(name));
    let (first, mut file) = (create(), open("file"));
    file.load().unwrap();
    file.save("old").unwrap();
    ["k", "guarded"].into_iter().for_each(|key| client.delete(key).unwrap());
    cluster.admin(&["collect"]).exits(0).says("there are 0 now");

    let second = create();
    assert_eq!(second.to_string().parse::<rexkv_client::Version>().unwrap(), second);
    assert!(!client.put_if("k", "stale", Expect::Version(first)).unwrap().applied);
    let mut successor = open("successor");
    successor.load().unwrap();
    successor.save("new").unwrap();
    assert!(file.save("stale").is_err());
    assert!(fs::read(cluster.path("successor")).unwrap().ends_with(b"new"));
}
