//! Which of an archive's blocks have which tags, and keys with which prefixes.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use super::entry::Entry;
use crate::{Wanted, store::paths};

const FORMAT: u8 = 1;
/// An archive with more pairs has no terms, since its index would grow past what may be unpacked.
const MOST_PAIRS: usize = 1 << 19;

#[derive(Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Terms {
    format: u8,
    /// The hashes of the prefixes that were looked for.
    prefixes: Box<[u64]>,
    /// A term's hash and a block that has it, in order.
    pairs: Box<[(u32, u32)]>,
}

fn of_tag(tag: &str) -> u32 {
    xxh3_64_with_seed(tag.as_bytes(), 1) as u32
}

fn of_prefix(prefix: &str) -> u64 {
    xxh3_64(prefix.as_bytes())
}

impl Terms {
    pub fn of<'a>(blocks: impl Iterator<Item = &'a [Entry]>, prefixes: &[String]) -> Option<Self> {
        let mut pairs = Vec::new();
        for (number, block) in (0..).zip(blocks) {
            let mut terms = BTreeSet::new();
            for entry in block.iter().filter(|entry| entry.length.is_some()) {
                terms.extend(entry.head.tags.iter().flat_map(|tag| paths(tag)).map(of_tag));
                let begins = prefixes.iter().filter(|prefix| entry.key.starts_with(prefix.as_bytes()));
                terms.extend(begins.map(|prefix| of_prefix(prefix) as u32));
            }
            pairs.extend(terms.into_iter().map(|term| (term, number)));
            (pairs.len() <= MOST_PAIRS).then_some(())?;
        }
        pairs.sort_unstable();
        Some(Self { format: FORMAT, prefixes: prefixes.iter().map(|it| of_prefix(it)).collect(), pairs: pairs.into() })
    }

    /// Whether they can be those of an archive with so many blocks.
    pub fn fit(&self, blocks: usize) -> bool {
        self.format == FORMAT && self.pairs.is_sorted() && self.pairs.iter().all(|&(_, it)| (it as usize) < blocks)
    }

    pub fn memory(&self) -> usize {
        size_of_val(&*self.prefixes) + size_of_val(&*self.pairs)
    }

    fn blocks(&self, term: u32) -> impl Iterator<Item = usize> {
        let from = &self.pairs[self.pairs.partition_point(|&(other, _)| other < term)..];
        from.iter().take_while(move |&&(other, _)| other == term).map(|&(_, block)| block as usize)
    }

    /// `None` if they rule no block out.
    pub fn blocks_with(&self, wanted: &Wanted) -> Option<BTreeSet<usize>> {
        let tagged = wanted.tags.iter().map(|tag| BTreeSet::from_iter(self.blocks(of_tag(tag))));
        let tagged = tagged.reduce(|all, more| if wanted.all_tags { &all & &more } else { &all | &more });
        let prefixes = Vec::from_iter(wanted.prefixes.iter().map(|prefix| of_prefix(prefix)));
        let are_known = !prefixes.is_empty() && prefixes.iter().all(|prefix| self.prefixes.contains(prefix));
        let begun = are_known.then(|| prefixes.iter().flat_map(|&prefix| self.blocks(prefix as u32)).collect());
        tagged.into_iter().chain(begun).reduce(|all, more| &all & &more)
    }
}
