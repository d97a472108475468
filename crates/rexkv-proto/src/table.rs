//! A replica's keys: a hash index for operations, and an ordered one for lists and recovery.

use std::collections::BTreeMap;
use std::hash::{BuildHasher, Hash, Hasher};
use std::hint::black_box;
use std::ops::Bound;

use foldhash::fast::FixedState;
use indexmap::IndexMap;
use indexmap::map::{Entry as Slot, RawEntryApiV1};
use serde::{Deserialize, Serialize};

use crate::Key;
use crate::message::{BATCH_BYTES, Entry};
use crate::register::Cell;

/// What a key costs in memory beyond its own bytes and its value's, across both indexes.
pub const KEY_OVERHEAD_BYTES: usize = 192;

/// How many keys [`Table::warm`] takes at a time.
pub(crate) const WARM_KEYS: usize = 32;
const CACHE_LINE_BYTES: usize = 64;

/// Keys are never removed: a delayed message could revive what a tombstone covers.
#[derive(Debug, Clone)]
pub struct Table {
    cells: IndexMap<Key, Cell, FixedState>,
    /// Positions in `cells`, which stay valid because nothing is removed.
    order: BTreeMap<Key, usize>,
    usage: Usage,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Usage {
    /// Keys that hold a value.
    pub keys: usize,
    /// Keys that hold none: deleted, or only ever promised.
    pub tombstones: usize,
    /// An estimate of the memory that both take. The quota applies to this.
    pub bytes: usize,
}

impl Table {
    /// `seed` keys the hash index, so that nobody can pick colliding keys in advance.
    pub fn new(seed: u64) -> Self {
        let cells = IndexMap::with_hasher(FixedState::with_seed(seed));
        Self { cells, order: BTreeMap::new(), usage: Usage::default() }
    }

    pub fn usage(&self) -> Usage {
        self.usage
    }

    #[inline]
    pub fn get(&self, key: &Key) -> Option<&Cell> {
        self.cells.get(key)
    }

    /// Brings keys into the processor's cache, and has no other effect.
    ///
    /// A lookup is three cache misses in a row, and they are most of a replica's work. Taking one
    /// step for all keys before the next lets the misses overlap.
    pub(crate) fn warm<'a>(&self, keys: impl Iterator<Item = &'a [u8]>) {
        let mut hashes = [0; WARM_KEYS];
        let hashing = hashes.iter_mut().zip(keys);
        let count = hashing.map(|(hash, key)| *hash = self.cells.hasher().hash_one(key)).count();
        let mut cells = [None; WARM_KEYS];
        for (cell, &hash) in cells.iter_mut().zip(&hashes[..count]) {
            *cell = self.cells.raw_entry_v1().from_hash(hash, |_| true);
        }
        for (key, cell) in cells.iter().flatten() {
            black_box((key.len(), cell.stored.timestamp.counter, cell.promise.is_some()));
        }
        for value in cells.iter().flatten().filter_map(|(_, cell)| cell.stored.value.as_ref()) {
            value.iter().step_by(CACHE_LINE_BYTES).take(5).for_each(|&byte| _ = black_box(byte));
        }
    }

    /// The only way to change a table. Returns whether anything changed.
    pub fn merge(&mut self, Entry { key, cell }: Entry) -> bool {
        let own = match self.cells.entry(key) {
            Slot::Occupied(slot) => slot.into_mut(),
            Slot::Vacant(_) if cell == Cell::default() => return false,
            Slot::Vacant(slot) => {
                self.order.insert(slot.key().clone(), slot.index());
                self.usage.bytes += KEY_OVERHEAD_BYTES + slot.key().len();
                self.usage.tombstones += 1;
                slot.insert(Cell::default())
            }
        };
        let (weight, was_live) = (own.stored.weight(), usize::from(own.stored.value.is_some()));
        let changed = own.merge(cell);
        let live = usize::from(own.stored.value.is_some());
        self.usage.bytes = self.usage.bytes - weight + own.stored.weight();
        self.usage.keys = self.usage.keys + live - was_live;
        self.usage.tombstones = self.usage.tombstones + was_live - live;
        changed
    }

    /// The keys from `start` on, in order.
    pub fn iter_from(&self, start: Bound<&[u8]>) -> impl Iterator<Item = (&Key, &Cell)> {
        let keys = self.order.range::<[u8], _>((start, Bound::Unbounded));
        keys.map(|(key, &position)| (key, &self.cells[position]))
    }

    /// At most `limit` entries after `after`, small enough for one message, and whether more follow.
    pub fn range(&self, after: Option<&Key>, limit: usize) -> (Vec<Entry>, bool) {
        let start = after.map_or(Bound::Unbounded, |key| Bound::Excluded(&**key));
        let entries = self.iter_from(start);
        let entries = entries.map(|(key, cell)| Entry { key: key.clone(), cell: cell.clone() });
        take_batch(entries, limit, Entry::weight)
    }
}

/// Takes items until there are `limit` or they weigh [`BATCH_BYTES`], and says if any are left.
pub(crate) fn take_batch<T>(
    items: impl Iterator<Item = T>,
    limit: usize,
    weight: impl Fn(&T) -> usize,
) -> (Vec<T>, bool) {
    let (mut batch, mut bytes) = (Vec::new(), 0);
    for item in items {
        if batch.len() >= limit.max(1) || bytes >= BATCH_BYTES {
            return (batch, true);
        }
        bytes += weight(&item);
        batch.push(item);
    }
    (batch, false)
}

impl Hash for Table {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.cells.len().hash(state);
        self.iter_from(Bound::Unbounded).for_each(|entry| entry.hash(state));
    }
}
