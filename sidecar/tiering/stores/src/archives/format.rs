//! An archive's bytes: blocks of entries, the same blocks without their values, an index and a footer.

use std::ops::Range;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

pub use super::entry::Entry;
use super::terms::Terms;
use crate::{Wanted, position};

const MAGIC: &[u8] = b"LRDA\x01";
/// The index's length and checksum, and [`MAGIC`].
pub(super) const FOOTER: usize = 4 + 8 + MAGIC.len();
/// The items' versions follow a block's entries in its frame, after this byte. An older archive has none.
const VERSIONS_FORMAT: u8 = 1;
/// A block ends with the entry that takes it past this many bytes.
const BLOCK: usize = 32 << 10;
/// What a block or an index may unpack to.
const MAX_PART: usize = 16 << 20;

/// The first four bytes of a key's position.
pub fn mark(key: &[u8]) -> u32 {
    (position(key) >> 32) as u32
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
struct Block {
    /// The number of its first entry.
    first: u32,
    /// Where it ends among the blocks of entries, and among those of heads.
    ends: [u32; 2],
}

#[derive(Clone, Copy)]
pub enum Part {
    Entries,
    Heads,
}

/// All that is kept in memory of an archive: about four bytes an item, and its terms.
#[derive(Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Index {
    /// Each entry's [`mark`], in order.
    pub marks: Box<[u32]>,
    blocks: Box<[Block]>,
    /// The sum of the entries' sizes.
    pub size: u64,
    /// When values with half of that size will have expired.
    pub half_expired_at: u64,
    /// When half of the entries will have been deleted or expired.
    pub half_ended_at: u64,
    /// The terms follow the rest in its frame. An older archive has none.
    #[serde(skip)]
    terms: Option<Terms>,
}

fn pack(value: &impl Serialize, compressor: &mut zstd::bulk::Compressor) -> Vec<u8> {
    let plain = postcard::to_stdvec(value).expect("plain data always encodes");
    compressor.compress(&plain).expect("the buffer is sized for the worst case")
}

fn inflate(packed: &[u8]) -> Option<Vec<u8>> {
    let size = zstd::zstd_safe::get_frame_content_size(packed).ok()??;
    let size = usize::try_from(size).ok().filter(|&size| size <= MAX_PART)?;
    zstd::bulk::decompress(packed, size).ok()
}

/// Joins neighbours among rising numbers, up to `longest` of them.
pub(super) fn runs(blocks: impl IntoIterator<Item = usize>, longest: usize) -> Vec<Range<usize>> {
    let mut runs = Vec::<Range<usize>>::new();
    for block in blocks {
        match runs.last_mut().filter(|run| run.end == block && run.len() < longest) {
            Some(run) => run.end += 1,
            None => runs.push(block..block + 1),
        }
    }
    runs
}

/// The time by which what has `half` of the weight has passed.
fn median(times: impl Iterator<Item = (u64, usize)>, half: usize) -> u64 {
    let mut times = Vec::from_iter(times);
    let mut passed = 0;
    times.sort_unstable();
    let is_enough = |&(_, weight): &(u64, usize)| {
        passed += weight;
        passed > half
    };
    times.into_iter().find(is_enough).map_or(u64::MAX, |(time, _)| time)
}

/// No key may occur twice, and together they must be well under 4 GiB.
pub fn encode(entries: Vec<Entry>) -> (Vec<u8>, Index) {
    encode_for(entries, &[])
}

/// The index also says which blocks have keys with these prefixes.
pub(super) fn encode_for(entries: Vec<Entry>, prefixes: &[String]) -> (Vec<u8>, Index) {
    let size: usize = entries.iter().map(Entry::size).sum();
    let ending = || entries.iter().filter_map(|entry| Some((entry.head.expires_at?, entry)));
    let values = ending().filter(|(_, entry)| entry.length.is_some());
    let half_expired_at = median(values.map(|(at, entry)| (at, entry.size())), size / 2);
    let half_ended_at = median(ending().map(|(at, _)| (at, 1)), entries.len() / 2);
    let mut sorted: Vec<_> = entries.into_iter().map(|entry| (mark(&entry.key), entry)).collect();
    sorted.sort_unstable_by_key(|(mark, _)| *mark);
    let (marks, mut entries): (Vec<u32>, Vec<Entry>) = sorted.into_iter().unzip();

    let mut compressor = zstd::bulk::Compressor::new(1).expect("level 1 exists");
    compressor.include_checksum(true).expect("the parameter exists");
    let mut out = Vec::with_capacity(size);
    let mut heads = Vec::new();
    let mut blocks = Vec::new();
    let mut first = 0;
    while first < entries.len() {
        let mut filled = 0;
        let mut end = first;
        while end < entries.len() && filled < BLOCK {
            filled += entries[end].size();
            end += 1;
        }
        let block = &mut entries[first..end];
        let versions = Vec::from_iter(block.iter().map(|entry| entry.head.version));
        out.extend(pack(&(&block, VERSIONS_FORMAT, versions), &mut compressor));
        for entry in block.iter_mut() {
            entry.value = Bytes::new();
        }
        heads.extend(pack(&block, &mut compressor));
        blocks.push(Block { first: first as u32, ends: [out.len() as u32, heads.len() as u32] });
        first = end;
    }
    let ends = blocks.iter().skip(1).map(|block| block.first as usize).chain([entries.len()]);
    let terms = Terms::of(blocks.iter().zip(ends).map(|(block, end)| &entries[block.first as usize..end]), prefixes);
    let marks = marks.into();
    let blocks = blocks.into();
    let size = size as u64;
    let index = Index { marks, blocks, size, half_expired_at, half_ended_at, terms };
    let packed = pack(&(&index, &index.terms), &mut compressor);
    let length = (packed.len() as u32).to_be_bytes();
    let checksum = xxhash_rust::xxh3::xxh3_64(&packed).to_be_bytes();
    for part in [&heads, &packed, &length[..], &checksum, MAGIC] {
        out.extend_from_slice(part);
    }
    (out, index)
}

impl Index {
    /// From an archive's last bytes: how many of them the index and the footer take.
    pub(super) fn length(tail: &[u8]) -> Option<usize> {
        let footer = tail.last_chunk::<FOOTER>().filter(|footer| footer.ends_with(MAGIC))?;
        Some(u32::from_be_bytes(*footer.first_chunk()?) as usize + FOOTER).filter(|&length| length <= MAX_PART)
    }

    pub fn decode(tail: &[u8]) -> Option<Self> {
        let (packed, footer) =
            tail.get(tail.len().checked_sub(Self::length(tail)?)?..)?.split_last_chunk::<FOOTER>()?;
        let is_whole = footer[4..12] == xxhash_rust::xxh3::xxh3_64(packed).to_be_bytes();
        let plain = inflate(packed).filter(|_| is_whole)?;
        let (mut index, rest) = postcard::take_from_bytes::<Self>(&plain).ok()?;
        let terms = postcard::from_bytes::<Option<Terms>>(rest).ok().flatten();
        index.terms = terms.filter(|terms| terms.fit(index.blocks.len()));
        let follows = |a: &Block, b: &Block| a.first < b.first && a.ends[0] < b.ends[0] && a.ends[1] < b.ends[1];
        let begins = index.blocks.first().is_some_and(|block| block.first == 0);
        (begins && index.blocks.is_sorted_by(follows) && index.marks.is_sorted()).then_some(index)
    }

    pub(super) fn memory(&self) -> usize {
        size_of::<Self>()
            + size_of_val(&*self.marks)
            + size_of_val(&*self.blocks)
            + self.terms.as_ref().map_or(0, Terms::memory)
    }

    pub(super) fn all_blocks(&self) -> Range<usize> {
        0..self.blocks.len()
    }

    /// The runs of blocks that may hold what is wanted.
    pub(super) fn blocks_with(&self, wanted: &Wanted) -> Vec<Range<usize>> {
        let found = self.terms.as_ref().and_then(|terms| terms.blocks_with(wanted));
        found.map_or_else(|| vec![self.all_blocks()], |blocks| runs(blocks, usize::MAX))
    }

    /// The marks of the entries in these blocks.
    pub(super) fn marks_in(&self, blocks: &Range<usize>) -> &[u32] {
        let first = |block: usize| self.blocks.get(block).map_or(self.marks.len(), |block| block.first as usize);
        self.marks.get(first(blocks.start)..first(blocks.end)).unwrap_or_default()
    }

    pub(super) fn has(&self, mark: u32) -> bool {
        self.marks.binary_search(&mark).is_ok()
    }

    /// The blocks that hold every entry whose mark is from `low` to `high`. `None` if there is no such entry.
    pub fn blocks(&self, low: u32, high: u32) -> Option<Range<usize>> {
        let [first, end] =
            [self.marks.partition_point(|&mark| mark < low), self.marks.partition_point(|&mark| mark <= high)];
        let after = |entry: usize| self.blocks.partition_point(|block| block.first as usize <= entry);
        (first < end).then(|| after(first) - 1..after(end - 1))
    }

    fn start(&self, part: Part, block: usize) -> u64 {
        let base = self.blocks.last().map_or(0, |last| [0, last.ends[0]][part as usize]);
        u64::from(base) + u64::from(block.checked_sub(1).map_or(0, |before| self.blocks[before].ends[part as usize]))
    }

    /// Where those blocks lie in the archive.
    pub fn range(&self, part: Part, blocks: &Range<usize>) -> Range<u64> {
        self.start(part, blocks.start)..self.start(part, blocks.end)
    }

    /// The entries in `bytes`, which is the [`Index::range`] of the same blocks.
    pub fn entries(&self, part: Part, blocks: Range<usize>, mut bytes: &[u8]) -> Option<Vec<Entry>> {
        let mut entries = Vec::new();
        for block in blocks {
            let length = self.start(part, block + 1) - self.start(part, block);
            let plain = inflate(bytes.split_off(..length as usize)?)?;
            let (mut more, rest) = postcard::take_from_bytes::<Vec<Entry>>(&plain).ok()?;
            if let Ok((VERSIONS_FORMAT, versions)) = postcard::from_bytes::<(u8, Vec<Option<u64>>)>(rest) {
                for (entry, version) in more.iter_mut().zip(versions) {
                    entry.head.version = version;
                }
            }
            entries.extend(more);
        }
        Some(entries)
    }
}
