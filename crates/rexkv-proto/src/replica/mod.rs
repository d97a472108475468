//! A replica, in any mode.

mod asking;
mod handlers;
mod journal;
mod quota;
mod recovery;
mod repair;
mod reviving;
mod state_read;
mod sweep;
mod write_quorum;

use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};

pub use self::asking::Wire;
use self::journal::Journal;
pub use self::journal::{Changes, Held, Position};
use self::quota::Quota;
pub use self::quota::hard_limit_bytes;
pub use self::recovery::Progress;
use self::recovery::Step;
use self::repair::Repair;
pub use self::repair::RepairReport;
use crate::retransmit::{Retransmission, TICK};
use crate::revival::{Pedigree, Revival};
use crate::rules::{Branch, Flaw, Rules, Sound};
use crate::table::Table;
use crate::{BootNonce, CrashVector, Incarnation, Layout, ReplicaId, ReplicaSet, Time};

/// How often an active replica asks its peers whether it has been superseded or is behind. Safety
/// needs neither.
pub const PROBE_INTERVAL: Duration = Duration::from_millis(500);

/// One replica process, from the moment that it knows its cluster.
///
/// The driver calls, in any order:
/// - [`handle_request`](Self::handle_request) and [`handle_peer_request`](Self::handle_peer_request),
///   and sends the reply once [`release`](Self::release) lets go of it;
/// - [`poll_peer_request`](Self::poll_peer_request) for each peer whose link can take a message,
///   and [`handle_peer_reply`](Self::handle_peer_reply) with what comes back;
/// - [`handle_timeout`](Self::handle_timeout) at [`poll_timeout`](Self::poll_timeout);
/// - with a disk, [`poll_journal`](Self::poll_journal), and after the sync
///   [`handle_durable`](Self::handle_durable).
#[derive(Debug, Clone, Hash)]
pub struct Replica<R: Rules = Sound> {
    setup: Setup,
    rules: R,
    phase: Phase,
    table: Table,
    /// The paper's `State.cv`. This replica's own entry is its incarnation.
    crash_vector: Arc<CrashVector>,
    /// The paper's `State.preCV`.
    pre_cv: Vec<u64>,
    journal: Journal,
    /// The journal as it was when this process became active.
    activation: Position,
    quota: Quota,
    /// The number of this process's current round of requests to its peers.
    round: u64,
    retransmission: Retransmission,
    next_tick: Time,
    /// The peers whose links are of [`Wire::V1`].
    plain_peers: ReplicaSet,
    probes: Retransmission,
    next_probe: Time,
    repair: Repair,
    pedigree: Pedigree,
    /// The revival that this process is in or has finished.
    revival: Option<Revival>,
    /// The revival that the last round of probes called for.
    proposal: Option<Revival>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Setup {
    pub id: ReplicaId,
    pub nonce: BootNonce,
    pub layout: Layout,
    /// New data is refused once the table takes this much.
    pub quota_bytes: usize,
    /// The most items to ask a donor for at once.
    pub range_keys: u32,
    pub probe_interval: Duration,
    /// What a `hybrid` replica's log said. It is the default if there was no log.
    pub pedigree: Pedigree,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Start {
    /// The genesis record holds this very process's nonce.
    Genesis,
    Restart,
    /// The basic TEE-Rex, without the figure's blue lines: a trusted counter gave this number.
    RestartAs(u64),
    /// An admin has asked a `durable` replica to replace its disk's content with its peers'.
    Refill,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Condition {
    Active,
    Recovering(Progress),
    /// A restarted `volatile` replica: it takes plain writes, and answers nothing else.
    WriteOnly,
    /// A copy of this replica has a higher incarnation. This one never serves again.
    Superseded,
}

/// The paper's `stale` is true in all but the first.
#[derive(Debug, Clone, Hash)]
enum Phase {
    Active,
    Recovering(Box<Step>),
    WriteOnly,
    Superseded,
}

impl<R: Rules> Replica<R> {
    /// `table` is what the disk or a restore supplied, and empty otherwise. With a disk, nothing
    /// is released until the driver reports [`Position::START`] durable.
    pub fn new(setup: Setup, table: Table, start: Start, rules: R, now: Time) -> Self {
        let mut replica = Self {
            setup,
            rules,
            phase: Phase::Active,
            table,
            crash_vector: Arc::default(),
            pre_cv: vec![0; setup.layout.replicas()],
            journal: Journal::new(setup.layout.has_disk(setup.id)),
            quota: Quota::new(setup.quota_bytes, u128::from_le_bytes(setup.nonce.0) as u64),
            activation: Position::START,
            round: 0,
            retransmission: Retransmission::default(),
            next_tick: now + TICK,
            plain_peers: ReplicaSet::EMPTY,
            probes: Retransmission::default(),
            next_probe: now + setup.probe_interval.min(TICK),
            repair: Repair::default(),
            pedigree: setup.pedigree,
            revival: None,
            proposal: None,
        };
        replica.set_quota(setup.quota_bytes);
        match start {
            Start::Genesis => replica.pedigree.whole = true,
            _ => replica.on_restart(start),
        }
        replica
    }

    pub fn setup(&self) -> Setup {
        self.setup
    }

    pub fn condition(&self) -> Condition {
        match &self.phase {
            Phase::Active => Condition::Active,
            Phase::Recovering(step) => Condition::Recovering(self.progress(step)),
            Phase::WriteOnly => Condition::WriteOnly,
            Phase::Superseded => Condition::Superseded,
        }
    }

    pub fn is_active(&self) -> bool {
        matches!(self.phase, Phase::Active)
    }

    /// Whether the disk still lacks some of what this replica started or recovered with.
    pub fn is_writing_its_state(&self) -> bool {
        self.journal.is_enabled() && !self.journal.is_durable(self.activation)
    }

    pub fn incarnation(&self) -> Incarnation {
        self.crash_vector.get(self.setup.id)
    }

    pub fn crash_vector(&self) -> &Arc<CrashVector> {
        &self.crash_vector
    }

    pub fn pre_cv(&self, of: ReplicaId) -> u64 {
        self.pre_cv.get(of.index()).copied().unwrap_or(0)
    }

    pub fn table(&self) -> &Table {
        &self.table
    }

    pub fn repair_report(&self) -> RepairReport {
        self.repair.report()
    }

    /// What a new or compacted log must hold beside the table.
    pub fn pedigree(&self) -> Option<Pedigree> {
        self.is_hybrid().then_some(self.pedigree)
    }

    pub fn set_quota(&mut self, bytes: usize) {
        (self.setup.quota_bytes, self.quota.bytes) = (bytes, bytes);
        self.table.set_room(bytes);
    }

    pub fn has_unwritten_changes(&self) -> bool {
        self.journal.has_changes()
    }

    /// Whether so much waits for the disk that the driver must hold further requests back.
    pub fn is_backed_up(&self) -> bool {
        self.journal.is_backed_up()
    }

    /// The changes that the disk has not been given yet.
    pub fn poll_journal(&mut self) -> Option<Changes> {
        self.journal.take()
    }

    pub fn handle_durable(&mut self, position: Position) {
        self.journal.mark_durable(position);
    }

    /// Ties `message` to the present state: it cannot be sent before that state is on disk.
    pub fn hold<T>(&self, message: T) -> Held<T> {
        self.journal.hold(message, self.rules)
    }

    pub fn release<T>(&self, held: Held<T>) -> Result<T, Held<T>> {
        self.journal.release(held, self.rules)
    }

    fn is_hybrid(&self) -> bool {
        self.setup.layout.mode().reviver().is_some()
    }

    fn step(&self) -> Option<&Step> {
        if let Phase::Recovering(step) = &self.phase { Some(step) } else { None }
    }

    /// A reply from a replica's own id could only come from its clone (clone rule 3).
    fn peers(&self) -> ReplicaSet {
        let mut peers = self.setup.layout.all();
        peers.set(self.setup.id, self.rules.breaks(Flaw::CountsOwnId));
        peers
    }

    fn has_chosen(&self) -> bool {
        self.step().is_none_or(Step::has_chosen)
    }

    /// Clone rule 4. Without clones nobody can know a higher incarnation than a chosen one, so to
    /// hear of one is to know that a newer copy exists, and may hold writes that this one lacks.
    fn learn_own_incarnation(&mut self, incarnation: Incarnation) {
        if incarnation <= self.incarnation() {
            return;
        }
        if self.revival.as_ref().is_some_and(|r| r.incarnation(self.setup.id) == incarnation) {
            // A fellow member is a step ahead, and this process is about to follow.
        } else if !self.has_chosen() || self.rules.breaks(Flaw::AlwaysAdopts) {
            self.rules.reached(Branch::Adopted);
            self.record_incarnation(self.setup.id, incarnation);
        } else if self.is_hybrid()
            && incarnation.is_from_revival()
            && !matches!(self.phase, Phase::Superseded)
        {
            // A revival went ahead without this process, and perhaps with one that is long dead.
            // It recovers as if it had restarted.
            self.rules.reached(Branch::LeftOut);
            self.record_incarnation(self.setup.id, incarnation);
            self.revival = None;
            self.recover();
        } else {
            self.give_way();
        }
    }

    fn give_way(&mut self) {
        self.rules.reached(Branch::Superseded);
        self.phase = Phase::Superseded;
        (self.retransmission, self.probes) = Default::default();
        self.revival = None;
        self.repair.stop();
    }

    fn record_incarnation(&mut self, of: ReplicaId, incarnation: Incarnation) {
        if incarnation > self.crash_vector.get(of) {
            Arc::make_mut(&mut self.crash_vector).raise(of, incarnation);
            self.record_number(incarnation.number);
        }
    }

    fn record_pre_cv(&mut self, of: ReplicaId, number: u64) {
        if let Some(own) = self.pre_cv.get_mut(of.index()) {
            *own = number.max(*own);
            self.record_number(number);
        }
    }

    /// A revival needs nothing of the claims that were acknowledged but to outnumber them all.
    fn record_number(&mut self, number: u64) {
        self.record_pedigree(Pedigree {
            highest: number.max(self.pedigree.highest),
            ..self.pedigree
        });
    }

    fn record_pedigree(&mut self, pedigree: Pedigree) {
        if self.is_hybrid() && pedigree != self.pedigree {
            self.pedigree = pedigree;
            self.journal.push_pedigree(pedigree);
        }
    }
}
