//! Whom a first round asks, and how long it waits before it asks the rest.
//!
//! None of this bears on safety: to spare a replica is the same as a slow link to it.

use std::hash::{Hash, Hasher};
use std::time::Duration;

use crate::{ReplicaId, ReplicaSet};

/// A client that only reads learns from these rounds when another quorum has become the quickest.
const ROUNDS_PER_SURVEY: u8 = 64;
/// The range of the wait. In between, it is three usual rounds.
const SHORTEST_WAIT: Duration = Duration::from_millis(5);
const LONGEST_WAIT: Duration = Duration::from_secs(1);

/// How a client saves work. Only the simulator departs from the default.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Habits {
    /// Whether a first round begins with one quorum, instead of everyone.
    pub asks_few: bool,
    /// A longer value is read from one replica, and kept for the next update of its key.
    pub large_bytes: u32,
}

#[derive(Debug, Clone, Default)]
pub(super) struct Thrift {
    pub habits: Habits,
    /// The write quorum that was the first to answer, the last time that everyone was asked.
    favourites: ReplicaSet,
    rounds: u8,
    /// A moving average.
    round_time: Duration,
}

impl Default for Habits {
    fn default() -> Self {
        Self { asks_few: true, large_bytes: 4 << 10 }
    }
}

impl Thrift {
    /// Whom of `all` the next first round spares, and who is to send it a large value.
    pub fn plan(&mut self, all: ReplicaSet) -> (ReplicaSet, Option<ReplicaId>) {
        if self.favourites.is_empty() {
            return (ReplicaSet::EMPTY, None);
        }
        self.rounds = (self.rounds + 1) % ROUNDS_PER_SURVEY;
        let source = self.favourites.iter().nth(usize::from(self.rounds) % self.favourites.len());
        (if self.rounds == 0 { ReplicaSet::EMPTY } else { all - self.favourites }, source)
    }

    pub fn favour(&mut self, replicas: ReplicaSet) {
        if self.habits.asks_few {
            self.favourites = replicas;
        }
    }

    /// A round that sat out an outage must not teach patience for the next.
    pub fn note_round(&mut self, took: Duration) {
        self.round_time = (self.round_time * 7 + took.min(self.wait() * 2)) / 8;
    }

    pub fn wait(&self) -> Duration {
        (self.round_time * 3).clamp(SHORTEST_WAIT, LONGEST_WAIT)
    }
}

/// For the model checker, in which time stands still.
impl Hash for Thrift {
    fn hash<H: Hasher>(&self, state: &mut H) {
        (self.favourites, self.rounds).hash(state);
    }
}
