//! Which items a scan or a clear takes.

use larder_engine::is_beneath;
use larder_placement::{Cache, RuntimeRegion};
use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Filter {
    /// With the regions nested in it. A run-time region is given by its prefix, which is no resource's name.
    pub region: Option<String>,
    /// An item must have a tag at or beneath any of these, or each with `all_tags`.
    pub tags: Vec<String>,
    pub all_tags: bool,
}

impl Filter {
    /// With [`Command::Clear`]: the key's row has changed in a followed table. No region has this name.
    pub fn changed_row() -> Self {
        Self { region: Some(String::new()), ..Self::default() }
    }

    pub fn is_changed_row(&self) -> bool {
        self.region.as_deref() == Some("")
    }

    /// With [`Command::Scan`]: only the items that their class keeps out of the store. No region has this name.
    pub fn unstored(&self) -> Self {
        Self { region: Some("/".into()), ..self.clone() }
    }

    pub fn is_unstored(&self) -> bool {
        self.region.as_deref() == Some("/")
    }

    /// The markers of the run-time regions, which no other filter takes. No region has this name.
    pub fn markers() -> Self {
        Self { region: Some("*".into()), tags: vec![RuntimeRegion::TAG.into()], all_tags: false }
    }

    pub fn runtime_region(&self) -> Option<RuntimeRegion<'_>> {
        RuntimeRegion::of_key(self.region.as_ref()?.as_bytes())
    }

    /// `has` says whether the item has a tag at or beneath the one given.
    pub fn takes_tags(&self, has: impl Fn(&String) -> bool) -> bool {
        if self.all_tags || self.tags.is_empty() { self.tags.iter().all(has) } else { self.tags.iter().any(has) }
    }

    /// As [`Filter::takes_tags`], for an item that has these.
    pub fn takes_tag_list(&self, tags: &[String]) -> bool {
        self.takes_tags(|query| tags.iter().any(|tag| is_beneath(tag.as_bytes(), query.as_bytes())))
    }

    pub fn takes_key(&self, cache: &Cache, key: &[u8]) -> bool {
        match self.region.as_deref() {
            region if RuntimeRegion::is_marker(key) => region == Some("*"),
            Some(prefix) if prefix.starts_with('{') => key.starts_with(prefix.as_bytes()),
            region => region.is_none_or(|region| cache.is_within(cache.group(key), region)),
        }
    }
}
