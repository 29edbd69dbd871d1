//! For each hash of a key that an unapplied entry puts or drops: the last such entry.

use larder_values::Seq;
use rustc_hash::FxHashMap;

/// Most logs have one such entry or none, and then no table is touched.
#[derive(Default)]
pub struct Staged {
    first: Option<(u64, Seq)>,
    others: FxHashMap<u64, Seq>,
}

impl Staged {
    pub fn is_empty(&self) -> bool {
        self.first.is_none() && self.others.is_empty()
    }

    pub fn hashes(&self) -> impl Iterator<Item = u64> {
        self.first.iter().map(|&(hash, _)| hash).chain(self.others.keys().copied())
    }

    pub fn get(&self, hash: u64) -> Option<Seq> {
        self.first.filter(|first| first.0 == hash).map(|first| first.1).or_else(|| self.others.get(&hash).copied())
    }

    pub fn insert(&mut self, hash: u64, seq: Seq) {
        if self.first.map_or_else(|| !self.others.contains_key(&hash), |first| first.0 == hash) {
            self.first = Some((hash, seq));
        } else {
            self.others.insert(hash, seq);
        }
    }

    /// Returns whether `seq` was the hash's last entry.
    pub fn remove(&mut self, hash: u64, seq: Seq) -> bool {
        let is_last = self.get(hash) == Some(seq);
        if is_last && self.first.take_if(|first| first.0 == hash).is_none() {
            self.others.remove(&hash);
        }
        is_last
    }
}
