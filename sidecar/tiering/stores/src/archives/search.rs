//! Reads across all archives: by key, by position, by tag or prefix, and from the newest to the oldest.

use std::{
    collections::{BTreeMap, BTreeSet, HashMap},
    ops::Range,
};

use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, stream};

use super::{
    AT_ONCE, Archives,
    catalog::{Archive, Name, Stop, reach},
    format::{Entry, Part, mark, runs},
};
use crate::{Page, Recent, Wanted, position, store::unix_millis};

/// The most blocks in one request, where several are under way.
const RUN: usize = 8;
/// How many entries a page of matches looks at, unless it is to have more.
const LOOKED_AT: usize = 16_384;

type Read<'a> = (&'a Archive, Range<usize>);

/// Where a page that ends with this mark is followed.
fn after(high: u32) -> Option<u64> {
    high.checked_add(1).map(|next| u64::from(next) << 32)
}

fn write_cursor(name: Name, block: usize) -> Bytes {
    format!("{name} {block}").into()
}

fn read_cursor(cursor: &[u8]) -> Option<(Name, usize)> {
    let (name, block) = str::from_utf8(cursor).ok()?.split_once(' ')?;
    Some((Name::parse(name)?, block.parse().ok()?))
}

impl Archives {
    /// Hands over the entries in the order of the reads.
    async fn read_all(&self, reads: &[Read<'_>], part: Part, mut take: impl FnMut(Entry)) -> Result<(), Stop> {
        let reads = reads.iter().map(|(archive, blocks)| archive.read(&self.bucket, part, blocks.clone()));
        let mut reads = stream::iter(Vec::from_iter(reads)).buffered(AT_ONCE);
        while let Some(entries) = reads.try_next().await? {
            entries.into_iter().for_each(&mut take);
        }
        Ok(())
    }

    /// Each key's latest entry.
    pub(super) async fn look_up(
        &self,
        keys: &[&[u8]],
        part: Part,
        epoch: u64,
        is_stale: bool,
    ) -> Result<Vec<Option<Entry>>, Stop> {
        if is_stale || self.catalog.lock().epoch < Some(epoch) {
            self.refresh(epoch).await?;
        }
        let marks = Vec::from_iter(keys.iter().map(|key| mark(key)));
        let is_single = keys.len() == 1;
        let places = HashMap::<&[u8], usize>::from_iter(keys.iter().copied().zip(0..));
        let archives = Some(self.catalog.lock())
            .and_then(|known| known.epoch.map(|_| known.all(|index| !is_single || index.has(marks[0]))));
        let archives = archives.ok_or(Stop::Gone)?;
        let mut best = vec![None::<Entry>; keys.len()];
        // What one archive has may spare the reading of older ones. For many keys, waiting to see costs more.
        for together in archives.chunks(if is_single { 1 } else { AT_ONCE }) {
            let mut reads = Vec::new();
            for archive in together {
                let may_be_later = |best: &Option<Entry>| best.as_ref().is_none_or(|it| it.stamp < archive.name.stamp);
                let open = marks.iter().zip(&best).filter(|(_, best)| may_be_later(best));
                let blocks = BTreeSet::from_iter(open.filter_map(|(&it, _)| archive.index.blocks(it, it)).flatten());
                reads.extend(runs(blocks, RUN).into_iter().map(|run| (archive, run)));
            }
            let take = |entry: Entry| {
                let slot = places.get(&*entry.key).map(|&place| &mut best[place]);
                if let Some(slot) = slot.filter(|slot| slot.as_ref().is_none_or(|best| best.stamp < entry.stamp)) {
                    *slot = Some(entry);
                }
            };
            self.read_all(&reads, part, take).await?;
            if !is_single {
                tokio::task::yield_now().await;
            }
        }
        let catalog = self.catalog.lock();
        best.iter().try_for_each(|best| catalog.rule_out_unknown(best.as_ref().map(|best| best.stamp)))?;
        Ok(best)
    }

    /// As the bucket is now, the latest first.
    async fn all_archives(&self) -> Result<Vec<Archive>, Stop> {
        self.refresh(0).await?;
        let catalog = self.catalog.lock();
        catalog.epoch.ok_or(Stop::Gone)?;
        catalog.rule_out_unknown(None)?;
        Ok(catalog.all(|_| true))
    }

    pub(super) async fn page(&self, from: u64, count: usize) -> Result<Page, Stop> {
        let archives = self.all_archives().await?;
        let low = (from >> 32) as u32;
        let high = reach(&Vec::from_iter(archives.iter().map(|it| &*it.index.marks)), low, count.max(1));
        let reads = Vec::from_iter(archives.iter().filter_map(|it| Some((it, it.index.blocks(low, high)?))));
        let next = after(high);
        let mut latest = BTreeMap::new();
        let take = |entry: Entry| {
            let place = (position(&entry.key), entry.key.clone());
            let is_later = latest.get(&place).is_none_or(|known: &Entry| known.stamp < entry.stamp);
            if is_later && place.0 >= from && next.is_none_or(|next| place.0 < next) {
                latest.insert(place, entry);
            }
        };
        self.read_all(&reads, Part::Heads, take).await?;
        let live = latest.into_values().filter(|entry| entry.length.is_some());
        Ok(Page { keys: live.map(|entry| (entry.key, entry.head)).collect(), next })
    }

    /// Reads only the blocks that have a match, and then those that could have a later entry of its key.
    pub(super) async fn matches(&self, wanted: &Wanted, from: u64, count: usize) -> Result<Page, Stop> {
        let archives = self.all_archives().await?;
        let low = (from >> 32) as u32;
        let count = count.max(1);
        let mut spans = Vec::<Read>::new();
        for archive in &archives {
            spans.extend(archive.index.blocks_with(wanted).into_iter().map(|run| (archive, run)));
        }
        let marks = Vec::from_iter(spans.iter().map(|(archive, run)| archive.index.marks_in(run)));
        let high = reach(&marks, low, LOOKED_AT.max(count));
        let mut reads = Vec::new();
        for (archive, run) in spans {
            let within = archive.index.blocks(low, high).unwrap_or_default();
            let blocks = run.start.max(within.start)..run.end.min(within.end);
            reads.extend(runs(blocks, RUN).into_iter().map(|run| (archive, run)));
        }
        let mut next = after(high);
        let mut found = BTreeSet::new();
        let take = |entry: Entry| {
            let place = wanted.takes(&entry.key, &entry.head).then(|| position(&entry.key));
            if let Some(place) = place.filter(|&place| place >= from && next.is_none_or(|next| place < next)) {
                found.insert((place, entry.key));
            }
        };
        self.read_all(&reads, Part::Heads, take).await?;
        next = found.iter().nth(count).map(|&(place, _)| place).or(next);
        let keys = Vec::from_iter(found.iter().take(count).map(|(_, key)| &**key));
        let latest = self.look_up(&keys, Part::Heads, 0, false).await?.into_iter().flatten();
        let live = latest.filter(|entry| entry.length.is_some() && wanted.takes(&entry.key, &entry.head));
        Ok(Page { keys: live.map(|entry| (entry.key, entry.head)).collect(), next })
    }

    /// What is merged meanwhile into an archive that the walk has passed is missed.
    pub(super) async fn newest(&self, from: Option<&[u8]>, count: usize, is_stale: bool) -> Result<Recent, Stop> {
        let from = from.and_then(read_cursor);
        if is_stale || from.is_none() {
            self.refresh(0).await?;
        }
        let mut archives = self.catalog.lock().all(|_| true);
        archives.retain(|it| from.is_none_or(|(name, _)| it.name <= name));
        archives.retain(|it| !self.catalog.lock().unreadable.contains_key(&it.name));
        let mut reads = Vec::new();
        let mut entries = 0;
        let mut next = None;
        'archives: for archive in &archives {
            let first = from.filter(|(name, _)| *name == archive.name).map_or(0, |(_, block)| block);
            for run in runs(first..archive.index.all_blocks().end, RUN) {
                if entries >= count || reads.len() >= 4 * AT_ONCE {
                    next = Some(write_cursor(archive.name, run.start));
                    break 'archives;
                }
                entries += archive.index.marks_in(&run).len();
                reads.push((archive, run));
            }
        }
        let now = unix_millis();
        let mut keys = Vec::new();
        let take = |Entry { key, head, length, .. }| {
            let length = length.filter(|_| head.expires_at.is_none_or(|at| at > now));
            keys.extend(length.map(|length| (key, length as usize)));
        };
        self.read_all(&reads, Part::Heads, take).await?;
        Ok(Recent { keys, next })
    }
}
