//! The "on restart" blocks of both figures.
//!
//! TEE-Rex's is four calls in a row, and each is a [`Step`] here:
//!
//! ```text
//! read_quorum(preCV)    find a number above all that this replica may have used   2 delays
//! write_quorum(preCV)   reserve it, so that no later life can pick it             4 delays
//! write_quorum(CV)      announce it, so that restarted peers can relearn it       4 delays
//! read_quorum(State)    fetch the keys that differ                                2 or more
//! ```

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::state_read::StateRead;
use super::sweep::Sweep;
use super::write_quorum::{Next, WriteQuorum};
use super::{Phase, Replica, Start};
use crate::message::{Claim, Entry, PeerAnswer, PeerAsk};
use crate::register::Cell;
use crate::retransmit::Retransmission;
use crate::revival::Pedigree;
use crate::rules::{Branch, Flaw, Rules};
use crate::span::Items;
use crate::table::WARM_KEYS;
use crate::{BootNonce, CrashVector, Incarnation, Mode, ReplicaId, ReplicaSet};

/// Where a recovery stands, for people.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Progress {
    /// From 1 to 4, as in this module's table. A revival has only the last two.
    pub step: u8,
    pub is_revival: bool,
    /// Peers that have answered the present request, and how many must.
    pub answered: u8,
    pub needed: u8,
}

#[derive(Debug, Clone, Hash)]
pub(super) enum Step {
    ReadPreCv {
        answered: ReplicaSet,
        highest: u64,
    },
    Write(WriteQuorum),
    /// A revival's stand-in for the first three: waiting until all of its members have joined.
    Join {
        members: ReplicaSet,
        joined: ReplicaSet,
        was_active: bool,
    },
    ReadState(StateRead),
}

impl Step {
    /// Whether the figure's `State.cv[i] ← nextInc` has run.
    pub fn has_chosen(&self) -> bool {
        match self {
            Self::ReadPreCv { .. } => false,
            Self::Write(write) => matches!(write.claim, Claim::Cv(_)),
            Self::Join { was_active, .. } => *was_active,
            Self::ReadState(_) => true,
        }
    }

    pub fn is_revival(&self) -> bool {
        matches!(self, Self::Join { .. } | Self::ReadState(StateRead { is_revival: true, .. }))
    }
}

impl<R: Rules> Replica<R> {
    pub(super) fn on_restart(&mut self, start: Start) {
        match (self.setup.layout.mode(), start) {
            (Mode::Durable { .. }, Start::Refill) => self.read_state(),
            (Mode::Durable { .. }, _) => self.phase = Phase::Active,
            (Mode::Volatile { .. }, _) => self.phase = Phase::WriteOnly,
            (Mode::Hybrid { .. }, _) if self.rules.breaks(Flaw::ServesFromLog) => {}
            _ if self.rules.breaks(Flaw::NaiveRecovery) => self.read_state(),
            (_, Start::RestartAs(number)) => self.choose_incarnation(number),
            (Mode::Rex { .. } | Mode::Hybrid { .. }, _) => self.recover(),
        }
    }

    /// A process that has had an incarnation already must pick a higher one than that, too.
    pub(super) fn recover(&mut self) {
        let highest = self.incarnation().number.max(self.pre_cv(self.setup.id));
        self.begin(Step::ReadPreCv { answered: ReplicaSet::EMPTY, highest });
    }

    pub(super) fn continue_recovery(&mut self, from: ReplicaId, round: u64, answer: PeerAnswer) {
        let (id, layout, rules) = (self.setup.id, self.setup.layout, self.rules);
        let Phase::Recovering(step) = &mut self.phase else { return };
        let current = round == self.round;
        let of_write = matches!(&**step, Step::Write(write) if write.round == round);
        if current || of_write {
            self.retransmission.answered(from);
        }
        match (&mut **step, answer) {
            (Step::ReadPreCv { answered, highest }, PeerAnswer::PreCv { number, crash_vector })
                if current =>
            {
                // Clone rule 1: CV too, since a clone can hide a preCV write from this quorum.
                *highest = number.max(crash_vector.get(id).number).max(*highest);
                answered.set(from, true);
                if answered.len() >= layout.read_quorum() {
                    let number = highest.saturating_add(1);
                    self.reserve_number(number);
                }
            }
            (Step::Write(write), PeerAnswer::Ack(incarnation)) if of_write => {
                let (next, claim) = (write.on_ack(from, incarnation, layout, rules), write.claim);
                self.continue_write(next, claim);
            }
            (Step::Write(write), PeerAnswer::Cv(vector)) if current => {
                let next = write.on_crash_vector(from, &vector, layout, rules);
                let claim = write.claim;
                self.continue_write(next, claim);
            }
            (Step::Join { .. }, answer) if current => self.continue_joining(from, &answer),
            (Step::ReadState(read), answer) => {
                let Some(sweep) = read.sweep(from).filter(|sweep| sweep.expects(round)) else {
                    return;
                };
                // Unless it is counted below, it is asked again.
                sweep.on_refusal(round);
                match answer {
                    PeerAnswer::State(state) => {
                        let numbers = layout.all().iter().zip(state.pre_cv);
                        numbers.for_each(|(id, number)| self.record_pre_cv(id, number));
                        let items = (Items::Entries(state.entries), state.more);
                        self.continue_reading(from, round, &state.crash_vector, items);
                    }
                    PeerAnswer::Spans { crash_vector, items, more } => {
                        self.continue_reading(from, round, &crash_vector, (items, more));
                    }
                    PeerAnswer::Declined => self.give_up_revival(),
                    _ => {}
                }
            }
            _ => {}
        }
    }

    /// The request of any step but the state read, which has several under way.
    pub(super) fn recovery_request(&self, step: &Step, to: ReplicaId) -> Option<(u64, PeerAsk)> {
        Some(match step {
            Step::ReadPreCv { .. } => (self.round, PeerAsk::ReadPreCv),
            Step::Write(write) if write.is_checking() => (self.round, write.ask(to)),
            Step::Write(write) => (write.round, write.ask(to)),
            Step::Join { .. } => (self.round, PeerAsk::Join(self.revival.clone()?)),
            Step::ReadState(_) => return None,
        })
    }

    /// The peers that have yet to answer that request.
    pub(super) fn unanswered(&self) -> ReplicaSet {
        match self.step() {
            None | Some(Step::ReadState(_)) => ReplicaSet::EMPTY,
            Some(Step::Join { members, joined, .. }) => *members - *joined,
            Some(step) => self.peers() - self.quorum(step).0,
        }
    }

    pub(super) fn progress(&self, step: &Step) -> Progress {
        let number = match step {
            Step::ReadPreCv { .. } => 1,
            Step::Write(_) => 2 + u8::from(step.has_chosen()),
            Step::Join { .. } => 3,
            Step::ReadState(_) => 4,
        };
        let (answered, needed) = self.quorum(step);
        let (answered, needed) = (answered.len() as u8, needed as u8);
        Progress { step: number, is_revival: step.is_revival(), answered, needed }
    }

    /// Whose answers to the present request stand, and how many are needed.
    fn quorum(&self, step: &Step) -> (ReplicaSet, usize) {
        let layout = self.setup.layout;
        match step {
            Step::ReadPreCv { answered, .. } => (*answered, layout.read_quorum()),
            Step::Write(write) => (write.answered(), write.needed(layout)),
            Step::Join { members, joined, .. } => (*joined, members.len()),
            Step::ReadState(read) => (read.answered(), read.needed),
        }
    }

    fn reserve_number(&mut self, number: u64) {
        if self.rules.breaks(Flaw::NoPreCv) {
            return self.choose_incarnation(number);
        }
        self.record_pre_cv(self.setup.id, number);
        self.write_quorum(Claim::PreCv(number));
    }

    fn choose_incarnation(&mut self, number: u64) {
        let anonymous = self.rules.breaks(Flaw::NoBootNonce);
        let nonce = if anonymous { BootNonce::default() } else { self.setup.nonce };
        let incarnation = Incarnation { number, nonce };
        if incarnation < self.incarnation() {
            // What this process adopted on the way belongs to a revival or a clone that overtook it.
            let is_left_out = self.incarnation().is_from_revival();
            return if is_left_out { self.recover() } else { self.give_way() };
        }
        self.record_incarnation(self.setup.id, incarnation);
        self.write_quorum(Claim::Cv(incarnation));
    }

    fn write_quorum(&mut self, claim: Claim) {
        self.begin(Step::Write(WriteQuorum::new(claim, self.round + 1)));
    }

    fn continue_write(&mut self, next: Next, claim: Claim) {
        match (next, claim) {
            (Next::Wait, _) => {}
            (Next::Send, _) => self.next_round(),
            (Next::Done, Claim::PreCv(number)) => self.choose_incarnation(number),
            (Next::Done, Claim::Cv(_)) => self.read_state(),
        }
    }

    fn read_state(&mut self) {
        let read = StateRead::new(self.peers(), self.setup.layout.read_quorum(), false);
        self.begin(Step::ReadState(read));
        self.advance_reading();
    }

    /// Merges on arrival, so nothing is buffered. That is safe even if the answer is discarded
    /// later: all that a donor holds was really sent by someone, and merging only raises.
    fn continue_reading(
        &mut self,
        from: ReplicaId,
        round: u64,
        vector: &Arc<CrashVector>,
        items: (Items, bool),
    ) {
        for id in self.setup.layout.all().iter() {
            match vector.get(id) {
                incarnation if id == self.setup.id => self.learn_own_incarnation(incarnation),
                incarnation => self.record_incarnation(id, incarnation),
            }
        }
        let Phase::Recovering(step) = &mut self.phase else { return };
        let Step::ReadState(read) = &mut **step else { return };
        if let Some(sweep) = read.count(from, vector, self.rules) {
            let entries = sweep.on_items(round, items, &self.table, &mut self.round, self.rules);
            self.merge_state(entries);
        }
        self.advance_reading();
    }

    fn merge_state(&mut self, entries: Vec<Entry>) {
        let forgetful = self.rules.breaks(Flaw::ForgetsPromises);
        // A refill has no log until it has ended, and then writes its whole table.
        let logged = self.is_hybrid() && !self.rules.breaks(Flaw::ActiveBeforeSync);
        let mut entries = entries.into_iter();
        for position in 0..entries.len() {
            if position % WARM_KEYS == 0 {
                self.table.warm(entries.as_slice().iter().map(|entry| &*entry.key));
            }
            let Some(Entry { key, cell }) = entries.next() else { break };
            let cell = if forgetful { Cell::holding(cell.stored) } else { cell };
            _ = if logged { self.store(key, cell) } else { self.table.merge(Entry { key, cell }) };
        }
    }

    pub(super) fn advance_reading(&mut self) {
        let Phase::Recovering(step) = &mut self.phase else { return };
        let Step::ReadState(read) = &mut **step else { return };
        read.advance(
            self.plain_peers,
            Sweep::outline(self.setup.range_keys),
            &mut self.round,
            self.rules,
        );
        if read.is_done() {
            self.rules.reached(if read.is_revival { Branch::Revived } else { Branch::Recovered });
            self.phase = Phase::Active;
            self.next_round();
            // Every reply from here on waits for this, and so for all that was fetched before it.
            self.record_pedigree(Pedigree { whole: true, ..self.pedigree });
            self.activation = self.journal.latest();
        }
    }

    pub(super) fn begin(&mut self, step: Step) {
        self.phase = Phase::Recovering(Box::new(step));
        self.repair.stop();
        self.next_round();
    }

    pub(super) fn next_round(&mut self) {
        self.round += 1;
        self.retransmission = Retransmission::new(self.unanswered());
    }
}
