//! Writes to a partition whose only copy is on this member.
//!
//! Such a write is committed as it is made, and its sender is here and will never ask again. So unless something
//! stands before it, it needs no router, no entry in the log and no kept answer.

use larder_engine::pin;
use larder_placement::{CacheId, ClusterMap, Shard};

use crate::{
    Expiry, Local, Member, Operation, Reply,
    context::Context,
    copy::{Log, Primary, Scope},
    member::scope,
};

/// As [`crate::Command::put`], with nothing copied.
pub struct Put<'a> {
    pub place: &'a Local<'a>,
    pub value: &'a [u8],
    pub expiry: Expiry,
}

impl Member {
    /// Applies the first so many, and returns how many. The rest are for [`Member::submit`].
    pub fn put_now<'a>(&mut self, puts: impl Iterator<Item = Put<'a>> + Clone) -> usize {
        let (map, _guard) = (self.cx.map.clone(), pin());
        // This lets a lone write wait for its item and for its copy at once.
        puts.clone().for_each(|put| put.place.preload_slot());
        self.preload_copies(puts.clone().map(|put| put.place.shard()));
        // A key's partition may have changed with the map.
        let is_done = |put: &Put| {
            let write = |primary: &mut Primary, cx: &mut _, scope, log: &mut _| primary.put_alone(cx, scope, log, put);
            put.place.is_of(&map) && self.alone(&map, put.place.shard(), write).is_some()
        };
        puts.take_while(is_done).count()
    }

    /// After `None` nothing has changed.
    pub(crate) fn write_alone(&mut self, cache: CacheId, operation: &Operation) -> Option<Reply> {
        let map = self.cx.map.clone();
        let shard = Shard { cache, partition: operation.partition(map.cache(cache)?)? };
        operation.check_limits(self.cx.config.max_value).ok()?;
        self.alone(&map, shard, |primary, cx, scope, log| primary.write_alone(cx, scope, log, operation))
    }

    fn alone<'a, T>(
        &mut self,
        map: &'a ClusterMap,
        shard: Shard,
        write: impl FnOnce(&mut Primary, &mut Context, Scope<'a>, &mut Log) -> Option<T>,
    ) -> Option<T> {
        let scope = scope(map, shard).filter(|scope| {
            let settings = &scope.cache.settings;
            scope.partition.has_one_holder() && settings.store.is_none() && settings.near_cache.is_none()
        })?;
        let copy = self.copies.get_mut(&shard).filter(|_| !self.router.has_pending(shard))?;
        let (primary, log) = copy.ready_to_commit(&self.cx, scope)?;
        let result = write(primary, &mut self.cx, scope, log)?;
        self.memory.take_from(copy);
        self.served += 1;
        if copy.log.history.is_wanted {
            self.touch(shard);
        }
        Some(result)
    }
}
