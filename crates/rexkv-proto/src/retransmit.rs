//! The "repeat until" of the paper's quorum functions: who still has to be sent a request.

use std::time::Duration;

use crate::{ReplicaId, ReplicaSet, Time};

/// How often a machine with work in hand looks at its deadlines, and asks again those replicas
/// whose answers did not count.
pub const TICK: Duration = Duration::from_millis(20);

/// How long a replica may stay silent before it is asked again. A link that loses a message
/// reconnects, which resends at once, so this can be long enough not to double a heavy load.
pub const SILENCE: Duration = Duration::from_secs(1);

/// A request is built only when a link asks for it, so a stalled link holds no copies.
#[derive(Debug, Clone, Default, PartialEq, Eq, Hash)]
pub(crate) struct Retransmission {
    unsent: ReplicaSet,
    awaited: ReplicaSet,
    since: Time,
}

impl Retransmission {
    pub fn new(to: ReplicaSet, now: Time) -> Self {
        Self { unsent: to, awaited: ReplicaSet::EMPTY, since: now }
    }

    pub fn unsent(&self) -> ReplicaSet {
        self.unsent
    }

    /// Whether the request is due to `to`. If so, it counts as sent from here on.
    pub fn take(&mut self, to: ReplicaId) -> bool {
        let due = self.unsent.contains(to);
        self.unsent.set(to, false);
        self.awaited.set(to, due || self.awaited.contains(to));
        due
    }

    pub fn answered(&mut self, from: ReplicaId) {
        self.awaited.set(from, false);
    }

    pub fn again(&mut self, to: ReplicaSet) {
        self.unsent = self.unsent | to;
    }

    /// Makes the request due again to those of `needed` whose turn has come.
    pub fn tick(&mut self, now: Time, needed: ReplicaSet) {
        if now >= self.since + SILENCE {
            self.since = now;
            self.again(needed);
        } else {
            self.again(needed - self.awaited);
        }
    }
}
