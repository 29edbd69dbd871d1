//! Hit ratios on traces of one key a line, with room for a tenth of the distinct keys and an insert on each miss.

use std::{
    collections::HashSet,
    fs::File,
    io::{BufRead, BufReader, Read},
    path::Path,
};

use larder_engine::Policy;

use crate::caches::{self, Cache, Engine};

fn ratio(cache: &impl Cache, trace: &[u64]) -> f64 {
    let hit = |key: &&u64| {
        cache.get(&key.to_le_bytes()).is_some() || {
            cache.put(&key.to_le_bytes(), b"v");
            false
        }
    };
    100.0 * trace.iter().filter(hit).count() as f64 / trace.len() as f64
}

fn read(path: &Path) -> Vec<u64> {
    let file = File::open(path).unwrap();
    let text: Box<dyn Read> = if path.extension().is_some_and(|end| end == "gz") {
        Box::new(flate2::read::GzDecoder::new(file))
    } else {
        Box::new(file)
    };
    BufReader::new(text).lines().map(|line| xxhash_rust::xxh3::xxh3_64(line.unwrap().as_bytes())).collect()
}

pub fn run(folder: &Path) {
    let mut paths: Vec<_> =
        std::fs::read_dir(folder).expect("the folder of traces").map(|entry| entry.unwrap().path()).collect();
    paths.retain(|path| path.extension().is_some_and(|end| end == "gz" || end == "txt"));
    paths.sort();
    println!("{:<20} {:>8} {:>8} {:>8} {:>11}", "trace", "Adaptive", "LRU", "LFU", "quick_cache");
    let print = |name: &str, [adaptive, lru, lfu, quick]: [f64; 4]| {
        println!("{name:<20} {adaptive:>8.1} {lru:>8.1} {lfu:>8.1} {quick:>11.1}")
    };
    let mut means = [0.0; 4];
    for path in &paths {
        let trace = read(path);
        let room = trace.iter().collect::<HashSet<_>>().len() / 10;
        let [adaptive, lru, lfu] =
            [Policy::Adaptive, Policy::Lru, Policy::Lfu].map(|policy| ratio(&Engine::new(room, room, policy), &trace));
        let ratios = [adaptive, lru, lfu, ratio(&caches::quick(room), &trace)];
        print(&path.file_name().unwrap().to_string_lossy(), ratios);
        means.iter_mut().zip(ratios).for_each(|(mean, ratio)| *mean += ratio / paths.len() as f64);
    }
    print("mean", means);
}
