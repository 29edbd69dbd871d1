//! Takes scripts, libraries and settings into this member's registry.

use std::sync::atomic::Ordering::Relaxed;

use larder_redis::{
    encodings,
    script::registry::{self, Entry, Name},
};
use larder_values::integer;

use super::subscriptions::update_listening;
use crate::{core::Core, hub::Classes};

pub const KEYSPACE_EVENTS: &str = "notify-keyspace-events";

/// Whether taking the entry in runs Lua, which may take long.
pub fn runs_lua(entry: &Entry) -> bool {
    matches!(entry.name, Name::Library(_)) && entry.source.is_some()
}

pub async fn put(core: &Core, entry: Entry) {
    let room = core.memory.max_scripts();
    if runs_lua(&entry) {
        _ = tokio::task::spawn_blocking(move || registry::put(entry, room)).await;
        return;
    }
    let name = entry.name.clone();
    registry::put(entry, room);
    // The registry may have had a later value.
    if let Name::Setting(setting) = &name
        && let Some(value) = registry::find(&name).and_then(|entry| entry.source)
    {
        apply_setting(core, setting, &value);
    }
}

fn apply_setting(core: &Core, name: &str, value: &[u8]) {
    if name == KEYSPACE_EVENTS
        && let Some(classes) = Classes::parse(value)
    {
        core.hub.set_classes(classes);
        update_listening(core);
    } else if let (Some(setting), Some(number)) = (encodings::setting(name), integer(value)) {
        setting.store(number, Relaxed);
    }
}
