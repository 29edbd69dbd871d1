//! `Adaptive` on made-up work, with an insert on each miss.

use larder_engine::{Item, Meta, Policy, Queues, Ranker, Step, Table, Update, pin};

const ROOM: u64 = 1000;
const REQUESTS: u64 = 100_000;

fn hash(key: &[u8]) -> u64 {
    fastrand::Rng::with_seed(u64::from_le_bytes(key.try_into().unwrap())).u64(..)
}

/// The percentage of the requests from `counted` on that hit. `key` gives that of each request.
fn hits(policy: Policy, counted: u64, mut key: impl FnMut(u64) -> u64) -> u64 {
    let (table, guard): (Table, _) = (Table::new(8..=12, hash), pin());
    let mut queues = Queues::new(policy);
    let mut ranker = Ranker::default();
    let mut hits = 0;
    for (number, key) in (0..REQUESTS).map(|number| (number, key(number).to_le_bytes())) {
        if let Some(item) = table.get(hash(&key), &key, &guard) {
            ranker.clock.mark(item);
            hits += u64::from(number >= counted);
            continue;
        }
        let item = Item::new(&key, b"", b"", Meta::default());
        ranker.set_residents(table.len());
        ranker.clock.replace(&item, None);
        ranker.admit(item.as_ref(), hash(&key));
        queues.push(item.as_ref(), hash(&key), &ranker);
        table.update(hash(&key), &key, &guard, |_| Update::Put(item));
        while table.len() as u64 > ROOM {
            if let Step::Evict(item) = queues.step(&table, &mut ranker, 0, |_| false, &guard) {
                table.update(hash(item.key()), item.key(), &guard, |_| Update::Remove);
            }
        }
    }
    100 * hits / (REQUESTS - counted)
}

#[test]
fn a_loop_larger_than_memory_hits_nearly_as_often_as_memory_allows() {
    for length in [1020, 1100, 1300, 2000, 5000] {
        let [adaptive, lru] = [Policy::Adaptive, Policy::Lru].map(|it| hits(it, 10_000, |number| number % length));
        assert!(lru == 0 && adaptive * length >= 90 * ROOM, "{adaptive}% of a loop of {length}");
    }
}

#[test]
fn a_loop_that_follows_other_work_gets_most_of_memory_too() {
    let mut rng = fastrand::Rng::with_seed(1);
    let found = hits(Policy::Adaptive, 50_000, |it| if it < 30_000 { rng.u64(5000..6500) } else { it % 1100 });
    assert!(found >= 70, "{found}%");
}

#[test]
fn scans_leave_the_working_set_alone() {
    let work = |policy| {
        let mut rng = fastrand::Rng::with_seed(1);
        hits(policy, 10_000, |number| if number / 2000 % 2 == 1 { ROOM + number } else { rng.u64(..800) })
    };
    let [adaptive, lru] = [Policy::Adaptive, Policy::Lru].map(work);
    assert!(adaptive >= 42 && lru <= 33, "{adaptive}% and {lru}% of a possible 49");
}

#[test]
fn a_working_set_that_shifts_is_followed_nearly_as_fast_as_by_lru() {
    let work = |policy| {
        let mut rng = fastrand::Rng::with_seed(1);
        hits(policy, 0, |number| number / 8000 * ROOM + rng.u64(..800))
    };
    let [adaptive, lru] = [Policy::Adaptive, Policy::Lru].map(work);
    assert!(adaptive + 5 >= lru, "{adaptive}% against {lru}%");
}

#[test]
fn items_that_are_used_once_more_a_while_later_are_kept_until_then() {
    let found = hits(Policy::Adaptive, 20_000, |number| if number % 2 == 0 { 601 + number } else { number });
    assert!(found >= 45, "{found}% of a possible 50");
}
