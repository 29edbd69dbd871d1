//! Tests of the directories themselves.

use crate::{Item, Meta, Table, Update, pin, slot::Entry};

/// A key is one byte, which is also its hash.
fn table(most_root_bits: u32, keys: impl IntoIterator<Item = u8>) -> Table<4> {
    let table = Table::new(2..=most_root_bits, |key| key[0].into());
    for key in keys {
        table.update(key.into(), &[key], &pin(), |_| Update::Put(Item::new(&[key], b"", b"", Meta::default())));
    }
    table
}

/// The mask and the keys, slot by slot, of the directory in a slot of the root.
fn beneath(table: &Table<4>, slot: usize) -> Option<(u64, [Option<u64>; 4])> {
    let guard = pin();
    let (_, Entry::Directory(directory)) = table.root.slots(&guard)[slot].read(&guard) else { return None };
    let keys = directory.slots.each_ref().map(|slot| table.hash_beneath(slot.read(&guard).1));
    Some((0b11 << directory.shift(), keys))
}

#[test]
fn a_collision_makes_one_directory_and_a_removal_takes_it_away() {
    let table = table(2, [0, 5, 10, 15, 25, 42]);
    assert_eq!(beneath(&table, 1), Some((0b1100, [None, Some(5), Some(25), None])));
    assert_eq!(beneath(&table, 2), Some((0b11_0000, [Some(10), None, Some(42), None])));
    table.update(10, &[10], &pin(), |_| Update::Remove);
    assert_eq!(beneath(&table, 2), None);
    assert!(table.get(42, &[42], &pin()).is_some());
}

#[test]
fn a_full_root_takes_in_the_directories_beneath_it_up_to_its_limit() {
    let roomy = table(8, 0..64);
    let tight = table(4, 0..64);
    assert_eq!([&roomy, &tight].map(|table| table.root.slots(&pin()).len()), [64, 16]);
    assert!((0..64).all(|slot| beneath(&roomy, slot).is_none()));
    assert_eq!(beneath(&tight, 3), Some((0b11_0000, [3, 19, 35, 51].map(Some))));
    assert_eq!([roomy.bytes(), tight.bytes()], [64 * 24 + 64 * 8, 64 * 24 + 16 * 8 + 16 * 40]);
}
