//! The primary's side of making room: expiry, eviction and the purge of fenced keys. Each is an entry in the log,
//! so every copy drops the same items.

use larder_engine::{Cursor, ItemRef, Policy, Queues, Step, pin};
use larder_placement::{Cache, Eviction, Group};

use super::{Primary, Scope, charge, execute::expiry, log::Log};
use crate::{Seq, Verb, context::Context, item::is_dirty, message::Change};

pub(super) struct Cleanup {
    /// By group.
    queues: Vec<Queues>,
    /// Whether the queues have every item. They get them only when memory runs short, from the marks in the table.
    tracking: bool,
    /// The last entry that drops a fenced key.
    purged_to: Seq,
}

fn policy(cache: &Cache, group: Group) -> Option<Policy> {
    match cache.eviction(group) {
        Eviction::Adaptive => Some(Policy::Adaptive),
        Eviction::Lru => Some(Policy::Lru),
        Eviction::Lfu => Some(Policy::Lfu),
        Eviction::None => None,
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

fn remove(cx: &mut Context, scope: Scope, log: &mut Log, item: ItemRef) {
    let (change, verb) = match scope.cache.settings.owns_store() {
        _ if item.is_expired(cx.now.unix_millis) => expiry(&scope.cache.settings, log.contents.dirt(item)),
        true => (Change::Drop, Verb::None),
        false => (Change::Drop, Verb::Evicted),
    };
    match change {
        Change::None => log.contents.tracker.call(item.key(), cx.now.unix_millis),
        change => Primary::log_change(cx, scope, log, item.key(), change, verb),
    }
}

impl Cleanup {
    pub fn new(cache: &Cache) -> Self {
        Self { queues: queues(cache), tracking: false, purged_to: Seq::default() }
    }

    pub fn handle_new_item(&mut self, cx: &mut Context, scope: Scope, log: &Log, key: &[u8]) {
        if !self.tracking {
            return;
        }
        let (guard, group, hash) = (pin(), scope.cache.group(key), scope.cache.hash(key));
        let Some((policy, item)) = policy(scope.cache, group).zip(log.contents.items.table.get(hash, key, &guard))
        else {
            return;
        };
        if policy == Policy::Adaptive {
            cx.ranker.admit(item, hash);
        }
        self.queues[group.0].push(item, hash, &cx.ranker);
        // Deletes leave their entries behind. Once those are many, starting over is cheaper than keeping them.
        if self.queues[group.0].entries() > log.contents.items.table.len() * 3 / 2 + 64 {
            (self.queues, self.tracking) = (queues(scope.cache), false);
        }
    }
}

impl Primary {
    /// Puts every item in its queue, unless that has been done. Returns how many that took.
    pub(crate) fn track(&mut self, cx: &Context, scope: Scope, log: &Log) -> usize {
        if std::mem::replace(&mut self.cleanup.tracking, true) {
            return 0;
        }
        for item in log.contents.items.table.iter(Cursor::default(), &pin()) {
            let group = scope.cache.group(item.key());
            if policy(scope.cache, group).is_some() {
                self.cleanup.queues[group.0].push(item, scope.cache.hash(item.key()), &cx.ranker);
            }
        }
        log.contents.items.table.len()
    }

    /// No item of the group has a lower rank. `None` if none can be evicted now.
    pub(crate) fn head(&self, cx: &Context, log: &Log, group: Group) -> Option<u64> {
        self.cleanup.queues[group.0].head().filter(|_| self.is_current() && log.bytes <= cx.config.log_limit)
    }

    /// Deals with the head of the group's queues, and returns the bytes that this will free.
    pub(crate) fn evict(&mut self, cx: &mut Context, scope: Scope, log: &mut Log, group: Group) -> usize {
        let (items, guard) = (log.contents.items.clone(), pin());
        let owed = std::cell::Cell::new(None);
        let is_pinned = |item| {
            owed.set(Some(item).filter(|&item| is_owed(scope, item)));
            owed.get().is_some() || log.is_staged(ItemRef::key(item))
        };
        match self.cleanup.queues[group.0].step(&items.table, &mut cx.ranker, cx.now.unix_millis, is_pinned, &guard) {
            Step::Evict(item) | Step::Expired(item) if !log.is_staged(item.key()) => {
                cx.evicted += u64::from(!item.is_expired(cx.now.unix_millis));
                remove(cx, scope, log, item);
                charge(item)
            }
            _ => match owed.get().filter(|item| !log.contents.tracker.is_due(item.key())) {
                Some(item) => {
                    self.call(cx, log, item.key(), charge(item));
                    charge(item)
                }
                None => 0,
            },
        }
    }

    /// Moves the expired among the next `count` items to the immediate queues, and drains those as far as the log
    /// has room. Returns where to go on.
    pub(crate) fn expire(
        &mut self,
        cx: &mut Context,
        scope: Scope,
        log: &mut Log,
        from: Cursor,
        count: &mut usize,
    ) -> Option<Cursor> {
        if !self.has_room(cx, log) {
            return None;
        }
        let (items, guard, now) = (log.contents.items.clone(), pin(), cx.now.unix_millis);
        let rest = items.table.iter(from, &guard).batch(|item| {
            if item.is_expired(now) {
                self.cleanup.queues[scope.cache.group(item.key()).0].push_expired(items.table.hash(item));
            }
            *count = count.saturating_sub(1);
            *count > 0
        });
        for queues in &mut self.cleanup.queues {
            queues.sweep();
            while !Self::is_full(cx, log)
                && let Some(item) = queues.next_expired(&items.table, now, &guard)
            {
                if !log.is_staged(item.key()) {
                    remove(cx, scope, log, item);
                }
            }
        }
        rest
    }

    /// Drops the keys under the cache's fenced prefixes, each once the store has it. Returns whether none is left.
    pub(crate) fn purge(&mut self, cx: &mut Context, scope: Scope, log: &mut Log) -> bool {
        if !self.has_room(cx, log) || self.commit.min(log.applied) < self.cleanup.purged_to {
            return false;
        }
        let (items, guard) = (log.contents.items.clone(), pin());
        let mut clear = true;
        for item in items.table.iter(Cursor::default(), &guard).filter(|item| scope.cache.is_fenced(item.key())) {
            clear = false;
            if Self::is_full(cx, log) {
                break;
            }
            if !is_owed(scope, item) {
                remove(cx, scope, log, item);
                self.cleanup.purged_to = log.last();
            }
        }
        clear
    }
}
