//! The bytes here are protocol 2's. `make upgrade` runs the bridge against the release's own sidecar.

use larder_member::{Answer, Body, Message, Outcome, Request, RequestId};
use larder_partition::{Among, Atomic, Command, Filter, Operation, Scan};
use larder_placement::{CacheId, Epoch, MemberId, PartitionId, Shard, Time};
use larder_values::{Refusal, Reply, Seq};

use super::Bridge;

const SHARD: Shard = Shard { cache: CacheId(1), partition: PartitionId(2) };
/// A request with id 5, floor 4 and the key `k`, up to its command.
const REQUEST: &[u8] = b"\x04\x01\x02\x03\x00\x05\x04\x00\x09\x01k";
/// A reply that holds [`refusal`] as a value.
const REFUSAL: &[u8] = b"\x00\x01\x08\x01\x02\x03\x04\x01k\x01r";

fn encode(message: &Message) -> Vec<u8> {
    let mut bytes = Vec::new();
    message.encode(&mut bytes);
    bytes
}

fn about_partition(body: Body) -> Vec<u8> {
    encode(&Message::Partition { shard: SHARD, epoch: Epoch(3), body })
}

fn request(command: Command) -> Vec<u8> {
    let operation = Operation { key: "k".into(), command };
    let request = Request { id: RequestId(5), floor: RequestId(4), retry: false, expires: Time(9), operation };
    about_partition(Body::Request(request))
}

fn refusal() -> Box<Refusal> {
    Box::new(Refusal { count: 2, position: Seq(3), at: 4, key: "k".into(), reason: "r".into() })
}

/// Twice in one batch, so that a wrong length shows.
fn assert_bridged(new: &[u8], old: &[u8]) {
    assert_eq!(Bridge::default().outgoing(&new.repeat(2)).unwrap(), old.repeat(2));
    assert_eq!(Bridge::default().incoming(&old.repeat(2)).unwrap(), new.repeat(2));
}

#[test]
fn filters_travel_as_region_names() {
    assert_bridged(&request(Command::RowChanged), &[REQUEST, b"\x0e\x01\x00\x00\x00"].concat());
    for (among, name) in [(Among::Unstored, b"/"), (Among::Markers, b"*"), (Among::Region("r".into()), b"r")] {
        let filter = Filter { among, ..Filter::default() };
        let scan = Command::Scan(Box::new(Scan { partition: SHARD.partition, from: 0, count: 7, filter }));
        assert_bridged(&request(scan), &[REQUEST, b"\x0c\x02\x00\x07\x01\x01", name, b"\x00\x00"].concat());
    }
}

#[test]
fn snapshot_carries_its_refusal_as_an_answer() {
    let heeded =
        Answer { origin: MemberId(6), id: RequestId(5), floor: RequestId(4), reply: Reply::Heeded, is_withheld: false };
    let snapshot = |done, refusal| {
        about_partition(Body::Snapshot { attempt: 7, start: Seq(8), done, last_event: Seq(9), refusal })
    };
    assert_bridged(&snapshot(Vec::new(), None), b"\x04\x01\x02\x03\x04\x07\x08\x00\x09");
    let old = [b"\x04\x01\x02\x03\x04\x07\x08\x02\x06\x05\x04\x09\x00\x00\x00\x00\x00", REFUSAL, b"\x09"].concat();
    assert_bridged(&snapshot(vec![heeded], Some(refusal())), &old);
}

#[test]
fn only_the_reply_to_a_flush_is_a_refusal() {
    let outcome = Outcome::Reply(Reply::Refused(refusal()));
    let new = encode(&Message::Response { shard: SHARD, epoch: Epoch(3), id: RequestId(5), outcome });
    let old = [b"\x05\x01\x02\x03\x05\x00", REFUSAL].concat();
    let mut bridge = Bridge::default();
    assert_eq!(bridge.outgoing(&new).unwrap(), old);
    bridge.outgoing(&request(Command::Get)).unwrap();
    assert_eq!(bridge.incoming(&old).unwrap(), old);
    bridge.outgoing(&request(Command::Flush(SHARD.partition))).unwrap();
    assert_eq!(bridge.incoming(&old).unwrap(), new);
}

#[test]
fn program_may_leave_an_old_primary() {
    let atomic = |program: &'static [u8]| {
        let atomic = Atomic { keys: Vec::new(), watched: Vec::new(), program: program.into(), is_read: false };
        request(Command::Atomic(Box::new(atomic)))
    };
    assert_eq!(Bridge::default().outgoing(&atomic(b"p")).unwrap(), atomic(b"p\x01"));
}

#[test]
fn map_from_an_old_peer_is_dropped() {
    assert!(Bridge::default().incoming(&encode(&Message::Map("map".into()))).unwrap().is_empty());
}

#[test]
fn damaged_batch_is_an_error() {
    assert!(Bridge::default().incoming(b"\x04\x01\x02\x03\x04\x07").is_err());
}
