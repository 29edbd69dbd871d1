//! The primary's side of a write that needs no log.

use larder_engine::{ItemRef, pin};
use larder_placement::Route;
use larder_tiering::Fields;

use super::{
    Copy, Primary, Scope,
    log::{Log, apply},
};
use crate::{
    Command, Expiry, MAX_KEY, Operation, Put, Reply, Verb, command::Setting, context::Context, item::Current,
    message::Level,
};

impl Copy {
    /// `Some` if no earlier write is under way, and one that no follower had to answer for would be committed now.
    pub fn ready_to_commit(&mut self, cx: &Context, scope: Scope) -> Option<(&mut Primary, &mut Log)> {
        let may_commit = self.fences.is_empty() && cx.has_standing();
        self.as_primary().filter(|(primary, log)| {
            may_commit && log.is_empty() && primary.writes.is_empty() && primary.admits(cx, scope, log)
        })
    }
}

impl Primary {
    pub(crate) fn write_alone(
        &mut self,
        cx: &mut Context,
        scope: Scope,
        log: &mut Log,
        operation: &Operation,
    ) -> Option<Reply> {
        if matches!(operation.command, Command::Atomic(_)) {
            return None;
        }
        let (reply, change, verb) = self.execute(cx, scope, log, operation, None).ok()?;
        let at = log.pass(
            scope.cache,
            operation.key.len() + change.content().map_or(0, |content| content.size()),
            cx.now.unix_millis,
        );
        let is_new = apply(&mut log.contents, &mut log.history, at, &operation.key, &change, verb);
        self.finish_alone(cx, scope, log, is_new.then_some(&operation.key));
        Some(reply)
    }

    /// What would fail, or would not simply replace the item, is left to [`Primary::execute`].
    pub(crate) fn put_alone(&mut self, cx: &mut Context, scope: Scope, log: &mut Log, put: &Put) -> Option<()> {
        let (Route { hash, .. }, key, now, guard) = (put.place.route, put.place.key, cx.now.unix_millis, pin());
        let old = log.contents.items.table.get(hash, key, &guard).map(ItemRef::meta);
        let setting = Setting { now, default_ttl: scope.cache.default_ttl(key), ..Setting::default() };
        let expires_at = setting.deadline(put.expiry, None);
        if put.expiry == Expiry::Keep
            || expires_at.is_some_and(|at| at <= now)
            || key.len() > MAX_KEY
            || put.value.len() > cx.config.max_value
            || old.is_some_and(|old| old.flags != 0 || (1..=now).contains(&old.expires_at))
            || self.loads.source(key).is_some()
            || cx.pressures.any(scope, Some(key), Level::Refuse)
        {
            return None;
        }
        let at = log.pass(scope.cache, put.value.len() + key.len(), now);
        let content = Current::string(put.value, expires_at, old.map_or(now, |old| old.created_at), at.position);
        log.contents.put(at, key, Some(content), at.position, Fields::NONE);
        log.history.record(key, at.position, Verb::of_set(put.expiry), false, now);
        self.finish_alone(cx, scope, log, old.is_none().then_some(key));
        Some(())
    }

    fn finish_alone(&mut self, cx: &mut Context, scope: Scope, log: &Log, new_key: Option<&[u8]>) {
        new_key.into_iter().for_each(|key| self.cleanup.handle_new_item(cx, scope, log, key));
        self.commit = log.applied;
    }
}
