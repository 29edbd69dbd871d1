//! Samples what this pod's clients ask for, so that the operator knows which partitions and keys are busy.

use std::{cell::Cell, cmp::Reverse, hash::BuildHasher};

use larder_placement::{BusyKey, BusyPartition, ClusterMap, HEAT_WINDOW, Heat, Shard, Time, client_key};
use parking_lot::Mutex;
use rustc_hash::{FxBuildHasher, FxHashMap};

/// About this many requests of each window are looked at, however many there are.
const SAMPLES: u32 = 4096;
/// How many keys are counted at once.
const COUNTED: usize = 64;
/// Of a key, this much is shown. A part that is longer than the second may be a token, so it is cut to the third.
const SHOWN: (usize, usize, usize) = (96, 16, 6);

thread_local! {
    /// How many requests this thread passes over before its next sample.
    static SKIP: Cell<usize> = const { Cell::new(0) };
}

pub struct Request<'a> {
    pub shard: Shard,
    pub key: &'a [u8],
    pub needs_primary: bool,
}

/// A number of samples, and of the requests that they stand for.
#[derive(Clone, Copy, Default)]
struct Count {
    samples: u32,
    requests: u64,
}

struct Key {
    hash: u64,
    shard: Shard,
    start: Vec<u8>,
    count: Count,
    /// The samples of the key whose place it took.
    inherited: u32,
}

#[derive(Default)]
struct Window {
    /// When it began, and how many requests the member's copies had served by then.
    began: Option<(Time, u64)>,
    /// One request in this many and one is a sample.
    gap: u64,
    all: Count,
    /// The reads and the writes.
    partitions: FxHashMap<Shard, [Count; 2]>,
    keys: Vec<Key>,
    last: Heat,
}

#[derive(Default)]
pub struct Sampler(Mutex<Window>);

/// The key without what could be a secret or an address.
fn shown(start: &[u8]) -> String {
    let is_separator = |byte: &u8| b":/|{}".contains(byte);
    let part = |part: &[u8]| {
        let (name, separator) = part.split_at(part.len() - usize::from(part.last().is_some_and(is_separator)));
        let kept = if name.contains(&b'@') {
            1
        } else if name.len() > SHOWN.1 {
            SHOWN.2
        } else {
            name.len()
        };
        format!(
            "{}{}{}",
            name[..kept].escape_ascii(),
            if kept < name.len() { "…" } else { "" },
            separator.escape_ascii()
        )
    };
    start.split_inclusive(is_separator).map(part).collect()
}

impl Window {
    fn take(&mut self, Request { shard, key, needs_primary }: Request) {
        let requests = self.gap + 1;
        let add =
            |count: &mut Count| *count = Count { samples: count.samples + 1, requests: count.requests + requests };
        add(&mut self.all);
        add(&mut self.partitions.entry(shard).or_default()[usize::from(needs_primary)]);
        if self.all.samples.is_multiple_of(2 * SAMPLES) {
            self.gap = (2 * requests).min(1 << 20);
        }
        let hash = FxBuildHasher.hash_one(key);
        match self.keys.iter_mut().find(|known| (known.hash, known.shard) == (hash, shard)) {
            _ if key.is_empty() => {}
            Some(known) => add(&mut known.count),
            None => {
                // The rarest makes way, so a frequent one is never shut out.
                let weight = |key: &Key| key.inherited + key.count.samples;
                let rarest = (0..self.keys.len()).min_by_key(|&at| weight(&self.keys[at]));
                let inherited =
                    rarest.filter(|_| self.keys.len() >= COUNTED).map_or(0, |at| weight(&self.keys.swap_remove(at)));
                let key = client_key(key);
                let start = key[..key.len().min(SHOWN.0)].to_vec();
                let count = Count { samples: 1, requests };
                self.keys.push(Key { hash, shard, start, count, inherited });
            }
        }
    }

    fn heat(&self, map: &ClusterMap, served: u64, seconds: f64) -> Heat {
        let rate = |requests: u64| (requests as f64 / seconds) as u32;
        // Chance alone hardly ever takes a partition so far beyond its share of its cache's samples.
        let bars = FxHashMap::from_iter(map.caches.iter().map(|cache| {
            let own =
                self.partitions.iter().filter(|(shard, _)| shard.cache == cache.id).flat_map(|(_, counts)| counts);
            let share = f64::from(own.map(|count| count.samples).sum::<u32>()) / cache.partitions.len() as f64;
            (cache.id, (1.5 * share + 4.0 * share.sqrt()) as u32 + 3)
        }));
        let stands_out = |shard: &Shard, samples: u32| bars.get(&shard.cache).is_some_and(|&bar| samples >= bar);
        let busy =
            self.partitions.iter().filter(|(shard, [reads, writes])| stands_out(shard, reads.samples + writes.samples));
        let mut partitions = Vec::from_iter(busy.map(|(&shard, [reads, writes])| BusyPartition {
            shard,
            reads: rate(reads.requests),
            writes: rate(writes.requests),
        }));
        partitions.sort_by_key(|it| Reverse(it.reads.saturating_add(it.writes)));
        partitions.truncate(Heat::MAX_PARTITIONS);
        let busy = self.keys.iter().filter(|key| stands_out(&key.shard, key.count.samples));
        let mut keys = Vec::from_iter(busy.map(|key| BusyKey {
            shard: key.shard,
            key: shown(&key.start),
            requests: rate(key.count.requests),
        }));
        keys.sort_by_key(|key| Reverse(key.requests));
        keys.truncate(Heat::MAX_KEYS);
        Heat { served: rate(served), partitions, keys }
    }
}

impl Sampler {
    /// There have been `count` requests, and `nth` describes any of them.
    #[inline]
    pub fn note<'a>(&self, count: usize, nth: impl Fn(usize) -> Option<Request<'a>>) {
        let mut next = SKIP.get();
        while next < count {
            let mut window = self.0.lock();
            if let Some(request) = nth(next) {
                window.take(request);
            }
            // A fixed step could fall in with a client's own rhythm.
            next += 1 + fastrand::usize(..=2 * window.gap as usize);
        }
        SKIP.set(next - count);
    }

    /// The heat of the last whole window. `served` counts all that the member's copies have ever served.
    pub fn report(&self, map: &ClusterMap, served: u64, now: Time) -> Heat {
        let window = &mut *self.0.lock();
        let (began, before) = *window.began.get_or_insert((now, served));
        if now.since(began) >= HEAT_WINDOW {
            let last = window.heat(map, served - before, now.since(began).as_secs_f64());
            let gap = window.all.requests / u64::from(SAMPLES);
            *window = Window { began: Some((now, served)), gap, last, ..Window::default() };
        }
        window.last.clone()
    }
}

#[cfg(test)]
mod tests {
    use larder_placement::{Cache, Partition, PartitionId};

    use super::*;

    #[test]
    fn a_key_is_shown_without_tokens_and_addresses() {
        assert_eq!(shown(b"product:1234:stock"), "product:1234:stock");
        assert_eq!(shown(b"session:9f86d081884c7d659a2feaa0c55ad015"), "session:9f86d0…");
        assert_eq!(shown(b"{ada@example.com}:cart\n"), "{a…}:cart\\n");
    }

    #[test]
    fn a_busy_key_is_found_among_even_requests_and_its_rate_is_about_right() {
        let cache = Cache { partitions: vec![Partition::default(); 1024], ..Cache::default() };
        let map = ClusterMap { caches: vec![cache.clone()], ..ClusterMap::default() };
        let sampler = Sampler::default();
        let keys = Vec::from_iter((0..200_000).map(|it| if it % 5 == 0 { "busy".into() } else { it.to_string() }));
        let request = |at: usize| {
            let key = keys[at].as_bytes();
            Some(Request { shard: cache.shard(cache.route(key).partition), key, needs_primary: true })
        };
        fastrand::seed(1);
        let window = |number: u32| {
            sampler.note(keys.len(), request);
            sampler.report(&map, 0, Time(0) + HEAT_WINDOW * number)
        };
        let heat = (0..3).map(window).last().unwrap();
        let found: Vec<PartitionId> = heat.partitions.iter().map(|it| it.shard.partition).collect();
        assert_eq!((&*found, &*heat.keys[0].key, heat.keys.len()), (&[cache.route(b"busy").partition][..], "busy", 1));
        assert!((18_000..22_000).contains(&heat.partitions[0].writes), "{heat:?}");
    }
}
