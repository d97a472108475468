//! What every operation shares: one round of the paper's `read_quorum` or `write_quorum`, and the
//! ways in which it can fail.

use std::collections::VecDeque;
use std::hash::{Hash, Hasher};

use super::contention::Contention;
use super::operation::Outcome;
use crate::message::{Answer, Ask, Intent};
use crate::quorum::Tally;
use crate::register::Author;
use crate::retransmit::Retransmission;
use crate::rules::Rules;
use crate::{Layout, Mode, ReplicaId, ReplicaSet, Time};

/// Random bits that make this client's timestamps, ballots and request ids its own.
#[derive(Debug, Clone, Copy)]
pub struct Seed(pub [u64; 3]);

/// Why an operation ended without a result.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Failure {
    pub cause: Cause,
    /// If false, the operation has had no effect and never will.
    pub may_apply: bool,
    /// How the replicas answered the last round, and how many had to.
    pub answered: ReplicaSet,
    pub not_ready: ReplicaSet,
    pub full: ReplicaSet,
    pub needed: usize,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Cause {
    NoQuorum,
    Full,
    Denied,
    /// The key's timestamp or ballot is at its maximum.
    Exhausted,
    /// Other clients kept outbidding a conditional update until its deadline.
    Contended,
    /// A retry could not tell whether its earlier attempt took effect.
    Overtaken,
}

/// What a task asks of the client after an event.
#[derive(Debug)]
pub(super) enum Step {
    Wait,
    WaitUntil(Time),
    Next(Ask),
    Done(Result<Outcome, Failure>),
    /// The task ends with nothing to report: a lane has run dry, or a read moves into one.
    Leave,
}

#[derive(Debug, Clone, Hash)]
pub(super) struct Round {
    pub number: u32,
    pub ask: Ask,
    pub tally: Tally,
    pub retransmission: Retransmission,
    needed: usize,
    not_ready: ReplicaSet,
    full: ReplicaSet,
    denied: bool,
}

/// The part of a client that its tasks can see.
#[derive(Debug, Clone)]
pub(super) struct Context<T, R> {
    pub layout: Layout,
    pub rules: R,
    pub now: Time,
    pub completions: VecDeque<(T, Result<Outcome, Failure>)>,
    pub contention: Contention,
    author: Author,
}

impl Round {
    pub fn first<T, R>(ask: Ask, context: &Context<T, R>) -> Self {
        let layout = context.layout;
        Self {
            number: 0,
            needed: match ask {
                Ask::Read { .. } | Ask::ReadTag { .. } => layout.read_quorum(),
                Ask::List { .. } => list_quorum(layout),
                _ => layout.write_quorum(),
            },
            ask,
            tally: Tally::default(),
            retransmission: Retransmission::new(layout.all()),
            not_ready: ReplicaSet::EMPTY,
            full: ReplicaSet::EMPTY,
            denied: false,
        }
    }

    pub fn next<T, R>(&mut self, ask: Ask, context: &Context<T, R>) {
        *self = Self { number: self.number + 1, ..Self::first(ask, context) };
    }

    /// Notes an answer, and returns a cause if refusals have put the quorum out of reach.
    pub fn screen(&mut self, layout: Layout, from: ReplicaId, answer: &Answer) -> Option<Cause> {
        self.retransmission.answered(from);
        self.not_ready.set(from, matches!(answer, Answer::NotReady));
        self.full.set(from, matches!(answer, Answer::Full));
        self.denied |= matches!(answer, Answer::Denied);
        (self.denied || self.full.len() + self.needed > layout.replicas()).then(|| self.cause())
    }

    pub fn cause(&self) -> Cause {
        if self.denied {
            Cause::Denied
        } else if self.full.is_empty() {
            Cause::NoQuorum
        } else {
            Cause::Full
        }
    }

    pub fn failure(&self, cause: Cause, may_apply: bool) -> Failure {
        let (not_ready, full, needed) = (self.not_ready, self.full, self.needed);
        Failure { cause, may_apply, answered: self.tally.members(), not_ready, full, needed }
    }

    /// The failure of a read, list or plain write that stops in this round.
    pub fn single_failure(&self) -> Failure {
        self.failure(self.cause(), matches!(self.ask, Ask::Write { intent: Intent::Change, .. }))
    }
}

impl<T, R: Rules> Context<T, R> {
    pub fn new(layout: Layout, Seed([client, sequence, random]): Seed, rules: R) -> Self {
        // The top bit is dropped so that counting never wraps.
        let author = Author { client, sequence: sequence >> 1 };
        let contention = Contention::new(random);
        Self { layout, rules, now: Time::ZERO, completions: VecDeque::new(), contention, author }
    }

    pub fn new_author(&mut self) -> Author {
        self.author.sequence += 1;
        self.author
    }

    pub fn fail(&mut self, token: T, failure: Failure) {
        self.completions.push_back((token, Err(failure)));
    }
}

/// Only a write quorum can settle a key, but `volatile` may have no more than a read quorum left.
pub(super) fn list_quorum(layout: Layout) -> usize {
    match layout.mode() {
        Mode::Volatile { .. } => layout.read_quorum(),
        Mode::Rex { .. } | Mode::Hybrid { .. } | Mode::Durable { .. } => layout.write_quorum(),
    }
}

impl<T: Hash, R> Hash for Context<T, R> {
    fn hash<H: Hasher>(&self, state: &mut H) {
        (&self.completions, self.contention.round_hint, self.author).hash(state);
    }
}
