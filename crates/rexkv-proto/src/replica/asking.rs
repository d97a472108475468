//! A replica's requests to its peers: what is due to whom and when, and where each answer goes.

use super::recovery::Step;
use super::sweep::Sweep;
use super::{Phase, Replica};
use crate::message::{PeerAnswer, PeerAsk, PeerReply, PeerRequest, PeerRequestId};
use crate::retransmit::TICK;
use crate::rules::Rules;
use crate::span::{Cut, Detail};
use crate::{ReplicaId, ReplicaSet, Time};

/// The version of the wire format that a link to a peer speaks.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Wire {
    /// It knows no digests, probes or revivals.
    V1,
    V2,
}

impl<R: Rules> Replica<R> {
    /// The peers for which [`Self::poll_peer_request`] has something.
    pub fn due(&self) -> ReplicaSet {
        let sweeping = match self.step() {
            _ if self.journal.is_backed_up() => ReplicaSet::EMPTY,
            Some(Step::ReadState(read)) => read.due(),
            _ => self.repair.due(),
        };
        self.retransmission.unsent() | self.probes.unsent() | sweeping
    }

    /// Call it until it has no more.
    pub fn poll_peer_request(&mut self, to: ReplicaId) -> Option<PeerRequest> {
        let (round, ask) = if self.retransmission.take(to) {
            self.recovery_request(self.step()?, to)?
        } else if self.probes.take(to) {
            // No round is numbered 0, so its answer is taken for no other.
            (0, if self.plain_peers.contains(to) { PeerAsk::ReadCv } else { PeerAsk::Probe })
        } else {
            self.sweep_request(to)?
        };
        Some(PeerRequest { id: PeerRequestId { nonce: self.setup.nonce, round }, ask })
    }

    pub fn handle_peer_reply(&mut self, from: ReplicaId, PeerReply { id, answer }: PeerReply) {
        if id.nonce != self.setup.nonce || !self.peers().contains(from) {
            return;
        }
        let vector = match &answer {
            PeerAnswer::Cv(crash_vector) => Some(crash_vector),
            PeerAnswer::Probed { crash_vector, standing, candidate } => {
                self.repair.hear(from, *standing, *candidate);
                Some(crash_vector).filter(|_| candidate.is_active)
            }
            _ => None,
        };
        if let Some(vector) = vector.filter(|_| self.has_chosen()) {
            self.learn_own_incarnation(vector.get(self.setup.id));
        }
        match self.phase {
            Phase::Recovering(_) => self.continue_recovery(from, id.round, answer),
            _ => self.continue_repair(from, id.round, answer),
        }
    }

    /// The link to `peer` is new, so whatever was sent on the old one may be lost.
    pub fn handle_connected(&mut self, peer: ReplicaId, wire: Wire) {
        self.retransmission.again(self.unanswered() & ReplicaSet::only(peer));
        if wire == Wire::V1 && !self.plain_peers.contains(peer) {
            self.repair.stop_with(peer);
            // It would not understand the questions that are open.
            self.sweep(peer)
                .into_iter()
                .for_each(|sweep| *sweep = Sweep::from(sweep.done().clone()));
        }
        self.plain_peers.set(peer, wire == Wire::V1);
        self.sweep(peer).into_iter().for_each(Sweep::on_connected);
        self.advance_reading();
    }

    pub fn poll_timeout(&self) -> Option<Time> {
        let probe = self.is_probing().then_some(self.next_probe);
        self.step().map(|_| self.next_tick).into_iter().chain(probe).min()
    }

    pub fn handle_timeout(&mut self, now: Time) {
        if now >= self.next_probe && self.is_probing() {
            self.next_probe = now + self.setup.probe_interval;
            self.quota.handle_timeout(now);
            if self.proposes_revivals() {
                self.consider_revival(self.repair.candidates(self.setup.layout.all()));
            }
            self.consider_repair(now);
            self.probes.again(self.peers());
        }
        if now >= self.next_tick
            && let Phase::Recovering(step) = &mut self.phase
        {
            self.next_tick = now + TICK;
            if let Step::ReadState(read) = &mut **step {
                read.on_tick();
            }
            self.retransmission.tick(self.unanswered());
            self.advance_reading();
        }
    }

    fn is_probing(&self) -> bool {
        self.is_active() || (self.step().is_some() && self.proposes_revivals())
    }

    fn sweep(&mut self, of: ReplicaId) -> Option<&mut Sweep> {
        match &mut self.phase {
            Phase::Recovering(step) => match &mut **step {
                Step::ReadState(read) => read.sweep(of),
                _ => None,
            },
            _ => self.repair.sweep(of),
        }
    }

    fn sweep_request(&mut self, to: ReplicaId) -> Option<(u64, PeerAsk)> {
        if self.journal.is_backed_up() {
            return None;
        }
        let revival = self.revival.as_ref().filter(|_| self.step().is_some_and(Step::is_revival));
        let incarnation = revival.map_or(self.incarnation(), |r| r.incarnation(self.setup.id));
        let (revival, limit) = (revival.cloned(), self.setup.range_keys);
        let question = self.sweep(to)?.poll()?;
        let (detail, spans) = (question.detail, question.spans.clone());
        let ask = match &spans[..] {
            // All the keys from some point on, which is what version 1 can ask.
            [span] if detail == Detail::Entries && span.to == Cut::End && revival.is_none() => {
                let after = if let Cut::After(key) = &span.from { Some(key.clone()) } else { None };
                PeerAsk::ReadState { incarnation, after, limit }
            }
            _ => PeerAsk::ReadSpans { incarnation, revival, spans, detail, limit },
        };
        Some((question.round, ask))
    }
}
