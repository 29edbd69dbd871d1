//! The table's own source, built with shuttle's atomics, so that shuttle chooses each interleaving of its slots.
#![allow(unsafe_code, dead_code, unused_imports)]

#[path = "../src/allocator.rs"]
mod allocator;
#[path = "../src/era.rs"]
mod era;
#[path = "../src/guard.rs"]
mod guard;
#[path = "../src/hints.rs"]
mod hints;
#[path = "../src/item.rs"]
mod item;
#[path = "../src/iter.rs"]
mod iter;
#[path = "../src/memory.rs"]
mod memory;
#[path = "../src/pages.rs"]
mod pages;
#[path = "../src/root.rs"]
mod root;
#[path = "../src/slab.rs"]
mod slab;
#[path = "../src/slot.rs"]
mod slot;
#[path = "../src/table.rs"]
mod table;

mod sync {
    pub(crate) use shuttle::{sync::atomic::AtomicPtr, thread::yield_now};
}

use std::sync::Arc;

use guard::{Guard, pin};
use item::{Item, ItemRef, Meta};
use iter::{Cursor, Iter};
use shuttle::scheduler::{PctScheduler, RandomScheduler};
use table::{Table, Update};

/// A key is its hash and a byte that tells conflicting ones apart. Its value is a count.
fn add(table: &Table<2>, (hash, key): (u8, u8)) {
    table.update(hash.into(), &[hash, key], &pin(), |old| {
        Update::Put(Item::new(&[hash, key], &[old.map_or(1, |old| old.value()[0] + 1)], b"", Meta::default()))
    });
}

fn remove(table: &Table<2>, (hash, key): (u8, u8)) {
    table.update(hash.into(), &[hash, key], &pin(), |_| Update::Remove);
}

fn count(table: &Table<2>, (hash, key): (u8, u8)) -> Option<u8> {
    table.get(hash.into(), &[hash, key], &pin()).map(|item| item.value()[0])
}

/// Runs the jobs side by side on a table that has `before`, while a reader checks that it always finds the first of
/// those once. The table must end as `after`, with no directory more than one built afresh.
fn explore(before: &'static [(u8, u8)], jobs: &'static [fn(&Table<2>)], after: &'static [((u8, u8), u8)]) {
    let run = move || {
        let [table, fresh] = [(); 2].map(|()| Arc::new(Table::new(1..=2, |key| key[0].into())));
        for &key in before {
            add(&table, key);
        }
        let threads: Vec<_> = jobs
            .iter()
            .map(|job| (job, table.clone()))
            .map(|(job, table)| shuttle::thread::spawn(move || job(&table)))
            .collect();
        assert!(count(&table, before[0]).is_some());
        assert_eq!(
            table.iter(Cursor::default(), &pin()).filter(|item| (item.key()[0], item.key()[1]) == before[0]).count(),
            1
        );
        for thread in threads {
            thread.join().unwrap();
        }
        // A writer that finds the root's first slot latched leaves the growing to the next.
        for table in [&table, &fresh].into_iter().filter(|_| after.len() > 4) {
            add(table, (255, 0));
        }
        for &(key, expected) in after {
            assert_eq!(count(&table, key), Some(expected));
            add(&fresh, key);
        }
        assert_eq!((table.len(), table.bytes()), (fresh.len(), fresh.bytes()));
    };
    shuttle::Runner::new(RandomScheduler::new_from_seed(1, 3000), Default::default()).run(run);
    shuttle::Runner::new(PctScheduler::new_from_seed(1, 3, 1000), Default::default()).run(run);
}

#[test]
fn writers_of_one_slot_take_turns_through_a_split_and_a_conflict() {
    explore(
        &[(0, 0)],
        &[
            |table| add(table, (0, 0)),
            |table| [(8, 0), (0, 0)].into_iter().for_each(|key| add(table, key)),
            |table| add(table, (0, 1)),
        ],
        &[((0, 0), 3), ((8, 0), 1), ((0, 1), 1)],
    );
}

#[test]
fn a_write_into_a_directory_that_is_being_compacted_is_not_lost() {
    explore(
        &[(0, 0), (4, 0)],
        &[|table| remove(table, (4, 0)), |table| add(table, (12, 0)), |table| add(table, (0, 0))],
        &[((0, 0), 2), ((12, 0), 1)],
    );
}

#[test]
fn nested_compactions_and_a_split_above_them_leave_nothing_behind() {
    explore(
        &[(0, 0), (4, 0), (16, 0)],
        &[|table| remove(table, (4, 0)), |table| remove(table, (16, 0)), |table| add(table, (2, 0))],
        &[((0, 0), 1), ((2, 0), 1)],
    );
}

#[test]
fn a_root_that_grows_loses_no_write_split_or_compaction() {
    explore(
        &[(0, 0), (2, 0), (1, 0), (5, 0)],
        &[
            |table| [(3, 0), (6, 0)].into_iter().for_each(|key| add(table, key)),
            |table| [(8, 0), (0, 0)].into_iter().for_each(|key| add(table, key)),
            |table| remove(table, (5, 0)),
        ],
        &[((0, 0), 2), ((2, 0), 1), ((1, 0), 1), ((3, 0), 1), ((6, 0), 1), ((8, 0), 1)],
    );
}
