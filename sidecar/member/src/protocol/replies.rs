//! Replies that are held until the store has what they speak of.

use bytes::Bytes;
use larder_partition::{Change, Entry, Log, Scope};
use larder_placement::{StoreWrites, Time};
use larder_values::{Failure, Reply, Seq};
use rustc_hash::{FxHashMap, FxHashSet};

use super::{network::Network, primary_context::PrimaryContext, waiting::MAX_WAITING};
use crate::message::Answer;

/// A flush, or under `Through` a program. Its reply waits until the store has the changes up to `position`.
struct Flush {
    position: Seq,
    /// The only keys that count, if they are known.
    keys: Option<FxHashSet<Bytes>>,
    answer: Answer,
    expires: Time,
}

#[derive(Default)]
pub struct Replies {
    /// Replies that wait until the store has that version of the key, or a later one, in the order of arrival.
    unstored: FxHashMap<Bytes, Vec<(Seq, Answer)>>,
    unstored_count: usize,
    flushes: Vec<Flush>,
    /// The keys that programs have used, by the position of their unapplied answers.
    programs: FxHashMap<Seq, FxHashSet<Bytes>>,
}

impl Replies {
    pub fn is_overwhelmed(&self) -> bool {
        self.unstored_count.max(self.flushes.len()) >= MAX_WAITING
    }

    pub fn is_flushing(&self) -> bool {
        self.flushes.iter().any(|flush| !matches!(flush.answer.reply, Reply::Program(_)))
    }

    pub fn is_waiting(&self) -> bool {
        self.unstored_count > 0 || !self.flushes.is_empty()
    }

    pub fn handle_flush(&mut self, position: Seq, answer: Answer, expires: Time) {
        self.flushes.push(Flush { position, keys: None, answer, expires });
    }

    pub fn handle_program(&mut self, position: Seq, keys: FxHashSet<Bytes>) {
        self.programs.insert(position, keys);
    }

    /// Sends a reply, at once or when the store has what it speaks of.
    pub fn answer(&mut self, context: &mut PrimaryContext, key: &Bytes, answer: Answer) {
        let scope = context.scope;
        let log = &context.ledger.log;
        let network = &mut *context.network;
        let cache = scope.cache;
        let through = scope.cache.may_write_through();
        let mut keys = through.then(|| self.programs.remove(&log.applied)).flatten();
        if through && matches!(answer.reply, Reply::Program(_)) {
            if let Some(keys) = keys.as_mut().filter(|_| cache.settings.store != Some(StoreWrites::Through)) {
                keys.retain(|key| log.contents.awaited_version(cache, key).is_some());
            }
            let expires = network.now.time + context.shared.config.deadline;
            return self.flushes.push(Flush { position: log.applied, keys, answer, expires });
        }
        match (through && answer.reply != Reply::Heeded).then(|| log.contents.awaited_version(cache, key)).flatten() {
            Some(version) => {
                self.unstored.entry(key.clone()).or_default().push((version, answer));
                self.unstored_count += 1;
            }
            None => network.respond(scope, answer.origin, answer.id, answer.outcome()),
        }
    }

    /// The entry has just been applied.
    pub fn handle_applied(&mut self, network: &mut Network, scope: Scope, Entry { key, change, .. }: &Entry) {
        let (stored, refusal) = match change {
            Change::Stored(version) => (*version, None),
            Change::Rejected(reason) => (Seq(u64::MAX), Some(reason)),
            // The key is clean now.
            _ if self.unstored_count > 0 && change.dirty().is_some_and(|dirty| !dirty.any()) => (Seq(u64::MAX), None),
            _ => return,
        };
        if let Some(reason) = refusal {
            for Flush { keys, answer, .. } in &mut self.flushes {
                if matches!(answer.reply, Reply::Program(_)) && keys.as_ref().is_none_or(|keys| keys.contains(key)) {
                    answer.reply = Reply::Failed(Failure::Rejected(reason.to_string()));
                }
            }
        }
        let Some(waiting) = self.unstored.get_mut(key) else { return };
        for (_, answer) in waiting.extract_if(.., |(version, _)| *version <= stored) {
            let reply = refusal.map_or(answer.reply, |reason| Reply::Failed(Failure::Rejected(reason.to_string())));
            network.respond(scope, answer.origin, answer.id, Answer { reply, ..answer }.outcome());
            self.unstored_count -= 1;
        }
        if waiting.is_empty() {
            self.unstored.remove(key);
        }
    }

    pub fn finish_flushes(&mut self, network: &mut Network, scope: Scope, log: &Log) {
        let tracker = &log.contents.tracker;
        self.flushes.retain(|Flush { position, keys, answer, expires }| {
            let owes = tracker.owes(position.0)
                && keys.as_ref().is_none_or(|keys| keys.iter().any(|key| tracker.owes_key(key, position.0)));
            let is_backfilling = log.contents.awaiting_store > 0 && answer.reply == Reply::Flag(true);
            let owes = owes || is_backfilling;
            if !owes {
                let refusal = log.contents.refusal.as_ref().filter(|_| answer.reply == Reply::Flag(true));
                let reply = refusal.map_or_else(|| answer.reply.clone(), |refusal| Reply::Refused(refusal.clone()));
                network.respond(scope, answer.origin, answer.id, Answer { reply, ..*answer }.outcome());
            }
            owes && network.now.time < *expires
        });
    }
}
