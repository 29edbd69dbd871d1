//! What a primary does with the keys that a transaction has locked.

use bytes::Bytes;
use larder_engine::{Guard, pin};
use larder_placement::StoreWrites;
use larder_tiering::Fields;
use larder_values::{Failure, Reply};

use super::loads::is_gone;
use crate::{
    Command, Current, Missing, Need, Operation, Source, Tier, WriteContext, Writer, classic,
    commands::{effect::Effect, workspace::Verdict},
    fits,
    transactions::{Amendment, Workspace, Write},
};

/// What the partition has of the key, as the workspace's time sees it.
fn find<'a>(
    writer: &Writer,
    context: &'a WriteContext,
    (key, workspace): (&[u8], &Workspace),
    need: Need,
    guard: &'a Guard,
) -> Result<Option<Current<'a>>, Source> {
    if workspace.has_item() {
        return Ok(None);
    }
    let latest = writer.loads.look_up_at(context, key, need, workspace.now, guard)?;
    Ok(latest.item.filter(|_| !is_gone(context.scope.cache, key, latest, workspace.now)))
}

/// The item for the coordinator, if it is at hand and no larger than `size`, and only memory could refuse a change.
pub fn copy(writer: &Writer, context: &WriteContext, key: &[u8], workspace: &Workspace, size: usize) -> Reply {
    let guard = pin();
    let settings = context.scope.cache.store_settings(key);
    let is_plain = settings.columns.is_empty() && settings.store != Some(StoreWrites::Unknown);
    match find(writer, context, (key, workspace), Need::Value, &guard) {
        _ if !is_plain || workspace.has_item() || writer.hindrance(context, key).is_some() => Reply::Flag(false),
        Ok(None) => Reply::Item(None),
        Ok(Some(item)) if item.length() <= size => item.borrowed(),
        _ => Reply::Flag(false),
    }
}

pub fn run_locked(
    writer: &Writer,
    context: &WriteContext,
    workspace: &mut Workspace,
    Operation { key, command }: &Operation,
) -> Result<Reply, Source> {
    let guard = pin();
    let cache = context.scope.cache;
    let limits = &context.budget.limits;
    let settings = cache.store_settings(key);
    let need = command.need(settings);
    let found = find(writer, context, (key, workspace), need, &guard)?;
    if let Some(item) = context.log.contents.get(cache, key, &guard).filter(|_| !workspace.has_item()) {
        context.log.contents.items.mark(cache, item, context.now.unix_millis);
    }
    let vet = |command: &Command, effect: &mut Effect, current: Option<Current>| {
        if settings.store == Some(StoreWrites::Unknown) {
            return Err(Failure::NoPolicy);
        }
        if let Some(reason) = settings.writes_store().then(|| writer.hindrance(context, key)).flatten() {
            return Err(Failure::Rejected(reason));
        }
        let Effect::Put(draft, _) = effect else { return Ok(Verdict { columns: Fields::WHOLE, swelling: 0 }) };
        let swelling = writer.admit(context, key, command, draft, current)?;
        let mut columns = Fields::WHOLE;
        if settings.is_mapped() {
            let row = classic(&draft.content, draft.open.take().as_ref(), limits.value);
            draft.content = row.ok_or(Failure::NotARow)?;
            columns = command.columns(&settings.columns, Some(&draft.content))?;
        }
        Ok(Verdict { columns, swelling })
    };
    Ok(workspace.run(found, command, writer.setting(context, key), vet))
}

/// Takes in a write that the coordinator has made on its copy.
pub fn adopt(context: &WriteContext, workspace: &mut Workspace, key: &[u8], write: Write) -> Result<(), Failure> {
    if write.needs_room && context.shortage.refuses(context.scope, key) {
        return Err(Failure::OutOfMemory);
    }
    let guard = pin();
    let found = context.log.latest(context.scope.cache, key, &guard).and_then(|latest| latest.item);
    if write.is_edit() && workspace.current(found).is_none_or(|item| item.tier != Tier::Memory) {
        return Err(Failure::Unlocked);
    }
    workspace.adopt(found, write);
    Ok(())
}

/// What must be waited for before the key's writes can be made.
fn obstacle(writer: &Writer, context: &WriteContext, amendment: &Amendment) -> Option<(Bytes, Source)> {
    let guard = pin();
    let key = &amendment.key;
    let item = context.log.latest(context.scope.cache, key, &guard).and_then(|latest| latest.item);
    let is_on_disk = item.is_some_and(|item| matches!(item.tier, Tier::Disk(_)));
    let from_disk = (is_on_disk && amendment.writes.first().is_some_and(Write::is_edit)).then_some(Source::Disk);
    Some((key.clone(), writer.loads.source(key).or(from_disk)?))
}

/// Puts a transaction's writes into the log, all of them or for now none. Nothing refuses them any more.
pub fn amend(writer: &mut Writer, context: &mut WriteContext, amendments: &[Amendment]) -> Result<(), Missing> {
    let missing = Missing::from_iter(amendments.iter().filter_map(|amendment| obstacle(writer, context, amendment)));
    if !missing.is_empty() {
        return Err(missing);
    }
    let now = context.now.unix_millis;
    for Amendment { key, now, base, writes } in amendments.iter().filter(|it| fits(&it.key, None)) {
        let version =
            context.log.latest(context.scope.cache, key, &pin()).and_then(|it| it.item).map(|item| item.version);
        // A store's refusal undoes a key even under a lock, and with it the edits that rest on it.
        let is_undone = |write: &&Write| write.is_edit() && version != *base;
        context.now.unix_millis = *now;
        for write in writes.iter().skip_while(is_undone).filter(|write| write.fits()) {
            writer.make(context, key, write);
        }
    }
    context.now.unix_millis = now;
    Ok(())
}
