//! 95% reads and 5% writes of 16-byte keys and 100-byte values, on a Zipf distribution over keys that all fit.

use std::{hint::black_box, time::Instant};

use larder_engine::Policy;

use crate::caches::{self, Cache, Engine, Papaya};

const KEYS: usize = 1_000_000;
const OPERATIONS: usize = 3_000_000;
const ROUNDS: usize = 5;

pub fn key(number: usize) -> [u8; 16] {
    (number as u128).to_le_bytes()
}

fn zipf(seed: u64) -> Vec<u32> {
    let mut rng = fastrand::Rng::with_seed(seed);
    (0..OPERATIONS).map(|_| (KEYS as f64).powf(rng.f64()) as u32 - 1).collect()
}

fn work(cache: &impl Cache, keys: &[u32]) {
    for (index, &number) in keys.iter().enumerate() {
        if index % 20 == 0 {
            cache.put(&key(number as usize), &[1; 100]);
        } else {
            black_box(cache.get(&key(number as usize)));
        }
    }
}

/// Takes each thread's keys, and gives millions of operations a second.
type Measure = Box<dyn Fn(&[Vec<u32>]) -> f64>;

/// Fills the cache first.
fn contestant(cache: impl Cache + 'static) -> Measure {
    (0..KEYS).for_each(|number| cache.put(&key(number), &[1; 100]));
    Box::new(move |threads| {
        let began = Instant::now();
        std::thread::scope(|scope| threads.iter().for_each(|keys| _ = scope.spawn(|| work(&cache, keys))));
        (threads.len() * OPERATIONS) as f64 / began.elapsed().as_secs_f64() / 1e6
    })
}

pub fn run() {
    let room = KEYS + KEYS / 10;
    let contestants = [
        ("engine", contestant(Engine::new(room, room, Policy::Adaptive))),
        ("moka", contestant(caches::moka(room))),
        ("quick_cache", contestant(caches::quick(room))),
        ("papaya", contestant(Papaya::default())),
    ];
    let keys = [zipf(1), zipf(2)];
    let medians = [1, 2].map(|threads| {
        let rounds: Vec<_> =
            (0..ROUNDS).map(|_| contestants.each_ref().map(|(_, measure)| measure(&keys[..threads]))).collect();
        let median = |index: usize| {
            let mut runs: Vec<f64> = rounds.iter().map(|round| round[index]).collect();
            runs.sort_by(f64::total_cmp);
            runs[ROUNDS / 2]
        };
        (0..contestants.len()).map(median).collect::<Vec<_>>()
    });
    println!("{:<20} {:>9} {:>9}   (million operations a second)", "", "1 thread", "2 threads");
    for (index, (name, _)) in contestants.iter().enumerate() {
        println!("{name:<20} {:>9.1} {:>9.1}", medians[0][index], medians[1][index]);
    }
}
