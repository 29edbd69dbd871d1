//! Two members joined by hand, for what the simulation's small items cannot show.

use std::{collections::VecDeque, sync::Arc, time::Duration};

use larder_placement::{
    self as placement, Cache, CacheId, CacheSettings, ClusterMap, Epoch, MemberId, Partition, Replication, Time,
};
use larder_replication::{Command, Config, Expiry, Member, Message, Now, Operation, Output};

const CACHE: CacheId = CacheId(1);
const IDS: [MemberId; 2] = [MemberId(0), MemberId(1)];
const MIB: usize = 1 << 20;

struct Pair {
    members: [Member; 2],
    /// What is on its way to each, encoded.
    inboxes: [VecDeque<Vec<u8>>; 2],
    now: Now,
    replies: usize,
}

impl Pair {
    fn new(config: &Config) -> Self {
        let now = Now { time: Time(1), unix_millis: 1 };
        Self {
            members: IDS.map(|id| Member::new(id, config.clone(), now)),
            inboxes: Default::default(),
            now,
            replies: 0,
        }
    }

    fn map(&mut self, replication: Replication, partition: &Partition) {
        let settings = CacheSettings { replication, ..CacheSettings::default() };
        let map = Arc::new(ClusterMap {
            epoch: partition.epoch,
            failure_timeout: Duration::from_secs(2),
            members: IDS.map(|id| placement::Member { id, ..Default::default() }).into(),
            caches: vec![Cache { id: CACHE, settings, partitions: vec![partition.clone(); 32], ..Cache::default() }],
            ..ClusterMap::default()
        });
        self.members.iter_mut().for_each(|member| member.handle_map(map.clone()));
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
                    (index == 0 || arrives(&message)).then(|| member.handle_message(IDS[1 - index], message)).is_none()
                });
                while let Some(output) = member.poll() {
                    if let Output::Send(_, message) = output {
                        message.encode(self.inboxes[1 - index].push_back_mut(Vec::new()));
                    } else {
                        self.replies += 1;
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
fn only_async_acknowledges_before_the_secondary_has_a_write_and_its_lag_is_counted_and_bounded() {
    for (replication, early) in [(Replication::Sync, 0..=0), (Replication::Async, 32..=200)] {
        let mut pair = Pair::new(&Config { log_limit: 256 << 10, ..Config::default() });
        pair.map(replication, &Partition { epoch: Epoch(1), in_sync: IDS[..].into(), ..Partition::default() });
        pair.run(10, |_| true);
        pair.write(1000);
        pair.run(20, heartbeats);
        assert!(early.contains(&pair.replies), "{replication:?}: {}", pair.replies);
        assert_eq!(pair.members[0].totals(CACHE).lag, pair.replies as u64);
        pair.run(300, |_| true);
        assert_eq!(
            (pair.replies, pair.members[0].totals(CACHE).lag, pair.members[1].totals(CACHE).items),
            (1000, 0, 1000)
        );
    }
}

/// Old and new sidecars meet in every rollout. If this fails, add a variant and raise `PROTOCOL` instead.
#[test]
fn protocol_one_reads_as_it_always_has() {
    let bytes = b"\x04\x01\x02\x03\x00\x05\x04\x01\x09\x01k\x03\x01v\x01\x03\x14\x00";
    let (Message::Partition { shard, epoch, body: larder_replication::Body::Request(request) }, []) =
        Message::decode(bytes).unwrap()
    else {
        panic!("it is not one request");
    };
    assert_eq!((shard.cache, shard.partition.0, epoch, request.id.0, request.retry), (CACHE, 2, Epoch(3), 5, true));
    let set = Command::Set {
        value: "v".into(),
        condition: larder_replication::Condition::IfAbsent,
        expiry: Expiry::After(10),
        get: false,
    };
    assert_eq!(request.operation, Operation { key: "k".into(), command: set });
}
