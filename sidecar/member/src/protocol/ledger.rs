//! A copy's log, with the replies that go with its entries.

use std::collections::VecDeque;

use larder_engine::preload_at;
use larder_partition::{self as partition, Log, SharedBudget};
use larder_placement::{Cache, MemberId};
use larder_values::Seq;

use super::answers::Answers;
use crate::message::{Answer, Entry, RequestId};

pub struct Ledger {
    pub log: Log,
    /// The replies of the entries that have been applied.
    pub answers: Answers,
    /// The replies of the entries that the log still has, in its order.
    riding: VecDeque<(Seq, Answer)>,
}

impl Ledger {
    pub fn starting_at(start: Seq, cache: &Cache, budget: &SharedBudget) -> Self {
        Self { log: budget.new_log(cache, start), answers: Answers::default(), riding: VecDeque::new() }
    }

    pub fn preload(&self) {
        self.log.preload();
        preload_at(self.answers.all().as_ptr().cast::<[Answer; 2]>());
    }

    /// Returns the bytes that it has added.
    pub fn push(&mut self, cache: &Cache, mut entry: partition::Entry, answer: Option<Answer>) -> usize {
        entry.ballast = answer.as_ref().map_or(0, Answer::size);
        self.riding.extend(answer.map(|answer| (self.log.last().next(), answer)));
        let size = entry.size();
        self.log.push(cache, entry);
        size
    }

    fn riding_after(&self, seq: Seq) -> impl Iterator<Item = &(Seq, Answer)> {
        self.riding.range(self.riding.partition_point(|&(position, _)| position <= seq)..)
    }

    /// The entries after `seq`, as a follower is sent them.
    pub fn after(&self, seq: Seq) -> impl Iterator<Item = Entry> {
        let mut answers = self.riding_after(seq).peekable();
        let mut position = seq;
        self.log.after(seq).map(move |entry| {
            position = entry.change.position_after(position);
            Entry {
                key: entry.key.clone(),
                change: entry.change.for_follower(),
                verb: entry.verb,
                answer: answers.next_if(|(at, _)| *at == position).map(|(_, answer)| answer.clone()),
            }
        })
    }

    /// Whether an entry that is yet to be applied answers that request.
    pub fn will_answer(&self, origin: MemberId, id: RequestId) -> bool {
        self.riding_after(self.log.applied).any(|(_, answer)| (answer.origin, answer.id) == (origin, id))
    }

    /// As [`Log::apply_next`].
    pub fn apply_next(&mut self, cache: &Cache, limit: Seq, now: u64) -> Option<bool> {
        let is_new = self.log.apply_next(cache, limit, now)?;
        self.answers.extend(self.last_answer());
        Some(is_new)
    }

    /// The reply of the entry which has just been applied.
    pub fn last_answer(&self) -> Option<Answer> {
        let at = self.riding.binary_search_by_key(&self.log.applied, |&(position, _)| position).ok()?;
        Some(self.riding[at].1.clone())
    }

    pub fn truncate(&mut self, cache: &Cache, seq: Seq) {
        self.log.truncate(cache, seq);
        while self.riding.pop_back_if(|(position, _)| *position > self.log.last()).is_some() {}
    }

    pub fn trim(&mut self, seq: Seq) {
        self.log.trim(seq);
        while self.riding.pop_front_if(|(position, _)| *position <= self.log.trimmed()).is_some() {}
    }

    /// Gives back what a burst of writes made the buffers grow to.
    pub fn shrink(&mut self) {
        self.log.shrink();
        self.riding.shrink_to(2 * self.riding.len());
    }
}
