//! The "when received" blocks of both figures, and the acceptor's half of Paxos.

use std::ops::Bound;

use super::{Held, Phase, Replica};
use crate::message::{
    Answer, Ask, BATCH_BYTES, BATCH_ITEMS, Claim, Entry, Page, PeerAnswer, PeerAsk, PeerReply,
    PeerRequest, Reply, RequestId, Room, Row, StateRange,
};
use crate::register::{Ballot, Cell, Stored};
use crate::rules::{Branch, Flaw, Rules};
use crate::table::{KEY_OVERHEAD_BYTES, WARM_KEYS, take_batch};
use crate::{Access, Incarnation, Key, ReplicaId};

/// The quota is checked in first rounds alone, so that reads can always write back. Only this far
/// beyond it is all growth refused, or a client that skips them could exhaust every replica.
const OVERDRAFT_BYTES: usize = 512 << 20;

impl<R: Rules> Replica<R> {
    /// Answers items until the reply is a full batch. Call it again for those that are left: a
    /// small request can ask for gigabytes, and a slow reader must not make a replica hold them.
    pub fn handle_request(
        &mut self,
        access: &Access,
        items: &mut std::vec::IntoIter<(RequestId, Ask)>,
    ) -> Held<Reply> {
        let mut answers = Vec::with_capacity(items.len().min(BATCH_ITEMS));
        let mut bytes = 0;
        while bytes < BATCH_BYTES && answers.len() < BATCH_ITEMS {
            if answers.len() % WARM_KEYS == 0 && items.len() > 2 {
                self.table.warm(items.as_slice().iter().map(|(_, ask)| ask.subject()));
            }
            let Some((id, ask)) = items.next() else { break };
            let answer = self.answer(access, ask);
            bytes += answer.weight();
            answers.push((id, answer));
        }
        self.hold(Reply { crash_vector: self.crash_vector.clone(), items: answers })
    }

    pub fn handle_peer_request(
        &mut self,
        from: ReplicaId,
        request: PeerRequest,
    ) -> Held<PeerReply> {
        let answer = match request.ask {
            _ if !self.peers().contains(from) => PeerAnswer::NotReady,
            PeerAsk::Write { claim, yours } => self.on_write_claim(from, claim, yours),
            _ if !self.answers_reads() => PeerAnswer::NotReady,
            PeerAsk::ReadPreCv => PeerAnswer::PreCv {
                number: self.pre_cv(from),
                crash_vector: self.crash_vector.clone(),
            },
            PeerAsk::ReadCv => PeerAnswer::Cv(self.crash_vector.clone()),
            PeerAsk::ReadState { incarnation, after, limit } => {
                self.on_read_state(from, incarnation, after.as_ref(), limit)
            }
        };
        self.hold(PeerReply { id: request.id, answer })
    }

    fn answers_reads(&self) -> bool {
        let stale = matches!(self.phase, Phase::Recovering(_) | Phase::WriteOnly);
        self.is_active() || (stale && self.rules.breaks(Flaw::StaleReads))
    }

    fn answer(&mut self, access: &Access, ask: Ask) -> Answer {
        if !access.allows(ask.subject(), ask.intent()) {
            return Answer::Denied;
        }
        if self.overdraws(&ask) {
            return Answer::Full;
        }
        let plainly = self.rules.breaks(Flaw::PlainWriteBack);
        match ask {
            Ask::Write { key, stored, .. } if stored.accepted.is_none() || plainly => {
                self.on_write(key, stored)
            }
            Ask::Read { key } if self.answers_reads() => Answer::Cell(self.on_read(&key)),
            Ask::ReadTag { key, room } if self.answers_reads() => self.on_read_tag(&key, room),
            Ask::Read { .. } | Ask::ReadTag { .. } => Answer::NotReady,
            // A restarted `volatile` replica has forgotten its promises, so it takes no part.
            _ if !self.is_active() => Answer::NotReady,
            Ask::Prepare { key, ballot, room, .. } => self.on_prepare(key, ballot, room),
            Ask::Accept { key, stored, .. } | Ask::Write { key, stored, .. } => {
                self.on_accept(key, stored)
            }
            Ask::List { prefix, after, limit } => {
                self.on_list(prefix.as_deref().unwrap_or_default(), after.as_deref(), limit)
            }
        }
    }

    /// READ(TSVal).
    fn on_read(&self, key: &Key) -> Cell {
        self.table.get(key).cloned().unwrap_or_default()
    }

    /// READ(TS).
    fn on_read_tag(&self, key: &Key, room: Option<Room>) -> Answer {
        let cell = self.table.get(key);
        if !self.has_room(key, cell, room) {
            return Answer::Full;
        }
        Answer::Tag(cell.map(|cell| cell.stored.tag()).unwrap_or_default())
    }

    /// WRITE(TSVal). A2 lets a stale replica take it, since that replica never answers a read
    /// again. TEE-Rex does not: it will, and its reply could carry no crash vector.
    fn on_write(&mut self, key: Key, stored: Stored) -> Answer {
        match self.phase {
            Phase::Active => {}
            Phase::WriteOnly => self.rules.reached(Branch::StaleAck),
            Phase::Recovering(_) | Phase::Superseded => return Answer::NotReady,
        }
        self.store(key, Cell::holding(stored));
        Answer::Ack
    }

    fn on_prepare(&mut self, key: Key, ballot: Ballot, room: Option<Room>) -> Answer {
        let cell = self.table.get(&key);
        if !self.has_room(&key, cell, room) {
            return Answer::Full;
        }
        if let Some(refusal) = outbid(cell, Some(ballot)) {
            return refusal;
        }
        let stored = cell.map(|cell| cell.stored.clone()).unwrap_or_default();
        self.store(key, Cell { stored: Stored::default(), promise: Some(Box::new(ballot)) });
        Answer::Cell(Cell { stored, promise: None })
    }

    /// An accept that loses to a later plain write is still acknowledged: it takes effect just
    /// before that write.
    fn on_accept(&mut self, key: Key, stored: Stored) -> Answer {
        outbid(self.table.get(&key), stored.ballot()).unwrap_or_else(|| {
            self.store(key, Cell::holding(stored));
            Answer::Ack
        })
    }

    fn on_list(&self, prefix: &[u8], after: Option<&[u8]>, limit: u32) -> Answer {
        let start = match after {
            Some(after) if after >= prefix => Bound::Excluded(after),
            _ => Bound::Included(prefix),
        };
        let cells = self.table.iter_from(start).take_while(|(key, _)| key.starts_with(prefix));
        let rows = cells.map(|(key, cell)| Row {
            key: key.clone(),
            tag: cell.stored.tag(),
            present: cell.stored.value.is_some(),
            contested: cell.is_contested(),
        });
        let (rows, more) = take_batch(rows, BATCH_ITEMS.min(limit as usize), Row::weight);
        Answer::Page(Page { rows, more })
    }

    /// WRITE(CV) and WRITE(preCV). A stale replica must take these, or two that restart together
    /// can wait for each other for ever.
    fn on_write_claim(&mut self, from: ReplicaId, claim: Claim, yours: Incarnation) -> PeerAnswer {
        self.learn_own_incarnation(yours);
        match self.phase {
            Phase::Active => {}
            Phase::Recovering(_) if !self.rules.breaks(Flaw::StaleRefusesCv) => {
                self.rules.reached(Branch::StaleAck);
            }
            _ => return PeerAnswer::NotReady,
        }
        match claim {
            Claim::PreCv(number) => self.record_pre_cv(from, number),
            Claim::Cv(incarnation) => self.record_incarnation(from, incarnation),
        }
        PeerAnswer::Ack(self.incarnation())
    }

    /// READ(State). From here on, this donor's replies discredit what the caller acknowledged in
    /// earlier lives, which is what a write that this range misses needs to hear.
    fn on_read_state(
        &mut self,
        from: ReplicaId,
        incarnation: Incarnation,
        after: Option<&Key>,
        limit: u32,
    ) -> PeerAnswer {
        if !self.rules.breaks(Flaw::AnonymousStateRead) {
            self.record_incarnation(from, incarnation);
        }
        let (entries, more) = self.table.range(after, BATCH_ITEMS.min(limit as usize));
        let (crash_vector, pre_cv) = (self.crash_vector.clone(), self.pre_cv.clone());
        PeerAnswer::State(StateRange { crash_vector, pre_cv, entries, more })
    }

    /// An operation that declares no room, or does not grow its key, is never refused.
    fn has_room(&self, key: &Key, cell: Option<&Cell>, room: Option<Room>) -> bool {
        let Some(room) = room else { return true };
        let value = cell.and_then(|cell| cell.stored.value.as_ref());
        let growth = (room.replace_bytes as usize).saturating_sub(value.map_or(0, |v| v.len()))
            + room.append_bytes as usize
            + if cell.is_none() { KEY_OVERHEAD_BYTES + key.len() } else { 0 };
        growth == 0 || self.table.usage().bytes + growth <= self.setup.quota_bytes
    }

    fn overdraws(&self, ask: &Ask) -> bool {
        if self.table.usage().bytes.saturating_sub(OVERDRAFT_BYTES) <= self.setup.quota_bytes {
            return false;
        }
        let (key, weight) = match ask {
            Ask::Write { key, stored, .. } | Ask::Accept { key, stored, .. } => {
                (key, stored.weight())
            }
            Ask::Prepare { key, .. } => (key, 0),
            Ask::Read { .. } | Ask::ReadTag { .. } | Ask::List { .. } => return false,
        };
        self.table.get(key).is_none_or(|cell| weight > cell.stored.weight())
    }

    fn store(&mut self, key: Key, cell: Cell) {
        let change = Entry { key, cell };
        let copy = self.journal.is_enabled().then(|| change.clone());
        if self.table.merge(change)
            && let Some(copy) = copy
        {
            self.journal.push(copy);
        }
    }
}

/// The refusal of a ballot below the promise. A proposer whose accept has come needs no more time.
fn outbid(cell: Option<&Cell>, ballot: Option<Ballot>) -> Option<Answer> {
    let promise = cell?.promise().filter(|&promise| Some(promise) > ballot)?;
    let needs_ms = if cell?.stored.ballot() == Some(promise) { 0 } else { promise.needs_ms };
    Some(Answer::Outbid(Ballot { needs_ms, ..promise }))
}
