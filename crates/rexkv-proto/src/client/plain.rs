//! The paper's `write` and `read`: two rounds each, and one for a read that finds agreement.

use std::sync::Arc;

use super::operation::Outcome;
use super::round::{Cause, Context, Round, Step};
use crate::message::{Answer, Ask, Intent, Room};
use crate::quorum::Tally;
use crate::register::{Cell, Stored, Tag, Timestamp};
use crate::rules::{Branch, Flaw, Rules};
use crate::{CrashVector, Key, ReplicaId, ReplicaSet, Value};

/// `write(v)`: `read_quorum(TS)`, then `write_quorum` with the next timestamp. It never starts
/// over: a value sent under two timestamps could take effect twice.
#[derive(Debug, Clone, Hash)]
pub(super) struct Write {
    value: Option<Value>,
    highest: Tag,
}

/// `read()`: `read_quorum(TSVal)`, then `write_quorum` with the newest value.
#[derive(Debug, Clone, Hash)]
pub(super) struct Read {
    key: Key,
    newest: Stored,
    /// The replicas that hold `newest`, with no higher promise against it.
    holders: ReplicaSet,
    /// The first round's tally, once the write-back has begun.
    survey: Option<Tally>,
}

impl Write {
    pub fn start(key: Key, value: Option<Value>) -> (Self, Ask) {
        let room = value.as_ref().map(|v| Room { replace_bytes: v.len() as u32, append_bytes: 0 });
        (Self { value, highest: Tag::default() }, Ask::ReadTag { key, room })
    }

    pub fn on_answer<T, R: Rules>(
        &mut self,
        context: &mut Context<T, R>,
        round: &mut Round,
        from: ReplicaId,
        vector: &Arc<CrashVector>,
        answer: Answer,
    ) -> Step {
        match (&round.ask, answer) {
            (Ask::ReadTag { key, .. }, Answer::Tag(tag)) => {
                round.tally.count(from, vector, context.rules);
                self.highest = self.highest.max(tag);
                if !round.tally.is_read_quorum(context.quorums, context.rules) {
                    return Step::Wait;
                }
                if self.value.is_none() && self.highest == Tag::default() {
                    // No write had completed when this delete began, so it takes effect there. A
                    // tombstone would let deletes grow a full replica without bound.
                    return Step::Done(Ok(Outcome::Written(self.highest)));
                }
                let Some(counter) = self.highest.timestamp.counter.checked_add(1) else {
                    return Step::Done(Err(round.failure(Cause::Exhausted, false)));
                };
                let timestamp = Timestamp { counter, author: context.new_author() };
                let stored = Stored { timestamp, value: self.value.take(), accepted: None };
                Step::Next(Ask::Write { key: key.clone(), stored, intent: Intent::Change })
            }
            (Ask::Write { stored, .. }, Answer::Ack) => {
                round.tally.count(from, vector, context.rules);
                if !round.tally.meets(context.quorums.write) {
                    return Step::Wait;
                }
                Step::Done(Ok(Outcome::Written(stored.tag())))
            }
            _ => Step::Wait,
        }
    }

    pub fn on_view<T, R: Rules>(&mut self, context: &Context<T, R>, round: &Round) -> Step {
        match round.ask {
            Ask::ReadTag { .. } => self.highest = Tag::default(),
            _ if context.remembers(round.since) => context.rules.reached(Branch::RoundRepeated),
            _ => {
                context.rules.reached(Branch::BeyondHorizon);
                return Step::Done(Err(round.failure(Cause::Collected, true)));
            }
        }
        Step::Repeat
    }
}

impl Read {
    pub fn start(key: Key) -> (Self, Ask) {
        let (newest, holders) = (Stored::default(), ReplicaSet::EMPTY);
        (Self { key: key.clone(), newest, holders, survey: None }, Ask::Read { key })
    }

    /// What it has seen may have been collected, so it starts over.
    pub fn on_view(&mut self) -> Step {
        let (read, ask) = Self::start(self.key.clone());
        *self = read;
        Step::Next(ask)
    }

    pub fn into_key(self) -> Key {
        self.key
    }

    pub fn on_answer<T, R: Rules>(
        &mut self,
        context: &Context<T, R>,
        round: &mut Round,
        from: ReplicaId,
        vector: &Arc<CrashVector>,
        answer: Answer,
    ) -> Step {
        match (&round.ask, answer) {
            (Ask::Read { .. }, Answer::Cell(cell)) => {
                let agreed = self.note(context, &mut round.tally, from, vector, cell);
                let quorum = round.tally.is_read_quorum(context.quorums, context.rules);
                // Every replica holds at least the initial tag, so that needs no write-back.
                if agreed || (quorum && self.newest.tag() == Tag::default()) {
                    context.rules.reached(Branch::OneRoundRead);
                    found(&self.newest)
                } else if quorum {
                    // To wait for agreement instead would let a slow replica hold the read up.
                    self.survey = Some(round.tally.clone());
                    self.write_back(context.rules)
                } else {
                    Step::Wait
                }
            }
            (Ask::Write { stored, .. } | Ask::Accept { stored, .. }, Answer::Ack) => {
                round.tally.count(from, vector, context.rules);
                if round.tally.meets(context.quorums.write) { found(stored) } else { Step::Wait }
            }
            (Ask::Accept { .. }, Answer::Outbid(_)) => Step::Leave,
            _ => Step::Wait,
        }
    }

    /// Where a read quorum is smaller than a write quorum, agreement can only come this late.
    pub fn on_late_cell<T, R: Rules>(
        &mut self,
        context: &Context<T, R>,
        from: ReplicaId,
        vector: &Arc<CrashVector>,
        cell: Cell,
    ) -> Step {
        let Some(mut survey) = self.survey.take() else { return Step::Wait };
        let agreed = self.note(context, &mut survey, from, vector, cell);
        self.survey = Some(survey);
        if agreed { found(&self.newest) } else { Step::Wait }
    }

    /// Takes in one reply, and returns whether a crash-consistent write quorum now holds the
    /// newest value. That is all that a write-back would establish.
    fn note<T, R: Rules>(
        &mut self,
        context: &Context<T, R>,
        tally: &mut Tally,
        from: ReplicaId,
        vector: &Arc<CrashVector>,
        cell: Cell,
    ) -> bool {
        let (quorums, rules) = (context.quorums, context.rules);
        let contested = cell.is_contested() && !rules.breaks(Flaw::ReadIgnoresPromises);
        let tag = cell.stored.tag();
        if tag > self.newest.tag() {
            (self.newest, self.holders) = (cell.stored, ReplicaSet::EMPTY);
        }
        if tally.count(from, vector, rules) || rules.breaks(Flaw::OneRoundUnchecked) {
            self.holders.set(from, tag == self.newest.tag() && !contested);
        }
        let hasty = rules.breaks(Flaw::OneRoundOnReadQuorum);
        let needed = if hasty { quorums.read } else { quorums.write };
        needed.is_met_by(self.holders & tally.members_unless(Flaw::OneRoundUnchecked, rules))
    }

    /// A value with a ballot goes back by accept. A plain write would ignore promises, and could
    /// spread a value that a later proposer has already decided against.
    fn write_back(&self, rules: impl Rules) -> Step {
        rules.reached(Branch::WriteBack);
        let (key, stored, intent) = (self.key.clone(), self.newest.clone(), Intent::Read);
        Step::Next(if stored.accepted.is_none() || rules.breaks(Flaw::PlainWriteBack) {
            Ask::Write { key, stored, intent }
        } else {
            Ask::Accept { key, stored, intent }
        })
    }
}

fn found(stored: &Stored) -> Step {
    let (value, version, tag) = (stored.value.clone(), stored.version(), stored.tag());
    Step::Done(Ok(Outcome::Read { value, version, tag }))
}
