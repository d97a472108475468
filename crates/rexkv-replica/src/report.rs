//! What a replica says about itself: in `status`, in its log, to systemd and to Prometheus.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use rexkv_net::status::{State, Status};
use rexkv_proto::Mode;
use rexkv_proto::replica::{Condition, Progress};
use sd_notify::NotifyState;

use crate::node::{Node, Stage};
use rexkv_http::{Metrics, Monitored};

/// How often the progress of a recovery is logged, if it has changed.
const PROGRESS_INTERVAL: Duration = Duration::from_secs(1);

impl Node {
    pub fn status(&self) -> Status {
        let mut status = Status {
            pin: self.endpoint.pin(),
            quota_bytes: self.config.replica.memory_quota.0,
            has_storage: self.storage.is_some(),
            disk_bytes: self.storage.as_ref().and_then(|storage| storage.disk_bytes()),
            version: env!("CARGO_PKG_VERSION").into(),
            ..Status::default()
        };
        (status.state, status.detail) = match &*self.stage() {
            Stage::Waiting(_) => (State::WaitingForInit, self.waiting_detail()),
            Stage::Damaged(damage) => {
                (State::Damaged, format!("{damage}; `rexkv refill {}` refills it", self.id))
            }
            Stage::Running(replica) => {
                let (usage, layout) = (replica.table().usage(), replica.setup().layout);
                (status.keys, status.tombstones) = (usage.keys, usage.tombstones);
                status.memory_bytes = usage.bytes;
                status.incarnation = replica.incarnation().number;
                match replica.condition() {
                    Condition::Active
                        if layout.has_disk(self.id) && status.disk_bytes.is_none() =>
                    {
                        (State::Recovering, "writing its log".into())
                    }
                    Condition::Active => (State::Active, String::new()),
                    Condition::Recovering(progress) => {
                        (State::Recovering, describe(progress, usage.keys, layout.mode()))
                    }
                    Condition::WriteOnly => {
                        (State::WriteOnly, "it has restarted, so it only takes plain writes".into())
                    }
                    Condition::Superseded => (
                        State::Superseded,
                        "a newer copy of this replica has run; stop this one".into(),
                    ),
                }
            }
        };
        if *self.draining.borrow() {
            status.state = State::Draining;
        }
        for (peer, problem) in self.config.replicas().iter().zip(self.link_problems().iter()) {
            match problem {
                Some(problem) => status.link_problems.push(format!("replica {peer}: {problem}")),
                None if peer != self.id => status.linked.push(peer.into()),
                None => {}
            }
        }
        status
    }

    fn waiting_detail(&self) -> String {
        match self.endpoint.pin() {
            Some(pin) => format!("no peer has shown the record of pinned cluster {}", pin.short()),
            None => "run `rexkv init` once every replica is up".into(),
        }
    }
}

fn describe(Progress { step, answered, needed }: Progress, keys: usize, mode: Mode) -> String {
    let doing = match step {
        1 => "finding its last incarnation".into(),
        2 => "reserving an incarnation".into(),
        3 => "announcing its incarnation".into(),
        _ => format!("copying keys, {keys} so far"),
    };
    let step = if matches!(mode, Mode::Rex { .. }) {
        format!("step {step} of 4")
    } else {
        "refill".into()
    };
    format!("{step}, {doing}: {answered} of the {needed} peers that it needs have answered")
}

/// Logs each change of state, and tells systemd.
pub(crate) async fn narrate(node: Arc<Node>) {
    let (mut last, mut at) = (None, Instant::now());
    loop {
        let changed = node.changed.notified();
        let Status { state, detail, incarnation, keys, .. } = node.status();
        let text = match state {
            State::Active => format!("active in incarnation {incarnation}"),
            State::WaitingForInit => format!("waiting for init: {detail}"),
            _ => format!("{}: {detail}", state.name()),
        };
        let due = last.as_ref().is_none_or(|(last_state, last_text)| {
            *last_state != state || (*last_text != text && at.elapsed() >= PROGRESS_INTERVAL)
        });
        if due {
            match state {
                State::Superseded | State::Damaged => tracing::error!("{text}"),
                State::Active => tracing::info!("{text}, with {keys} keys"),
                _ => tracing::info!("{text}"),
            }
            _ = sd_notify::notify(&[NotifyState::Status(&text)]);
            if matches!(state, State::Active | State::WriteOnly) {
                _ = sd_notify::notify(&[NotifyState::Ready]);
            }
            (last, at) = (Some((state, text)), Instant::now());
        }
        _ = tokio::time::timeout(PROGRESS_INTERVAL, changed).await;
    }
}

impl Monitored for Node {
    async fn readiness(&self) -> Result<(), String> {
        match self.status().state {
            State::Active => Ok(()),
            other => Err(other.name().into()),
        }
    }

    fn metrics(&self) -> Metrics {
        let status = self.status();
        let charter = self.endpoint.charter();
        let cluster = charter.map(|charter| charter.id()).or(status.pin);
        let mut metrics = Metrics::new([
            ("cluster", cluster.map_or_else(String::new, |id| id.short())),
            ("replica", self.id.to_string()),
        ]);
        let states = State::ALL.map(|state| (state.name(), u64::from(state == status.state)));
        metrics.gauges("replica_state", "1 for the state that the replica is in", "state", states);
        metrics.gauge("incarnation", "Rises with each recovery", status.incarnation);
        metrics.gauge("keys", "Keys that hold a value", status.keys as u64);
        metrics.gauge("tombstones", "Keys that hold none", status.tombstones as u64);
        metrics.gauge("memory_bytes", "Estimated size of the data", status.memory_bytes as u64);
        metrics.gauge("memory_quota_bytes", "The limit on that size", status.quota_bytes as u64);
        metrics.gauge("linked_peers", "Peers with a working link", status.linked.len() as u64);
        metrics.gauge("connections", "Accepted links", self.counters.connections.load(Relaxed));
        let expiry = self.endpoint.certificate_expiry().max(0) as u64;
        metrics.gauge("certificate_expiry_seconds", "When the certificate expires", expiry);
        if let Some(bytes) = status.disk_bytes {
            metrics.gauge("disk_bytes", "Size of the sealed log", bytes);
        }
        if let Some(layout) = charter.map(|charter| charter.layout()) {
            let mode = [(layout.mode().name(), 1)];
            metrics.gauges("mode", "1 for the cluster's mode", "mode", mode);
            metrics.gauge("replicas", "Size of the cluster", layout.replicas() as u64);
            metrics.gauge("read_quorum", "Replicas that a read needs", layout.read_quorum() as u64);
            metrics.gauge(
                "write_quorum",
                "Replicas that a write needs",
                layout.write_quorum() as u64,
            );
        }
        let counters = &self.counters;
        metrics.counter("requests", "Rounds asked by clients", counters.requests.load(Relaxed));
        metrics.counter("refused_links", "Failed handshakes", counters.refused_links.load(Relaxed));
        metrics
    }
}
