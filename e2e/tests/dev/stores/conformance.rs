//! One suite for every store.

use std::collections::BTreeSet;

use bytes::Bytes;
use larder_e2e::{
    block_on,
    servers::{Postgres, S3},
    workload,
};
use larder_stores::{
    Chain, Change, Fields, Head, KEEP_MARKERS, Stamp, Store, Stored,
    archives::{Address, Archives, Bucket},
    postgres::{Database, Mapped, Mapping, Owned, table_name},
};

/// Opens a store for the cache of that name.
type Open<'a> = &'a dyn Fn(&str) -> Box<dyn Store>;

pub fn unix_millis() -> u64 {
    workload::now() / 1000
}

/// A hash with one field, since that is what every store can hold.
pub fn item(value: &[u8]) -> Option<Stored> {
    let value = [&1u32.to_be_bytes()[..], b"v", &(value.len() as u32).to_be_bytes(), value].concat().into();
    Some(Stored { head: Head { kind: "hash".into(), ..Head::default() }, value })
}

pub fn change(key: impl Into<Bytes>, item: Option<Stored>) -> Change {
    Change { key: key.into(), item, fields: Fields::WHOLE }
}

pub fn s3_address(s3: &S3) -> Address {
    larder_proto::tls::install_provider();
    let credentials = [("aws_access_key_id", S3::KEY.0), ("aws_secret_access_key", S3::KEY.1)];
    let credentials = credentials.map(|(name, value)| (name.into(), value.into())).into();
    Address { url: "s3://shop/items".into(), endpoint: Some(s3.endpoint.clone()), credentials, ..Address::default() }
}

pub fn archives(address: &Address, cache: &str) -> Box<dyn Store> {
    Box::new(Archives::new(Bucket::open(address, cache).unwrap(), 256 << 10))
}

pub fn database(postgres: &Postgres) -> Database {
    larder_proto::tls::install_provider();
    Database::new(&postgres.url(), "").unwrap()
}

pub async fn keys(store: &dyn Store, count: usize) -> Vec<Bytes> {
    let (mut keys, mut from) = (Vec::new(), Some(0));
    while let Some(position) = from {
        let page = store.list(position, count).await.unwrap();
        keys.extend(page.keys.into_iter().map(|(key, _)| key));
        from = page.next;
    }
    keys
}

/// Each write comes from another member than the one that then reads, as after a failover.
async fn is_fenced(open: Open<'_>, longest_key: usize) {
    let long: Bytes = std::iter::repeat_with(|| fastrand::u8(..)).take(longest_key).collect();
    let (reader, mut epochs) = (open("a"), 0..);
    for key in ["".into(), "../'; DROP TABLE x; --\0\u{ff}".into(), long] {
        let mut write = async |epoch, version, value: Option<&str>| {
            let written = change(key.clone(), value.and_then(|value| item(value.as_bytes())));
            open("a").commit(Stamp { epoch, version }, &[written]).await.unwrap();
            let found = reader.load(&key, epochs.next().unwrap()).await.unwrap();
            found.map(|item| String::from_utf8(item.value[9..].into()).unwrap())
        };
        assert_eq!(write(2, 5, Some("")).await.as_deref(), Some(""));
        assert_eq!(write(3, 1, Some("newer")).await.as_deref(), Some("newer"));
        assert_eq!(write(2, 9, Some("deposed")).await.as_deref(), Some("newer"));
        assert_eq!(write(3, 16, None).await, None);
        reader.tidy(unix_millis()).await.unwrap();
        assert_eq!(write(3, 2, Some("late")).await, None);
        assert_eq!(write(4, 1, Some("again")).await.as_deref(), Some("again"));
    }
}

pub async fn conforms(open: Open<'_>) {
    is_fenced(open, 32 << 10).await;
    let (store, stamp) = (open("b"), |version| Stamp { epoch: 1, version });
    store.check().await.unwrap();
    assert_eq!((store.load(b"", 1).await.unwrap(), keys(&*store, 10).await), (None, Vec::new()));

    let tags = ["NULL", "a/\"b\\, {c}'"].map(String::from).into();
    let head = Head {
        kind: "set".into(),
        tags,
        expires_at: Some(4_000_000_000_123),
        created_at: 1_800_000_000_001,
        version: Some(77),
    };
    let rich = Stored { head: head.clone(), value: vec![7; 1 << 20].into() };
    let far = Stored { head: Head { expires_at: Some(i64::MAX as u64), ..head.clone() }, value: Bytes::new() };
    store.commit(stamp(1), &[change("rich", Some(rich.clone())), change("far", Some(far))]).await.unwrap();
    assert_eq!(store.load(b"rich", 1).await.unwrap(), Some(rich));
    assert!(store.list(0, 10).await.unwrap().keys.contains(&("rich".into(), Head { version: None, ..head })));

    for (version, round) in (2..).zip([0..700, 300..1000]) {
        store
            .commit(stamp(version), &Vec::from_iter(round.map(|key| change(key.to_string(), item(b"v")))))
            .await
            .unwrap();
    }
    store.commit(stamp(4), &["rich", "far", "0", "never there"].map(|key| change(key, None))).await.unwrap();
    for _ in 0..8 {
        let listed = keys(&*open("b"), 150).await;
        assert_eq!(listed.len(), 999);
        assert_eq!(BTreeSet::from_iter(listed), (1..1000).map(|key| Bytes::from(key.to_string())).collect());
        store.tidy(unix_millis() + 2 * KEEP_MARKERS.as_millis() as u64).await.unwrap();
    }
}

#[test]
fn a_table_of_larders_conforms_and_no_other_is_taken_over() {
    let postgres = Postgres::start();
    postgres.sql("CREATE TABLE orders (id int); CREATE SCHEMA \"a.b\"");
    let odd = table_name(Some("a.b"), "odd \"name\"");
    block_on(async {
        conforms(&|cache| Box::new(Owned::new(database(&postgres), odd.clone(), cache))).await;
        let taken = Owned::new(database(&postgres), table_name(None, "orders"), "a").check().await;
        assert!(taken.unwrap_err().to_string().contains("was not made by Larder"));
    });
    assert_eq!(postgres.sql(&format!("SELECT count(*) FROM {odd} WHERE cache = 'b'")), "999", "markers are removed");
}

#[test]
fn a_mapped_table_is_fenced() {
    let postgres = Postgres::start();
    postgres.sql("CREATE TABLE rows (k bytea PRIMARY KEY, v text)");
    let mapping = || Mapping { table: table_name(None, "rows"), key: "k".into(), columns: vec!["v".into()] };
    block_on(is_fenced(&|_| Box::new(Mapped::new(database(&postgres), 1, mapping())), 2000));
}

#[test]
fn fences_hold_back_only_their_own_cache() {
    let postgres = Postgres::start();
    postgres.sql("CREATE TABLE rows (k bytea PRIMARY KEY, v text)");
    let mapping = || Mapping { table: table_name(None, "rows"), key: "k".into(), columns: vec!["v".into()] };
    let of_cache = |id| Mapped::new(database(&postgres), id, mapping());
    block_on(async {
        for (store, epoch, version, is_stored) in [
            (of_cache(1), 7, 9, true),
            (of_cache(1), 6, 100, false),
            (of_cache(2), 6, 1, true),
            (of_cache(1), 7, 8, false),
            (of_cache(1), 8, 1, true),
        ] {
            let value = format!("{epoch}.{version}");
            let verdicts =
                store.settle(Stamp { epoch, version }, &[change("k", item(value.as_bytes()))], &[]).await.unwrap();
            let has_it = postgres.sql("SELECT v FROM rows WHERE k = 'k'") == value;
            assert_eq!([verdicts[0].is_stored(), has_it], [is_stored; 2], "{value}");
        }
    });
}

#[test]
fn s3_conforms() {
    let s3 = S3::start();
    block_on(conforms(&|cache| archives(&s3_address(&s3), cache)));
}

#[test]
fn a_directory_conforms_alone_and_behind_postgres() {
    let (postgres, folder) = (Postgres::start(), tempfile::tempdir().unwrap());
    let address =
        |name: &str| Address { url: format!("file://{}/{name}", folder.path().display()), ..Address::default() };
    let table = |cache: &str| Box::new(Owned::new(database(&postgres), table_name(None, "items"), cache));
    block_on(async {
        conforms(&|cache| archives(&address("alone"), cache)).await;
        let chain = |cache: &str| Box::new(Chain(vec![table(cache), archives(&address("behind"), cache)])) as _;
        conforms(&chain).await;
        postgres.sql("DELETE FROM items");
        assert_eq!(chain("b").load(b"1", 1).await.unwrap(), item(b"v"), "the farther store has everything");
    });
}

#[test]
fn postgres_is_verified_as_its_sslmode_says() {
    larder_proto::tls::install_provider();
    let (postgres, authority) = Postgres::start_with_tls();
    let stranger = rcgen::generate_simple_self_signed(["localhost".into()]).unwrap().cert.pem();
    let by_address = postgres.url();
    let by_name = by_address.replace("127.0.0.1", "localhost");
    for (url, mode, trusted, outcome) in [
        (&by_address, "disable", "", "no pg_hba.conf entry"),
        (&by_address, "prefer", "", "ok"),
        (&by_address, "require", "", "ok"),
        (&by_name, "prefer", &*authority, "ok"),
        (&by_name, "verify-full", &authority, "ok"),
        (&by_address, "verify-ca", &authority, "ok"),
        (&by_address, "verify-full", &authority, "not valid for name"),
        (&by_name, "require", &stranger, "invalid peer certificate"),
        (&by_name, "verify-ca", &stranger, "invalid peer certificate"),
    ] {
        let store = Owned::new(Database::new(&format!("{url}?sslmode={mode}"), trusted).unwrap(), "items".into(), "a");
        let said = block_on(store.check()).map_or_else(|error| error.to_string(), |()| "ok".into());
        assert!(said.contains(outcome), "{url} with {mode}: {said}");
    }
}
