//! One round: every measurement once.

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::thread::sleep;
use std::time::Duration;

use anyhow::{Context, Error, Result};
use rexkv_load::{Report, Workload};
use rustix::process::Signal;

use crate::etcd::Etcd;
use crate::lasting;
use crate::process::output;
use crate::redis::{self, Redis};
use crate::rexkv::Cluster;

pub const TMPFS: &str = "/dev/shm";
const SECONDS: u64 = 3;
const DURABLE: &str = "--faulty 1";
pub const HYBRID: &str = "--mode hybrid";

#[derive(Default)]
pub struct Figures(pub HashMap<String, f64>);

pub struct Bench {
    pub binary: PathBuf,
    /// A directory on a real disk.
    pub disk: PathBuf,
}

impl Figures {
    pub fn add(&mut self, name: &str, value: f64) {
        eprintln!("{name}: {value:.3}");
        self.0.insert(name.into(), value);
    }

    /// The rate, and the median latency of the load's one kind of operation.
    pub fn load(&mut self, name: &str, report: Report) {
        self.add(name, report.per_second);
        let median = report.latency.values().next().map_or(f64::NAN, |latency| latency.p50_ms);
        self.add(&format!("{name} p50"), median);
    }
}

impl Bench {
    pub fn serving(&self) -> Result<Figures> {
        let mut figures = Figures::default();
        self.against_etcd(&mut figures)?;
        self.other_loads(&mut figures)?;
        self.against_redis(&mut figures)?;
        Ok(figures)
    }

    pub fn lasting(&self) -> Result<Figures> {
        let mut figures = Figures::default();
        figures.add("etcd pause", etcd_pause(&Etcd::start(Path::new(TMPFS))?)?);
        self.at_scale(&mut figures)?;
        self.on_disks(&mut figures)?;
        self.catching_up(&mut figures)?;
        Ok(figures)
    }

    fn against_etcd(&self, figures: &mut Figures) -> Result<()> {
        let (mut cluster, etcd) = (self.rex(3)?, Etcd::start(Path::new(TMPFS))?);
        let mut on_etcd = etcd.bench(workload()?)?;
        for (mix, concurrency) in [("put", 256), ("get", 256), ("put", 1), ("get", 1)] {
            let name = format!("{mix} {concurrency}");
            figures
                .load(&name, cluster.bench(&flags(mix, &format!("--concurrency {concurrency}")))?);
            figures.load(&format!("etcd {name}"), on_etcd(mix, concurrency)?);
        }
        figures.add("etcd pause", etcd_pause(&etcd)?);
        drop(on_etcd);
        drop(etcd);

        let mut longest = 0f64;
        for (index, signal) in (0..3).flat_map(|i| [(i, Signal::KILL), (i, Signal::STOP)]) {
            let load =
                cluster.begin_bench("--mix put --keys 4 --concurrency 4 --duration 1500ms")?;
            sleep(Duration::from_millis(500));
            cluster.replicas[index].signal(signal)?;
            longest = longest.max(load.finish()?.longest_pause_ms);
            cluster.restart(index)?;
        }
        figures.add("pause", longest);
        Ok(())
    }

    fn other_loads(&self, figures: &mut Figures) -> Result<()> {
        for (name, replicas, mix, more) in [
            ("plain", 3, "put", ""),
            ("incr 256", 3, "incr", ""),
            ("five put", 5, "put", ""),
            ("plain get", 3, "get", ""),
            ("five get", 5, "get", ""),
            ("plain 1", 3, "put", "--concurrency 1"),
            ("incr 1", 3, "incr", "--concurrency 1"),
            ("hot 1", 3, "incr", "--keys 1 --concurrency 1"),
            ("hot 16", 3, "incr", "--keys 1 --concurrency 16 --clients 16"),
            ("large put", 3, "put", "--keys 100 --value-size 1MiB --concurrency 4"),
            ("large get", 3, "get", "--keys 100 --value-size 1MiB --concurrency 4"),
            ("crowd", 3, "put", "--concurrency 1000 --clients 1000"),
        ] {
            figures.load(name, self.rex(replicas)?.bench(&flags(mix, more))?);
        }
        let line = format!("bench --json --local rex --attested {}", flags("put", ""));
        let json = output(Command::new(&self.binary).args(line.split_whitespace()))?;
        let results: serde_json::Value = serde_json::from_str(&json)?;
        figures.add("verify", results["attestation_ms"].as_f64().context("no attestation time")?);
        figures.load("attested", serde_json::from_value(results)?);
        Ok(())
    }

    fn against_redis(&self, figures: &mut Figures) -> Result<()> {
        let (cluster, redis) = (self.rex(3)?, Redis::start()?);
        let (_gateway, port) = cluster.gateway()?;
        let sides = [("gateway", port), ("redis", redis.port)];
        sides.iter().try_for_each(|&(_, port)| redis::fill(port, 100_000))?;
        for (shape, flags) in [("c50", "-c 50 -n 100000"), ("p16", "-c 16 -P 16 -n 600000")] {
            for test in ["set", "get"] {
                for (side, port) in sides {
                    figures.add(
                        &format!("{side} {test} {shape}"),
                        redis::benchmark(port, test, flags)?,
                    );
                }
            }
        }
        Ok(())
    }

    fn at_scale(&self, figures: &mut Figures) -> Result<()> {
        let mut cluster = self.rex(3)?;
        for (size, keys) in [("small", 100_000), ("big", 1_000_000)] {
            for mix in ["put", "get"] {
                figures.load(
                    &format!("{size} {mix}"),
                    cluster.bench(&flags(mix, &format!("--keys {keys}")))?,
                );
            }
            figures.add(&format!("{size} memory"), cluster.replicas[1].resident_mib()?);
            figures.add(&format!("{size} recovery"), cluster.restart(0)?.as_secs_f64());
        }
        let load = cluster.begin_bench("--keys 1000000 --duration 15s")?;
        sleep(Duration::from_secs(3));
        let killed = load.began.elapsed();
        let recovery = cluster.restart(0)?;
        let report = load.finish()?;
        let rate =
            |from, to| report.rate_between(from, to).context("the recovery outlasted the load");
        figures.add("busy recovery", recovery.as_secs_f64());
        figures.add("before recovery", rate(Duration::ZERO, killed)?);
        figures.add("during recovery", rate(killed, killed + recovery)?);
        lasting::epochs(&mut cluster, figures)?;
        drop(cluster);

        let redis = Redis::start()?;
        redis::fill(redis.port, 1_000_000)?;
        figures.add("redis memory", redis.process.resident_mib()?);
        Ok(())
    }

    fn on_disks(&self, figures: &mut Figures) -> Result<()> {
        let put = flags("put", "");
        figures.load("diskless", self.rex(3)?.bench(&put)?);
        let mut cluster = Cluster::start(&self.binary, Path::new(TMPFS), 4, DURABLE)?;
        figures.load("durable tmpfs", cluster.bench(&put)?);
        cluster.bench("--mix put --keys 1000000 --operations 1")?;
        figures.add("open", cluster.restart(0)?.as_secs_f64());
        drop(cluster);

        let (cluster, etcd) =
            (Cluster::start(&self.binary, &self.disk, 4, DURABLE)?, Etcd::start(&self.disk)?);
        let hybrid = Cluster::start(&self.binary, &self.disk, 3, HYBRID)?;
        let mut on_etcd = etcd.bench(workload()?)?;
        for concurrency in [256, 1] {
            let put = format!("{put} --concurrency {concurrency}");
            figures.load(&format!("durable disk {concurrency}"), cluster.bench(&put)?);
            figures.load(&format!("etcd disk {concurrency}"), on_etcd("put", concurrency)?);
            figures.load(&format!("hybrid disk {concurrency}"), hybrid.bench(&put)?);
        }
        figures.load("hybrid get", hybrid.bench(&flags("get", ""))?);
        figures.load("diskless get", self.rex(3)?.bench(&flags("get", ""))?);
        Ok(())
    }

    fn rex(&self, replicas: usize) -> Result<Cluster> {
        Cluster::start(&self.binary, Path::new(TMPFS), replicas, "")
    }
}

fn etcd_pause(etcd: &Etcd) -> Result<f64> {
    let load =
        Workload { keys: 4, concurrency: 4, duration: Duration::from_secs(5), ..workload()? };
    Ok(etcd.lose_leader(load)?.longest_pause_ms)
}

pub fn flags(mix: &str, more: &str) -> String {
    format!("--mix {mix} --duration {SECONDS}s {more}")
}

/// What `rexkv bench --mix put` does.
fn workload() -> Result<Workload> {
    Ok(Workload {
        mix: "put".parse().map_err(Error::msg)?,
        prefix: b"~bench/".into(),
        keys: 100_000,
        value_bytes: 256,
        skew: 0.0,
        concurrency: 256,
        rate: None,
        duration: Duration::from_secs(SECONDS),
        operations: None,
    })
}
