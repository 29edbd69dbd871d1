//! Tests of the directories themselves.

use crate::{Item, ItemRef, Meta, Table, Update, pin, slot::Entry};

/// The mask and the keys, slot by slot, of the directory in a slot of the root.
fn beneath(table: &Table<4>, slot: usize) -> Option<(u64, [Option<u64>; 4])> {
    let guard = pin();
    let (_, Entry::Directory(directory)) = table.root[slot].read(&guard) else { return None };
    let keys = directory.slots.each_ref().map(|slot| slot.read(&guard).1.items().next().map(ItemRef::hash));
    Some((0b11 << directory.shift, keys))
}

#[test]
fn a_collision_makes_one_directory_and_a_removal_takes_it_away() {
    let table = Table::<4>::new(2);
    for key in [0, 5, 10, 15, 25, 42] {
        table.update(key, b"", &pin(), |_| Update::Put(Item::new(key, b"", b"", b"", Meta::default())));
    }
    assert_eq!(beneath(&table, 1), Some((0b1100, [None, Some(5), Some(25), None])));
    assert_eq!(beneath(&table, 2), Some((0b11_0000, [Some(10), None, Some(42), None])));
    table.update(10, b"", &pin(), |_| Update::Remove);
    assert_eq!(beneath(&table, 2), None);
    assert!(table.get(42, b"", &pin()).is_some());
}
