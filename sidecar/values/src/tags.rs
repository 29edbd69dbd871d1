//! An item's tags.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::{
    Failure,
    limits::{MAX_TAG, MAX_TAG_PARTS, MAX_TAGS},
};

/// Each has a byte for its length before it.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Tags(Bytes);

impl Tags {
    pub fn new(tags: &[String]) -> Result<Self, Failure> {
        let is_valid = |tag: &String| {
            tag.len() <= MAX_TAG
                && !tag.contains('\0')
                && (1..).zip(tag.split('/')).all(|(n, part)| n <= MAX_TAG_PARTS && !part.is_empty())
        };
        if tags.len() > MAX_TAGS || !tags.iter().all(is_valid) {
            return Err(Failure::BadTags);
        }
        let distinct = tags.iter().enumerate().filter(|&(index, tag)| !tags[..index].contains(tag));
        Ok(Self(distinct.flat_map(|(_, tag)| [tag.len() as u8].into_iter().chain(tag.bytes())).collect()))
    }

    pub fn from_packed(packed: &[u8]) -> Self {
        Self(Bytes::copy_from_slice(packed))
    }

    pub fn packed(&self) -> &[u8] {
        &self.0
    }

    pub fn to_vec(&self) -> Vec<String> {
        let mut tags = Vec::new();
        let mut packed = self.packed();
        while let Some((&length, rest)) = packed.split_first()
            && let Some((tag, rest)) = rest.split_at_checked(length.into())
        {
            tags.push(String::from_utf8_lossy(tag).into_owned());
            packed = rest;
        }
        tags
    }

    /// Whether an item could hold them. Those from a peer are asked before they are believed.
    pub fn fit(&self) -> bool {
        self.0.len() <= MAX_TAGS * (MAX_TAG + 1)
    }
}
