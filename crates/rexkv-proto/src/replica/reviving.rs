//! A replica's part in a revival: a recovery whose donors are the other members' logs.
//!
//! ```text
//! join     stop serving and recovering, and wait until every member has    2 delays
//! raise    give every replica its new incarnation
//! read     fetch the state of every other member, active or not            2 or more
//! ```
//!
//! No member is read before all have joined. From that moment too few replicas are left to finish
//! a write or a recovery under an old incarnation, so what the members hold is all that there is.

use super::recovery::Step;
use super::state_read::StateRead;
use super::{Phase, Replica};
use crate::message::PeerAnswer;
use crate::revival::{Candidate, Pedigree, Revival, RevivalError};
use crate::rules::{Branch, Flaw, Rules};
use crate::{ReplicaId, ReplicaSet, Reviver};

impl<R: Rules> Replica<R> {
    pub fn candidate(&self) -> Candidate {
        Candidate {
            nonce: self.setup.nonce,
            pedigree: self.pedigree,
            is_active: self.is_active(),
            is_reviving: self.step().is_some_and(Step::is_revival),
        }
    }

    /// Joins a revival that the admin or a member has sent, and passes it on to the other members.
    pub fn handle_revival(&mut self, revival: Revival) -> Result<(), RevivalError> {
        let (id, layout) = (self.setup.id, self.setup.layout);
        if self.revival.as_ref() == Some(&revival) {
            return Ok(());
        }
        Revival::allowance(layout, (revival.members() & layout.all()).len())?;
        let is_named = revival.nonces.len() == layout.replicas()
            && revival.nonces[id.index()] == Some(self.setup.nonce);
        let is_new = revival.number > self.pedigree.highest.max(self.pedigree.joined);
        if !is_named || !is_new || matches!(self.phase, Phase::Superseded) {
            return Err(RevivalError::Outdated);
        }
        let members = revival.members() - ReplicaSet::only(id);
        let was_active =
            self.is_active() || matches!(self.step(), Some(Step::Join { was_active: true, .. }));
        self.record_pedigree(Pedigree { joined: revival.number, ..self.pedigree });
        self.revival = Some(revival);
        self.begin(Step::Join { members, joined: ReplicaSet::EMPTY, was_active });
        if members.is_empty() {
            self.raise_and_read();
        }
        Ok(())
    }

    pub(super) fn continue_joining(&mut self, from: ReplicaId, answer: &PeerAnswer) {
        let Phase::Recovering(step) = &mut self.phase else { return };
        let Step::Join { members, joined, .. } = &mut **step else { return };
        match answer {
            PeerAnswer::Joined if members.contains(from) => joined.set(from, true),
            PeerAnswer::Declined => return self.give_up_revival(),
            _ => return,
        }
        if joined == members {
            self.raise_and_read();
        }
    }

    /// Whether the asker is a fellow member. That it asks shows that every member has joined.
    pub(super) fn on_revival_read(&mut self, revival: &Revival) -> bool {
        let is_fellow = |replica: &Self| replica.revival.as_ref() == Some(revival);
        if is_fellow(self) && matches!(self.step(), Some(Step::Join { .. })) {
            self.raise_and_read();
        }
        is_fellow(self)
    }

    /// A member has restarted or gone over to another revival, so this one cannot finish here.
    pub(super) fn give_up_revival(&mut self) {
        self.rules.reached(Branch::RevivalGivenUp);
        self.revival = None;
        if let Some(Step::Join { was_active: true, .. }) = self.step() {
            // Nobody has read from this survivor, so nobody can finish, and it has missed nothing.
            self.phase = Phase::Active;
            self.next_round();
        } else {
            self.recover();
        }
    }

    /// With `auto`, the first replica does what the admin would.
    pub(super) fn proposes_revivals(&self) -> bool {
        self.setup.layout.mode().reviver() == Some(Reviver::Auto) && self.setup.id.index() == 0
    }

    /// It takes two rounds of probes in a row, so that a recovery which is about to end can.
    pub(super) fn consider_revival(&mut self, mut candidates: Vec<Option<Candidate>>) {
        candidates[self.setup.id.index()] = Some(self.candidate());
        let all_wait = candidates.iter().all(|c| c.is_some_and(|c| !c.is_reviving));
        let plan = Revival::plan(self.setup.layout, &candidates).ok().filter(|_| all_wait);
        let earlier = std::mem::replace(&mut self.proposal, plan.clone());
        if let Some(revival) = plan.filter(|plan| Some(plan) == earlier.as_ref()) {
            _ = self.handle_revival(revival);
        }
    }

    fn raise_and_read(&mut self) {
        let Some(revival) = self.revival.clone() else { return };
        if revival.incarnation(self.setup.id) < self.incarnation() {
            // What this process adopted on the way belongs to a clone that overtook it.
            return self.give_way();
        }
        if !self.rules.breaks(Flaw::RevivalKeepsIncarnations) {
            for id in self.setup.layout.all().iter() {
                self.record_incarnation(id, revival.incarnation(id));
                self.record_pre_cv(id, revival.number);
            }
        }
        let donors = revival.members() - ReplicaSet::only(self.setup.id);
        let needed = if self.rules.breaks(Flaw::RevivalTrustsOneLog) { 0 } else { donors.len() };
        self.begin(Step::ReadState(StateRead::new(donors, needed, true)));
        self.advance_reading();
    }
}
