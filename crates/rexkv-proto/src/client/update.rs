//! Conditional updates: the proposer's half of per-key Paxos, on crash-consistent quorums.
//!
//! A client runs one [`Lane`] for each key that it is updating. The lane prepares a ballot, applies
//! all waiting changes in order to the newest value that it saw, and has the result accepted. It
//! commits even when nothing changed: that buries any half-done update, which could otherwise
//! surface after a comparison has failed for lack of it.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use super::change::{Change, Updated, Verdict};
use super::contention::SHORTEST_WINDOW;
use super::operation::Outcome;
use super::round::{Cause, Context, Round, Step};
use crate::message::{Answer, Ask, Intent, Room};
use crate::register::{Accepted, Ballot, Stored, Tag, Timestamp, Version};
use crate::rules::{Branch, Flaw, Rules};
use crate::{CrashVector, Key, MAX_VALUE_BYTES, ReplicaId, Time};

/// The most changes that share one ballot.
const SHARED_CHANGES: usize = 1024;
/// The longest that a proposer can ask its rivals to hold back.
const LONGEST_NEED: Duration = Duration::from_secs(1);
/// How many rounds a distant proposer skips for each millisecond that it needs, because near ones
/// go on raising the round while its prepare travels.
const LEAD_ROUNDS_PER_MS: u64 = 16;
/// A key whose round is above this, which no honest run reaches, must not drag other keys along.
const HIGHEST_HINT: u64 = 1 << 48;

#[derive(Debug, Clone, Hash)]
pub(super) struct Lane<T> {
    key: Key,
    /// Everyone who waits for a result, in order of arrival.
    members: VecDeque<Member<T>>,
    next_serial: u64,
    /// The members below this serial are covered by the present prepare.
    batch_end: u64,
    /// The lowest round that may still win.
    round: u64,
    /// Whether `round` comes from a refusal a moment ago, so that another one means a duel.
    informed: bool,
    /// What the next ballot asks for: see [`Ballot::needs_ms`].
    needs_ms: u16,
    began: Time,
    retry_at: Option<Time>,
    newest: Stored,
    /// The results that the present accept commits.
    results: Vec<(u64, Updated)>,
    /// Accepts that carried changes and are not known to have lost. They share one timestamp.
    doubts: Vec<Attempt>,
}

#[derive(Debug, Clone, Hash)]
struct Member<T> {
    serial: u64,
    change: Change,
    deadline: Time,
    token: T,
}

#[derive(Debug, Clone, Hash)]
struct Attempt {
    epoch: u64,
    ballot: Ballot,
    timestamp: Timestamp,
    /// Kept here, so that the record in the value needs to hold only the ballot.
    results: Vec<(u64, Updated)>,
}

impl<T> Lane<T> {
    pub fn start<R: Rules>(
        context: &mut Context<T, R>,
        key: Key,
        change: Change,
        deadline: Time,
        token: T,
    ) -> (Self, Ask) {
        let mut lane = Self {
            key,
            members: VecDeque::new(),
            next_serial: 0,
            batch_end: 0,
            round: context.contention.round_hint,
            informed: false,
            needs_ms: 0,
            began: context.now,
            retry_at: None,
            newest: Stored::default(),
            results: Vec::new(),
            doubts: Vec::new(),
        };
        lane.join(change, deadline, token);
        let ask = lane.prepare(context);
        (lane, ask)
    }

    pub fn key(&self) -> &Key {
        &self.key
    }

    pub fn join(&mut self, change: Change, deadline: Time, token: T) {
        self.members.push_back(Member { serial: self.next_serial, change, deadline, token });
        self.next_serial += 1;
    }

    pub fn on_answer<R: Rules>(
        &mut self,
        context: &mut Context<T, R>,
        round: &mut Round,
        from: ReplicaId,
        vector: &Arc<CrashVector>,
        answer: Answer,
    ) -> Step {
        let (write, rules) = (context.quorums.write, context.rules);
        match (&round.ask, answer) {
            (&Ask::Prepare { ballot, .. }, Answer::Cell(cell)) => {
                round.tally.count(from, vector, rules);
                if cell.stored.tag() > self.newest.tag() {
                    self.newest = cell.stored;
                }
                let promised = round.tally.members_unless(Flaw::UncheckedPrepare, rules);
                if !write.is_met_by(promised) {
                    return Step::Wait;
                }
                self.accept(context, round, ballot)
            }
            (Ask::Accept { stored, .. }, Answer::Ack) => {
                round.tally.count(from, vector, rules);
                if !round.tally.meets(write) {
                    return Step::Wait;
                }
                self.commit(context, stored.tag())
            }
            (_, Answer::Outbid(promise)) => self.on_outbid(context, round, promise),
            _ => Step::Wait,
        }
    }

    /// A refusal ends only the members that it is about: reads go on past a full replica.
    pub fn on_refusal<R: Rules>(
        &mut self,
        context: &mut Context<T, R>,
        round: &Round,
        cause: Cause,
    ) -> Step {
        let (end, reading) = (self.batch_end, round.ask.intent() == Intent::Read);
        let asked_for_room = matches!(round.ask, Ask::Prepare { room: Some(_), .. });
        self.fail(context, round, cause, |member, _| {
            member.serial < end
                && match cause {
                    Cause::Full => !asked_for_room || member.change.room().is_some(),
                    _ => reading || member.change != Change::Keep,
                }
        });
        self.next_ballot(context)
    }

    /// An accept may go on, unless a collection can have dropped its promises.
    pub fn on_view<R: Rules>(&mut self, context: &mut Context<T, R>, round: &Round) -> Step {
        if self.doubts.iter().any(|attempt| !context.remembers(attempt.epoch)) {
            context.rules.reached(Branch::BeyondHorizon);
            self.fail(context, round, Cause::Collected, |_, in_doubt| in_doubt);
        } else if matches!(round.ask, Ask::Accept { .. }) && context.remembers(round.since) {
            context.rules.reached(Branch::RoundRepeated);
            return Step::Repeat;
        }
        self.next_ballot(context)
    }

    pub fn on_timeout<R: Rules>(&mut self, context: &mut Context<T, R>, round: &Round) -> Step {
        self.expire(context, round, context.now);
        // Members that are gone must not hold the rest up with room that only they needed.
        let deserted = self.members.front().is_none_or(|first| first.serial >= self.batch_end);
        match self.retry_at {
            Some(time) if context.now < time && !self.members.is_empty() => Step::WaitUntil(time),
            None if !deserted => Step::Wait,
            _ => {
                self.informed = false;
                self.next_ballot(context)
            }
        }
    }

    pub fn expire<R: Rules>(&mut self, context: &mut Context<T, R>, round: &Round, now: Time) {
        if self.members.iter().any(|member| member.deadline <= now) {
            let cause = if self.retry_at.is_some() { Cause::Contended } else { round.cause() };
            self.fail(context, round, cause, |member, _| member.deadline <= now);
        }
    }

    fn next_ballot<R: Rules>(&mut self, context: &mut Context<T, R>) -> Step {
        if self.members.is_empty() { Step::Leave } else { Step::Next(self.prepare(context)) }
    }

    fn prepare<R: Rules>(&mut self, context: &mut Context<T, R>) -> Ask {
        let batch = || self.members.iter().take(SHARED_CHANGES);
        let room = batch().filter_map(|member| member.change.room()).reduce(|a, b| Room {
            replace_bytes: a.replace_bytes.max(b.replace_bytes),
            append_bytes: a.append_bytes.saturating_add(b.append_bytes),
        });
        let changing = batch().any(|member| member.change != Change::Keep);
        let intent = if changing { Intent::Change } else { Intent::Read };
        self.batch_end = batch().next_back().map_or(0, |last| last.serial + 1);
        (self.newest, self.retry_at, self.began) = (Stored::default(), None, context.now);
        self.round = self.round.saturating_add(LEAD_ROUNDS_PER_MS * u64::from(self.needs_ms));
        let ballot =
            Ballot { round: self.round, author: context.new_author(), needs_ms: self.needs_ms };
        Ask::Prepare { key: self.key.clone(), ballot, room, intent }
    }

    fn accept<R: Rules>(
        &mut self,
        context: &mut Context<T, R>,
        round: &Round,
        ballot: Ballot,
    ) -> Step {
        let base = std::mem::take(&mut self.newest);
        let (timestamp, mut value) = (base.timestamp, base.value.clone());
        let mut record = base.record().cloned().unwrap_or_default();
        self.retry_at = None;

        if let Some(results) = self.resolve_doubts(context, round, &base) {
            self.results = results;
        } else {
            self.results = self.apply_changes(
                &base,
                if context.rules.breaks(Flaw::VersionsRestart) { 0 } else { round.since },
            );
            let Some((_, last)) = self.results.last() else { return self.next_ballot(context) };
            if last.version != base.version() {
                (value, record.changes) = (last.after.clone(), last.version.changes);
                record.add(ballot);
                self.doubts.push(Attempt {
                    epoch: round.since,
                    ballot,
                    timestamp,
                    results: self.results.clone(),
                });
            } else if context.rules.breaks(Flaw::FailedCompareSkipsCommit) {
                return self.commit(context, base.tag());
            }
        }
        if self.results.len() > 1 {
            context.rules.reached(Branch::SharedRound);
        }
        let accepted = Some(Arc::new(Accepted { ballot, record }));
        let stored = Stored { timestamp, value, accepted };
        Step::Next(Ask::Accept { key: self.key.clone(), stored, intent: round.ask.intent() })
    }

    /// Returns the results of an earlier attempt if `base` descends from it. If it descends from
    /// none, committing anything on `base` outranks them all, so the changes can run again.
    fn resolve_doubts<R: Rules>(
        &mut self,
        context: &mut Context<T, R>,
        round: &Round,
        base: &Stored,
    ) -> Option<Vec<(u64, Updated)>> {
        if context.rules.breaks(Flaw::RetryAppliesTwice) {
            return None;
        }
        // Under a later timestamp an attempt may have been seen and overwritten. Under an earlier
        // one, nothing that this lane commits would outrank it.
        let includes = |attempt: &Attempt| match base.record() {
            _ if attempt.timestamp != base.timestamp => None,
            Some(record) => record.includes(attempt.ballot),
            None => Some(false),
        };
        if let Some(attempt) = self.doubts.iter().find(|attempt| includes(attempt) == Some(true)) {
            context.rules.reached(Branch::RetryFoundItself);
            return Some(attempt.results.clone());
        }
        if self.doubts.iter().any(|attempt| includes(attempt).is_none()) {
            context.rules.reached(Branch::RetryCannotTell);
            self.fail(context, round, Cause::Overtaken, |_, in_doubt| in_doubt);
        }
        None
    }

    fn apply_changes(&self, base: &Stored, epoch: u64) -> Vec<(u64, Updated)> {
        let (mut value, mut version) = (base.value.clone(), base.version());
        let (mut results, mut copied_bytes) = (Vec::new(), 0);
        for member in self.members.iter().take_while(|member| member.serial < self.batch_end) {
            let before = value.clone();
            let applied = member.change.apply(value.as_ref(), version).and_then(|after| {
                let is_new = version == Version::default();
                let counted = if is_new { u128::from(epoch) << 64 } else { version.changes };
                let changes = counted.checked_add(1).ok_or(Verdict::Overflow)?;
                (value, version) = (after, Version { changes, ..version });
                Ok(())
            });
            let verdict = applied.err().unwrap_or(Verdict::Applied);
            let (after, tag) = (value.clone(), Tag::default());
            results.push((member.serial, Updated { verdict, before, after, version, tag }));
            // Each append makes a copy that its result keeps alive.
            if matches!(member.change, Change::Append(_)) {
                copied_bytes += value.as_ref().map_or(0, |value| value.len());
            }
            if copied_bytes > MAX_VALUE_BYTES {
                break;
            }
        }
        results
    }

    fn commit<R: Rules>(&mut self, context: &mut Context<T, R>, tag: Tag) -> Step {
        self.doubts.clear();
        if self.round < HIGHEST_HINT {
            context.contention.round_hint = context.contention.round_hint.max(self.round);
        }
        // Results and members are both in order, and a member may have left but never overtaken.
        for (serial, updated) in self.results.drain(..) {
            let Some(member) = self.members.pop_front_if(|first| first.serial == serial) else {
                continue;
            };
            let outcome = match member.change {
                Change::Keep => {
                    Outcome::Read { value: updated.after, version: updated.version, tag }
                }
                _ => Outcome::Updated(Updated { tag, ..updated }),
            };
            context.completions.push_back((member.token, Ok(outcome)));
        }
        (self.informed, self.needs_ms) = (true, 0);
        self.next_ballot(context)
    }

    /// One refusal is enough to plan a retry, since the others may be dead. The round stays open
    /// meanwhile, and can still reach its quorum.
    fn on_outbid<R: Rules>(
        &mut self,
        context: &mut Context<T, R>,
        round: &Round,
        promise: Ballot,
    ) -> Step {
        let Some(higher) = promise.round.checked_add(1) else {
            self.fail(context, round, Cause::Exhausted, |_, _| true);
            return Step::Leave;
        };
        // The rival may be long gone, so it gets at most half of the time that is left.
        let deadline = self.members.iter().map(|member| member.deadline).min().unwrap_or_default();
        let longest = (deadline.saturating_sub(context.now) / 2).min(LONGEST_NEED);
        let courtesy = context.now + Duration::from_millis(promise.needs_ms.into()).min(longest);
        let is_news = higher > self.round;
        self.round = self.round.max(higher);
        if let Some(time) = &mut self.retry_at {
            if is_news {
                *time = courtesy.max(*time);
            }
            return Step::Wait;
        }
        let preparing = matches!(round.ask, Ask::Prepare { .. });
        if preparing && !self.informed && promise.needs_ms == 0 {
            // The round was a guess, and whoever set the promise may be long gone.
            self.informed = true;
            return self.next_ballot(context);
        }
        context.rules.reached(Branch::BackedOff);
        let attempt = context.now.saturating_sub(self.began);
        // Rivals that come back sooner than one round trip would outbid every accept of this lane.
        let trip = if preparing { attempt } else { attempt / 2 };
        if trip > SHORTEST_WINDOW * 2 {
            self.needs_ms = (trip * 3 / 2).min(LONGEST_NEED).as_millis() as u16;
        }
        let time = courtesy.max(context.now + context.contention.back_off(context.now, attempt));
        self.retry_at = Some(time);
        Step::WaitUntil(time)
    }

    /// Ends the members that `ends` picks. It is told whether a member's change may be out there.
    fn fail<R: Rules>(
        &mut self,
        context: &mut Context<T, R>,
        round: &Round,
        cause: Cause,
        ends: impl Fn(&Member<T>, bool) -> bool,
    ) {
        for member in std::mem::take(&mut self.members) {
            let in_doubt = self.doubts.iter().any(|attempt| attempt.applies(member.serial));
            if ends(&member, in_doubt) {
                context.fail(member.token, round.failure(cause, in_doubt));
            } else {
                self.members.push_back(member);
            }
        }
        let members = &self.members;
        self.doubts.retain(|attempt| members.iter().any(|member| attempt.applies(member.serial)));
    }
}

impl Attempt {
    fn applies(&self, serial: u64) -> bool {
        let found = self.results.binary_search_by_key(&serial, |(serial, _)| *serial);
        found.is_ok_and(|index| self.results[index].1.verdict == Verdict::Applied)
    }
}
