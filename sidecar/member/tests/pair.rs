//! Two members joined by hand, for what the simulation's small items cannot show.

use std::{collections::VecDeque, sync::Arc, time::Duration};

use bytes::Bytes;
use larder_member::{Config, LoadTicket, Member, Message, Output};
use larder_partition::{
    Atomic, Command, Committed, Fetched, Interpreter, Now, Operation,
    transactions::{Action, AttemptId, Mode, Step, Then, Visit, Work},
};
use larder_placement::{
    self as placement, Cache, CacheId, CacheSettings, ClusterMap, Epoch, MemberId, NearCache, Offload, Partition,
    PartitionId, Replication, StoreWrites, Time,
};
use larder_values::{Content, Expiry, Reply};

const CACHE: CacheId = CacheId(1);
const IDS: [MemberId; 2] = [MemberId(0), MemberId(1)];
const MIB: usize = 1 << 20;

struct Pair {
    members: [Member; 2],
    /// What is on its way to each, encoded.
    inboxes: [VecDeque<Vec<u8>>; 2],
    now: Now,
    replies: Vec<Reply>,
    loads: VecDeque<LoadTicket>,
}

impl Pair {
    fn new(config: &Config) -> Self {
        let now = Now { time: Time(1), unix_millis: 1 };
        Self {
            members: IDS.map(|id| Member::new(id, config.clone(), now)),
            inboxes: Default::default(),
            now,
            replies: Vec::new(),
            loads: VecDeque::new(),
        }
    }

    fn map(&mut self, replication: Replication, partition: &Partition) {
        self.map_with(CacheSettings { replication, ..CacheSettings::default() }, partition);
    }

    fn map_with(&mut self, settings: CacheSettings, partition: &Partition) {
        let mut members = IDS.map(|id| placement::Member { id, ..Default::default() });
        placement::Topology::default().assign(members.iter_mut().map(|member| &mut member.position));
        let map = Arc::new(ClusterMap {
            epoch: partition.epoch,
            failure_timeout: Duration::from_secs(2),
            members: members.into(),
            caches: vec![Cache { id: CACHE, settings, partitions: vec![partition.clone(); 32], ..Cache::default() }],
            ..ClusterMap::default()
        });
        for member in &mut self.members {
            member.handle_map(map.clone());
        }
    }

    fn write(&mut self, count: usize) {
        for number in 0..count {
            let command = Command::put(vec![0; 16 << 10].into(), Expiry::Never);
            self.members[0].submit(CACHE, Operation { key: number.to_string().into(), command });
        }
    }

    /// Of the messages to the second member, only those that `arrives` lets through are handled.
    fn run(&mut self, millis: usize, arrives: fn(&Message) -> bool) {
        for _ in 0..millis {
            self.now.time = self.now.time + Duration::from_millis(1);
            for (index, member) in self.members.iter_mut().enumerate() {
                member.set_time(self.now);
                member.handle_standing(self.now.time);
                member.handle_tick();
                self.inboxes[index].retain(|bytes| {
                    let message = Message::decode(bytes).unwrap().0;
                    (index == 0 || arrives(&message))
                        .then(|| member.handle_messages(IDS[1 - index], &mut vec![message]))
                        .is_none()
                });
                while let Some(output) = member.poll() {
                    match output {
                        Output::Send(_, message) => message.encode(self.inboxes[1 - index].push_back_mut(Vec::new())),
                        Output::Reply(_, reply) => self.replies.push(reply),
                        Output::Load(ticket) => self.loads.push_back(ticket),
                        _ => {}
                    }
                }
            }
        }
    }
}

fn heartbeats(message: &Message) -> bool {
    matches!(message, Message::Ping { .. } | Message::Pong { .. })
}

#[test]
fn a_snapshot_keeps_to_its_window_and_its_rate() {
    let mut pair = Pair::new(&Config { transfer_rate: 20 * MIB, ..Config::default() });
    let alone = Partition { epoch: Epoch(1), in_sync: IDS[..1].into(), ..Partition::default() };
    pair.map(Replication::Sync, &alone);
    pair.write(1024);
    pair.run(10, |_| true);
    pair.map(Replication::Sync, &Partition { epoch: Epoch(2), filling: IDS[1..].into(), ..alone });

    pair.run(300, heartbeats);
    assert!((MIB..3 * MIB).contains(&pair.inboxes[1].iter().map(Vec::len).sum()));
    pair.run(400, |_| true);
    assert!((8 * MIB..12 * MIB).contains(&pair.members[1].totals(CACHE).bytes));
    pair.run(600, |_| true);
    assert_eq!((pair.members[1].totals(CACHE).items, pair.members[0].report().unsettled), (1024, Vec::new()));
}

#[test]
fn a_store_gets_nothing_that_an_async_failover_could_lose_and_is_not_starved_by_more_writes() {
    let mut pair = Pair::new(&Config::default());
    let replication = Replication::Async;
    let store = Some(StoreWrites::Behind);
    let partition = Partition { epoch: Epoch(1), in_sync: IDS[..].into(), ..Partition::default() };
    pair.map_with(CacheSettings { replication, store, ..CacheSettings::default() }, &partition);
    pair.run(10, |_| true);
    let taken = |pair: &mut Pair| pair.members[0].take_commits(CACHE, MIB).1.len();
    pair.write(1);
    pair.run(20, heartbeats);
    assert_eq!((pair.replies.len(), taken(&mut pair)), (1, 0));
    for _ in 0..5 {
        pair.write(1);
        pair.run(1, |_| true);
    }
    assert_eq!(taken(&mut pair), 1);
}

#[test]
fn only_async_acknowledges_before_the_secondary_has_a_write_and_its_lag_is_counted_and_bounded() {
    for (replication, early) in [(Replication::Sync, 0..=0), (Replication::Async, 32..=200)] {
        let mut pair = Pair::new(&Config { log_limit: 256 << 10, ..Config::default() });
        pair.map(replication, &Partition { epoch: Epoch(1), in_sync: IDS[..].into(), ..Partition::default() });
        pair.run(10, |_| true);
        pair.write(1000);
        pair.run(20, heartbeats);
        assert!(early.contains(&pair.replies.len()), "{replication:?}: {}", pair.replies.len());
        assert_eq!(pair.members[0].totals(CACHE).lag, pair.replies.len() as u64);
        pair.run(300, |_| true);
        assert_eq!(
            (pair.replies.len(), pair.members[0].totals(CACHE).lag, pair.members[1].totals(CACHE).items),
            (1000, 0, 1000)
        );
    }
}

#[test]
fn a_slow_fetch_that_an_invalidation_overtakes_is_not_kept_in_the_near_cache() {
    let mut pair = Pair::new(&Config::default());
    let near = NearCache { max_memory: 1 << 20, max_staleness: Duration::from_secs(60) };
    let alone = Partition { epoch: Epoch(1), in_sync: IDS[..1].into(), ..Partition::default() };
    pair.map_with(CacheSettings { near_cache: Some(near), ..CacheSettings::default() }, &alone);
    let mut ask = |member: usize, key: &'static str, command: Command, arrives: fn(&Message) -> bool| {
        pair.members[member].submit(CACHE, Operation { key: key.into(), command });
        pair.run(50, arrives);
        (std::mem::take(&mut pair.replies), pair.members[1].near_cache().1)
    };
    let put = |text: &'static str| Command::put(text.into(), Expiry::Never);
    let value = |text: &'static str| Reply::Value(Some(text.into()));
    let no_responses = |message: &Message| !matches!(message, Message::Response { .. });
    ask(1, "makes it listen", Command::Get, |_| true);
    ask(0, "key", put("old"), |_| true);
    assert_eq!(ask(1, "key", Command::Get, no_responses), (vec![], 0));
    assert_eq!(ask(0, "key", put("new"), no_responses), (vec![Reply::Flag(true)], 0));
    // The read began before the write, so it may have the old value. No later one may.
    assert_eq!(ask(0, "other", Command::Exists, |_| true).0, [Reply::Flag(false), value("old")]);
    assert_eq!(ask(1, "key", Command::Get, |_| true), (vec![value("new")], 0));
    assert_eq!(ask(1, "key", Command::Get, |_| true), (vec![value("new")], 1));
}

#[test]
fn items_get_room_for_their_heat_when_their_cache_gets_a_tier_policy() {
    let mut pair = Pair::new(&Config::default());
    let keys = || (1000..2000).map(|number| number.to_string().into());
    let both = Partition { epoch: Epoch(1), in_sync: IDS[..].into(), ..Partition::default() };
    let run_on_all = |pair: &mut Pair, command: Command| {
        for key in keys() {
            _ = pair.members[0].submit(CACHE, Operation { key, command: command.clone() });
        }
        pair.run(20, |_| true);
        std::mem::take(&mut pair.replies)
    };
    let bytes = |pair: &Pair| pair.members.each_ref().map(|member| member.totals(CACHE).bytes);
    pair.map(Replication::Sync, &both);
    // With its header and key, that fills its block exactly.
    run_on_all(&mut pair, Command::put("eight...".into(), Expiry::Never));
    let before = bytes(&pair);
    let offload = Some(Offload::default());
    pair.map_with(CacheSettings { offload, ..CacheSettings::default() }, &Partition { epoch: Epoch(2), ..both });
    assert_eq!(bytes(&pair), before.map(|bytes| bytes + 8 * 1000));
    assert_eq!(run_on_all(&mut pair, Command::Get), vec![Reply::Value(Some("eight...".into())); 1000]);
}

#[test]
fn hot_items_are_not_offloaded_for_being_the_only_ones_that_the_store_has_yet() {
    let mut pair = Pair::new(&Config { budget: 8 * MIB, ..Config::default() });
    let settings = CacheSettings {
        store: Some(StoreWrites::Behind),
        offload: Some(Offload::default()),
        ..CacheSettings::default()
    };
    pair.map_with(settings, &Partition { epoch: Epoch(1), in_sync: IDS[..1].into(), ..Partition::default() });
    let on_hot = |pair: &mut Pair, command: Command| {
        pair.replies.clear();
        for key in (0..20).map(|number| format!("hot-{number}").into()) {
            pair.members[0].submit(CACHE, Operation { key, command: command.clone() });
        }
        pair.run(5, |_| true);
        pair.replies.len()
    };
    let commit = |pair: &mut Pair| {
        for commit in pair.members[0].take_commits(CACHE, 16 * MIB).1 {
            pair.members[0].handle_committed(&commit, Committed::Stored);
        }
        pair.run(300, |_| true);
    };
    on_hot(&mut pair, Command::put(vec![0; 16 << 10].into(), Expiry::Never));
    commit(&mut pair);
    for _ in 0..10 {
        _ = on_hot(&mut pair, Command::Get);
    }
    pair.write(330);
    pair.run(300, |_| true);
    commit(&mut pair);
    assert!(pair.members[0].totals(CACHE).offloaded_bytes > MIB / 2);
    // Nothing here answers a load.
    assert_eq!(on_hot(&mut pair, Command::Get), 20);
}

/// An interpreter whose programs are the keys that they read.
#[derive(Debug)]
struct Reader;

impl Interpreter for Reader {
    fn run(
        &self,
        program: &[u8],
        _: u64,
        keys: &mut dyn FnMut(Operation) -> Reply,
    ) -> Result<Bytes, larder_values::Failure> {
        keys(Operation { key: Bytes::copy_from_slice(program), command: Command::Get });
        Ok(Bytes::new())
    }
}

#[test]
fn a_write_is_not_undone_by_a_second_load_that_a_program_ahead_of_it_has_begun() {
    let mut pair = Pair::new(&Config { log_limit: 1000, interpreter: Some(Arc::new(Reader)), ..Config::default() });
    let settings = CacheSettings { store: Some(StoreWrites::Behind), ..CacheSettings::default() };
    pair.map_with(settings, &Partition { epoch: Epoch(1), in_sync: IDS[..].into(), ..Partition::default() });
    let on_key = |command| Operation { key: "key".into(), command };
    let answer_load = |pair: &mut Pair| {
        let ticket = pair.loads.pop_front().expect("a load is under way");
        pair.members[0].handle_loaded(
            &ticket,
            Ok(Some(Fetched { content: Content { value: "10".into(), ..Content::default() }, ..Fetched::default() })),
        );
        pair.run(200, |_| true);
    };
    let program = Atomic { keys: vec!["key".into()], watched: Vec::new(), program: "key".into(), is_read: false };
    pair.members[0].submit(CACHE, on_key(Command::Atomic(program.into())));
    pair.members[0].submit(CACHE, on_key(Command::Increment(1)));
    // The first load is slow and ends while the logs are full, so it is not kept and the program asks again.
    pair.run(3200, |_| true);
    pair.write(1);
    pair.run(5, heartbeats);
    answer_load(&mut pair);
    answer_load(&mut pair);
    assert!(pair.replies.contains(&Reply::Integer(11)), "{:?}", pair.replies);
    pair.members[0].submit(CACHE, on_key(Command::Get));
    pair.run(20, |_| true);
    assert_eq!(pair.replies.last(), Some(&Reply::Value(Some("11".into()))));
}

/// With two under way, the answer to one could call the item stored when it has since been taken out of the store.
#[test]
fn an_answer_from_an_earlier_term_does_not_let_a_key_be_committed_twice_at_once() {
    let mut pair = Pair::new(&Config::default());
    let lead = |pair: &mut Pair, epoch, primary: usize| {
        let settings = CacheSettings { store: Some(StoreWrites::Behind), ..CacheSettings::default() };
        let in_sync = [IDS[primary], IDS[1 - primary]][..].into();
        pair.map_with(settings, &Partition { epoch: Epoch(epoch), in_sync, ..Partition::default() });
        pair.run(20, |_| true);
    };
    let take = |pair: &mut Pair| {
        pair.run(20, |_| true);
        pair.members[0].take_commits(CACHE, MIB).1.pop()
    };
    lead(&mut pair, 1, 0);
    pair.write(1);
    let slow = take(&mut pair).expect("the write is due");
    lead(&mut pair, 2, 1);
    lead(&mut pair, 3, 0);
    let second = take(&mut pair).expect("a new term sends it again");
    pair.members[0].handle_committed(&slow, Committed::Stored);
    assert!(take(&mut pair).is_none());

    // Within a term, a change of epoch leaves the commit under way until it is answered.
    lead(&mut pair, 4, 0);
    assert!(take(&mut pair).is_none());
    pair.members[0].handle_committed(&second, Committed::Stored);
    assert!(take(&mut pair).is_some());
}

/// Old and new sidecars meet in every rollout. If this fails, add a variant at the end instead.
#[test]
fn request_of_the_last_release_is_read() {
    let bytes = b"\x04\x01\x02\x03\x00\x05\x04\x01\x09\x01k\x03\x01v\x01\x03\x14\x00";
    let (Message::Partition { shard, epoch, body: larder_member::Body::Request(request) }, []) =
        Message::decode(bytes).unwrap()
    else {
        panic!("it is not one request");
    };
    assert_eq!((shard.cache, shard.partition.0, epoch, request.id.0, request.retry), (CACHE, 2, Epoch(3), 5, true));
    let set = Command::Set {
        value: "v".into(),
        condition: larder_partition::Condition::IfAbsent,
        expiry: Expiry::After(10),
        get: false,
    };
    assert_eq!(request.operation, Operation { key: "k".into(), command: set });
}

#[test]
fn small_partitions_are_filled_in_one_round_trip() {
    let mut pair = Pair::new(&Config::default());
    let alone = Partition { epoch: Epoch(1), in_sync: IDS[..1].into(), ..Partition::default() };
    pair.map(Replication::Sync, &alone);
    pair.write(32);
    pair.run(50, |_| true);
    pair.map(Replication::Sync, &Partition { epoch: Epoch(2), filling: IDS[1..].into(), ..alone });
    pair.run(50, heartbeats);
    pair.run(1, |_| true);
    assert_eq!(pair.members[1].totals(CACHE).items, 32);
}

#[test]
fn a_write_that_the_secondary_has_shown_is_not_hidden_by_the_primary() {
    let mut pair = Pair::new(&Config::default());
    pair.map(Replication::Sync, &Partition { epoch: Epoch(1), in_sync: IDS[..].into(), ..Partition::default() });
    let key = |command| Operation { key: "key".into(), command };
    let new = Reply::Value(Some("new".into()));
    for member in 0..2 {
        _ = pair.members[member].submit(CACHE, key(Command::Get));
    }
    pair.run(20, |_| true);
    pair.replies.clear();
    pair.members[0].submit(CACHE, key(Command::put("new".into(), Expiry::Never)));
    pair.run(1, |_| true);
    let acknowledgement = std::mem::take(&mut pair.inboxes[0]);
    for member in [1, 0] {
        pair.members[member].submit(CACHE, key(Command::Get));
        pair.run(3, |_| true);
        assert_eq!(pair.replies, std::slice::from_ref(&new));
    }
    pair.inboxes[0].extend(acknowledgement);
    pair.run(3, |_| true);
    assert_eq!(pair.replies[1..], [Reply::Flag(true), new]);
}

#[test]
fn large_commits_to_one_partition_never_make_an_append_too_large_for_a_link() {
    const TRANSACTIONS: u64 = 4;
    let mut pair = Pair::new(&Config::default());
    pair.map(Replication::Sync, &Partition { epoch: Epoch(1), in_sync: IDS[..].into(), ..Partition::default() });
    pair.run(10, |_| true);
    let partition: PartitionId = pair.members[0].map().caches[0].route(b"{tag}").partition;
    let keys = |number: u64| ["a", "b"].map(|name| Bytes::from(format!("{{tag}}{name}{number}")));
    let submit = |pair: &mut Pair, number: u64, work: Work| {
        let step = Step { partition, attempt: AttemptId { origin: IDS[0], number }, action: Action::Work(work) };
        pair.members[0].submit(CACHE, Operation { key: Bytes::new(), command: Command::Step(Box::new(step)) });
    };
    for number in 0..TRANSACTIONS {
        submit(
            &mut pair,
            number,
            Work { locks: keys(number).map(|key| (key, Mode::Exclusive)).into(), ..Work::default() },
        );
    }
    pair.run(5, |_| true);
    for (number, locked) in (0..).zip(std::mem::take(&mut pair.replies)) {
        let Reply::Many(replies) = locked else { panic!("{locked:?}") };
        let visit = Visit::of_reply(&replies[0]).map(|(visit, _)| visit);
        let write = |key| Operation { key, command: Command::put(vec![0; 7 * MIB].into(), Expiry::Never) };
        let then = Then::Commit { epoch: None, writers: Vec::new() };
        submit(
            &mut pair,
            number,
            Work { number: 1, visit, operations: keys(number).map(write).into(), then, ..Work::default() },
        );
    }

    // After a link's reset, all of the log goes in one message.
    pair.run(3, heartbeats);
    pair.inboxes[1].clear();
    pair.members[0].handle_link_reset(IDS[1]);
    pair.members[1].handle_link_reset(IDS[0]);
    let fits_a_frame = |message: &Message| {
        let mut bytes = Vec::new();
        message.encode(&mut bytes);
        bytes.len() <= 48 * MIB
    };
    pair.run(20, fits_a_frame);
    assert_eq!(pair.replies.len() as u64, TRANSACTIONS);
    assert_eq!(pair.members[1].totals(CACHE).items as u64, 2 * TRANSACTIONS);
}
