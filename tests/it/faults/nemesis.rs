//! The faults, and the bounds that each mode's guarantee puts on them.

use std::collections::BTreeMap;
use std::fs;

use fastrand::Rng;

use super::fleet::Fleet;
use super::network::{CLIENT_VIEWS, Party};
use crate::harness::{Signal, copy_dir, eventually};

/// The replica that only a power cut restarts, so that its memory shows a leak.
pub const WITNESS: usize = 1;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Fault {
    /// SIGKILL. Without a disk this is a wipe too.
    Kill,
    /// SIGSTOP.
    Pause,
    PowerCut,
    /// A power cut with one disk rolled back, and then a revival.
    Blackout,
    Wipe,
    Rollback,
    Clone,
    Partition,
    OneWay,
    Loss,
}

pub const NETWORK_FAULTS: [Fault; 3] = [Fault::Partition, Fault::OneWay, Fault::Loss];

pub struct Bounds {
    pub replicas: usize,
    pub flags: &'static [&'static str],
    /// Besides the network's, which no mode bounds.
    pub faults: &'static [Fault],
    /// The replicas that may be killed, and how many of them at once.
    pub mortal: &'static [usize],
    pub kills: usize,
    /// The replicas that may be wiped, rolled back or cloned, one at a time.
    pub faulty: &'static [usize],
}

pub struct Nemesis<'a> {
    pub fleet: Fleet,
    pub bounds: &'a Bounds,
    pub random: Rng,
    pub injected: BTreeMap<Fault, usize>,
    pub dropped_packets: u64,
}

impl Nemesis<'_> {
    /// Runs `meanwhile` under the fault, and then ends the fault.
    pub fn inject(&mut self, fault: Fault, meanwhile: &mut dyn FnMut(&mut Self)) {
        *self.injected.entry(fault).or_default() += 1;
        let all: Vec<_> = self.fleet.cluster.ids().collect();
        let faulty = *self.random.choice(self.bounds.faulty).unwrap_or(&0);
        match fault {
            Fault::Kill => {
                let ids = self.some(self.bounds.mortal, self.bounds.kills);
                self.restart(&ids, |_| {}, meanwhile);
            }
            Fault::PowerCut => self.restart(&all, |_| {}, meanwhile),
            Fault::Blackout => self.black_out(faulty, meanwhile),
            Fault::Pause => {
                let ids = self.some(&all, all.len() / 2 + 1);
                ids.iter().for_each(|&id| self.fleet.signal(self.fleet.home(id), Signal::STOP));
                meanwhile(self);
                ids.iter().for_each(|&id| self.fleet.signal(self.fleet.home(id), Signal::CONT));
            }
            Fault::Wipe => self.wipe(faulty, meanwhile),
            Fault::Rollback => self.roll_back(&[faulty], meanwhile),
            Fault::Clone => self.run_twice(faulty, meanwhile),
            Fault::Partition | Fault::OneWay | Fault::Loss => {
                self.disturb(fault);
                meanwhile(self);
                self.dropped_packets += self.fleet.network.heal();
            }
        }
    }

    /// Copies the disks, lets the cluster go on, and puts the copies back.
    pub fn roll_back(&mut self, ids: &[usize], meanwhile: &mut dyn FnMut(&mut Self)) {
        let places = |fleet: &Fleet, id: usize| {
            (fleet.disk(fleet.home(id)), fleet.cluster.path(&format!("copy-{id}")))
        };
        let each = |fleet: &Fleet| ids.iter().map(|&id| places(fleet, id)).collect::<Vec<_>>();
        let save = |fleet: &Fleet| each(fleet).iter().for_each(|(disk, copy)| copy_dir(disk, copy));
        let load = |fleet: &Fleet| each(fleet).iter().for_each(|(disk, copy)| copy_dir(copy, disk));
        self.restart(ids, save, &mut |_| {});
        meanwhile(self);
        self.restart(ids, load, meanwhile);
    }

    /// The replicas come back either into whatever `meanwhile` does, or after it.
    fn restart(
        &mut self,
        ids: &[usize],
        tamper: impl FnOnce(&Fleet),
        meanwhile: &mut dyn FnMut(&mut Self),
    ) {
        ids.iter().for_each(|&id| self.fleet.kill(self.fleet.home(id)));
        tamper(&self.fleet);
        let (early, late): (Vec<usize>, Vec<usize>) = ids.iter().partition(|_| self.random.bool());
        early.iter().for_each(|&id| self.fleet.boot(id, self.fleet.home(id)));
        meanwhile(self);
        late.iter().for_each(|&id| self.fleet.boot(id, self.fleet.home(id)));
    }

    fn black_out(&mut self, id: usize, meanwhile: &mut dyn FnMut(&mut Self)) {
        let (disk, copy) = (self.fleet.disk(self.fleet.home(id)), self.fleet.cluster.path("copy"));
        self.restart(&[id], |_| copy_dir(&disk, &copy), &mut |_| {});
        self.fleet.cluster.settle();
        let all: Vec<_> = self.fleet.cluster.ids().collect();
        self.restart(&all, |_| copy_dir(&copy, &disk), meanwhile);
        self.fleet.cluster.admin(&["revive"]).exits(0);
    }

    fn wipe(&mut self, id: usize, meanwhile: &mut dyn FnMut(&mut Self)) {
        let erase = |fleet: &Fleet| fs::remove_dir_all(fleet.disk(fleet.home(id))).unwrap();
        self.restart(&[id], erase, meanwhile);
        let cluster = &self.fleet.cluster;
        eventually("a missing log", || cluster.status()["replicas"][id - 1]["state"] == "damaged");
        cluster.admin(&["refill", &id.to_string()]).exits(0);
    }

    /// One view's clients get the clone. The other's keep the original, which is cut off from its
    /// peers so that it cannot learn that it has been superseded. In the end the clone stays.
    fn run_twice(&mut self, id: usize, meanwhile: &mut dyn FnMut(&mut Self)) {
        let (home, spare) = (self.fleet.home(id), self.fleet.spare);
        if self.fleet.disk(home).exists() {
            // A copy of a log that is being compacted would be damaged, and no clone.
            self.fleet.kill(home);
            copy_dir(&self.fleet.disk(home), &self.fleet.disk(spare));
            self.fleet.boot(id, home);
        }
        let others = self.fleet.cluster.ids().filter(|&other| other != id);
        let others: Vec<_> = others.map(|other| Party::Machine(self.fleet.home(other))).collect();
        let network = &self.fleet.network;
        network.drop_packets(&both_ways(&[Party::Machine(home)], &others), 100);
        network.assign(spare, id);
        network.route(self.random.choice(CLIENT_VIEWS).unwrap(), id, spare);
        self.fleet.boot(id, spare);
        meanwhile(self);
        self.fleet.kill(home);
        self.fleet.move_to_spare(id);
        self.dropped_packets += self.fleet.network.heal();
    }

    fn disturb(&mut self, fault: Fault) {
        let mut views = CLIENT_VIEWS.map(Party::Clients);
        let mut machines: Vec<_> = (1..=self.bounds.replicas + 1).map(Party::Machine).collect();
        self.random.shuffle(&mut views);
        self.random.shuffle(&mut machines);
        let (near, far) = machines.split_at(self.random.usize(1..machines.len()));
        let (near, far) = ([near, &views[..1]].concat(), [far, &views[1..]].concat());
        let everyone = [&near[..], &far].concat();
        let (pairs, percent) = match fault {
            Fault::Partition => (both_ways(&near, &far), 100),
            Fault::OneWay => (one_way(&near, &far), 100),
            _ => (one_way(&everyone, &everyone), self.random.u32(5..=30)),
        };
        self.fleet.network.drop_packets(&pairs, percent);
    }

    fn some(&mut self, ids: &[usize], most: usize) -> Vec<usize> {
        let count = self.random.usize(1..=most);
        self.random.choose_multiple(ids.iter().copied(), count)
    }
}

fn one_way(from: &[Party], to: &[Party]) -> Vec<(Party, Party)> {
    from.iter().flat_map(|&from| to.iter().map(move |&to| (from, to))).collect()
}

fn both_ways(near: &[Party], far: &[Party]) -> Vec<(Party, Party)> {
    [one_way(near, far), one_way(far, near)].concat()
}
