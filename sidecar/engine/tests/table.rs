use std::{
    collections::BTreeMap,
    ops::RangeInclusive,
    sync::atomic::{AtomicBool, Ordering::Relaxed},
};

use larder_engine::{Cursor, Item, Meta, Table, Update, pin};

/// Few distinct hashes, with long runs of equal bits, so that conflicts and skipped masks are common.
fn weak_hash(key: u16) -> u64 {
    let key = u64::from(key);
    (key % 3) | (key / 3 % 4) << 9 | (key / 12 % 3) << 30 | (key / 36 % 2) << 63
}

fn table<const WIDTH: usize>(root_bits: RangeInclusive<u32>) -> Table<WIDTH> {
    Table::new(root_bits, |key| weak_hash(u16::from_be_bytes(key.try_into().unwrap())))
}

fn put<const WIDTH: usize>(table: &Table<WIDTH>, key: u16, value: &[u8]) {
    let item = Item::new(&key.to_be_bytes(), value, b"", Meta::default());
    table.update(weak_hash(key), &key.to_be_bytes(), &pin(), |_| Update::Put(item));
}

fn remove<const WIDTH: usize>(table: &Table<WIDTH>, key: u16) {
    table.update(weak_hash(key), &key.to_be_bytes(), &pin(), |_| Update::Remove);
}

fn get<const WIDTH: usize>(table: &Table<WIDTH>, key: u16) -> Option<Vec<u8>> {
    table.get(weak_hash(key), &key.to_be_bytes(), &pin()).map(|item| item.value().to_vec())
}

fn keys_in_batches<const WIDTH: usize>(table: &Table<WIDTH>) -> Vec<u16> {
    let mut keys = Vec::new();
    let mut cursor = Some(Cursor::default());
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
        let bits = rng.u32(1..4);
        let grows = seed % 2 == 0;
        let table = table::<4>(bits..=if grows { 12 } else { bits });
        let mut model = BTreeMap::new();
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
        for &key in model.keys() {
            remove(&table, key);
        }
        // A root that has grown stays.
        assert!(table.bytes() == empty || grows && table.bytes().is_power_of_two(), "seed {seed}");
    }
}

#[test]
fn a_reader_sees_the_old_item_while_a_writer_holds_the_latch() {
    let table = table::<8>(1..=1);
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
    let table = table::<4>(1..=1);
    let done = AtomicBool::new(false);
    for &key in &lasting {
        put(&table, key, &0u64.to_be_bytes());
    }
    let count = |bytes: &[u8]| u64::from_be_bytes(bytes.try_into().unwrap());
    let write = |seed| {
        let mut rng = fastrand::Rng::with_seed(seed);
        for round in 0..ROUNDS {
            let passing = rng.u16(100..172);
            put(&table, passing, b"");
            let key = lasting[round as usize % 3];
            table.update(weak_hash(key), &key.to_be_bytes(), &pin(), |old| {
                let next = count(old.unwrap().value()) + 1;
                Update::Put(Item::new(&key.to_be_bytes(), &next.to_be_bytes(), b"", Meta::default()))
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

#[test]
fn an_item_keeps_every_field_on_both_sides_of_what_its_header_can_hold() {
    let mut rng = fastrand::Rng::with_seed(1);
    for _ in 0..5000 {
        let mut near = |bits: u32| [0, 1, 7, 9, (1 << bits) - 1, 1 << bits][rng.usize(..6)];
        let [key, value] = [near(8), near(13)].map(|length| Vec::from_iter((0..length).map(|at| at as u8)));
        let version = near(32);
        let created_at = near(48);
        let expires_at = near(63);
        let flags = near(7) as u8;
        // There are more upper halves than have names.
        let version = version + (rng.u64(..400) << 36);
        let tags = &b"\x01a"[..[0, 0, 2][rng.usize(..3)]];
        let has_heat = rng.bool();
        let meta = Meta { version, expires_at, created_at, flags, has_heat };
        let item = Item::new(&key, &value, tags, meta);
        let item = item.as_ref();
        item.set_heat(u32::MAX);
        assert_eq!((item.key(), item.value(), item.packed_tags(), item.meta()), (&*key, &*value, tags, meta));
        assert_eq!(item.heat(), if has_heat { u32::MAX } else { 0 });
    }
}
