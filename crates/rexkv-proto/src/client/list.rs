//! One page of a list: the first round of a read, for a range of keys at once.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::operation::{Listing, Outcome};
use super::round::{Context, Round, Step, list_quorum};
use crate::message::{Answer, Ask, Page, Row};
use crate::rules::Rules;
use crate::{CrashVector, Key, Layout, ReplicaId, ReplicaSet};

#[derive(Debug, Clone, Default, Hash)]
pub(super) struct List {
    pages: BTreeMap<ReplicaId, Page>,
}

impl List {
    pub fn start(prefix: Option<Key>, after: Option<Key>, limit: u32) -> (Box<Self>, Ask) {
        (Box::default(), Ask::List { prefix, after, limit })
    }

    pub fn on_answer<T, R: Rules>(
        &mut self,
        context: &Context<T, R>,
        round: &mut Round,
        from: ReplicaId,
        vector: &Arc<CrashVector>,
        answer: Answer,
    ) -> Step {
        let Answer::Page(page) = answer else { return Step::Wait };
        if round.tally.count(from, vector, context.rules) {
            self.pages.insert(from, page);
        }
        let members = round.tally.members();
        if members.len() < list_quorum(context.layout) {
            return Step::Wait;
        }
        Step::Done(Ok(Outcome::Listed(self.merge(members, context.layout))))
    }

    fn merge(&self, members: ReplicaSet, layout: Layout) -> Listing {
        let pages = || members.iter().filter_map(|id| self.pages.get(&id));
        let ends = pages().filter(|page| page.more).filter_map(|page| page.rows.last());
        let next = ends.map(|row| &row.key).min();
        let covered = |row: &&Row| next.is_none_or(|next| row.key <= *next);
        let mut rows: Vec<&Row> = pages().flat_map(|page| &page.rows).filter(covered).collect();
        rows.sort_by(|a, b| a.key.cmp(&b.key));

        let mut listing = Listing { next: next.cloned(), ..Listing::default() };
        for copies in rows.chunk_by(|a, b| a.key == b.key) {
            let first = copies[0];
            let agreed = copies.iter().all(|row| row.tag == first.tag && !row.contested);
            if !agreed || copies.len() < layout.write_quorum() {
                listing.unsettled.push(first.key.clone());
            } else if first.present {
                listing.present.push(first.key.clone());
            }
        }
        listing
    }
}
