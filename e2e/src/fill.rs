//! Large values without a TTL, to fill a cache and to see that all of them are still there.

use std::ops::Range;

use redis::Connection;

pub const VALUE_BYTES: usize = 16_000;
const BATCH: usize = 32;

fn name(number: usize) -> String {
    format!("fill:{number}")
}

fn value(number: usize) -> Vec<u8> {
    format!("{number:08}").repeat(VALUE_BYTES / 8).into_bytes()
}

fn batches(keys: Range<usize>) -> impl Iterator<Item = Range<usize>> {
    keys.clone().step_by(BATCH).map(move |first| first..keys.end.min(first + BATCH))
}

pub fn write(connection: &mut Connection, keys: Range<usize>) -> redis::RedisResult<()> {
    for batch in batches(keys) {
        let mut pipeline = redis::pipe();
        for number in batch {
            pipeline.set(name(number), value(number));
        }
        pipeline.exec(connection)?;
    }
    Ok(())
}

/// Writes until `fullness` has reached `share`, and returns the keys that it wrote.
pub fn to_share(connection: &mut Connection, share: f64, mut fullness: impl FnMut() -> f64) -> Range<usize> {
    let mut count = 0;
    let mut now = fullness();
    let empty = now;
    while now < share {
        // Most of the way at once, at the rate seen so far.
        let step = if count == 0 { 8 * BATCH } else { (0.8 * (share - now) / (now - empty) * count as f64) as usize };
        let end = count + step.max(BATCH);
        write(connection, count..end).unwrap();
        count = end;
        now = fullness();
    }
    0..count
}

/// How many of the keys lack their value.
pub fn lost(connection: &mut Connection, keys: Range<usize>) -> usize {
    let mut lost = 0;
    for batch in batches(keys) {
        let mut pipeline = redis::pipe();
        for number in batch.clone() {
            pipeline.get(name(number));
        }
        let found: Vec<Option<Vec<u8>>> = pipeline.query(connection).unwrap();
        assert_eq!(found.len(), batch.len());
        lost += batch.zip(found).filter(|(number, found)| *found != Some(value(*number))).count();
    }
    lost
}

/// The share of the members' budgets that their items take, from each one's metrics.
pub fn fullness(metrics: impl Iterator<Item = String>) -> f64 {
    let all: String = metrics.collect::<Vec<_>>().join("\n");
    let sum = |name| crate::dev::sum_of(&all, name).unwrap();
    sum("larder_item_bytes") / sum("larder_budget_bytes")
}
