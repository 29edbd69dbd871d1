//! A region as the map has it.

use std::{ops::Range, time::Duration};

use serde::{Deserialize, Serialize};

use crate::{Eviction, PartitionId};

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct Region {
    pub name: String,
    pub prefix: String,
    /// The name of the region that it is nested in.
    pub parent: Option<String>,
    pub ttl: Option<Duration>,
    pub eviction: Option<Eviction>,
    /// As that of a cache.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub evicts_expiring: bool,
    /// The bytes that it may take in one member, with all that is nested in it.
    pub max_memory: Option<u64>,
    /// The one partition that holds a co-located region, and those nested in it.
    pub home: Option<PartitionId>,
    /// Without a home: the partitions that a region with a domain, and those nested in it, are kept to.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub spread: Option<Spread>,
    /// Level names and label values that the primaries of its partitions must match.
    pub domain: Vec<(String, String)>,
}

/// Neighbouring partitions.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Spread {
    pub first: u16,
    pub count: u16,
}

impl Region {
    /// The numbers of the partitions that it is kept to. Empty if its keys lie in all.
    pub fn partitions(&self) -> Range<usize> {
        match (self.home, self.spread) {
            (Some(home), _) => home.index()..home.index() + 1,
            (None, Some(Spread { first, count })) => first.into()..usize::from(first) + usize::from(count),
            (None, None) => 0..0,
        }
    }

    pub fn is_placed(&self) -> bool {
        !self.partitions().is_empty()
    }
}
