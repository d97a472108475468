//! What `memory_quota` promises, and what a full store is still good for.

use std::fs;

use crate::harness::Cluster;

fn fill(cluster: &Cluster, prefix: &str, width: usize, bytes: usize) -> usize {
    cluster.load("client", width, (0..).map(|n| (format!("{prefix}-{n}"), Some(bytes))))
}

/// Field report 15, at half its size, and then with keys that are all overhead.
#[test]
fn no_history_of_sizes_takes_a_replica_past_its_quota_and_a_third() {
    const QUOTA: usize = 64 << 20;
    let mut cluster = Cluster::configured(1, &[]).with_quota("64 MiB").started();
    cluster.cli(&["put", "first", "link"]).exits(0);
    let idle = cluster.process(1).memory("VmRSS");
    for bytes in [1_100, 4_200, 17_000, 70_000] {
        let count = fill(&cluster, &bytes.to_string(), 16, bytes);
        let most = (0..count).filter(|n| n % 8 > 0).map(|n| (format!("{bytes}-{n}"), None));
        cluster.load("client", 64, most);
    }
    fill(&cluster, "small", 64, 1);
    let counted = cluster.status()["replicas"][0]["memory_bytes"].as_u64().unwrap() as usize;
    let peak = cluster.process(1).memory("VmHWM") - idle;
    println!("{counted} bytes counted, and at most {peak} resident beyond the idle {idle}");
    assert!(
        counted > QUOTA * 9 / 10 && peak <= QUOTA * 4 / 3,
        "{counted} counted, {peak} resident"
    );
}

/// Field report 17.
#[test]
fn a_full_store_advances_its_counters_and_its_advice_works() {
    let cluster = Cluster::configured(3, &[]).with_quota("1 MiB").started();
    cluster.cli(&["incr", "attempts"]).prints("1\n");
    [1_000, 0].into_iter().for_each(|bytes| _ = fill(&cluster, &bytes.to_string(), 1, bytes));
    cluster.cli(&["incr", "attempts"]).prints("2\n");
    cluster.cli(&["incr", "attempts", "999999999999"]).prints("1000000000001\n");

    cluster
        .cli(&["put", "one-more", "v"])
        .exits(3)
        .says("raise `memory_quota`")
        .says("rexkv reload");
    cluster.ids().for_each(|id| cluster.edit(&format!("replica-{id}"), "1 MiB", "2 MiB"));
    cluster.admin(&["reload"]).exits(0);
    cluster.cli(&["put", "one-more", "v"]).exits(0);
}

/// Field report 18.
#[test]
fn the_backup_of_a_store_that_was_filled_in_a_rush_restores_and_a_misfit_names_its_size() {
    let full = Cluster::configured(3, &[]).with_quota("16 MiB").started();
    let keys: usize = std::thread::scope(|scope| {
        let writers =
            ["a", "b", "c", "d"].map(|prefix| scope.spawn(|| fill(&full, prefix, 256, 8 << 10)));
        writers.map(|writer| writer.join().unwrap()).iter().sum()
    });
    fs::write(full.path("key"), [7; 32]).unwrap();
    let files = [&*full.file("backup"), "--key-file", &full.file("key")].map(String::from);
    let files = files.each_ref().map(String::as_str);
    full.admin(&[&["backup"], &files[..]].concat()).exits(0);

    let restore = |quota| {
        let mut fresh = Cluster::configured(3, &[]).with_quota(quota);
        fresh.start_all();
        (fresh.admin(&[&["restore"], &files[..]].concat()), fresh)
    };
    let (restored, same) = restore("16 MiB");
    restored.exits(0);
    assert_eq!(same.await_state(1, "active")["keys"], keys);
    restore("4 MiB").0.exits(5).says("needs at least 1").says("nothing was restored");
}
