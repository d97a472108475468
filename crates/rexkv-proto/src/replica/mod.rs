//! A replica, in any mode.

mod asking;
mod collector;
mod handlers;
mod handover;
mod journal;
mod quota;
mod reading;
mod recovery;
mod repair;
mod reviving;
mod state_read;
mod steward;
mod succession;
mod sweep;
mod write_quorum;

use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};

pub use self::asking::Wire;
use self::collector::Collector;
use self::journal::Journal;
pub use self::journal::{Changes, Forget, Held, Memory, Note, Position, Record};
use self::quota::Quota;
pub use self::quota::hard_limit_bytes;
pub use self::recovery::Progress;
use self::recovery::Step;
use self::repair::Repair;
pub use self::repair::RepairReport;
use self::state_read::StateRead;
use self::steward::Steward;
pub use self::steward::Wish;
use crate::epoch::{Epoch, Place};
use crate::minutes::{Minutes, Stance};
use crate::quorum::Quorums;
use crate::retransmit::{Retransmission, TICK};
use crate::revival::{Pedigree, Revival};
use crate::rules::{Branch, Flaw, Rules, Sound};
use crate::table::Table;
use crate::{
    BootNonce, CrashVector, Incarnation, Layout, MAX_REPLICAS, MemberId, ReplicaId, ReplicaSet,
    Time,
};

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
    id: ReplicaId,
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
    /// The epoch then.
    active_since: u64,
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
    minutes: Minutes,
    /// The epoch of the minutes, and its quorums.
    epoch: Arc<Epoch>,
    quorums: Quorums,
    /// What each peer last said that it has, and what the journal has been given.
    stances: [Stance; MAX_REPLICAS],
    noted: Stance,
    handover: Option<Box<StateRead>>,
    steward: Steward,
    collector: Collector,
    now: Time,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Setup {
    pub member: MemberId,
    pub nonce: BootNonce,
    /// That of the genesis record.
    pub layout: Layout,
    /// New data is refused once the table takes this much.
    pub quota_bytes: usize,
    /// The most items to ask a donor for at once.
    pub range_keys: u32,
    pub probe_interval: Duration,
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
    /// No change of the members has named it yet.
    Outside,
    /// It is a member no more, and holds nothing.
    Retired,
}

/// The paper's `stale` is true in all but the first.
#[derive(Debug, Clone, Hash)]
enum Phase {
    Active,
    Recovering(Box<Step>),
    WriteOnly,
    Superseded,
    Outside,
    Retired,
}

impl<R: Rules> Replica<R> {
    /// With a disk, nothing is released until the driver reports [`Position::START`] durable, or
    /// has written a new log.
    pub fn new(setup: Setup, memory: Memory, start: Start, rules: R, now: Time) -> Self {
        let Memory { mut table, pedigree, minutes } = memory;
        let epoch = minutes.epoch.clone().unwrap_or_else(|| Arc::new(Epoch::genesis(setup.layout)));
        table.set_epoch(epoch.view.number);
        let mut replica = Self {
            setup,
            id: setup.member.seat(),
            rules,
            phase: Phase::Active,
            table,
            crash_vector: Arc::default(),
            pre_cv: Vec::new(),
            journal: Journal::default(),
            quota: Quota::new(setup.quota_bytes, u128::from_le_bytes(setup.nonce.0) as u64),
            activation: Position::START,
            active_since: epoch.view.number,
            round: 0,
            retransmission: Retransmission::default(),
            next_tick: now + TICK,
            plain_peers: ReplicaSet::EMPTY,
            probes: Retransmission::default(),
            next_probe: now + setup.probe_interval.min(TICK),
            repair: Repair::default(),
            pedigree,
            revival: None,
            proposal: None,
            quorums: epoch.view.quorums(rules),
            epoch,
            stances: Default::default(),
            noted: minutes.stance,
            minutes,
            handover: None,
            steward: Steward::default(),
            collector: Collector::default(),
            now,
        };
        replica.set_quota(setup.quota_bytes);
        replica.update_journal();
        replica.reseat(None);
        Arc::make_mut(&mut replica.crash_vector).merge(&replica.epoch.floor);
        match (replica.view().place(setup.member), start) {
            _ if pedigree.retired => replica.phase = Phase::Retired,
            (Place::Retired, _) => replica.retire(),
            (Place::Outside, _) => replica.phase = Phase::Outside,
            (Place::Member, Start::Genesis) => replica.pedigree.whole = true,
            (Place::Member, _) => replica.on_restart(start),
        }
        replica
    }

    pub fn setup(&self) -> Setup {
        self.setup
    }

    pub fn id(&self) -> ReplicaId {
        self.id
    }

    pub fn condition(&self) -> Condition {
        match &self.phase {
            Phase::Active => Condition::Active,
            Phase::Recovering(step) => Condition::Recovering(self.progress(step)),
            Phase::WriteOnly => Condition::WriteOnly,
            Phase::Superseded => Condition::Superseded,
            Phase::Outside => Condition::Outside,
            Phase::Retired => Condition::Retired,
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
        self.crash_vector.get(self.id)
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

    /// Whether the driver must keep a log. It can change with the epoch.
    pub fn keeps_log(&self) -> bool {
        self.journal.is_enabled()
    }

    /// Tells the log that is needed now from one that an earlier epoch needed.
    pub fn log_start(&self) -> Option<Position> {
        self.journal.start()
    }

    /// What a new or compacted log must end with. A `durable` one has no notes.
    pub fn last_note(&self) -> Option<Note> {
        self.note_since(Stance::default(), Forget::Nothing)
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
    pub fn poll_journal(&mut self) -> Changes {
        self.journal.take()
    }

    pub fn handle_durable(&mut self, position: Position) {
        self.journal.mark_durable(position);
        self.advance_steward();
    }

    /// The disk holds no log, which is as it should be unless [`Self::keeps_log`].
    pub fn handle_no_log(&mut self) {
        if !self.keeps_log() && !self.journal.is_durable(self.journal.latest()) {
            self.handle_durable(self.journal.latest());
        }
    }

    /// Ties `message` to the present state: it cannot be sent before that state is on disk.
    pub fn hold<T>(&self, message: T) -> Held<T> {
        self.journal.hold(message, self.rules)
    }

    pub fn release<T>(&self, held: Held<T>) -> Result<T, Held<T>> {
        self.journal.release(held, self.rules)
    }

    /// Whether it keeps a log for revivals.
    fn is_hybrid(&self) -> bool {
        self.journal.is_enabled() && self.setup.layout.mode().recovers()
    }

    fn is_serving_or_recovering(&self) -> bool {
        matches!(self.phase, Phase::Active | Phase::Recovering(_))
    }

    fn update_journal(&mut self) {
        let (view, member) = (self.view(), self.setup.member);
        let has_disk =
            |layout: Layout| layout.mode().reviver().is_some() || layout.has_disk(self.id);
        let mut rosters = view.rosters().filter(|roster| roster.contains(member));
        let is_needed = rosters.any(|roster| has_disk(roster.layout()));
        drop(rosters);
        // Only a log can have told a new process that it is retired.
        self.journal.set_enabled(is_needed || self.pedigree.retired);
    }

    fn step(&self) -> Option<&Step> {
        if let Phase::Recovering(step) = &self.phase { Some(step) } else { None }
    }

    /// A reply from a replica's own id could only come from its clone (clone rule 3).
    fn peers(&self) -> ReplicaSet {
        let mut peers = self.quorums.all();
        peers.set(self.id, self.rules.breaks(Flaw::CountsOwnId));
        peers
    }

    fn has_chosen(&self) -> bool {
        self.step().is_none_or(Step::has_chosen)
    }

    fn learn_incarnations(&mut self, vector: &CrashVector) {
        for id in self.quorums.all().iter() {
            match vector.get(id) {
                incarnation if id == self.id => self.learn_own_incarnation(incarnation),
                incarnation => self.record_incarnation(id, incarnation),
            }
        }
    }

    /// Clone rule 4. Without clones nobody can know a higher incarnation than a chosen one, so to
    /// hear of one is to know that a newer copy exists, and may hold writes that this one lacks.
    fn learn_own_incarnation(&mut self, incarnation: Incarnation) {
        if incarnation <= self.incarnation() || !self.is_serving_or_recovering() {
            return;
        }
        if self.revival.as_ref().is_some_and(|r| r.incarnation(self.id) == incarnation) {
            // A fellow member is a step ahead, and this process is about to follow.
        } else if !self.has_chosen() || self.rules.breaks(Flaw::AlwaysAdopts) {
            self.rules.reached(Branch::Adopted);
            self.record_incarnation(self.id, incarnation);
        } else if incarnation.is_from_revival() {
            // A revival went ahead without this process, and perhaps with one that is long dead.
            // It recovers as if it had restarted.
            self.rules.reached(Branch::LeftOut);
            self.record_incarnation(self.id, incarnation);
            self.revival = None;
            self.recover();
        } else {
            self.give_way();
        }
    }

    fn give_way(&mut self) {
        self.rules.reached(Branch::Superseded);
        self.stop(Phase::Superseded);
    }

    fn stop(&mut self, phase: Phase) {
        self.phase = phase;
        (self.retransmission, self.probes, self.steward, self.collector) = Default::default();
        (self.revival, self.handover) = (None, None);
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
        if std::mem::replace(&mut self.pedigree, pedigree) != pedigree {
            self.note(Forget::Nothing);
        }
    }

    fn note(&mut self, forget: Forget) {
        let noted = std::mem::replace(&mut self.noted, self.minutes.stance);
        if let Some(note) = self.note_since(noted, forget) {
            self.journal.push(Record::Note(Box::new(note)));
        }
    }

    fn note_since(&self, noted: Stance, forget: Forget) -> Option<Note> {
        let is_logged = !self.rules.breaks(Flaw::EpochNotLogged);
        let minutes = if is_logged { self.minutes.since(noted) } else { Minutes::default() };
        self.is_hybrid().then_some(Note { pedigree: self.pedigree, minutes, forget })
    }
}
