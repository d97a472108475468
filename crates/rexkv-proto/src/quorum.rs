//! Crash-consistent quorums.

use std::sync::Arc;

use crate::rules::{Branch, Flaw, Rules};
use crate::{CrashVector, Incarnation, Layout, ReplicaId, ReplicaSet};

/// Counts the replies to one round, and discards each that another reply shows to be outdated.
///
/// A reply from replica j stands only while no crash vector in the round knows a higher
/// incarnation of j. Otherwise j has restarted since, and may have forgotten what it said; or j
/// has been cloned, and the older copy is talking.
#[derive(Debug, Clone, Default, PartialEq, Eq, Hash)]
pub struct Tally {
    /// The entry-wise maximum of the crash vectors heard. Each member replied at its entry here.
    highest: Option<Arc<CrashVector>>,
    members: ReplicaSet,
    heard: ReplicaSet,
}

impl Tally {
    /// Takes in one reply, and returns whether it counts for now.
    #[inline]
    pub fn count(&mut self, from: ReplicaId, vector: &Arc<CrashVector>, rules: impl Rules) -> bool {
        self.heard.set(from, true);
        let highest = self.highest.get_or_insert_with(|| vector.clone());
        if highest != vector {
            let restarted = Arc::make_mut(highest).merge(vector);
            let outdated = vector.get(from) < highest.get(from);
            if outdated || !(self.members & restarted).is_empty() {
                rules.reached(Branch::ReplyDiscarded);
            }
            self.members = self.members - restarted;
            if outdated {
                return false;
            }
        }
        self.members.set(from, true);
        true
    }

    /// Whether a reply in this round knows a later life of replica `id`.
    pub fn outdates(&self, id: ReplicaId, life: Incarnation) -> bool {
        self.highest.as_ref().is_some_and(|highest| highest.get(id) > life)
    }

    /// The replicas whose replies stand.
    #[inline]
    pub fn members(&self) -> ReplicaSet {
        self.members
    }

    /// [`Self::members`], unless the simulator has planted `flaw` to skip the check.
    #[inline]
    pub fn members_unless(&self, flaw: Flaw, rules: impl Rules) -> ReplicaSet {
        if rules.breaks(flaw) { self.heard } else { self.members }
    }

    /// The paper leaves read quorums unchecked; with clones they cannot be (clone rule 2).
    #[inline]
    pub fn is_read_quorum(&self, layout: Layout, rules: impl Rules) -> bool {
        self.members_unless(Flaw::UncheckedClientRead, rules).len() >= layout.read_quorum()
    }

    #[inline]
    pub fn is_write_quorum(&self, layout: Layout) -> bool {
        self.members.len() >= layout.write_quorum()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::rules::Sound;

    fn id(number: usize) -> ReplicaId {
        ReplicaId::new(number).unwrap()
    }

    fn knowing(replica: usize, number: u64) -> Arc<CrashVector> {
        let mut vector = CrashVector::default();
        vector.raise(id(replica), Incarnation { number, ..Incarnation::default() });
        Arc::new(vector)
    }

    #[test]
    fn a_reply_from_before_a_restart_is_discarded_in_either_order() {
        let (before, after) = ((id(3), knowing(3, 0)), (id(2), knowing(3, 1)));
        for replies in [[&before, &after], [&after, &before]] {
            let mut tally = Tally::default();
            replies.iter().for_each(|(from, vector)| _ = tally.count(*from, vector, Sound));
            assert_eq!(tally.members(), ReplicaSet::only(id(2)));
            assert!(tally.count(id(3), &knowing(3, 1), Sound));
            assert!(!tally.count(id(3), &knowing(3, 0), Sound));
            assert_eq!(tally.members().len(), 2);
        }
    }
}
