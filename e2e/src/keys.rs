//! A set of keys whose values can be told from their names.

use std::ops::Range;

use redis::Connection;

const BATCH: usize = 500;

pub fn name(number: usize) -> String {
    format!("key:{number}")
}

pub fn value(number: usize) -> String {
    format!("value-{number:094}")
}

fn batches(keys: Range<usize>) -> impl Iterator<Item = Range<usize>> {
    keys.clone().step_by(BATCH).map(move |first| first..keys.end.min(first + BATCH))
}

pub fn write(connection: &mut Connection, keys: Range<usize>) {
    for batch in batches(keys) {
        let mut pipeline = redis::pipe();
        batch.for_each(|number| _ = pipeline.set(name(number), value(number)));
        pipeline.exec(connection).unwrap();
    }
}

/// As [`write`], with a TTL of an hour.
pub fn write_expiring(connection: &mut Connection, keys: Range<usize>) {
    for batch in batches(keys) {
        let mut pipeline = redis::pipe();
        for number in batch {
            pipeline.set_ex(name(number), value(number), 3600);
        }
        pipeline.exec(connection).unwrap();
    }
}

#[track_caller]
pub fn assert_intact(connection: &mut Connection, keys: Range<usize>) {
    let lost = lost(connection, keys);
    assert!(lost.is_empty(), "{} keys are lost or wrong, the first {:?}", lost.len(), lost[0]);
}

/// The keys that lack their value, each with what it has instead.
#[track_caller]
pub fn lost(connection: &mut Connection, keys: Range<usize>) -> Vec<(String, Option<String>)> {
    let mut lost = Vec::new();
    for batch in batches(keys) {
        let values: Vec<Option<String>> =
            redis::cmd("MGET").arg(batch.clone().map(name).collect::<Vec<_>>()).query(connection).unwrap();
        assert_eq!(values.len(), batch.len());
        let wrong = batch.zip(values).filter(|(number, found)| *found != Some(value(*number)));
        lost.extend(wrong.map(|(number, found)| (name(number), found)));
    }
    lost
}
