//! A layout in words, as several commands print it.

use rexkv_proto::{Layout, Mode};

use crate::output::count;

pub fn headline(layout: Layout) -> String {
    let thresholds = match layout.mode() {
        Mode::Rex { down } => format!("--down {down}"),
        Mode::Durable { faulty, rollbacks } => format!("--faulty {faulty} --rollbacks {rollbacks}"),
        Mode::Volatile { faulty } => format!("--faulty {faulty}"),
    };
    let (replicas, mode) = (count(layout.replicas(), "replica"), layout.mode().name());
    format!("{replicas} in {mode} mode ({thresholds})")
}

pub fn clones(layout: Layout) -> String {
    match layout.mode() {
        _ if layout.is_clone_safe() => "clone-safe".into(),
        Mode::Rex { .. } => "NOT clone-safe: that takes exactly 2D+1 replicas".into(),
        Mode::Durable { rollbacks, .. } => {
            format!(
                "NOT clone-safe: a cloned replica counts against the {}",
                count(rollbacks, "rollback")
            )
        }
        Mode::Volatile { .. } => "NOT clone-safe".into(),
    }
}
