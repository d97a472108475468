//! Which crash, restart, rollback or clone comes next, within what the plan allows.

use fastrand::Rng;
use rexkv_proto::replica::Start;
use rexkv_proto::revival::Revival;
use rexkv_proto::{ReplicaId, ReplicaSet};

use super::{Plan, Regime, below, chance};
use crate::world::{Disk, Event, Host, Slot, World};

const MOST_COPIES: usize = 3;

#[derive(Debug)]
pub(super) struct Faults<'a> {
    plan: &'a Plan,
    pub left: usize,
    /// Lost for good.
    pub dead: ReplicaSet,
    /// The trusted counter of the basic TEE-Rex.
    counter: u64,
    /// In `hybrid` mode, the replicas whose logs may lack something that they acknowledged.
    suspect: ReplicaSet,
}

impl<'a> Faults<'a> {
    pub fn new(plan: &'a Plan) -> Self {
        Self {
            plan,
            left: plan.faults,
            dead: ReplicaSet::EMPTY,
            counter: 0,
            suspect: plan.may_clone,
        }
    }

    /// A fault for `slot`, if the plan allows one now. A crash that does not add the replica to
    /// [`Self::dead`] has to be followed by a [`Self::boot`].
    pub fn strike(&mut self, random: &mut Rng, world: &World, slot: Slot) -> Option<Event> {
        let (plan, id) = (self.plan, slot.id);
        let allowed = plan.may_restart.contains(id) && !self.dead.contains(id);
        if self.left == 0 || !allowed || self.breaks_quorum(world, id) {
            return None;
        }
        self.left -= 1;
        if plan.may_clone.contains(id) && chance(random, 70) {
            let copy = (usize::from(slot.copy) + 1 + below(random, MOST_COPIES - 1)) % MOST_COPIES;
            return Some(self.boot(random, world, Slot { id, copy: copy as u8 }));
        }
        if plan.may_die.contains(id) && chance(random, 30) {
            self.dead.set(id, true);
            return Some(Event::Crash(slot));
        }
        // The paper's restart is one event, which matters only where crashes are timed.
        let pauses = plan.regime != Regime::Spaced && chance(random, 15);
        Some(if pauses { Event::Crash(slot) } else { self.boot(random, world, slot) })
    }

    pub fn boot(&mut self, random: &mut Rng, world: &World, slot: Slot) -> Event {
        let records = world.host(slot).map_or(0, Host::synced_records);
        self.counter += 1;
        let (start, disk) = match self.plan.may_roll_back.contains(slot.id) {
            _ if self.plan.regime == Regime::Hybrid => {
                (Start::Restart, self.disk(random, slot.id, records))
            }
            true if chance(random, 25) => (Start::Refill, Disk::WIPED),
            true => (Start::Restart, Disk::RolledBack { records: below(random, records + 1) }),
            false if self.plan.basic => (Start::RestartAs(self.counter), Disk::INTACT),
            false => (Start::Restart, Disk::Kept { unsynced: below(random, 2) }),
        };
        Event::Boot { slot, nonce: random.u64(1..), start, disk }
    }

    /// A log is above suspicion again once its replica has recovered into it.
    pub fn observe(&mut self, host: &Host) {
        if host.is_active() && !host.wants_sync() && !self.plan.may_clone.contains(host.slot.id) {
            self.suspect.set(host.slot.id, false);
        }
    }

    /// Whether a revival of `members` is within its bound.
    pub fn allows_revival(&self, members: ReplicaSet) -> bool {
        let allowance = Revival::allowance(self.plan.layout, members.len());
        allowance.is_ok_and(|allowance| (self.suspect & members).len() <= allowance)
    }

    /// Any earlier state of a `hybrid` disk, as long as a revival of all replicas could bear it.
    fn disk(&mut self, random: &mut Rng, id: ReplicaId, records: usize) -> Disk {
        let before = self.suspect;
        self.suspect.set(id, true);
        if chance(random, 60) && self.allows_revival(self.plan.layout.all()) {
            return Disk::RolledBack { records: below(random, records + 1) };
        }
        self.suspect = before;
        Disk::Kept { unsynced: below(random, 3) }
    }

    /// A cluster that has stopped for good tests little, so most runs keep a read quorum active.
    fn breaks_quorum(&self, world: &World, victim: ReplicaId) -> bool {
        if !matches!(self.plan.regime, Regime::Rolling | Regime::Cloned) {
            return false;
        }
        let active = world.hosts().filter(|host| host.is_active()).map(|host| host.slot.id);
        let active = active.collect::<ReplicaSet>() - ReplicaSet::only(victim);
        active.len() < self.plan.layout.read_quorum()
    }
}
