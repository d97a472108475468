//! Changes of the members and collections, under load and among process faults, on loopback.

use std::sync::atomic::Ordering::Relaxed;

use super::workload::{Clients, History};
use super::{calm, check};
use crate::harness::{Cluster, Signal, eventually};

#[test]
fn rex_grows_and_shrinks_until_no_founder_is_left() {
    turn_over(Cluster::rex(), false);
}

#[test]
fn hybrid_grows_and_shrinks_until_no_founder_is_left() {
    turn_over(Cluster::hybrid(), true);
}

fn turn_over(mut cluster: Cluster, has_disks: bool) {
    let clients = Clients::with(&cluster, std::iter::repeat_n("client".into(), 4));
    let is_changing =
        |cluster: &Cluster, before: &serde_json::Value| cluster.status()["epoch"] != *before;
    let history = History::record(clients, 1, |history| {
        for (joining, leaving) in [([4, 5], ["1", "2"]), ([6, 7], ["3", "4"])] {
            calm(history);
            let ([a, b], before) = (cluster.make_room(), cluster.status()["epoch"].take());
            // The member that leads the change is killed once it has begun.
            let added = cluster.change_while(&["add", &a, &b], &joining, |cluster| {
                eventually("the change to begin", || is_changing(cluster, &before));
                cluster.restart(leaving[0].parse().unwrap());
            });
            added.exits(0);
            cluster.settle();
            cluster.admin(&["collect"]).exits(0);

            let [dead, frozen] = leaving.map(|id| id.parse().unwrap());
            cluster.kill(dead);
            cluster.process(frozen).signal(Signal::STOP);
            cluster.change(&["remove", leaving[0], leaving[1]], &[]).exits(0);
            cluster.process(frozen).signal(Signal::CONT);
            cluster.start(dead);
            calm(history);
            if has_disks {
                let members = cluster.members();
                members.iter().for_each(|&id| cluster.kill(id));
                members.iter().for_each(|&id| cluster.start(id));
                cluster.admin(&["revive"]).exits(0);
            } else {
                cluster.restart(joining[0]);
            }
            cluster.settle();
        }
    });
    assert_eq!(cluster.members(), [5, 6, 7]);
    assert!(history.succeeded.load(Relaxed) > history.unknown.load(Relaxed));
    check(&history).0.prints("linearizable\n");
}
