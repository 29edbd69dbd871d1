//! Counts the transactions that span partitions by their keys' prefix, so that status can say what would make them local.

use std::{
    collections::{BTreeSet, HashMap},
    time::{Duration, Instant},
};

use larder_member::Name;
use larder_placement::{BuiltIn, CacheId, Span};
use parking_lot::Mutex;

const WINDOW: Duration = Duration::from_secs(60);
/// How many prefixes are counted, and how many reported.
const COUNTED: usize = 64;
const REPORTED: usize = 5;
const MAX_PREFIX: usize = 64;
/// Of keys that have no prefix in common, this many first parts are named, from this many keys.
const SEVERAL: (usize, usize) = (3, 64);

type Counts = HashMap<(CacheId, Vec<String>), u64>;

/// This minute's and the last's, and when this one began.
#[derive(Default)]
pub struct Spans(Mutex<([Counts; 2], Option<Instant>)>);

/// The first parts of the text, each with its separator. One with a digit is taken for an id: no whole key, and
/// nothing that names a user, is to end up in a status.
fn parts(text: &[u8]) -> impl Iterator<Item = &str> {
    let is_separator = |byte: &u8| b":/|".contains(byte);
    let is_name = move |part: &&[u8]| {
        part.split_last().is_some_and(|(last, name)| {
            is_separator(last) && name.iter().all(|byte| byte.is_ascii_alphabetic() || b"_-.".contains(byte))
        })
    };
    text[..text.len().min(MAX_PREFIX)].split_inclusive(is_separator).take_while(is_name).flat_map(str::from_utf8)
}

fn prefixes(keys: &[&[u8]]) -> Vec<String> {
    let Some(first) = keys.first() else { return Vec::new() };
    let shared = |key: &&[u8]| key.iter().zip(*first).take_while(|(one, other)| one == other).count();
    let common = String::from_iter(parts(&first[..keys.iter().map(shared).min().unwrap_or(0)]));
    if !common.is_empty() {
        return vec![common];
    }
    let firsts = BTreeSet::from_iter(keys.iter().take(SEVERAL.1).map(|key| parts(key).next().unwrap_or_default()));
    firsts.into_iter().take(SEVERAL.0).map(Into::into).collect()
}

impl Spans {
    fn with<T>(&self, action: impl FnOnce(&mut [Counts; 2]) -> T) -> T {
        let (counts, began) = &mut *self.0.lock();
        let age = began.get_or_insert_with(Instant::now).elapsed();
        if age >= WINDOW {
            let last = std::mem::take(&mut counts[0]);
            (counts[1], *began) = (if age < 2 * WINDOW { last } else { Counts::new() }, Some(Instant::now()));
        }
        action(counts)
    }

    pub fn note<'a>(&self, names: impl Iterator<Item = &'a Name>, count: u64) {
        let (caches, keys): (Vec<CacheId>, Vec<&[u8]>) = names.map(|(cache, key)| (*cache, &key[..])).unzip();
        // No region has the keys of a built-in database, or joins two caches.
        if keys.iter().any(|key| BuiltIn::of_key(key).is_some()) {
            return;
        }
        let Some(&cache) = caches.first().filter(|first| caches.iter().all(|other| other == *first)) else { return };
        let name = (cache, prefixes(&keys));
        self.with(|[counts, _]| {
            // The rarest makes way, so a frequent one is never shut out.
            if counts.len() >= COUNTED && !counts.contains_key(&name) {
                let rarest = counts.iter().min_by_key(|(_, count)| **count).map(|(name, _)| name.clone());
                if let Some(rarest) = rarest {
                    _ = counts.remove(&rarest);
                }
            }
            *counts.entry(name).or_default() += count;
        });
    }

    pub fn report(&self) -> Vec<Span> {
        let mut all = self.with(|[now, last]| {
            let most = |name| now.get(name).max(last.get(name)).copied().unwrap_or(0);
            let names = BTreeSet::from_iter(now.keys().chain(last.keys()));
            Vec::from_iter(names.into_iter().map(|name| Span {
                cache: name.0,
                prefixes: name.1.clone(),
                per_minute: most(name),
            }))
        });
        all.sort_by_key(|span| std::cmp::Reverse(span.per_minute));
        all.truncate(REPORTED);
        all
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_prefix_ends_before_any_id_and_is_never_a_whole_key() {
        let of = |keys: &[&str]| prefixes(&Vec::from_iter(keys.iter().map(|key| key.as_bytes())));
        assert_eq!(of(&["bull:mail:wait", "bull:mail:17", "bull:mail:waiting"]), ["bull:mail:"]);
        assert_eq!(of(&["user:7:cart", "user:7:name"]), ["user:"]);
        assert_eq!(of(&["user:ada@example.com:cart", "user:ada@example.com:name"]), ["user:"]);
        assert_eq!(of(&["q:abc", "conj:shop:id", "secret"]), ["", "conj:", "q:"]);
    }
}
