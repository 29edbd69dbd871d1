//! The targets. Each must not panic, whatever its input, and returns whether that was valid.
#![forbid(unsafe_code)]

mod member;

use bytes::BytesMut;
use larder_member::Message;
use larder_placement::{Cache, CacheId, Partition, stored};
use larder_redis::{
    Plain, Plan, lookup,
    parser::{Parsed, Parser, Request},
};
use larder_stores::archives::format::{Index, Part};
use larder_values::{Held, Kind, Value, dump};

pub struct Target {
    pub name: &'static str,
    pub run: fn(&[u8]) -> bool,
    /// A valid input.
    pub sample: fn() -> Vec<u8>,
}

pub const TARGETS: [Target; 10] = [
    Target {
        name: "resp",
        run: resp,
        sample: || b"*3\r\n$3\r\nSET\r\n$1\r\nk\r\n$1\r\nv\r\nzadd z nx 1.5 \"a\\x41\"\r\nset k v ex 5\n".into(),
    },
    Target { name: "cursor", run: cursor, sample: || cache().seal_cursor(3 << 50 | 9) },
    Target { name: "archive", run: archive, sample: || include_bytes!("../samples/archive").into() },
    Target {
        name: "map",
        run: map,
        sample: || include_bytes!("../../../placement/tests/planner/data/format-1.map").into(),
    },
    Target {
        name: "peer",
        run: |input| Message::decode(input).is_ok(),
        sample: || b"\x04\x01\x02\x03\x00\x05\x04\x01\x09\x01k\x03\x01v\x01\x03\x14\x00".into(),
    },
    Target { name: "dump", run: dump, sample: || include_bytes!("../samples/dump").into() },
    Target {
        name: "value",
        run: value,
        sample: || Held::Open(&restored(include_bytes!("../samples/dump")).unwrap()).exact(Kind::Stream).into(),
    },
    Target { name: "commands", run: member::commands, sample: || include_bytes!("../samples/commands").into() },
    Target { name: "script", run: member::script, sample: || include_bytes!("../samples/script").into() },
    Target { name: "libraries", run: member::libraries, sample: || member::LIBRARIES_SAMPLE.into() },
];

/// However the input is cut, the commands are the same, and each can be planned or refused. The short cut agrees.
fn resp(input: &[u8]) -> bool {
    let parse = |piece: usize| {
        let (mut parser, mut buffer, mut commands) = (Parser::default(), BytesMut::new(), Vec::new());
        for piece in input.chunks(piece) {
            buffer.extend_from_slice(piece);
            loop {
                match parser.next(&mut buffer).ok()? {
                    Parsed::Command(Request { words, .. }) => commands.push(words),
                    Parsed::Refused(_) => {}
                    Parsed::NeedsMemory(bytes) => parser.grant(bytes),
                    Parsed::NeedsInput => break,
                }
            }
        }
        Some(commands)
    };
    let whole = parse(usize::MAX);
    assert_eq!(whole, parse(3));
    if let Ok((plain, _)) = Plain::parse(input, 0) {
        let Ok(Parsed::Command(Request { words, .. })) = Parser::default().next(&mut input.into()) else {
            panic!("the parser differs")
        };
        let planned = lookup(&words).and_then(|spec| spec.plan(&words[1..], 1 << 40));
        assert!(matches!(planned, Ok(Plan::One(it, _)) if it == plain.operation(&input.to_vec().into())));
    }
    let plans = whole.iter().flatten().map(|words| lookup(words).and_then(|spec| spec.plan(&words[1..], 1 << 40)));
    plans.filter(Result::is_ok).count() > 0
}

fn cache() -> Cache {
    Cache { id: CacheId(7), partitions: vec![Partition::default(); 16], ..Cache::default() }
}

fn cursor(input: &[u8]) -> bool {
    let cache = cache();
    let cursor = cache.open_cursor(input).or_else(|| larder_redis::words::cursor(input).ok());
    cursor.and_then(|cursor| cache.split_cursor(cursor)).inspect(|(partition, _)| assert!(*partition < 16)).is_some()
}

fn archive(input: &[u8]) -> bool {
    let read = |index: &Index, part: Part| {
        let blocks = index.blocks(0, u32::MAX)?;
        let range = index.range(part, &blocks);
        index.entries(part, blocks, input.get(range.start as usize..range.end as usize)?)
    };
    Index::decode(input).is_some_and(|index| read(&index, Part::Entries).and(read(&index, Part::Heads)).is_some())
}

/// The input is a payload without its version and checksum, which a fuzzer would never get right.
fn restored(body: &[u8]) -> Option<Value> {
    [12, 80].into_iter().find_map(|version| dump::restore(&dump::seal(body.into(), version), 1 << 20).ok())
}

/// What is restored is the same after another dump.
fn dump(input: &[u8]) -> bool {
    let again = |value: &Value| assert_eq!(dump::restore(&dump::dump(value), 1 << 22).unwrap().count(), value.count());
    _ = dump::restore_libraries(&dump::seal(input.into(), 11), 1 << 20);
    restored(input).inspect(again).is_some()
}

/// A value from a peer or a store may be out of order in any way, and can still be gone through.
fn value(input: &[u8]) -> bool {
    let kind = input.get(2).and_then(|&number| Kind::numbered(number)).unwrap_or(Kind::Hash);
    let walk = |value: &Value| {
        dump::commands(b"k", value, drop);
        _ = (dump::dump(value), value.facts(), Held::Open(value).flat(kind));
    };
    Held::Flat(input).try_open(kind).inspect(|value| walk(value)).is_some()
}

/// What can be read can be routed by.
fn map(input: &[u8]) -> bool {
    stored::decode(input).is_ok_and(|map| {
        map.caches.iter().all(|cache| map.partition(cache.shard(cache.route(b"k").partition)).is_some())
    })
}

#[test]
fn no_small_change_to_a_valid_input_makes_a_parser_panic() {
    let mut rng = fastrand::Rng::with_seed(1);
    for Target { name, run, sample } in TARGETS {
        let mutated = std::iter::repeat_with(|| {
            let mut input = sample();
            for _ in 0..rng.usize(1..4) {
                let at = rng.usize(..=input.len());
                input.splice(
                    at..input.len().min(at + rng.usize(..3)),
                    Vec::from_iter((0..rng.usize(..3)).map(|_| rng.u8(..))),
                );
            }
            input
        });
        assert!(run(&sample()) && mutated.take(5000).filter(|input| !run(input)).count() > 0, "{name}");
    }
}
