//! Which items a scan or a clear takes.

use larder_engine::is_beneath;
use larder_placement::{BuiltIn, BuiltInSet, Cache, Keyspace, RuntimeRegion};
use serde::{Deserialize, Serialize};

/// The keys that a filter looks at. The variants cross peer links by position: add new ones at the end.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Among {
    /// The cache's own keys. Only the last two variants take those of built-in databases.
    #[default]
    All,
    /// With the regions nested in it. A run-time region is given by its prefix, which is no resource's name.
    Region(String),
    /// For a scan: the items that their class keeps out of the store.
    Unstored,
    /// For a scan: the markers of the run-time regions, which no other filter takes.
    Markers,
    BuiltIn(BuiltInSet),
    /// As `Unstored`, in these databases.
    UnstoredBuiltIn(BuiltInSet),
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Filter {
    pub among: Among,
    /// An item must have a tag at or beneath any of these, or each with `all_tags`.
    pub tags: Vec<String>,
    pub all_tags: bool,
}

impl Filter {
    pub fn of_region(region: String) -> Self {
        Self { among: Among::Region(region), ..Self::default() }
    }

    pub fn of_keyspace(keyspace: Keyspace) -> Self {
        match keyspace {
            Keyspace::Own => Self::default(),
            Keyspace::BuiltIn(database) => Self::of_built_in(BuiltInSet::from_iter([database])),
        }
    }

    pub fn of_built_in(databases: BuiltInSet) -> Self {
        Self { among: Among::BuiltIn(databases), ..Self::default() }
    }

    /// The built-in databases that the filter looks at, unless it looks at the cache's own keys.
    pub fn built_in(&self) -> Option<BuiltInSet> {
        match self.among {
            Among::BuiltIn(databases) | Among::UnstoredBuiltIn(databases) => Some(databases),
            _ => None,
        }
    }

    /// The unstored items of the same keyspaces, with the same tags, in any region.
    pub fn unstored(&self) -> Self {
        Self { among: self.built_in().map_or(Among::Unstored, Among::UnstoredBuiltIn), ..self.clone() }
    }

    pub fn is_unstored(&self) -> bool {
        matches!(self.among, Among::Unstored | Among::UnstoredBuiltIn(_))
    }

    /// Whether the filter takes every key of its keyspaces.
    pub fn is_everything(&self) -> bool {
        matches!(self.among, Among::All | Among::BuiltIn(_)) && self.tags.is_empty()
    }

    pub fn markers() -> Self {
        Self { among: Among::Markers, tags: vec![RuntimeRegion::TAG.into()], all_tags: false }
    }

    pub fn region(&self) -> Option<&str> {
        if let Among::Region(region) = &self.among { Some(region) } else { None }
    }

    pub fn runtime_region(&self) -> Option<RuntimeRegion<'_>> {
        RuntimeRegion::of_key(self.region()?.as_bytes())
    }

    /// `has` says whether the item has a tag at or beneath the one given.
    pub fn takes_tags(&self, has: impl Fn(&String) -> bool) -> bool {
        if self.all_tags || self.tags.is_empty() { self.tags.iter().all(has) } else { self.tags.iter().any(has) }
    }

    /// As [`Filter::takes_tags`], for an item that has these.
    pub fn takes_tag_list(&self, tags: &[String]) -> bool {
        self.takes_tags(|query| tags.iter().any(|tag| is_beneath(tag.as_bytes(), query.as_bytes())))
    }

    /// Whether an item is unstored depends on more than its key, and is for the caller to check.
    pub fn takes_key(&self, cache: &Cache, key: &[u8]) -> bool {
        match &self.among {
            Among::BuiltIn(databases) | Among::UnstoredBuiltIn(databases) => {
                BuiltIn::of_key(key).is_some_and(|database| databases.contains(database))
            }
            Among::Markers => RuntimeRegion::is_marker(key),
            _ if RuntimeRegion::is_marker(key) || BuiltIn::of_key(key).is_some() => false,
            Among::All | Among::Unstored => true,
            Among::Region(prefix) if prefix.starts_with('{') => key.starts_with(prefix.as_bytes()),
            Among::Region(name) => cache.is_within(cache.group(key), name),
        }
    }
}
