//! Persist before send, enforced by a type.

use crate::message::Entry;
use crate::rules::{Branch, Flaw, Rules};

/// A point in the sequence of one process's changes.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Position(u64);

impl Position {
    /// The table that the replica started with, or was refilled with.
    pub const START: Self = Self(1);
}

/// A reply that only [`Replica::release`](super::Replica::release) can unwrap.
///
/// It waits for every change made before it, not just its own. A write that changed nothing
/// because of a newer, unsynced value relies on that value, and a read would reveal it.
#[derive(Debug, Clone, Hash)]
#[must_use]
pub struct Held<T> {
    message: T,
    needs: Position,
}

impl<T> Held<T> {
    pub fn map<U>(self, wrap: impl FnOnce(T) -> U) -> Held<U> {
        Held { message: wrap(self.message), needs: self.needs }
    }
}

#[derive(Debug, Clone, Hash)]
pub(super) struct Journal {
    enabled: bool,
    unwritten: Vec<Entry>,
    latest: Position,
    durable: Position,
}

impl Journal {
    pub fn new(enabled: bool) -> Self {
        let latest = if enabled { Position::START } else { Position::default() };
        Self { enabled, unwritten: Vec::new(), latest, durable: Position::default() }
    }

    pub fn is_enabled(&self) -> bool {
        self.enabled
    }

    pub fn push(&mut self, change: Entry) {
        self.unwritten.push(change);
        self.latest.0 += 1;
    }

    pub fn take(&mut self) -> Option<(Vec<Entry>, Position)> {
        (!self.unwritten.is_empty()).then(|| (std::mem::take(&mut self.unwritten), self.latest))
    }

    pub fn mark_durable(&mut self, position: Position) {
        self.durable = self.durable.max(position);
    }

    pub fn hold<T>(&self, message: T, rules: impl Rules) -> Held<T> {
        if self.latest > self.durable {
            rules.reached(Branch::HeldForDisk);
        }
        Held { message, needs: self.latest }
    }

    pub fn release<T>(&self, held: Held<T>, rules: impl Rules) -> Result<T, Held<T>> {
        let synced = held.needs <= self.durable || rules.breaks(Flaw::AckBeforeSync);
        if synced { Ok(held.message) } else { Err(held) }
    }
}
