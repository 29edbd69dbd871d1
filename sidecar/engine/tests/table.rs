use std::{
    collections::BTreeMap,
    sync::atomic::{AtomicBool, Ordering::Relaxed},
};

use larder_engine::{Cursor, Item, Meta, Table, Update, pin};

/// Few distinct hashes, with long runs of equal bits, so that conflicts and skipped masks are common.
fn weak_hash(key: u16) -> u64 {
    let key = u64::from(key);
    (key % 3) | (key / 3 % 4) << 9 | (key / 12 % 3) << 30 | (key / 36 % 2) << 63
}

fn put<const WIDTH: usize>(table: &Table<WIDTH>, key: u16, value: &[u8]) {
    let item = Item::new(weak_hash(key), &key.to_be_bytes(), value, b"", Meta::default());
    table.update(weak_hash(key), &key.to_be_bytes(), &pin(), |_| Update::Put(item));
}

fn remove<const WIDTH: usize>(table: &Table<WIDTH>, key: u16) {
    table.update(weak_hash(key), &key.to_be_bytes(), &pin(), |_| Update::Remove);
}

fn get<const WIDTH: usize>(table: &Table<WIDTH>, key: u16) -> Option<Vec<u8>> {
    table.get(weak_hash(key), &key.to_be_bytes(), &pin()).map(|item| item.value().to_vec())
}

fn keys_in_batches<const WIDTH: usize>(table: &Table<WIDTH>) -> Vec<u16> {
    let (mut keys, mut cursor) = (Vec::new(), Some(Cursor::default()));
    while let Some(from) = cursor {
        cursor = table.iter(from, &pin()).batch(|item| {
            keys.push(u16::from_be_bytes(item.key().try_into().unwrap()));
            keys.len() % 3 != 0
        });
    }
    keys.sort_unstable();
    keys
}

#[test]
fn it_behaves_as_a_map_and_gives_back_every_byte() {
    for seed in 0..100 {
        let mut rng = fastrand::Rng::with_seed(seed);
        let (table, mut model) = (Table::<8>::new(rng.u32(1..4)), BTreeMap::new());
        let empty = table.bytes();
        for step in 0..600u32 {
            let key = rng.u16(..150);
            if rng.u32(..600) > step {
                put(&table, key, &step.to_be_bytes());
                model.insert(key, step.to_be_bytes().to_vec());
            } else {
                remove(&table, key);
                model.remove(&key);
            }
            let other = rng.u16(..150);
            assert_eq!((get(&table, other).as_ref(), table.len()), (model.get(&other), model.len()), "seed {seed}");
        }
        assert_eq!(keys_in_batches(&table), model.keys().copied().collect::<Vec<_>>(), "seed {seed}");
        model.keys().for_each(|&key| remove(&table, key));
        assert_eq!(table.bytes(), empty, "seed {seed}");
    }
}

#[test]
fn a_reader_sees_the_old_item_while_a_writer_holds_the_latch() {
    let table = Table::<8>::new(1);
    put(&table, 1, b"old");
    table.update(weak_hash(1), &1u16.to_be_bytes(), &pin(), |_| {
        let seen = std::thread::scope(|scope| scope.spawn(|| get(&table, 1)).join().unwrap());
        assert_eq!(seen.unwrap(), b"old");
        Update::Remove
    });
    assert_eq!(get(&table, 1), None);
}

#[test]
fn no_update_is_lost_and_no_lasting_key_missed_while_directories_come_and_go() {
    const ROUNDS: u64 = 30_000;
    let lasting = [0, 40, 77];
    let (table, done) = (Table::<4>::new(1), AtomicBool::new(false));
    lasting.iter().for_each(|&key| put(&table, key, &0u64.to_be_bytes()));
    let count = |bytes: &[u8]| u64::from_be_bytes(bytes.try_into().unwrap());
    let write = |seed| {
        let mut rng = fastrand::Rng::with_seed(seed);
        for round in 0..ROUNDS {
            let passing = rng.u16(100..172);
            put(&table, passing, b"");
            let key = lasting[round as usize % 3];
            table.update(weak_hash(key), &key.to_be_bytes(), &pin(), |old| {
                let next = count(old.unwrap().value()) + 1;
                Update::Put(Item::new(weak_hash(key), &key.to_be_bytes(), &next.to_be_bytes(), b"", Meta::default()))
            });
            remove(&table, passing);
        }
    };
    std::thread::scope(|scope| {
        let writers = [1, 2, 3].map(|seed| scope.spawn(move || write(seed)));
        scope.spawn(|| {
            while !done.load(Relaxed) {
                assert_eq!(keys_in_batches(&table).into_iter().filter(|&key| key < 100).collect::<Vec<_>>(), lasting);
            }
        });
        let results = writers.map(|writer| writer.join());
        done.store(true, Relaxed);
        results.into_iter().for_each(Result::unwrap);
    });
    assert_eq!(lasting.map(|key| count(&get(&table, key).unwrap())), [ROUNDS; 3]);
    assert_eq!(table.len(), 3);
}
