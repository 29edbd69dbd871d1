//! Items packed into archives in object storage.
//!
//! Each commit is one archive, which is never changed, and of a key's entries the one with the latest stamp counts.
//! An archive describes itself and nothing else records it, so a crash at any point leaves the store whole, and a
//! late write from a deposed primary adds entries that no one reads. A member keeps each archive's index, and so can
//! find any key with one ranged request, whether or not it has a stub for it.

mod bucket;
mod catalog;
pub mod format;
mod rewrite;

use std::collections::{BTreeMap, BTreeSet};

use async_trait::async_trait;
pub use bucket::{Address, Bucket};
use catalog::{Archive, Catalog, Name, Stop};
use format::{Entry, Part, mark};
use futures::{StreamExt, TryStreamExt, stream};
use parking_lot::Mutex;

use crate::{Change, Head, Page, Stamp, Store, StoreError, Stored, position, store::unix_millis};

/// How many small requests one call has under way.
const AT_ONCE: usize = 16;
/// How often a read starts over because archives were rewritten under it.
const ATTEMPTS: usize = 8;
/// The catalog is pruned each time this member has written that many archives, which others will have merged.
const PRUNE_EVERY: u64 = 4096;

pub struct Archives {
    bucket: Bucket,
    size: usize,
    catalog: Mutex<Catalog>,
    /// Held while the catalog is brought up to date, so that those who wait share one listing.
    listing: tokio::sync::Mutex<()>,
    rewriter: tokio::sync::Mutex<rewrite::Rewriter>,
    written: std::sync::atomic::AtomicU64,
}

impl Archives {
    /// `size` is the bytes of items that an archive should hold.
    pub fn new(bucket: Bucket, size: usize) -> Self {
        let (catalog, listing, rewriter, written) = Default::default();
        Self { bucket, size, catalog, listing, rewriter, written }
    }

    /// Drops from the catalog what has left the bucket, and returns what the catalog lacks.
    async fn compare(&self) -> Result<Vec<(Name, u64)>, StoreError> {
        let mut gone: BTreeSet<Name> = self.catalog.lock().archives.keys().copied().collect();
        let listed = self.bucket.list().await?;
        let mut new: Vec<_> = listed.iter().filter_map(|(name, size)| Some((Name::parse(name)?, *size))).collect();
        new.retain(|(name, _)| !gone.remove(name));
        let mut catalog = self.catalog.lock();
        // What replaces them is not in the catalog yet.
        catalog.epoch = catalog.epoch.filter(|_| gone.is_empty());
        catalog.archives.retain(|name, _| !gone.contains(name));
        Ok(new)
    }

    /// Takes in a listing that began after this call did.
    async fn refresh(&self, epoch: u64) -> Result<(), Stop> {
        let begun = self.catalog.lock().begun;
        let _turn = self.listing.lock().await;
        let (number, known) = {
            let mut catalog = self.catalog.lock();
            if catalog.listed > begun && catalog.epoch.is_some() {
                catalog.epoch = catalog.epoch.max(Some(epoch));
                return Ok(());
            }
            catalog.begun += 1;
            (catalog.begun, catalog.epoch)
        };
        let opened = self.compare().await?.into_iter().map(|(name, size)| Archive::open(&self.bucket, name, size));
        let mut opened = stream::iter(Vec::from_iter(opened)).buffer_unordered(AT_ONCE);
        while let Some(Archive { name, index }) = opened.try_next().await? {
            self.catalog.lock().archives.insert(name, index);
        }
        let mut catalog = self.catalog.lock();
        (catalog.listed, catalog.epoch) = (number, known.max(Some(epoch)));
        Ok(())
    }

    async fn write(&self, name: Name, entries: Vec<Entry>) -> Result<(), StoreError> {
        let encoded = tokio::task::spawn_blocking(|| format::encode(entries)).await;
        let (bytes, index) = encoded.map_err(|error| StoreError::Object(error.to_string()))?;
        self.bucket.write(&name.to_string(), bytes).await?;
        self.catalog.lock().archives.insert(name, index.into());
        Ok(())
    }

    async fn find(&self, key: &[u8], epoch: u64, attempt: usize) -> Result<Option<Entry>, Stop> {
        if attempt > 0 || self.catalog.lock().epoch < Some(epoch) {
            self.refresh(epoch).await?;
        }
        let (mark, mut best) = (mark(key), None::<Entry>);
        let archives =
            Some(self.catalog.lock()).and_then(|known| known.epoch.map(|_| known.all(|index| index.has(mark))));
        for archive in archives.ok_or(Stop::Gone)? {
            let may_be_later = best.as_ref().is_none_or(|best| best.stamp < archive.name.stamp);
            let Some(blocks) = archive.index.blocks(mark, mark).filter(|_| may_be_later) else { break };
            let found =
                archive.read(&self.bucket, Part::Entries, blocks).await?.into_iter().find(|entry| entry.key == key);
            best = best.into_iter().chain(found).max_by_key(|entry| entry.stamp);
        }
        Ok(best)
    }

    async fn page(&self, from: u64, count: usize) -> Result<Page, Stop> {
        self.refresh(0).await?;
        let low = (from >> 32) as u32;
        let (high, archives) = {
            let catalog = self.catalog.lock();
            catalog.epoch.ok_or(Stop::Gone)?;
            (catalog.reach(low, count.max(1)), catalog.all(|_| true))
        };
        let reads =
            archives.iter().filter_map(|it| Some(it.read(&self.bucket, Part::Heads, it.index.blocks(low, high)?)));
        let (mut reads, mut latest) = (stream::iter(Vec::from_iter(reads)).buffer_unordered(AT_ONCE), BTreeMap::new());
        let next = high.checked_add(1).map(|next| u64::from(next) << 32);
        while let Some(entries) = reads.try_next().await? {
            for entry in entries {
                let (place, stamp) = ((position(&entry.key), entry.key.clone()), entry.stamp);
                let is_later = latest.get(&place).is_none_or(|known: &Entry| known.stamp < stamp);
                if is_later && place.0 >= from && next.is_none_or(|next| place.0 < next) {
                    latest.insert(place, entry);
                }
            }
        }
        let live = latest.into_values().filter(|entry| entry.length.is_some());
        Ok(Page { keys: live.map(|entry| (entry.key, entry.head)).collect(), next })
    }
}

/// Runs `read` with the number of the attempt, until no archive is rewritten under it.
async fn persist<T, F: Future<Output = Result<T, Stop>>>(read: impl Fn(usize) -> F) -> Result<T, StoreError> {
    for attempt in 0..ATTEMPTS {
        match read(attempt).await {
            Ok(result) => return Ok(result),
            Err(Stop::Failed(error)) => return Err(error),
            Err(Stop::Gone) => {}
        }
    }
    Err(StoreError::Object("archives that the bucket lists cannot be found".into()))
}

#[async_trait]
impl Store for Archives {
    /// A missing object and a missing bucket look alike, except to a listing.
    async fn check(&self) -> Result<(), StoreError> {
        let _turn = self.listing.lock().await;
        self.compare().await.map(drop)
    }

    async fn load(&self, key: &[u8], epoch: u64) -> Result<Option<Stored>, StoreError> {
        let entry = persist(|attempt| self.find(key, epoch, attempt)).await?;
        Ok(entry.filter(|entry| entry.length.is_some()).map(|Entry { head, value, .. }| Stored { head, value }))
    }

    async fn commit(&self, stamp: Stamp, changes: &[Change]) -> Result<(), StoreError> {
        let marker = Stored { head: Head { expires_at: Some(unix_millis()), ..Head::default() }, ..Stored::default() };
        let entry = |Change { key, item, .. }: &Change| {
            let Stored { head, value } = item.as_ref().unwrap_or(&marker).clone();
            Entry { key: key.clone(), stamp, head, length: item.as_ref().map(|_| value.len() as u32), value }
        };
        if !changes.is_empty() {
            self.write(Name::new(stamp, 0), changes.iter().map(entry).collect()).await?;
        }
        if self.written.fetch_add(1, std::sync::atomic::Ordering::Relaxed) % PRUNE_EVERY == PRUNE_EVERY - 1 {
            // The commit is made, whatever becomes of this.
            _ = self.check().await;
        }
        Ok(())
    }

    async fn list(&self, from: u64, count: usize) -> Result<Page, StoreError> {
        persist(|_| self.page(from, count)).await
    }

    async fn tidy(&self, now: u64) -> Result<bool, StoreError> {
        persist(|_| async move { self.rewriter.lock().await.round(self, now).await }).await
    }

    fn batch_bytes(&self) -> usize {
        self.size
    }

    fn memory(&self) -> usize {
        self.catalog.lock().archives.values().map(|index| 128 + index.memory()).sum()
    }
}
