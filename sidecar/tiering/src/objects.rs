//! One object for each write, at `CACHE/HH/HASH/EPOCH-VERSION`. The one whose name sorts last is the item.
//!
//! An object is never overwritten with other content, so a late write from a deposed primary adds an object that no
//! one reads. That fences without a compare-and-swap, which a directory does not have.

use std::{fmt::Write, sync::Arc};

use async_trait::async_trait;
use bytes::{Buf, BufMut, Bytes};
use futures::{StreamExt, TryStreamExt};
use object_store::{ObjectStore, ObjectStoreExt, local::LocalFileSystem, path::Path};

use crate::{Change, Store, StoreError, Stored};

/// `docs/stores.md` has the rest of the layout.
const HEADER: &[u8] = b"LRDO\x01";
const AT_ONCE: usize = 8;

pub struct Objects {
    store: Arc<dyn ObjectStore>,
    cache: String,
}

impl Objects {
    pub fn in_directory(path: &std::path::Path, cache: &str) -> Result<Self, StoreError> {
        std::fs::create_dir_all(path)
            .map_err(|error| StoreError::Configure(format!("cannot make {}: {error}", path.display())))?;
        Ok(Self { store: Arc::new(LocalFileSystem::new_with_prefix(path)?.with_fsync(true)), cache: cache.into() })
    }

    /// A hash makes any bytes a safe name.
    fn folder(&self, key: &[u8]) -> Path {
        let mut hash = String::new();
        ring::digest::digest(&ring::digest::SHA256, key)
            .as_ref()
            .iter()
            .for_each(|byte| _ = write!(hash, "{byte:02x}"));
        Path::from_iter([&self.cache, &hash[..2], &hash[2..]])
    }

    /// The oldest first.
    async fn versions(&self, folder: &Path) -> Result<Vec<Path>, StoreError> {
        let mut paths: Vec<Path> = self.store.list(Some(folder)).map_ok(|object| object.location).try_collect().await?;
        paths.retain(|path| {
            path.filename().is_some_and(|name| name.bytes().all(|b| b.is_ascii_hexdigit() || b == b'-'))
        });
        paths.sort();
        Ok(paths)
    }

    async fn write(&self, change: &Change) -> Result<(), StoreError> {
        let (mut body, item) = (HEADER.to_vec(), change.item.clone().unwrap_or_default());
        body.put_u8(u8::from(change.item.is_some()) + u8::from(item.is_hash));
        body.put_u64(item.expires_at.unwrap_or(0));
        body.put_u64(item.created_at);
        body.put_u32(change.key.len() as u32);
        body.put_slice(&change.key);
        for tag in &item.tags {
            body.put_u8(tag.len() as u8);
            body.put_slice(tag.as_bytes());
        }
        body.put_u8(0);
        body.put_slice(&item.value);
        let folder = self.folder(&change.key);
        let name = format!("{:016x}-{:016x}", change.stamp.epoch, change.stamp.version);
        self.store.put(&folder.clone().join(name), body.into()).await?;
        for old in self.versions(&folder).await?.iter().rev().skip(1) {
            match self.store.delete(old).await {
                Ok(()) | Err(object_store::Error::NotFound { .. }) => {}
                Err(error) => return Err(error.into()),
            }
        }
        Ok(())
    }
}

/// The outer `None` is for an object that cannot be read.
fn parse(mut body: Bytes, key: &[u8]) -> Option<Option<Stored>> {
    body.starts_with(HEADER).then(|| body.advance(HEADER.len()))?;
    let kind = body.try_get_u8().ok().filter(|&kind| kind <= 2)?;
    let (expires_at, created_at) = (Some(body.try_get_u64().ok()?).filter(|&at| at != 0), body.try_get_u64().ok()?);
    (body.try_get_u32().ok()? as usize == key.len() && body.starts_with(key)).then(|| body.advance(key.len()))?;
    let mut tags = Vec::new();
    while let length @ 1.. = usize::from(body.try_get_u8().ok()?) {
        tags.push(str::from_utf8(body.get(..length)?).ok()?.into());
        body.advance(length);
    }
    Some((kind != 0).then_some(Stored { value: body, is_hash: kind == 2, tags, expires_at, created_at }))
}

#[async_trait]
impl Store for Objects {
    async fn prepare(&self) -> Result<(), StoreError> {
        self.versions(&self.folder(b"")).await.map(drop)
    }

    async fn load(&self, key: &[u8]) -> Result<Option<Stored>, StoreError> {
        let folder = self.folder(key);
        loop {
            let Some(latest) = self.versions(&folder).await?.pop() else { return Ok(None) };
            match async { self.store.get(&latest).await?.bytes().await }.await {
                Ok(body) => return parse(body, key).ok_or_else(|| StoreError::Format(format!("the object {latest}"))),
                // A later write has replaced it since the listing.
                Err(object_store::Error::NotFound { .. }) => {}
                Err(error) => return Err(error.into()),
            }
        }
    }

    async fn commit(&self, changes: &[Change]) -> Result<(), StoreError> {
        let writes: Vec<_> = changes.iter().map(|change| self.write(change)).collect();
        futures::stream::iter(writes).buffer_unordered(AT_ONCE).try_collect().await
    }
}
