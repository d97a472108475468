//! Persist before send, enforced by a type.

use crate::message::{Entry, Reply};
use crate::revival::Pedigree;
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

impl Held<Reply> {
    /// An upper estimate of the encoded size.
    pub fn weight(&self) -> usize {
        self.message.items.iter().map(|(_, answer)| answer.weight()).sum()
    }
}

/// What the disk must be given next. The pedigree vouches for the entries, so it goes last.
#[derive(Debug, Clone, Hash)]
pub struct Changes {
    pub entries: Vec<Entry>,
    pub pedigree: Option<Pedigree>,
    /// What to report once all of it is synced.
    pub position: Position,
}

/// With this much waiting for the disk, a replica fetches and takes no more.
const BACKLOG_BYTES: usize = 4 << 20;

#[derive(Debug, Clone, Hash)]
pub(super) struct Journal {
    enabled: bool,
    unwritten: Vec<Entry>,
    unwritten_bytes: usize,
    pedigree: Option<Pedigree>,
    latest: Position,
    durable: Position,
}

impl Journal {
    pub fn new(enabled: bool) -> Self {
        let latest = if enabled { Position::START } else { Position::default() };
        let (unwritten, durable) = (Vec::new(), Position::default());
        Self { enabled, unwritten, unwritten_bytes: 0, pedigree: None, latest, durable }
    }

    pub fn is_enabled(&self) -> bool {
        self.enabled
    }

    pub fn push(&mut self, change: Entry) {
        self.unwritten_bytes += change.weight();
        self.unwritten.push(change);
        self.latest.0 += 1;
    }

    pub fn push_pedigree(&mut self, pedigree: Pedigree) {
        self.pedigree = Some(pedigree);
        self.latest.0 += 1;
    }

    pub fn has_changes(&self) -> bool {
        !self.unwritten.is_empty() || self.pedigree.is_some()
    }

    pub fn is_backed_up(&self) -> bool {
        self.unwritten_bytes >= BACKLOG_BYTES
    }

    pub fn take(&mut self) -> Option<Changes> {
        self.has_changes().then(|| {
            self.unwritten_bytes = 0;
            let (entries, pedigree) = (std::mem::take(&mut self.unwritten), self.pedigree.take());
            Changes { entries, pedigree, position: self.latest }
        })
    }

    pub fn latest(&self) -> Position {
        self.latest
    }

    pub fn is_durable(&self, position: Position) -> bool {
        position <= self.durable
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
