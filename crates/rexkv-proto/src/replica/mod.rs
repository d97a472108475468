//! A replica, in any mode.

mod handlers;
mod journal;
mod recovery;
mod write_quorum;

use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use self::journal::Journal;
pub use self::journal::{Held, Position};
pub use self::recovery::Progress;
use self::recovery::Recovery;
use crate::message::{Entry, PeerAnswer, PeerAsk, PeerReply, PeerRequest, PeerRequestId};
use crate::retransmit::{Retransmission, TICK};
use crate::rules::{Branch, Flaw, Rules, Sound};
use crate::table::Table;
use crate::{BootNonce, CrashVector, Incarnation, Layout, Mode, ReplicaId, ReplicaSet, Time};

/// How often an active `rex` replica asks its peers whether it has been superseded. Safety does
/// not need this; it makes an outdated copy say so.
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
    /// The number of this process's current round of requests to its peers.
    round: u64,
    retransmission: Retransmission,
    next_tick: Time,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Setup {
    pub id: ReplicaId,
    pub nonce: BootNonce,
    pub layout: Layout,
    /// New data is refused once the table takes this much.
    pub quota_bytes: usize,
    /// The most keys to ask for in one range of a recovery.
    pub range_keys: u32,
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
    Recovering(Box<Recovery>),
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
            round: 0,
            retransmission: Retransmission::default(),
            next_tick: now + TICK,
        };
        if start != Start::Genesis {
            replica.on_restart(start);
        }
        replica
    }

    pub fn setup(&self) -> Setup {
        self.setup
    }

    pub fn condition(&self) -> Condition {
        match &self.phase {
            Phase::Active => Condition::Active,
            Phase::Recovering(recovery) => Condition::Recovering(self.progress(recovery)),
            Phase::WriteOnly => Condition::WriteOnly,
            Phase::Superseded => Condition::Superseded,
        }
    }

    pub fn is_active(&self) -> bool {
        matches!(self.phase, Phase::Active)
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

    /// The peers for which [`Self::poll_peer_request`] has something.
    pub fn due(&self) -> ReplicaSet {
        self.retransmission.unsent()
    }

    pub fn poll_peer_request(&mut self, to: ReplicaId) -> Option<PeerRequest> {
        if !self.retransmission.take(to) {
            return None;
        }
        let (round, ask) = match &self.phase {
            Phase::Recovering(recovery) => self.recovery_request(recovery, to),
            Phase::Active => (self.round, PeerAsk::ReadCv),
            Phase::WriteOnly | Phase::Superseded => return None,
        };
        Some(PeerRequest { id: PeerRequestId { nonce: self.setup.nonce, round }, ask })
    }

    pub fn handle_peer_reply(&mut self, from: ReplicaId, reply: PeerReply) {
        if reply.id.nonce != self.setup.nonce || !self.peers().contains(from) {
            return;
        }
        if let PeerAnswer::Cv(vector) = &reply.answer
            && self.has_chosen()
        {
            self.learn_own_incarnation(vector.get(self.setup.id));
        }
        self.continue_recovery(from, reply.id.round, reply.answer);
    }

    /// The link to `peer` is new, so whatever was sent on the old one may be lost.
    pub fn handle_connected(&mut self, peer: ReplicaId) {
        self.retransmission.again(self.unanswered() & ReplicaSet::only(peer));
    }

    pub fn poll_timeout(&self) -> Option<Time> {
        let waiting = matches!(self.phase, Phase::Recovering(_)) || self.probes();
        waiting.then_some(self.next_tick)
    }

    pub fn handle_timeout(&mut self, now: Time) {
        if now < self.next_tick {
            return;
        }
        if self.probes() {
            self.next_tick = now + PROBE_INTERVAL;
            self.retransmission.again(self.peers());
        } else {
            self.next_tick = now + TICK;
            self.retransmission.tick(self.unanswered());
        }
    }

    /// The changes that the disk has not been given yet, and the position to report once it has
    /// synced them.
    pub fn poll_journal(&mut self) -> Option<(Vec<Entry>, Position)> {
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

    fn probes(&self) -> bool {
        self.is_active() && matches!(self.setup.layout.mode(), Mode::Rex { .. })
    }

    /// A reply from a replica's own id could only come from its clone (clone rule 3).
    fn peers(&self) -> ReplicaSet {
        let mut peers = self.setup.layout.all();
        peers.set(self.setup.id, self.rules.breaks(Flaw::CountsOwnId));
        peers
    }

    fn has_chosen(&self) -> bool {
        !matches!(&self.phase, Phase::Recovering(recovery) if !recovery.has_chosen())
    }

    /// Clone rule 4. Without clones nobody can know a higher incarnation than a chosen one, so to
    /// hear of one is to know that a newer copy exists, and may hold writes that this one lacks.
    fn learn_own_incarnation(&mut self, incarnation: Incarnation) {
        if incarnation <= self.incarnation() {
            return;
        }
        if !self.has_chosen() || self.rules.breaks(Flaw::AlwaysAdopts) {
            self.rules.reached(Branch::Adopted);
            self.record_incarnation(self.setup.id, incarnation);
        } else {
            self.give_way();
        }
    }

    fn give_way(&mut self) {
        self.rules.reached(Branch::Superseded);
        self.phase = Phase::Superseded;
        self.retransmission = Retransmission::default();
    }

    fn record_incarnation(&mut self, of: ReplicaId, incarnation: Incarnation) {
        if incarnation > self.crash_vector.get(of) {
            Arc::make_mut(&mut self.crash_vector).raise(of, incarnation);
        }
    }

    fn record_pre_cv(&mut self, of: ReplicaId, number: u64) {
        if let Some(own) = self.pre_cv.get_mut(of.index()) {
            *own = number.max(*own);
        }
    }
}
