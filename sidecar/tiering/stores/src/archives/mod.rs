//! Items packed into archives in object storage.
//!
//! Each commit is one archive, which is never changed, and of a key's entries the one with the latest stamp counts.
//! An archive describes itself and nothing else records it, so a crash at any point leaves the store whole, and a
//! late write from a deposed primary adds entries that no one reads. A member keeps each archive's index, and so can
//! find any key with one ranged request, whether or not it has a stub for it.

mod bucket;
mod catalog;
mod claim;
mod entry;
pub mod format;
mod rewrite;
mod search;
mod terms;

use std::{
    collections::BTreeSet,
    sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
    time::{Duration, Instant},
};

use async_trait::async_trait;
pub use bucket::{Address, Bucket};
use bytes::Bytes;
use catalog::{Archive, Catalog, Name, Stop};
use format::{Entry, Part, mark};
use futures::{StreamExt, stream};
use parking_lot::Mutex;

use crate::{Change, Claim, Found, Page, Recent, Rival, Stamp, Store, StoreError, Stored, Verdict, Wanted};

/// How many small requests one call has under way.
const AT_ONCE: usize = 16;
/// How often a read starts over because archives were rewritten under it.
const ATTEMPTS: usize = 8;
/// The catalog is pruned each time this member has written that many archives, which others will have merged.
const PRUNE_EVERY: u64 = 4096;
/// How often a read that an unreadable archive is in the way of looks whether that has been restored or deleted.
const LOOK_AGAIN: Duration = Duration::from_secs(1);
/// A member that has not tried to delete for this long has left the merging to another.
const NEWS_LASTS: Duration = Duration::from_secs(60);
/// Where others than a key's primary write archives, the catalog is no older. It is far less than markers are kept.
const CATALOG_LASTS: Duration = Duration::from_secs(3600);

pub struct Archives {
    bucket: Bucket,
    size: usize,
    catalog: Mutex<Catalog>,
    /// Held while the catalog is brought up to date, so that those who wait share one listing.
    listing: tokio::sync::Mutex<()>,
    rewriter: tokio::sync::Mutex<rewrite::Rewriter>,
    written: AtomicU64,
    /// The last attempt to write has succeeded.
    may_write: AtomicBool,
    /// When and why the last attempt to delete has failed.
    undeleted: Mutex<Option<(Instant, String)>>,
    looked_at: Mutex<Option<Instant>>,
    /// The prefixes that new archives are indexed by.
    prefixes: Mutex<Vec<String>>,
}

impl Archives {
    /// `size` is the bytes of items that an archive should hold.
    pub fn new(bucket: Bucket, size: usize) -> Self {
        let (catalog, listing, rewriter, written, may_write, undeleted, looked_at, prefixes) = Default::default();
        Self { bucket, size, catalog, listing, rewriter, written, may_write, undeleted, looked_at, prefixes }
    }

    /// Drops from the catalog what has left the bucket, and returns what the catalog lacks.
    async fn compare(&self) -> Result<Vec<(Name, u64)>, StoreError> {
        let mut gone: BTreeSet<Name> = self.catalog.lock().archives.keys().copied().collect();
        let listed = self.bucket.list().await?;
        let mut new: Vec<_> = listed.iter().filter_map(|(name, size)| Some((Name::parse(name)?, *size))).collect();
        let mut catalog = self.catalog.lock();
        let unreadable = catalog.unreadable.len();
        catalog.unreadable.retain(|name, _| new.iter().any(|(listed, _)| listed == name));
        new.retain(|(name, _)| !gone.remove(name));
        // What replaces them is not in the catalog yet.
        catalog.epoch = catalog.epoch.filter(|_| gone.is_empty() && catalog.unreadable.len() == unreadable);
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
        while let Some(archive) = opened.next().await {
            let mut catalog = self.catalog.lock();
            match archive {
                Ok(Archive { name, index }) => {
                    catalog.unreadable.remove(&name);
                    catalog.archives.insert(name, index);
                }
                Err(Stop::Unreadable(name, why)) => _ = catalog.unreadable.insert(name, why),
                Err(stop) => return Err(stop),
            }
        }
        let mut catalog = self.catalog.lock();
        catalog.listed = number;
        catalog.epoch = known.max(Some(epoch));
        catalog.listed_at = Some(Instant::now());
        Ok(())
    }

    async fn write(&self, name: Name, entries: Vec<Entry>) -> Result<(), StoreError> {
        let prefixes = self.prefixes.lock().clone();
        let encoded = tokio::task::spawn_blocking(move || format::encode_for(entries, &prefixes)).await;
        let (bytes, index) = encoded.map_err(|error| StoreError::Object(error.to_string()))?;
        let written = self.bucket.write(&name.to_string(), bytes).await;
        self.may_write.store(written.is_ok(), Relaxed);
        written?;
        self.catalog.lock().archives.insert(name, index.into());
        Ok(())
    }

    /// Writes one archive, whose entries keep their stamps.
    pub(crate) async fn add(&self, entries: Vec<Entry>) -> Result<(), StoreError> {
        match entries.iter().map(|entry| entry.stamp).max() {
            Some(stamp) => self.write(Name::new(stamp, 0), entries).await,
            None => Ok(()),
        }
    }

    async fn entry(&self, key: &[u8], epoch: u64, is_stale: bool) -> Result<Option<Entry>, StoreError> {
        let keys = [key];
        let found = self.persist(|attempt| self.look_up(&keys, Part::Entries, epoch, is_stale || attempt > 0)).await?;
        Ok(found.into_iter().next().flatten())
    }

    /// The entry of a key that another member has put here: with that stamp, or else long ago.
    pub(crate) async fn entry_of_another(
        &self,
        key: &[u8],
        epoch: u64,
        stamp: Option<Stamp>,
    ) -> Result<Option<Entry>, StoreError> {
        let is_stale = self.catalog.lock().listed_at.is_none_or(|at| at.elapsed() > CATALOG_LASTS);
        match self.entry(key, epoch, is_stale).await? {
            found if found.as_ref().map(|entry| entry.stamp) >= stamp => Ok(found),
            _ => self.entry(key, epoch, true).await,
        }
    }

    /// Each key's entry, as the bucket is now.
    pub(crate) async fn latest(&self, keys: &[Bytes], part: Part) -> Result<Vec<Option<Entry>>, StoreError> {
        let keys = Vec::from_iter(keys.iter().map(|key| &**key));
        self.persist(|_| self.look_up(&keys, part, 0, !keys.is_empty())).await
    }

    /// Runs `read` with the number of the attempt, until no archive is rewritten under it.
    async fn persist<T, F: Future<Output = Result<T, Stop>>>(
        &self,
        read: impl Fn(usize) -> F,
    ) -> Result<T, StoreError> {
        for attempt in 0..ATTEMPTS {
            match read(attempt).await {
                Ok(result) => return Ok(result),
                Err(Stop::Failed(error)) => return Err(error),
                Err(Stop::Gone) => {}
                Err(Stop::Unreadable(name, why)) => {
                    self.catalog.lock().unreadable.insert(name, why.clone());
                    let mut looked_at = self.looked_at.lock();
                    if attempt > 0 || looked_at.is_some_and(|at| at.elapsed() < LOOK_AGAIN) {
                        return Err(StoreError::Object(why));
                    }
                    *looked_at = Some(Instant::now());
                }
            }
        }
        Err(StoreError::Object("archives that the bucket lists cannot be found".into()))
    }

    /// Finds out whether those whose index is known have been restored. A listing does that for the others.
    async fn look_at_unreadable(&self) {
        let mut archives = self.catalog.lock().all(|_| true);
        archives.retain(|archive| self.catalog.lock().unreadable.contains_key(&archive.name));
        fastrand::shuffle(&mut archives);
        for archive in &archives {
            for part in [Part::Entries, Part::Heads] {
                if rewrite::read_whole(self, archive, part).await.is_err() {
                    return;
                }
            }
            self.catalog.lock().unreadable.remove(&archive.name);
        }
    }

    /// The later epoch in which the key has been written, as far as the catalog knows.
    async fn later_epoch(&self, key: &[u8], stamp: Stamp) -> Result<Option<u64>, StoreError> {
        let is_possible = {
            let catalog = self.catalog.lock();
            let mut later = catalog.archives.iter().rev().take_while(|(name, _)| name.stamp.epoch > stamp.epoch);
            later.any(|(_, index)| index.has(mark(key)))
        };
        if !is_possible {
            return Ok(None);
        }
        let entry = self.entry(key, 0, false).await?;
        Ok(entry.map(|entry| entry.stamp.epoch).filter(|&epoch| epoch > stamp.epoch))
    }
}

#[async_trait]
impl Store for Archives {
    /// A missing object and a missing bucket look alike, except to a listing.
    async fn check(&self) -> Result<(), StoreError> {
        let _turn = self.listing.lock().await;
        self.compare().await.map(drop)
    }

    async fn verify(&self, writes: bool) -> Result<(), StoreError> {
        self.check().await?;
        if !self.catalog.lock().unreadable.is_empty() {
            self.persist(|_| self.refresh(0)).await?;
            self.look_at_unreadable().await;
        }
        if writes && !self.may_write.load(Relaxed) {
            self.bucket.try_writing().await?;
            self.may_write.store(true, Relaxed);
        }
        Ok(())
    }

    async fn load(&self, key: &[u8], epoch: u64) -> Result<Option<Stored>, StoreError> {
        Ok(self.entry(key, epoch, false).await?.and_then(Entry::into_item))
    }

    /// The heads tell what the values take, and the keys that have none.
    async fn fetch_many(&self, keys: &[Bytes], epoch: u64, mut bytes: usize) -> Result<Vec<Option<Found>>, StoreError> {
        let asked = Vec::from_iter(keys.iter().map(|key| &**key));
        let heads = self.persist(|attempt| self.look_up(&asked, Part::Heads, epoch, attempt > 0)).await?;
        let mut found = Vec::from_iter(keys.iter().map(|_| None));
        let mut slots = Vec::new();
        let mut fitting = Vec::new();
        for ((slot, key), head) in found.iter_mut().zip(keys).zip(heads) {
            match head.and_then(|head| head.length).map(|length| bytes.checked_sub(length as usize)) {
                None => *slot = Some(Found::Nothing),
                Some(None) => {}
                Some(Some(left)) => {
                    bytes = left;
                    slots.push(slot);
                    fitting.push(key.clone());
                }
            }
        }
        for (slot, item) in slots.into_iter().zip(self.load_all(&fitting, epoch).await?) {
            *slot = item.map(Found::Item);
        }
        Ok(found)
    }

    async fn load_all(&self, keys: &[Bytes], epoch: u64) -> Result<Vec<Option<Stored>>, StoreError> {
        let keys = Vec::from_iter(keys.iter().map(|key| &**key));
        let found = self.persist(|attempt| self.look_up(&keys, Part::Entries, epoch, attempt > 0)).await?;
        Ok(found.into_iter().map(|entry| entry?.into_item()).collect())
    }

    async fn recent(&self, from: Option<&[u8]>, count: usize) -> Result<Recent, StoreError> {
        self.persist(|attempt| self.newest(from, count, attempt > 0)).await
    }

    async fn commit(&self, stamp: Stamp, changes: &[Change]) -> Result<(), StoreError> {
        self.add(changes.iter().map(|it| Entry::new(it.key.clone(), stamp, it.item.as_ref())).collect()).await?;
        if self.written.fetch_add(1, Relaxed) % PRUNE_EVERY == PRUNE_EVERY - 1 {
            // The commit is made, whatever becomes of this.
            _ = self.check().await;
        }
        Ok(())
    }

    /// An archive is never changed, so nothing can be stored over another cluster's later stamp.
    async fn settle(&self, stamp: Stamp, changes: &[Change], foreign: &[u64]) -> Result<Vec<Verdict>, StoreError> {
        let mut verdicts = Vec::new();
        let mut going = Vec::new();
        for change in changes {
            verdicts.push(match self.later_epoch(&change.key, stamp).await? {
                Some(epoch) if foreign.contains(&epoch) => {
                    Verdict::Rejected("a cache of this name in another cluster writes to the same folder".into())
                }
                Some(epoch) => Verdict::Superseded(vec![epoch]),
                None => {
                    going.push(change.clone());
                    Verdict::Stored
                }
            });
        }
        self.commit(stamp, &going).await.map(|()| verdicts)
    }

    async fn list(&self, from: u64, count: usize) -> Result<Page, StoreError> {
        self.persist(|_| self.page(from, count)).await
    }

    async fn find(&self, wanted: &Wanted, from: u64, count: usize) -> Result<Page, StoreError> {
        match wanted.is_everything() {
            true => self.list(from, count).await,
            false => self.persist(|_| self.matches(wanted, from, count)).await,
        }
    }

    fn set_prefixes(&self, prefixes: &[String]) {
        prefixes.clone_into(&mut self.prefixes.lock());
    }

    async fn tidy(&self, now: u64) -> Result<bool, StoreError> {
        self.persist(|_| async move { self.rewriter.lock().await.round(self, now).await }).await
    }

    async fn claim(&self, claim: &Claim<'_>) -> Result<Option<Rival>, StoreError> {
        claim::make(&self.bucket, claim).await
    }

    fn warning(&self) -> Option<String> {
        let unreadable = self.catalog.lock().unreadable.values().next_back().map(|why| {
            format!(
                "{why}. Keys that it may hold cannot be loaded. Restore it, or delete it and so give up its changes."
            )
        });
        let undeleted = self.undeleted.lock().as_ref().filter(|(at, _)| at.elapsed() < NEWS_LASTS).map(|(_, why)| {
            format!("merged archives cannot be deleted, so the bucket grows. Allow the credentials to delete: {why}")
        });
        [unreadable, undeleted].into_iter().flatten().reduce(|first, second| format!("{first} Also, {second}"))
    }

    fn batch_bytes(&self) -> usize {
        self.size
    }

    fn memory(&self) -> usize {
        self.catalog.lock().archives.values().map(|index| 128 + index.memory()).sum()
    }
}
