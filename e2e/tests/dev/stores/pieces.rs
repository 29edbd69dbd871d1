//! Values that are stored in pieces, and what is left of them.

use std::sync::Arc;

use bytes::Bytes;
use futures::TryStreamExt;
use larder_e2e::{block_on, dev::Dev, kinds, resp::Raw, servers::Postgres};
use larder_stores::{
    Head, Stamp, Store, Stored,
    archives::Address,
    pieces::{IN_PIECES, Pieces},
    postgres::{Owned, table_name},
};

use super::{
    catalog,
    conformance::{archives, change, database, keys, unix_millis},
    flush, replace_all,
};

const MINUTE: u64 = 60_000;

async fn keeps_what_is_named_and_collects_the_rest(open: impl Fn(&str) -> Box<dyn Store>) {
    let [items, parts] = ["a", "a_pieces"].map(|name| Arc::<dyn Store>::from(open(name)));
    let (pieces, version) = (Pieces::new(items.clone(), parts.clone()), std::cell::Cell::new(0));
    let stamp = || Stamp { epoch: 1, version: version.replace(version.get() + 1) + 1 };
    let upload = async |value: &[u8]| {
        let mut upload = pieces.upload(b"key", 1, stamp).await.unwrap();
        for run in value.chunks(8000) {
            upload.add(run).await.unwrap();
        }
        let (value, obsolete) = upload.finish().await.unwrap();
        (Stored { head: Head { kind: format!("list{IN_PIECES}"), ..Head::default() }, value }, obsolete)
    };
    let stored = async || {
        let item = items.load(b"key", 1).await.unwrap().unwrap();
        pieces.download(b"key", 1, &item).unwrap().try_collect::<Vec<Bytes>>().await.unwrap().concat()
    };
    let count = async || keys(&*parts, 100).await.len();
    let collect =
        async |minutes: u64| while pieces.collect(stamp(), unix_millis() + minutes * MINUTE).await.unwrap() {};

    let mut rng = fastrand::Rng::with_seed(1);
    let mut value = Vec::from_iter(std::iter::repeat_with(|| rng.u8(..)).take(4 << 20));
    items.commit(stamp(), &[change("key", Some(upload(&value).await.0))]).await.unwrap();
    let first = count().await;
    assert!(first > 10, "{first}");

    // The writer dies before it has stored the item.
    let before = value.clone();
    value[2 << 20] ^= 1;
    upload(&value).await;
    assert!(stored().await == before && (first + 1..=first + 3).contains(&count().await));
    collect(0).await;
    collect(9).await;
    assert!(count().await > first, "an upload may still be under way");
    collect(11).await;
    assert!(stored().await == before && count().await == first);

    let (item, obsolete) = upload(&value).await;
    assert!((1..=3).contains(&obsolete.len()), "{}", obsolete.len());
    items.commit(stamp(), &[change("key", Some(item))]).await.unwrap();
    pieces.delete(stamp(), obsolete).await.unwrap();
    assert!(stored().await == value);

    items.commit(stamp(), &[change("key", None)]).await.unwrap();
    collect(20).await;
    collect(31).await;
    assert_eq!(count().await, 0);
}

#[test]
fn in_postgres() {
    let postgres = Postgres::start();
    let open = |cache: &str| Box::new(Owned::new(database(&postgres), table_name(None, "items"), cache)) as _;
    block_on(keeps_what_is_named_and_collects_the_rest(open));
}

#[test]
fn in_archives() {
    let folder = tempfile::tempdir().unwrap();
    let address = Address { url: format!("file://{}", folder.path().display()), ..Address::default() };
    block_on(keeps_what_is_named_and_collects_the_rest(|cache| archives(&address, cache)));
}

#[test]
fn one_more_element_writes_a_small_part_of_a_collection() {
    let postgres = Postgres::start();
    let dev = Dev::start(&catalog(&postgres.policy("")), &[]);
    let mut connection = Raw::connect(&dev.members()[0].redis);
    let number = |sql: &str| postgres.sql(sql).parse::<usize>().unwrap();
    let written_after =
        |writer: usize| number(&format!("SELECT sum(length(value)) FROM items WHERE xmin::text::int8 > {writer}"));
    for kind in ["hash", "zset", "list"] {
        let last_writer = || number("SELECT txid_current()");
        let before = last_writer();
        let element = |number: usize| kinds::adding(kind, kind, number).replace("element:", &"long".repeat(25));
        kinds::send_all(&mut connection, (0..15_000).map(element));
        flush(&dev);
        let (whole, before) = (written_after(before), last_writer());
        kinds::send_all(&mut connection, [element(15_000)]);
        flush(&dev);
        // A piece ends where its bytes say, so one may be four times as long as most.
        assert!(whole > 1_500_000 && written_after(before) < 300_000, "{kind}: {} of {whole}", written_after(before));
    }
    replace_all(&dev);
    assert_eq!(["HLEN hash", "ZCARD zset", "LLEN list"].map(|read| dev.members()[0].say(read)), ["15001"; 3]);
}
