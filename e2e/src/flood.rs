//! Writes far more than a cluster can hold, over many connections.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use crate::dev::connect;

/// Writes `total` bytes in values from 10 B to 1 MB, and reads some back. Sizes are even on a logarithmic scale.
/// `written` counts the bytes so far. Any error is a panic.
pub fn flood(addresses: &[String], connections: usize, total: usize, written: &AtomicUsize) {
    let (zeros, prefix) = (vec![0u8; 1_000_000], fastrand::u32(..));
    let work = |number: usize| {
        let mut connection = connect(&addresses[number % addresses.len()]).unwrap();
        for round in (0..).take_while(|_| written.load(Relaxed) < total) {
            let (key, size) = (format!("{prefix}:{number}:{round}"), 10f64.powf(1.0 + 5.0 * fastrand::f64()) as usize);
            redis::cmd("SET").arg(&key).arg(&zeros[..size]).exec(&mut connection).unwrap();
            written.fetch_add(size, Relaxed);
            if round % 4 == 0 {
                let value: Option<Vec<u8>> = redis::cmd("GET").arg(&key).query(&mut connection).unwrap();
                assert!(value.is_none_or(|value| value.len() == size));
            }
        }
    };
    std::thread::scope(|scope| (0..connections).for_each(|number| _ = scope.spawn(move || work(number))));
}
