//! From empty to ten million items: the longest insert, and time and memory for each item on the way.

use std::time::{Duration, Instant};

use larder_engine::{Policy, memory};

use crate::{
    caches::{Cache, Engine, Papaya, Quick},
    throughput::key,
};

fn resident_bytes() -> f64 {
    memory::release();
    let status = std::fs::read_to_string("/proc/self/status").unwrap();
    let kib =
        status.lines().find_map(|line| line.strip_prefix("VmRSS:")?.split_whitespace().next()?.parse::<f64>().ok());
    kib.unwrap() * 1024.0
}

fn grow<C: Cache>(name: &str, make: impl Fn() -> C) {
    let (before, cache, mut next) = (resident_bytes(), make(), 0);
    for count in [1_000_000, 10_000_000] {
        let (began, first, mut longest) = (Instant::now(), next, Duration::ZERO);
        let mut last = began;
        while next < count {
            cache.put(&key(next), &[1; 100]);
            let now = Instant::now();
            (longest, last, next) = (longest.max(now - last), now, next + 1);
        }
        let each = began.elapsed().as_nanos() / (count - first) as u128;
        let bytes = (resident_bytes() - before) / count as f64;
        println!("{name:<12} {count:>10} {each:>7} ns {:>11.2} ms {bytes:>10.0}", longest.as_secs_f64() * 1e3);
    }
}

pub fn run() {
    println!("{:<12} {:>10} {:>10} {:>14} {:>10}", "", "items", "an insert", "longest insert", "bytes each");
    // All three start small, so that they have to grow.
    grow("engine", || Engine::new(usize::MAX, 1000, Policy::Adaptive));
    grow("quick_cache", || {
        Quick::with(1000, u64::MAX / 2, quick_cache::UnitWeighter, Default::default(), Default::default())
    });
    grow("papaya", Papaya::default);
}
