//! Keeps scripts, function libraries and `CONFIG` settings in the stores that Larder owns, as items of the cache `CACHE_scripts`.
//!
//! An item's key is the entry's name, and its stamp the entry's, so the later of two entries stands in a store as it
//! does among members.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use bytes::Bytes;
use futures::FutureExt;
use larder_redis::script::registry::{self, Entry, Name};
use larder_stores::{Change, Fields, Head, Stamp, Store, StoreError, Stored};
use tokio::time::{sleep, timeout};

use super::{
    link::{Link, READ_TIMEOUT, Use},
    link_table::LinkTable,
};
use crate::{clock, core::Core, services::entries};

/// The kinds of the items. The number is their format's. The value is the entry's stamp, big-endian, and then its source.
const SOURCE: &str = "source/1";
const REMOVAL: &str = "removal/1";
const PAGE: usize = 256;
/// How often one member stores what has been added since it last looked.
const COMPARE: Duration = Duration::from_secs(2);
/// How long a client waits for a store. After that its change is stored in the background.
const PATIENCE: Duration = Duration::from_secs(3);

fn key_of(name: &Name) -> Bytes {
    match name {
        Name::AllScripts => "scripts".into(),
        Name::AllLibraries => "libraries".into(),
        Name::Library(name) => format!("library {name}").into(),
        Name::Script(sha) => format!("script {sha}").into(),
        Name::Setting(name) => format!("setting {name}").into(),
    }
}

/// `None` for an item that is not of this format.
fn decode(key: &[u8], item: &Stored) -> Option<Entry> {
    let name = match str::from_utf8(key).ok()? {
        "scripts" => Name::AllScripts,
        "libraries" => Name::AllLibraries,
        other => match other.split_once(' ')? {
            ("library", name) => Name::Library(name.into()),
            ("script", sha) => Name::Script(sha.into()),
            ("setting", name) => Name::Setting(name.into()),
            _ => return None,
        },
    };
    let (stamp, source) = item.value.split_first_chunk()?;
    let source = match &*item.head.kind {
        SOURCE => Some(item.value.slice_ref(source)),
        REMOVAL => None,
        _ => return None,
    };
    Some(Entry { name, stamp: u64::from_be_bytes(*stamp), source })
}

async fn write(store: &dyn Store, entry: &Entry) -> Result<(), StoreError> {
    let kind = if entry.source.is_some() { SOURCE } else { REMOVAL };
    let head = Head { kind: kind.into(), created_at: clock::unix_millis(), ..Head::default() };
    let value = [&entry.stamp.to_be_bytes(), entry.source.as_deref().unwrap_or_default()].concat().into();
    let change = Change { key: key_of(&entry.name), item: Some(Stored { head, value }), fields: Fields::WHOLE };
    store.commit(Stamp { epoch: entry.stamp, version: 0 }, &[change]).await
}

/// Takes in all that the store has, and returns the stamp of each.
async fn read_all(core: &Core, store: &dyn Store) -> Result<BTreeMap<Name, u64>, StoreError> {
    let mut stamps = BTreeMap::new();
    let mut from = Some(0);
    while let Some(position) = from {
        let page = store.list(position, PAGE).await?;
        for (key, _) in page.keys {
            if let Some(entry) = store.load(&key, 0).await?.and_then(|item| decode(&key, &item)) {
                stamps.insert(entry.name.clone(), entry.stamp);
                entries::put(core, entry).await;
            }
        }
        from = page.next;
    }
    Ok(stamps)
}

/// Makes the store have what this member has. `stored` is what the store is known to have.
async fn bring_in_line(store: &dyn Store, stored: &mut BTreeMap<Name, u64>) -> Result<(), StoreError> {
    let catalog = BTreeMap::from_iter(registry::catalog());
    for (name, stamp) in &catalog {
        if stored.get(name) < Some(stamp)
            && let Some(entry) = registry::find(name)
        {
            write(store, &entry).await?;
            stored.insert(entry.name, entry.stamp);
        }
    }
    // An entry that only the store has was flushed, or dropped for room.
    for (name, stamp) in stored.clone().into_iter().filter(|(name, _)| !catalog.contains_key(name)) {
        let delete = Change { key: key_of(&name), item: None, fields: Fields::WHOLE };
        store.commit(Stamp { epoch: stamp, version: 1 }, &[delete]).await?;
        stored.remove(&name);
    }
    store.tidy(clock::unix_millis()).await.map(drop)
}

pub(super) async fn run(link: Arc<Link>) {
    let Some(store) = link.scripts() else { return };
    link.tried().await;
    let mut stored = loop {
        match link.call(Use::Scripts, READ_TIMEOUT, |_| read_all(&link.core, store).boxed()).await {
            Ok(stored) => break stored,
            Err(_) => link.has_read_scripts.send_replace(true),
        };
        sleep(COMPARE).await;
    };
    link.has_read_scripts.send_replace(true);
    let mut stored_digest = None;
    loop {
        sleep(COMPARE).await;
        let digest = Some(registry::digest());
        if digest != stored_digest && link.is_steward() && !link.is_failing() {
            let result = link.call(Use::Scripts, READ_TIMEOUT, |_| bring_in_line(store, &mut stored).boxed()).await;
            stored_digest = digest.filter(|_| result.is_ok());
        }
    }
}

pub async fn wait_until_read(core: &Core, links: &LinkTable) {
    let wait = async {
        for cache in core.map().caches.iter().filter(|cache| cache.settings.owns_store()) {
            if let Ok(link) = links.wait_for(cache.id).await
                && link.owns_store()
            {
                _ = link.has_read_scripts.subscribe().wait_for(|has_read| *has_read).await;
            }
        }
    };
    _ = timeout(READ_TIMEOUT, wait).await;
}

pub async fn store_now(links: &LinkTable, entry: &Entry) {
    let links = links.all();
    let writes = links.iter().filter(|link| !link.is_failing()).filter_map(|link| {
        let store = link.scripts()?;
        Some(link.call(Use::Scripts, PATIENCE, move |_| write(store, entry).boxed()))
    });
    futures::future::join_all(writes).await;
}
