//! A table in front of a bucket. Writes go to the table, old rows move down, and a read brings one back.
//!
//! The table's word on a key counts, and the bucket's only where the table has none. A row is put in an archive, with
//! its stamp, before the table gives it up, and only if it has not changed meanwhile. So a crash at any point leaves at
//! worst a second copy. A delete moves down as an item does, and so goes on hiding what it replaced.

use std::{collections::BTreeMap, time::Duration};

use async_trait::async_trait;
use bytes::Bytes;

use crate::{
    Change, Claim, Found, Head, KEEP_MARKERS, Page, Recent, Rival, Stamp, Store, StoreError, Stored, Verdict, Wanted,
    archives::{
        Archives,
        format::{Entry, Part},
    },
    position,
    postgres::{Due, Fate, Owned, Place, Resident},
    store::unix_millis,
};

/// What the table keeps.
#[derive(Clone, Copy, Debug, Default)]
pub struct Bounds {
    /// A row that has not been used for this long moves down.
    pub age: Option<Duration>,
    /// So do the oldest while all have more bytes than this.
    pub size: Option<u64>,
}

pub struct Tiered {
    table: Owned,
    bucket: Archives,
    bounds: Bounds,
    brings_back: bool,
}

fn has_expired(head: &Head, now: u64) -> bool {
    head.expires_at.is_some_and(|at| at <= now)
}

/// The row's item, unless it has ended.
fn living(row: &Resident, now: u64) -> Option<&Stored> {
    row.item.as_ref().filter(|item| !has_expired(&item.head, now))
}

impl Tiered {
    /// Without `writes`, nothing is brought back.
    pub fn new(table: Owned, bucket: Archives, bounds: Bounds, writes: bool) -> Self {
        Self { table: table.moving(), bucket, bounds, brings_back: writes }
    }

    /// The item, and its stamp if it is from the bucket.
    async fn locate(&self, key: &[u8], epoch: u64) -> Result<Option<(Stored, Option<Stamp>)>, StoreError> {
        let entry = match self.table.locate(key).await? {
            Place::Here(item) => return Ok(Some((item, None))),
            Place::Deleted => return Ok(None),
            Place::Moved(stamp) => self.bucket.entry_of_another(key, epoch, Some(stamp)).await?,
            Place::Unknown => self.bucket.entry_of_another(key, epoch, None).await?,
        };
        let entry = entry.filter(|entry| entry.length.is_some());
        Ok(entry.map(|Entry { head, value, stamp, .. }| (Stored { head, value }, Some(stamp))))
    }

    /// What becomes of each row, and whether the bucket has it already. One that the bucket would answer otherwise for
    /// must stay, as when another cluster or program has written it.
    async fn judge(&self, rows: &[Resident], now: u64) -> Result<Vec<(Fate, bool)>, StoreError> {
        let keys = Vec::from_iter(rows.iter().map(|row| row.key.clone()));
        let heads = self.bucket.latest(&keys, Part::Heads).await?;
        let may_be_same = |(row, head): &(&Resident, &Option<Entry>)| {
            let length = living(row, now).map(|item| item.value.len() as u32);
            head.as_ref().is_some_and(|head| head.stamp == row.stamp && length.is_some() && head.length == length)
        };
        let twins = Vec::from_iter(rows.iter().zip(&heads).filter(may_be_same).map(|(row, _)| row.key.clone()));
        let twins = self.bucket.latest(&twins, Part::Entries).await?;
        let twins = BTreeMap::from_iter(twins.iter().flatten().map(|entry| (&entry.key, entry)));
        let judge = |(row, head): (&Resident, &Option<Entry>)| {
            let (item, fate) = living(row, now).map_or((None, Fate::Buried), |item| (Some(item), Fate::Moved));
            let Some(head) = head.as_ref().filter(|head| head.stamp >= row.stamp) else { return (fate, false) };
            let is_same = match (item, twins.get(&row.key)) {
                (Some(item), Some(twin)) => (&item.value, &item.head.tags) == (&twin.value, &twin.head.tags),
                (Some(_), None) => false,
                (None, _) => head.length.is_none() || has_expired(&head.head, now),
            };
            (if is_same { fate } else { Fate::Stays }, true)
        };
        Ok(rows.iter().zip(&heads).map(judge).collect())
    }

    /// Returns whether any row has left.
    async fn move_down(&self, due: Due) -> Result<bool, StoreError> {
        let rows = self.table.due(due, self.bucket.batch_bytes()).await?;
        let now = unix_millis();
        if rows.is_empty() {
            return Ok(false);
        }
        let fates = self.judge(&rows, now).await?;
        let new = rows.iter().zip(&fates).filter(|(_, (_, is_there))| !is_there);
        self.bucket.add(new.map(|(row, _)| Entry::new(row.key.clone(), row.stamp, living(row, now))).collect()).await?;
        let mut has_moved = false;
        for fate in [Fate::Moved, Fate::Buried, Fate::Stays] {
            let rows = rows.iter().zip(&fates).filter(|(_, (its, _))| *its == fate).map(|(row, _)| row);
            has_moved |= self.table.settle_fates(rows.collect(), fate).await? > 0 && fate != Fate::Stays;
        }
        Ok(has_moved)
    }

    async fn move_what_is_due(&self, now: u64) -> Result<bool, StoreError> {
        let ago = |span: Duration| now.saturating_sub(span.as_millis() as u64);
        let excess = match self.bounds.size {
            Some(most) => self.table.size().await?.saturating_sub(most),
            None => 0,
        };
        let old = self.move_down(Due::Old { excess, before: self.bounds.age.map_or(0, ago) }).await?;
        Ok(self.move_down(Due::Ended(ago(KEEP_MARKERS))).await? || old)
    }
}

#[async_trait]
impl Store for Tiered {
    async fn check(&self) -> Result<(), StoreError> {
        self.verify(false).await
    }

    async fn verify(&self, writes: bool) -> Result<(), StoreError> {
        futures::try_join!(self.table.verify(writes), self.bucket.verify(writes)).map(drop)
    }

    async fn load(&self, key: &[u8], epoch: u64) -> Result<Option<Stored>, StoreError> {
        Ok(self.locate(key, epoch).await?.map(|(item, _)| item))
    }

    async fn recall(&self, key: &[u8], epoch: u64) -> Result<Found, StoreError> {
        let Some((item, stamp)) = self.locate(key, epoch).await? else { return Ok(Found::Nothing) };
        if let Some(stamp) = stamp.filter(|_| self.brings_back && !has_expired(&item.head, unix_millis())) {
            // If this fails, the item is as safe where it is.
            _ = self.table.bring_back(key, stamp, &item).await;
        }
        Ok(Found::Item(item))
    }

    async fn fetch_many(&self, keys: &[Bytes], epoch: u64, bytes: usize) -> Result<Vec<Option<Found>>, StoreError> {
        // What the table lacks may have moved down, and is brought back by a load of its own.
        let found = self.table.fetch_many(keys, epoch, bytes).await?;
        Ok(found.into_iter().map(|found| found.filter(|found| *found != Found::Nothing)).collect())
    }

    async fn load_all(&self, keys: &[Bytes], epoch: u64) -> Result<Vec<Option<Stored>>, StoreError> {
        self.table.load_all(keys, epoch).await
    }

    async fn recent(&self, from: Option<&[u8]>, count: usize) -> Result<Recent, StoreError> {
        self.table.recent(from, count).await
    }

    async fn commit(&self, stamp: Stamp, changes: &[Change]) -> Result<(), StoreError> {
        self.table.commit(stamp, changes).await
    }

    async fn settle(&self, stamp: Stamp, changes: &[Change], foreign: &[u64]) -> Result<Vec<Verdict>, StoreError> {
        self.table.settle(stamp, changes, foreign).await
    }

    async fn list(&self, from: u64, count: usize) -> Result<Page, StoreError> {
        self.find(&Wanted::default(), from, count).await
    }

    /// In the order in which items move, so that one which does so meanwhile is not missed.
    async fn find(&self, wanted: &Wanted, from: u64, count: usize) -> Result<Page, StoreError> {
        let near = self.table.find(wanted, from, count).await?;
        let mut far = self.bucket.find(wanted, from, count).await?;
        let next = near.next.into_iter().chain(far.next).min();
        let is_within = |key: &Bytes| next.is_none_or(|next| position(key) < next);
        let mut keys = BTreeMap::from_iter(near.keys.into_iter().filter(|(key, _)| is_within(key)));
        far.keys.retain(|(key, _)| is_within(key) && !keys.contains_key(key));
        let mut places = self.table.locate_all(far.keys.iter().map(|(key, _)| &**key).collect()).await?;
        for (key, head) in far.keys {
            match places.remove(&key) {
                Some(Place::Deleted) => None,
                Some(Place::Here(head)) => keys.insert(key, head),
                _ => keys.insert(key, head),
            };
        }
        Ok(Page { keys: keys.into_iter().collect(), next })
    }

    fn set_prefixes(&self, prefixes: &[String]) {
        self.bucket.set_prefixes(prefixes);
    }

    async fn tidy(&self, now: u64) -> Result<bool, StoreError> {
        // One that fails must not hold the others up.
        let rounds = [self.move_what_is_due(now).await, self.table.tidy(now).await, self.bucket.tidy(now).await];
        rounds.into_iter().try_fold(false, |more, round| Ok(more | round?))
    }

    async fn claim(&self, claim: &Claim<'_>) -> Result<Option<Rival>, StoreError> {
        self.table.claim(claim).await
    }

    fn wants_uses_every(&self) -> Option<Duration> {
        Some(self.bounds.age.map_or(Duration::MAX, |age| age / 4))
    }

    async fn note_uses(&self, keys: &[Bytes]) -> Result<(), StoreError> {
        self.table.renew(keys).await
    }

    fn batch_bytes(&self) -> usize {
        self.table.batch_bytes().max(self.bucket.batch_bytes())
    }

    fn warning(&self) -> Option<String> {
        self.bucket.warning().or_else(|| self.table.warning())
    }

    fn memory(&self) -> usize {
        self.bucket.memory()
    }
}
