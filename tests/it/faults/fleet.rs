//! Replica processes and their disks, on the machines of a [`Network`].

use std::fs::{self, File};
use std::path::PathBuf;
use std::process::Stdio;

use super::network::{CLIENT_VIEWS, Network, PEERS, PORT, VIEWS, address, inside};
use crate::harness::{Cluster, Process, Signal, binary};

pub struct Fleet {
    /// By machine. Declared first, so that the processes end before their directory does.
    processes: Vec<Option<Process>>,
    /// By replica, the machine that its peers reach it on.
    homes: Vec<usize>,
    /// The one machine that is nobody's home.
    pub spare: usize,
    pub network: Network,
    pub cluster: Cluster,
}

impl Fleet {
    /// Writes `view-N.toml` for each view of the clients, and returns once the cluster serves.
    pub fn start(network: Network, replicas: usize, flags: &[&str]) -> Self {
        let peers = (1..=replicas).map(|id| format!("{}:{PORT}", address(PEERS, id))).collect();
        let mut fleet = Self {
            processes: (0..=replicas).map(|_| None).collect(),
            homes: (1..=replicas).collect(),
            spare: replicas + 1,
            network,
            cluster: Cluster::at(peers, flags),
        };
        for id in fleet.cluster.ids() {
            fleet.network.assign(id, id);
            fleet.settle_on(id, id);
            fleet.boot(id, id);
        }
        fleet.cluster.admin(&["init"]).exits(0);
        for view in CLIENT_VIEWS {
            let moved = [("\"10.77.0.", &*format!("\"10.77.{view}."))];
            fleet.cluster.derive("client", &format!("view-{view}"), &moved);
        }
        fleet.cluster.settle();
        fleet
    }

    pub fn home(&self, id: usize) -> usize {
        self.homes[id - 1]
    }

    pub fn disk(&self, machine: usize) -> PathBuf {
        self.cluster.path(&format!("disk-{machine}"))
    }

    /// Starts replica `id` on a machine, with that machine's disk.
    pub fn boot(&mut self, id: usize, machine: usize) {
        let config = fs::read_to_string(self.cluster.path(&format!("replica-{id}.toml"))).unwrap();
        let path = self.cluster.path(&format!("machine-{machine}.conf"));
        fs::write(&path, config.replace(&format!("data-{id}"), &format!("disk-{machine}")))
            .unwrap();
        let log = self.cluster.path(&format!("replica-{id}.log"));
        let log = File::options().create(true).append(true).open(log).unwrap();
        let mut serve = inside(&self.network.machine(machine), &binary());
        serve.args(["serve", "--exit-with-stdin", "--listen", &format!("0.0.0.0:{PORT}")]);
        serve.arg("--config").arg(path).stdin(Stdio::piped()).stderr(log);
        assert!(self.processes[machine - 1].replace(Process::spawn(&mut serve)).is_none());
    }

    /// SIGKILL.
    pub fn kill(&mut self, machine: usize) {
        self.assert_alive();
        self.processes[machine - 1] = None;
    }

    pub fn signal(&self, machine: usize, signal: Signal) {
        self.process(machine).signal(signal);
    }

    /// Makes the spare machine the home of replica `id`, and its old home the spare.
    pub fn move_to_spare(&mut self, id: usize) {
        std::mem::swap(&mut self.homes[id - 1], &mut self.spare);
        self.settle_on(id, self.home(id));
    }

    pub fn assert_alive(&mut self) {
        for process in self.processes.iter_mut().flatten() {
            assert_eq!(process.0.try_wait().unwrap(), None, "a replica has ended by itself");
        }
    }

    pub fn resident_kib(&self, id: usize) -> u64 {
        self.process(self.home(id)).memory("VmRSS") as u64 >> 10
    }

    fn settle_on(&self, id: usize, machine: usize) {
        VIEWS.into_iter().for_each(|view| self.network.route(view, id, machine));
    }

    fn process(&self, machine: usize) -> &Process {
        self.processes[machine - 1].as_ref().expect("the machine runs a replica")
    }
}
