//! The primary's side of making room: expiry and eviction. Each is an entry in the log, so every copy drops
//! the same items.

use bytes::Bytes;
use larder_engine::{Cursor, ItemRef, Policy, Queues, Ranker, Step, pin};
use larder_placement::{Cache, CacheSettings, Eviction, Group};
use larder_tiering::Fields;
use larder_values::Verb;

use super::commits::{Commits, offloaded};
use crate::{
    Change, Current, Log, Scope, Tier, WriteContext, charge, expires_in_store, holds_deadline, is_dirty, is_evictable,
    is_unstored,
};

pub struct Cleanup {
    /// By group.
    queues: Vec<Queues>,
    /// Whether the queues have every item. They get them only when memory runs short, from the marks in the table.
    tracking: bool,
}

fn policy(cache: &Cache, group: Group) -> Option<Policy> {
    match cache.eviction(group) {
        Eviction::Adaptive => Some(Policy::Adaptive),
        Eviction::Lru => Some(Policy::Lru),
        Eviction::Lfu => Some(Policy::Lfu),
        Eviction::None if !cache.evicts_expiring(group) => None,
        // A pass over the store's items must not push out those that are used often.
        Eviction::None if cache.settings.store.is_some() => Some(Policy::Adaptive),
        Eviction::None => Some(Policy::Lru),
    }
}

fn queues(cache: &Cache) -> Vec<Queues> {
    // A group that is never evicted uses only the immediate queue.
    cache.groups().map(|group| Queues::new(policy(cache, group).unwrap_or(Policy::Lru))).collect()
}

/// Whether dropping it would lose a change that the store is owed.
fn is_owed(scope: Scope, item: ItemRef) -> bool {
    is_dirty(item) && scope.cache.settings.store.is_some()
}

/// What becomes of an expired item. The store has the same expiry, unless the item is dirty.
pub fn expiry(settings: &CacheSettings, dirty: Fields) -> (Change, Verb) {
    match (dirty.any() && settings.store.is_some(), settings.owns_store()) {
        (false, _) => (Change::Drop, Verb::Expired),
        (true, true) => (Change::Put { content: None, dirty: Fields::WHOLE }, Verb::Expired),
        (true, false) => (Change::None, Verb::None),
    }
}

/// Whether the item has expired, and that has yet to delete it from a user's store.
pub fn is_overdue(cache: &Cache, key: &[u8], item: Current, now: u64) -> bool {
    item.is_expired(now) && expires_in_store(cache, key, item)
}

fn remove(context: &mut WriteContext, item: ItemRef) {
    let settings = &context.scope.cache.settings;
    let now = context.now.unix_millis;
    let content = Current::of(item);
    let (change, verb) = match settings.owns_store() {
        // `Writer::expire` deletes an overdue item, so that the delete reaches the store.
        _ if content.is_some_and(|it| is_overdue(context.scope.cache, item.key(), it, now)) => return,
        _ if content.is_some_and(|it| holds_deadline(context.scope.cache, item.key(), it)) => {
            (Change::Put { content: None, dirty: Fields::WHOLE }, Verb::Evicted)
        }
        _ if item.is_expired(now) => expiry(settings, context.log.contents.dirt(item)),
        true if !content.is_some_and(|it| is_unstored(context.scope.cache, item.key(), it)) => {
            (Change::Drop, Verb::None)
        }
        _ => (Change::Drop, Verb::Evicted),
    };
    match change {
        Change::None => context.log.contents.tracker.call(item.key(), now),
        change => context.log_change(item.key(), change, verb),
    }
}

impl Cleanup {
    pub fn new(cache: &Cache) -> Self {
        Self { queues: queues(cache), tracking: false }
    }

    pub fn handle_new_item(&mut self, cache: &Cache, log: &Log, ranker: &mut Ranker, key: &[u8]) {
        if !self.tracking {
            return;
        }
        let guard = pin();
        let group = cache.group(key);
        let hash = cache.hash(key);
        let item = log.contents.items.table.get(hash, key, &guard).filter(|&item| is_evictable(cache, group, item));
        let Some((policy, item)) = policy(cache, group).zip(item) else { return };
        if policy == Policy::Adaptive {
            ranker.admit(item, hash);
        }
        self.queues[group.0].push(item, hash, ranker);
        // Deletes leave their entries behind. Once those are many, starting over is cheaper than keeping them.
        if self.queues[group.0].entries() > log.contents.items.table.len() * 3 / 2 + 64 {
            self.queues = queues(cache);
            self.tracking = false;
        }
    }

    /// Puts every item in its queue, unless that has been done. Returns how many that took.
    pub fn track(&mut self, context: &WriteContext) -> usize {
        if std::mem::replace(&mut self.tracking, true) {
            return 0;
        }
        let cache = context.scope.cache;
        let table = &context.log.contents.items.table;
        for item in table.iter(Cursor::default(), &pin()) {
            let group = cache.group(item.key());
            if is_evictable(cache, group, item) {
                self.queues[group.0].push_settled(item, cache.hash(item.key()), &context.budget.ranker);
            }
        }
        table.len()
    }

    /// No item of the group has a lower rank.
    pub fn head(&self, group: Group, ranker: &Ranker) -> Option<u64> {
        self.queues[group.0].head(ranker)
    }

    /// Deals with the head of the group's queues, and returns the bytes that this will free.
    pub fn evict(&mut self, context: &mut WriteContext, commits: &mut Commits, group: Group) -> usize {
        let items = context.log.contents.items.clone();
        let guard = pin();
        let now = context.now.unix_millis;
        let owed = std::cell::Cell::new(None);
        let is_pinned = |item| {
            owed.set(Some(item).filter(|&item| is_owed(context.scope, item)));
            owed.get().is_some() || context.log.is_pinned(ItemRef::key(item)) || context.scope.is_in_transit(item.key())
        };
        match self.queues[group.0].step(&items.table, &mut context.budget.ranker, now, is_pinned, &guard) {
            // The item has lost its TTL or its store, and is queued again if it gets one back.
            Step::Evict(item) if !is_evictable(context.scope.cache, group, item) => 0,
            // Evicting this item would delete it from the store, so only its value goes now. Its stub is queued again.
            Step::Evict(item)
                if let Some(content) = Current::of(item)
                    && !matches!(content.tier, Tier::Store { .. })
                    && holds_deadline(context.scope.cache, item.key(), content)
                    && !context.is_pinned(item.key()) =>
            {
                context.log_change(item.key(), offloaded(context, item.key(), content), Verb::None);
                self.queues[group.0].push(item, context.scope.cache.hash(item.key()), &context.budget.ranker);
                content.length()
            }
            Step::Evict(item) | Step::Expired(item) if !context.is_pinned(item.key()) => {
                if !item.is_expired(now) {
                    context.budget.count_eviction(context.scope.cache, item);
                }
                remove(context, item);
                charge(item)
            }
            _ => match owed.get().filter(|item| !context.log.contents.tracker.is_due(item.key())) {
                Some(item) => {
                    commits.call(context, item.key(), charge(item));
                    charge(item)
                }
                None => 0,
            },
        }
    }

    /// Moves the expired among the next `count` items to the immediate queues, and drains those as far as the log
    /// has room. Returns where to go on, and the keys that are overdue or have expired fields.
    pub fn expire(
        &mut self,
        context: &mut WriteContext,
        from: Cursor,
        count: &mut usize,
    ) -> (Option<Cursor>, Vec<Bytes>) {
        let mut for_writer = Vec::new();
        let items = context.log.contents.items.clone();
        let guard = pin();
        let now = context.now.unix_millis;
        let rest = items.table.iter(from, &guard).batch(|item| {
            let content = Current::of(item);
            let is_overdue = content.is_some_and(|it| is_overdue(context.scope.cache, item.key(), it, now));
            if item.is_expired(now) && !is_overdue {
                self.queues[context.scope.cache.group(item.key()).0].push_expired(items.table.hash(item));
            } else if (is_overdue || content.is_some_and(|it| it.has_expired_fields(now)))
                && !context.scope.is_in_transit(item.key())
            {
                for_writer.push(Bytes::copy_from_slice(item.key()));
            }
            *count = count.saturating_sub(1);
            *count > 0
        });
        for queues in &mut self.queues {
            queues.sweep();
            while !context.is_full()
                && let Some(item) = queues.next_expired(&items.table, now, &guard)
            {
                if !context.is_pinned(item.key()) {
                    remove(context, item);
                }
            }
        }
        (rest, for_writer)
    }
}
