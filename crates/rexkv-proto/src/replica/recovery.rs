//! The "on restart" blocks of both figures.
//!
//! TEE-Rex's is four calls in a row, and each is a [`Step`] here:
//!
//! ```text
//! read_quorum(preCV)    find a number above all that this replica may have used   2 delays
//! write_quorum(preCV)   reserve it, so that no later life can pick it             4 delays
//! write_quorum(CV)      announce it, so that restarted peers can relearn it       4 delays
//! read_quorum(State)    fetch the keys, one range at a time                       2 a range
//! ```

use serde::{Deserialize, Serialize};

use super::write_quorum::{Next, WriteQuorum};
use super::{Phase, Replica, Start};
use crate::message::{Claim, Entry, PeerAnswer, PeerAsk, StateRange};
use crate::quorum::Tally;
use crate::register::Cell;
use crate::retransmit::Retransmission;
use crate::rules::{Branch, Flaw, Rules};
use crate::table::WARM_KEYS;
use crate::{BootNonce, Incarnation, Key, Mode, ReplicaId, ReplicaSet};

/// Where a recovery stands, for people.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Progress {
    /// From 1 to 4, as in this module's table.
    pub step: u8,
    /// Peers that have answered the present request, and how many must.
    pub answered: u8,
    pub needed: u8,
}

#[derive(Debug, Clone, Hash)]
pub(super) struct Recovery {
    step: Step,
}

#[derive(Debug, Clone, Hash)]
enum Step {
    ReadPreCv { answered: ReplicaSet, highest: u64 },
    Write(WriteQuorum),
    ReadState(Range),
}

/// One range is a state read of its own, so a donor's restart costs that range and no more.
#[derive(Debug, Clone, Default, Hash)]
struct Range {
    after: Option<Key>,
    tally: Tally,
    /// The lowest key at which a donor stopped short. Only up to there have all donors spoken.
    end: Option<Key>,
}

impl Recovery {
    /// Whether the figure's `State.cv[i] ← nextInc` has run.
    pub fn has_chosen(&self) -> bool {
        match &self.step {
            Step::ReadPreCv { .. } => false,
            Step::Write(write) => matches!(write.claim, Claim::Cv(_)),
            Step::ReadState(_) => true,
        }
    }
}

impl<R: Rules> Replica<R> {
    pub(super) fn on_restart(&mut self, start: Start) {
        match (self.setup.layout.mode(), start) {
            (Mode::Durable { .. }, Start::Refill) => self.read_state(None),
            (Mode::Durable { .. }, _) => self.phase = Phase::Active,
            (Mode::Volatile { .. }, _) => self.phase = Phase::WriteOnly,
            _ if self.rules.breaks(Flaw::NaiveRecovery) => self.read_state(None),
            (Mode::Rex { .. }, Start::RestartAs(number)) => self.choose_incarnation(number),
            (Mode::Rex { .. }, _) => {
                self.begin(Step::ReadPreCv { answered: ReplicaSet::EMPTY, highest: 0 });
            }
        }
    }

    pub(super) fn continue_recovery(&mut self, from: ReplicaId, round: u64, answer: PeerAnswer) {
        let (id, layout, rules) = (self.setup.id, self.setup.layout, self.rules);
        let Phase::Recovering(recovery) = &mut self.phase else { return };
        let current = round == self.round;
        let of_write = matches!(&recovery.step, Step::Write(write) if write.round == round);
        if current || of_write {
            self.retransmission.answered(from);
        }
        match (&mut recovery.step, answer) {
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
            (Step::ReadState(range), PeerAnswer::State(state)) if current => {
                range.tally.count(from, &state.crash_vector, rules);
                let last = state.entries.last().filter(|_| state.more).map(|last| &last.key);
                range.end = range.end.iter().chain(last).min().cloned();
                let end = range.end.clone();
                self.merge_state(state);
                self.finish_range(end);
            }
            _ => {}
        }
    }

    pub(super) fn recovery_request(&self, recovery: &Recovery, to: ReplicaId) -> (u64, PeerAsk) {
        match &recovery.step {
            Step::ReadPreCv { .. } => (self.round, PeerAsk::ReadPreCv),
            Step::Write(write) if write.is_checking() => (self.round, write.ask(to)),
            Step::Write(write) => (write.round, write.ask(to)),
            Step::ReadState(range) => {
                let (incarnation, limit) = (self.incarnation(), self.setup.range_keys);
                (self.round, PeerAsk::ReadState { incarnation, after: range.after.clone(), limit })
            }
        }
    }

    /// The peers that a recovery is waiting for.
    pub(super) fn unanswered(&self) -> ReplicaSet {
        match &self.phase {
            Phase::Recovering(recovery) => self.peers() - self.quorum(recovery).0,
            _ => ReplicaSet::EMPTY,
        }
    }

    pub(super) fn progress(&self, recovery: &Recovery) -> Progress {
        let step = match &recovery.step {
            Step::ReadPreCv { .. } => 1,
            Step::Write(_) => 2 + u8::from(recovery.has_chosen()),
            Step::ReadState(_) => 4,
        };
        let (answered, needed) = self.quorum(recovery);
        Progress { step, answered: answered.len() as u8, needed: needed as u8 }
    }

    /// Whose answers to the present request stand, and how many are needed.
    fn quorum(&self, recovery: &Recovery) -> (ReplicaSet, usize) {
        let layout = self.setup.layout;
        match &recovery.step {
            Step::ReadPreCv { answered, .. } => (*answered, layout.read_quorum()),
            Step::Write(write) => (write.answered(), write.needed(layout)),
            Step::ReadState(range) => (
                range.tally.members_unless(Flaw::UncheckedStateRead, self.rules),
                layout.read_quorum(),
            ),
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
            // What this process adopted on the way belongs to a clone that overtook it.
            return self.give_way();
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
            (Next::Done, Claim::Cv(_)) => self.read_state(None),
        }
    }

    fn read_state(&mut self, after: Option<Key>) {
        self.begin(Step::ReadState(Range { after, ..Range::default() }));
    }

    /// Merges on arrival, so no range is buffered. That is safe even if the reply is discarded
    /// later: all that a donor holds was really sent by someone, and merging only raises.
    fn merge_state(&mut self, state: StateRange) {
        for (id, number) in self.setup.layout.all().iter().zip(state.pre_cv) {
            self.record_pre_cv(id, number);
            match state.crash_vector.get(id) {
                incarnation if id == self.setup.id => self.learn_own_incarnation(incarnation),
                incarnation => self.record_incarnation(id, incarnation),
            }
        }
        let forgetful = self.rules.breaks(Flaw::ForgetsPromises);
        let mut entries = state.entries.into_iter();
        for position in 0..entries.len() {
            if position % WARM_KEYS == 0 {
                self.table.warm(entries.as_slice().iter().map(|entry| &*entry.key));
            }
            let Some(Entry { key, cell }) = entries.next() else { break };
            let cell = if forgetful { Cell::holding(cell.stored) } else { cell };
            self.table.merge(Entry { key, cell });
        }
    }

    fn finish_range(&mut self, end: Option<Key>) {
        let Phase::Recovering(recovery) = &self.phase else { return };
        let (answered, needed) = self.quorum(recovery);
        if answered.len() < needed {
            return;
        }
        if end.is_some() {
            self.rules.reached(Branch::NextRange);
            self.read_state(end);
        } else {
            self.rules.reached(Branch::Recovered);
            self.phase = Phase::Active;
            self.next_round();
        }
    }

    fn begin(&mut self, step: Step) {
        self.phase = Phase::Recovering(Box::new(Recovery { step }));
        self.next_round();
    }

    fn next_round(&mut self) {
        self.round += 1;
        self.retransmission = Retransmission::new(self.unanswered());
    }
}
