//! Rewrites archives that are mostly dead, and merges small ones.
//!
//! An entry is dead when another archive has its key with a later stamp, or the same stamp and a later name. So the
//! sources of a rewrite are wholly dead once it is written, and whoever looks next may delete them.

use std::{
    collections::{BTreeMap, BTreeSet, HashMap},
    time::Instant,
};

use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, stream};

use super::{
    AT_ONCE, Archives,
    catalog::{Archive, Name, Stop},
    format::{Entry, Part, mark},
};
use crate::KEEP_MARKERS;

/// How many archives one round judges, and by how many of their keys.
const JUDGED: usize = 64;
const SAMPLE: usize = 32;
/// Archives under a quarter of the size are merged once there are this many.
const MERGE_FROM: usize = 8;
const MERGE_MOST: usize = 1024;
/// What one request to S3 may delete.
const DELETE_MOST: usize = 1000;

#[derive(Default)]
pub(super) struct Rewriter {
    /// The sources of the last round's rewrites. Waiting a round spares those who are reading them a new start.
    /// They stay here for as long as they cannot be deleted.
    replaced: BTreeSet<Name>,
    /// Archives that seemed dead and were not, each with the estimate that it then had.
    acquitted: BTreeMap<Name, usize>,
    turn: usize,
}

/// How dead an archive seems, from 0 to [`SAMPLE`] and beyond. `later` are those that sort after it.
fn estimate(Archive { index, .. }: &Archive, later: &[Archive], now: u64) -> usize {
    let sample = (0..SAMPLE).filter_map(|step| index.marks.get(step * index.marks.len() / SAMPLE));
    let overwritten = sample.filter(|&&mark| later.iter().any(|other| other.index.has(mark))).count();
    let ages = [index.half_expired_at, index.half_ended_at.saturating_add(KEEP_MARKERS.as_millis() as u64)];
    overwritten + SAMPLE / 2 * ages.into_iter().filter(|&at| at <= now).count()
}

pub(super) async fn read_whole(store: &Archives, archive: &Archive, part: Part) -> Result<(Name, Vec<Entry>), Stop> {
    match archive.index.blocks(0, u32::MAX) {
        Some(blocks) => Ok((archive.name, archive.read(&store.bucket, part, blocks).await?)),
        None => Ok((archive.name, Vec::new())),
    }
}

impl Rewriter {
    /// Returns whether there may be more to do at once.
    pub async fn round(&mut self, store: &Archives, now: u64) -> Result<bool, Stop> {
        self.delete_replaced(store).await;
        store.refresh(0).await?;
        let all = store.catalog.lock().all(|_| true);
        let is_there = |name: &Name| all.binary_search_by(|archive| name.cmp(&archive.name)).is_ok();
        self.acquitted.retain(|name, _| is_there(name));
        self.replaced.retain(is_there);
        store.look_at_unreadable().await;
        match self.rewrite_some(store, &all, now).await {
            Err(Stop::Unreadable(name, why)) => Ok(store.catalog.lock().unreadable.insert(name, why).is_none()),
            result => result,
        }
    }

    async fn delete_replaced(&mut self, store: &Archives) {
        let mut outcome = Ok(());
        while outcome.is_ok() && !self.replaced.is_empty() {
            let names = Vec::from_iter(self.replaced.iter().copied().take(DELETE_MOST));
            outcome = store.bucket.delete(&Vec::from_iter(names.iter().map(Name::to_string))).await;
            for name in names.iter().filter(|_| outcome.is_ok()) {
                _ = self.replaced.remove(name);
            }
        }
        *store.undeleted.lock() = outcome.err().map(|error| (Instant::now(), error.to_string()));
    }

    async fn rewrite_some(&mut self, store: &Archives, all: &[Archive], now: u64) -> Result<bool, Stop> {
        let unreadable = BTreeSet::from_iter(store.catalog.lock().unreadable.keys().copied());
        let passed_over = &unreadable | &self.replaced;
        let is_small = |it: &&Archive| it.index.size < store.size as u64 / 4 && !passed_over.contains(&it.name);
        let mut small = Vec::from_iter(all.iter().filter(is_small));
        let mut room = store.size as u64;
        // While nothing can be deleted every rewrite adds to the bucket, so only those of one generation are merged.
        if !self.replaced.is_empty() {
            small.sort_by_key(|archive| archive.name.generation);
            let mut generations = small.chunk_by(|a, b| a.name.generation == b.name.generation);
            small = generations.find(|alike| alike.len() >= MERGE_FROM).unwrap_or_default().to_vec();
        }
        small.sort_by_key(|archive| archive.index.size);
        if small.len() >= MERGE_FROM {
            let fits = |archive: &&&Archive| room.checked_sub(archive.index.size).map(|left| room = left).is_some();
            let sources: Vec<&Archive> = small.iter().take(MERGE_MOST).take_while(fits).copied().collect();
            self.rewrite(store, all, &sources, now).await?;
            return Ok(true);
        }
        for _ in 0..JUDGED.min(all.len()) {
            self.turn += 1;
            let (later, [archive, ..]) = all.split_at(self.turn % all.len()) else { continue };
            let seems = estimate(archive, later, now);
            if seems >= SAMPLE / 2
                && !passed_over.contains(&archive.name)
                && self.acquitted.get(&archive.name) != Some(&seems)
            {
                self.acquitted.insert(archive.name, seems);
                // The others' deaths were reckoned with this one in place, so it alone goes in this round.
                return self.rewrite(store, all, &[archive], now).await.map(|()| true);
            }
            tokio::task::yield_now().await;
        }
        Ok(false)
    }

    async fn rewrite(&mut self, store: &Archives, all: &[Archive], sources: &[&Archive], now: u64) -> Result<(), Stop> {
        let unreadable = BTreeSet::from_iter(store.catalog.lock().unreadable.keys().copied());
        let mut live: HashMap<Bytes, (Name, Entry)> = HashMap::new();
        let reads: Vec<_> = sources.iter().map(|source| read_whole(store, source, Part::Entries)).collect();
        let mut reads = stream::iter(reads).buffer_unordered(AT_ONCE);
        while let Some((name, entries)) = reads.try_next().await? {
            for entry in entries {
                if live.get(&entry.key).is_none_or(|(from, known)| (known.stamp, *from) < (entry.stamp, name)) {
                    live.insert(entry.key.clone(), (name, entry));
                }
            }
        }

        let mut marks: Vec<u32> = live.keys().map(|key| mark(key)).collect();
        marks.sort_unstable();
        let mut others = Vec::new();
        for other in all.iter().filter(|other| sources.iter().all(|source| source.name != other.name)) {
            if unreadable.contains(&other.name) || self.replaced.contains(&other.name) {
                continue;
            }
            let is_shared = other.index.marks.iter().any(|mark| marks.binary_search(mark).is_ok());
            others.extend(is_shared.then(|| read_whole(store, other, Part::Heads)));
            tokio::task::consume_budget().await;
        }
        let mut others = stream::iter(others).buffer_unordered(AT_ONCE / 4);
        while let Some((name, heads)) = others.try_next().await? {
            for head in heads {
                if live.get(&head.key).is_some_and(|(from, entry)| (entry.stamp, *from) < (head.stamp, name)) {
                    live.remove(&head.key);
                }
            }
        }

        let mut kept = Vec::new();
        for (from, mut entry) in live.into_values() {
            let ended = now.checked_sub(entry.head.expires_at.unwrap_or(u64::MAX));
            // A marker must outlast every older entry of its key, even in a source that is yet to be deleted.
            let hides = || {
                !unreadable.is_empty()
                    || all.iter().any(|other| other.name != from && other.index.has(mark(&entry.key)))
            };
            if ended.is_none_or(|ago| ago < KEEP_MARKERS.as_millis() as u64) || hides() {
                if ended.is_some() {
                    (entry.length, entry.value, entry.head.tags) = Default::default();
                }
                kept.push(entry);
            }
        }
        let saves_little =
            |only: &Archive| 4 * kept.iter().map(Entry::size).sum::<usize>() as u64 > 3 * only.index.size;
        let Some(last) = sources.iter().map(|source| source.name).max() else { return Ok(()) };
        if matches!(sources, [only] if saves_little(only)) {
            return Ok(());
        }
        if !kept.is_empty() {
            store.write(Name::new(last.stamp, last.generation.saturating_add(1)), kept).await?;
        }
        self.replaced.extend(sources.iter().map(|source| source.name));
        Ok(())
    }
}
