//! What a member knows of the archives in a bucket.

use std::{collections::BTreeMap, fmt, ops::Range, sync::Arc, time::Instant};

use bytes::Bytes;

use super::{
    Bucket,
    format::{Entry, Index, Part},
};
use crate::{Stamp, StoreError};

/// Most indexes are within this many bytes of their archive's end.
const TAIL: u64 = 32 << 10;

/// An archive that replaces others sorts after them all, so a listing that misses one because it was deleted
/// meanwhile still comes to its successor.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Name {
    /// None of its entries has a later one.
    pub stamp: Stamp,
    /// How many rewrites lie behind it.
    pub generation: u32,
    pub random: u64,
}

impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { stamp: Stamp { epoch, version }, generation, random } = self;
        write!(f, "{epoch:016x}-{version:016x}-{generation:08x}-{random:016x}.larder")
    }
}

impl Name {
    pub fn new(stamp: Stamp, generation: u32) -> Self {
        Self { stamp, generation, random: fastrand::u64(..) }
    }

    pub fn parse(text: &str) -> Option<Self> {
        let mut parts = text.strip_suffix(".larder")?.split('-').map(|part| u64::from_str_radix(part, 16).ok());
        let stamp = Stamp { epoch: parts.next()??, version: parts.next()?? };
        let name = Self { stamp, generation: parts.next()??.try_into().ok()?, random: parts.next()?? };
        (name.to_string() == text).then_some(name)
    }
}

/// Why a read did not finish.
pub(super) enum Stop {
    /// The archive has been rewritten, so the catalog is out of date.
    Gone,
    /// This archive cannot be read, for this reason. Others may be.
    Unreadable(Name, String),
    Failed(StoreError),
}

impl From<StoreError> for Stop {
    fn from(error: StoreError) -> Self {
        Self::Failed(error)
    }
}

#[derive(Clone)]
pub(super) struct Archive {
    pub name: Name,
    pub index: Arc<Index>,
}

fn damaged(name: Name) -> Stop {
    Stop::Unreadable(name, StoreError::Format(format!("the archive {name}")).to_string())
}

async fn read(bucket: &Bucket, name: Name, range: Range<u64>) -> Result<Bytes, Stop> {
    match bucket.read(&name.to_string(), range.clone()).await {
        Ok(bytes) => bytes.ok_or(Stop::Gone),
        Err(StoreError::SetUp(why)) => Err(Stop::Unreadable(name, format!("the archive {name} cannot be read: {why}"))),
        // Each service has its own error for a range past the end.
        Err(_) if bucket.size(&name.to_string()).await.is_some_and(|size| size < range.end) => Err(damaged(name)),
        Err(error) => Err(error.into()),
    }
}

impl Archive {
    pub async fn open(bucket: &Bucket, name: Name, size: u64) -> Result<Self, Stop> {
        let last = async |length: u64| match size {
            0 => Err(damaged(name)),
            _ => read(bucket, name, size.saturating_sub(length)..size).await,
        };
        let mut tail = last(TAIL).await?;
        if let Some(length) = Index::length(&tail).filter(|&length| length > tail.len()) {
            tail = last(length as u64).await?;
        }
        Ok(Self { name, index: Index::decode(&tail).ok_or_else(|| damaged(name))?.into() })
    }

    /// One ranged request.
    pub async fn read(&self, bucket: &Bucket, part: Part, blocks: Range<usize>) -> Result<Vec<Entry>, Stop> {
        let bytes = read(bucket, self.name, self.index.range(part, &blocks)).await?;
        self.index.entries(part, blocks, &bytes).ok_or_else(|| damaged(self.name))
    }
}

#[derive(Default)]
pub(super) struct Catalog {
    pub archives: BTreeMap<Name, Arc<Index>>,
    /// Why each of these could not be read. Of one that is not among `archives`, not even the keys are known.
    pub unreadable: BTreeMap<Name, String>,
    /// The catalog has every archive that was there when this member came to know this epoch. `None` when it may not.
    pub epoch: Option<u64>,
    /// How many listings have begun, and the number of the last that has been taken in.
    pub begun: u64,
    pub listed: u64,
    pub listed_at: Option<Instant>,
}

impl Catalog {
    /// The latest first.
    pub fn all(&self, wanted: impl Fn(&Index) -> bool) -> Vec<Archive> {
        let archives = self.archives.iter().rev().filter(|(_, index)| wanted(index));
        archives.map(|(&name, index)| Archive { name, index: index.clone() }).collect()
    }

    /// An error if an archive whose keys are not known could hold an entry with a later stamp than `found`.
    pub fn rule_out_unknown(&self, found: Option<Stamp>) -> Result<(), Stop> {
        let mut unknown = self.unreadable.iter().rev().filter(|(name, _)| !self.archives.contains_key(name));
        match unknown.next().filter(|(name, _)| found < Some(name.stamp)) {
            Some((&name, why)) => Err(Stop::Unreadable(name, why.clone())),
            None => Ok(()),
        }
    }
}

/// The last mark of a range that begins at `low` and has about `count` of those in these ordered lists.
pub(super) fn reach(lists: &[&[u32]], low: u32, count: usize) -> u32 {
    let within = |high: u32| -> usize {
        lists.iter().map(|marks| marks.partition_point(|&at| at <= high) - marks.partition_point(|&at| at < low)).sum()
    };
    let mut least = low;
    let mut most = u32::MAX;
    while least < most {
        let middle = least.midpoint(most);
        if within(middle) >= count { most = middle } else { least = middle + 1 }
    }
    least
}
