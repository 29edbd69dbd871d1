use larder_engine::{Cursor, Item, Meta, Policy, Queues, Ranker, Step, Table, TagIndex, Update, is_beneath, pin};

fn number(key: &[u8]) -> u64 {
    u64::from_le_bytes(key.try_into().unwrap())
}

struct Cache {
    table: Table,
    queues: Queues,
    ranker: Ranker,
}

impl Cache {
    /// Holds the keys from 0 up to `count`, each of which is its own hash.
    fn new(policy: Policy, count: u64) -> Self {
        let mut cache =
            Self { table: Table::new(4..=8, number), queues: Queues::new(policy), ranker: Ranker::default() };
        for key in 0..count {
            cache.put(key, 0);
        }
        cache
    }

    fn put(&mut self, key: u64, expires_at: u64) {
        let item = Item::new(&key.to_le_bytes(), b"", b"", Meta { expires_at, ..Meta::default() });
        self.ranker.set_residents(self.table.len());
        self.ranker.clock.replace(&item, None);
        self.queues.push(item.as_ref(), key, &self.ranker);
        self.table.update(key, &key.to_le_bytes(), &pin(), |_| Update::Put(item));
    }

    fn read(&self, key: u64) {
        self.ranker.clock.mark(self.table.get(key, &key.to_le_bytes(), &pin()).unwrap());
    }

    fn evict(&mut self, count: usize, pinned: &[u64]) -> Vec<u64> {
        let guard = pin();
        let mut gone = Vec::new();
        while gone.len() < count {
            match self.queues.step(
                &self.table,
                &mut self.ranker,
                100,
                |item| pinned.contains(&number(item.key())),
                &guard,
            ) {
                Step::Evict(item) | Step::Expired(item) => {
                    gone.push(number(item.key()));
                    self.table.update(number(item.key()), item.key(), &guard, |_| Update::Remove);
                }
                Step::Again => {}
                Step::Empty => break,
            }
        }
        gone
    }
}

#[test]
fn a_marked_item_at_the_head_is_sorted_again_and_a_pinned_or_removed_one_passed_over() {
    let mut cache = Cache::new(Policy::Lru, 2000);
    cache.read(0);
    cache.table.update(2, &2u64.to_le_bytes(), &pin(), |_| Update::Remove);
    assert_eq!(cache.evict(3, &[3]), [1, 4, 5]);
    assert_eq!(cache.evict(5000, &[])[1993..], [0, 1999, 3]);
}

#[test]
fn the_immediate_queue_is_drained_first() {
    let mut cache = Cache::new(Policy::Lru, 10);
    cache.put(10, 50);
    cache.queues.push_expired(10);
    assert_eq!(cache.evict(2, &[]), [10, 0]);
}

#[test]
fn only_lru_lets_a_scan_push_out_what_is_used_often_and_only_lfu_keeps_it_for_ever() {
    let outlives = |policy, scan: u64| {
        let mut cache = Cache::new(policy, 100);
        for _ in 0..3 {
            cache.read(7);
        }
        (100..100 + scan).all(|key| {
            cache.put(key, 0);
            cache.evict(1, &[]) != [7]
        })
    };
    let policies = [Policy::Lru, Policy::Adaptive, Policy::Lfu];
    assert_eq!(policies.map(|policy| outlives(policy, 300)), [false, true, true]);
    assert_eq!(policies.map(|policy| outlives(policy, 5000)), [false, false, true]);
}

#[test]
fn the_tag_index_agrees_with_a_search_of_every_item() {
    const TAGS: [&str; 7] = ["a", "a/b", "a/b/c", "a/bc", "ab", "d", "d/a"];
    let mut rng = fastrand::Rng::with_seed(1);
    let mut index = TagIndex::default();
    let mut items = Vec::<Item>::new();
    for step in 0..3000 {
        if rng.u32(..3000) > step {
            let tags = rng.choose_multiple(TAGS, 3).into_iter().take(rng.usize(..4));
            let packed: Vec<u8> = tags.flat_map(|tag| [tag.len() as u8].into_iter().chain(tag.bytes())).collect();
            items.push(Item::new(&u64::from(step).to_le_bytes(), b"", &packed, Meta::default()));
            index.add(items.last().unwrap().as_ref(), step.into());
        } else if !items.is_empty() {
            let item = items.swap_remove(rng.usize(..items.len()));
            index.remove(item.as_ref(), number(item.as_ref().key()));
        }
        let queries = rng.choose_multiple(TAGS, 2);
        let all = rng.bool();
        let from = Cursor(rng.u64(..));
        let has = |item: &&Item| {
            let found = queries
                .iter()
                .filter(|query| item.as_ref().tags().any(|tag| is_beneath(tag, query.as_bytes())))
                .count();
            found >= if all { 2 } else { 1 }
        };
        let expected =
            items.iter().filter(has).map(|item| Cursor::of(number(item.as_ref().key()))).filter(|&at| at >= from).min();
        assert_eq!(index.next(&queries, all, from), expected, "step {step}");
    }
    for item in &items {
        index.remove(item.as_ref(), number(item.as_ref().key()));
    }
    assert_eq!(index.bytes(), 0);
}
