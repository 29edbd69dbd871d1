//! The tag index: tables of tables, one for each part of a tag such as `books/fiction/romance`.
//!
//! Each table lists the items at or beneath it in hash order, so a query is paged by the same cursors as the items.

use std::collections::BTreeMap;

use crate::{Cursor, ItemRef};

/// Estimates of what the standard tree takes, with its nodes half full.
const ENTRY_BYTES: usize = 32;
const TABLE_BYTES: usize = 1024;

#[derive(Default)]
struct Tags {
    beneath: BTreeMap<Box<[u8]>, Tags>,
    /// How many tags at or beneath this one the items at each position have.
    items: BTreeMap<Cursor, u32>,
}

#[derive(Default)]
pub struct TagIndex {
    root: Tags,
    bytes: usize,
}

fn parts(tag: &[u8]) -> impl Iterator<Item = &[u8]> {
    tag.split(|&byte| byte == b'/')
}

/// Whether `tag` is `query` or lies beneath it.
pub fn is_beneath(tag: &[u8], query: &[u8]) -> bool {
    tag.strip_prefix(query).is_some_and(|rest| rest.first().is_none_or(|&next| next == b'/'))
}

impl TagIndex {
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    #[inline]
    pub fn add(&mut self, item: ItemRef, hash: u64) {
        for tag in item.tags() {
            let mut table = &mut self.root;
            for part in parts(tag) {
                table = table.beneath.entry(part.into()).or_default();
                self.bytes += if table.items.is_empty() { TABLE_BYTES + part.len() } else { 0 };
                let count = table.items.entry(Cursor::of(hash)).or_default();
                self.bytes += if *count == 0 { ENTRY_BYTES } else { 0 };
                *count += 1;
            }
        }
    }

    /// `item` must have been added.
    #[inline]
    pub fn remove(&mut self, item: ItemRef, hash: u64) {
        for tag in item.tags() {
            self.bytes -= self.root.remove(&mut parts(tag), Cursor::of(hash));
        }
    }

    /// The first position from `from` on with a tag beneath all of `queries`, or beneath any. Items with equal hashes
    /// share a position, so the caller checks each.
    pub fn next(&self, queries: &[impl AsRef<[u8]>], all: bool, from: Cursor) -> Option<Cursor> {
        let next = |query: &[u8], from: Cursor| {
            let table = parts(query).try_fold(&self.root, |table, part| table.beneath.get(part))?;
            table.items.range(from..).next().map(|(&at, _)| at)
        };
        if !all {
            return queries.iter().filter_map(|query| next(query.as_ref(), from)).min();
        }
        let mut candidate = from;
        loop {
            let reached = queries.iter().try_fold(candidate, |at, query| next(query.as_ref(), at))?;
            if std::mem::replace(&mut candidate, reached) == reached {
                return Some(reached);
            }
        }
    }
}

impl Tags {
    /// Returns the bytes freed.
    fn remove(&mut self, parts: &mut dyn Iterator<Item = &[u8]>, at: Cursor) -> usize {
        let Some((part, table)) = parts.next().and_then(|part| Some((part, self.beneath.get_mut(part)?))) else {
            return 0;
        };
        let mut freed = table.remove(parts, at);
        match table.items.get_mut(&at) {
            Some(count @ 2..) => *count -= 1,
            _ => freed += table.items.remove(&at).map_or(0, |_| ENTRY_BYTES),
        }
        if table.items.is_empty() {
            self.beneath.remove(part);
            freed += TABLE_BYTES + part.len();
        }
        freed
    }
}
