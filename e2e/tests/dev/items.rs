//! Versions, tags, regions and cursors.

use std::{
    collections::BTreeSet,
    sync::atomic::{AtomicBool, Ordering::Relaxed},
};

use larder_e2e::{
    block_on,
    dev::{Dev, Member, cache, resource},
    keys,
    servers::Postgres,
    wait_until,
};
use larder_proto::cache::{
    ClearRequest, DeleteRequest, Filter, GetRequest, Key, PutRequest, ScanRequest, cache_client::CacheClient,
};
use rustix::process::Signal;
use tonic::{Code, transport::Channel};

async fn client(member: &Member) -> CacheClient<Channel> {
    CacheClient::connect(format!("http://{}", member.grpc)).await.unwrap()
}

fn put(region: &str, key: &'static str, tags: &[&str]) -> PutRequest {
    let tags = tags.iter().map(ToString::to_string).collect();
    PutRequest {
        cache: "books".into(),
        region: region.into(),
        key: key.into(),
        value: "v".into(),
        tags,
        ..Default::default()
    }
}

fn filter(region: &str, tags: &[&str], all_tags: bool) -> Option<Filter> {
    Some(Filter { region: region.into(), tags: tags.iter().map(ToString::to_string).collect(), all_tags })
}

/// The keys found, in order, a page of one at a time.
async fn list(client: &mut CacheClient<Channel>, filter: Option<Filter>) -> String {
    let (mut request, mut found) =
        (ScanRequest { cache: "books".into(), filter, count: 1, ..Default::default() }, Vec::new());
    loop {
        let page = client.scan(request.clone()).await.unwrap().into_inner();
        found.extend(
            page.keys
                .iter()
                .map(|key| format!("{}/{}", key.region, key.key.escape_ascii()).trim_start_matches('/').to_owned()),
        );
        request.cursor = page.cursor;
        if request.cursor.is_empty() {
            found.sort();
            return found.join(" ");
        }
    }
}

#[test]
fn of_writers_that_saw_the_same_version_one_wins() {
    let dev = Dev::start(&cache("books", "partitions: 16"), &["--members", "3"]);
    block_on(async {
        let mut first = client(&dev.members()[0]).await;
        let guarded = |version| PutRequest { if_version: Some(version), ..put("", "a", &["x"]) };
        let version = first.put(guarded(0)).await.unwrap().into_inner().version;
        assert_eq!(first.put(guarded(0)).await.unwrap_err().code(), Code::AlreadyExists);
        let get = || GetRequest { cache: "books".into(), key: "a".into(), ..Default::default() };
        let before = first.get(get()).await.unwrap().into_inner();
        assert!(before.version == version && before.tags == ["x"] && before.created_at_millis > 1_700_000_000_000);

        let mut racers = tokio::task::JoinSet::new();
        for member in dev.members() {
            racers.spawn(
                async move { client(&member).await.put(guarded(version)).await.map_err(|status| status.code()) },
            );
        }
        let results = racers.join_all().await;
        assert_eq!(results.iter().filter(|result| result.as_ref().err() == Some(&Code::Aborted)).count(), 2);
        let after = first.get(get()).await.unwrap().into_inner();
        assert!(after.version > version && after.created_at_millis == before.created_at_millis);
        let delete = |version| DeleteRequest {
            cache: "books".into(),
            key: "a".into(),
            if_version: Some(version),
            ..Default::default()
        };
        assert_eq!(first.delete(delete(version)).await.unwrap_err().code(), Code::Aborted);
        assert!(first.delete(delete(after.version)).await.unwrap().into_inner().existed);

        dev.members()[1].cli(&["HSET", "a", "title", "Emma"]);
        let hash = first.get(get()).await.unwrap().into_inner();
        assert_eq!((hash.value, &*hash.fields[0].name, &*hash.fields[0].value), (None, &b"title"[..], &b"Emma"[..]));
    });
}

#[test]
fn tags_find_what_lies_beneath_them_after_overwrites_expiry_eviction_and_a_rollout() {
    let tight = resource("CacheRegion", "tight", "cache: books, maxMemory: 64Ki, eviction: LRU");
    let dev = Dev::start(&(cache("books", "partitions: 4") + &tight), &["--members", "2"]);
    block_on(async {
        let mut old = client(&dev.members()[0]).await;
        for request in [
            put("", "emma", &["books/fiction/romance", "books/fiction/classic", "sale"]),
            put("", "dune", &["books/fiction/space"]),
            put("", "atlas", &["books/fictional", "sale/today"]),
            put("", "moved", &["books/fiction"]),
            put("", "moved", &["films"]),
            PutRequest { ttl_millis: 1, ..put("", "brief", &["books/fiction"]) },
            put("tight", "evicted", &["books/fiction"]),
            PutRequest { value: vec![0; 100_000].into(), ..put("tight", "large", &[]) },
        ] {
            old.put(request).await.unwrap();
        }
        assert_eq!(old.put(put("", "a", &["a//b"])).await.unwrap_err().code(), Code::InvalidArgument);
        wait_until("expiry and eviction", || dev.members().iter().all(|member| member.metric("larder_items{") == 4.0));
        dev.ask(&["dev", "rollout"]).unwrap();

        let new = &mut client(&dev.members()[0]).await;
        assert_eq!(list(new, filter("", &["books/fiction"], false)).await, "dune emma");
        assert_eq!(list(new, filter("", &["films", "sale", "nothing"], false)).await, "atlas emma moved");
        assert_eq!(list(new, filter("", &["books", "sale"], true)).await, "atlas emma");
        let clear = ClearRequest { cache: "books".into(), filter: filter("", &["sale"], false), all: false };
        assert_eq!(new.clear(clear).await.unwrap().into_inner().removed, 2);
        assert_eq!(list(new, None).await, "dune moved");
    });
}

#[test]
fn a_region_is_listed_and_cleared_with_those_nested_in_it() {
    let region = |name, spec: &str| resource("CacheRegion", name, &format!("cache: books, {spec}"));
    let regions = [
        region("shelf", "keyPrefix: 's:', ttl: 1h, colocate: true"),
        region("top", "keyPrefix: 's:top:'"),
        region("box", "parent: top"),
        region("desk", "keyPrefix: 'd:'"),
    ];
    let dev = Dev::start(&(cache("books", "partitions: 64") + &regions.concat()), &["--members", "2"]);
    let member = &dev.members()[0];
    member.cli(&["MSET", "s:a", "1", "s:top:b", "1", "d:c", "1", "loose", "1"]);
    let partition = |key| dev.json(&["locate", key])["caches"][0]["partition"].take();
    assert_eq!(partition("s:a"), partition("\u{1}box\u{1}d"));
    block_on(async {
        let client = &mut client(member).await;
        client.put(put("box", "d", &[])).await.unwrap();
        let get = GetRequest { cache: "books".into(), region: "box".into(), key: "d".into() };
        let item = client.get(get).await.unwrap().into_inner();
        assert_eq!(item.expires_at_millis - item.created_at_millis, 3_600_000);
        assert_eq!(client.put(put("attic", "d", &[])).await.unwrap_err().code(), Code::NotFound);
        assert_eq!(list(client, filter("shelf", &[], false)).await, "box/d shelf/a top/b");
        client
            .clear(ClearRequest { cache: "books".into(), filter: filter("top", &[], false), all: false })
            .await
            .unwrap();
        assert_eq!(list(client, None).await, "desk/c loose shelf/a");
    });
}

#[test]
fn a_walk_returns_each_lasting_key_once_through_churn_and_a_failover() {
    const LASTING: usize = 6000;
    let dev = Dev::start(&cache("books", "partitions: 8"), &[]);
    let (members, done) = (dev.members(), AtomicBool::new(false));
    keys::write(&mut members[0].connect(), 0..LASTING);
    let mut found: Vec<String> = Vec::new();
    std::thread::scope(|scope| {
        // These split the directories of the lasting keys, and have them compacted again.
        scope.spawn(|| {
            let mut connection = members[1].connect();
            for passing in (1..).map(|round| round * LASTING..round * LASTING + 500).take_while(|_| !done.load(Relaxed))
            {
                keys::write(&mut connection, passing.clone());
                redis::cmd("DEL").arg(passing.map(keys::name).collect::<Vec<_>>()).exec(&mut connection).unwrap();
            }
        });
        let walk = scope.spawn(|| {
            let (mut connections, mut cursor) = (members[..4].iter().map(Member::connect).collect::<Vec<_>>(), 0u64);
            for page in 0.. {
                if let Some(victim) = [(90, 5), (200, 4)].iter().find(|kill| kill.0 == page) {
                    members[victim.1].signal(Signal::KILL);
                }
                if page == 199 {
                    dev.wait_healed(5);
                }
                let (next, keys): (u64, Vec<String>) =
                    redis::cmd("SCAN").arg(cursor).arg("COUNT").arg(20).query(&mut connections[page % 4]).unwrap();
                found.extend(keys);
                cursor = next;
                if cursor == 0 {
                    return assert!(page > 200);
                }
            }
        });
        let walked = walk.join();
        done.store(true, Relaxed);
        walked.unwrap();
    });
    let lasting: BTreeSet<String> = (0..LASTING).map(keys::name).collect();
    found.retain(|key| lasting.contains(key));
    found.sort();
    assert!(found.iter().eq(&lasting), "{} keys were found", found.len());
}

/// The size of each page of the items that have the tag, and all those items.
async fn items_by_tag(client: &mut CacheClient<Channel>, max_bytes: u32) -> (Vec<usize>, Vec<Key>) {
    let (filter, mut sizes, mut all) = (filter("", &["sale"], false), Vec::new(), Vec::new());
    let mut request =
        ScanRequest { cache: "catalog".into(), filter, count: 1000, with_items: true, max_bytes, ..Default::default() };
    loop {
        let page = client.scan(request.clone()).await.unwrap().into_inner();
        sizes.push(page.keys.iter().map(|key| key.item.as_ref().unwrap().value.as_ref().unwrap().len()).sum());
        all.extend(page.keys);
        if page.cursor.is_empty() {
            return (sizes, all);
        }
        request.cursor = page.cursor;
    }
}

#[test]
fn a_scan_returns_whole_items_once_each_in_pages_bounded_by_bytes() {
    let postgres = Postgres::start();
    let stored = |spec: &str| cache("catalog", "partitions: 16, tierPolicy: store") + &postgres.policy(spec);
    let in_both = stored("write: Behind, classes: [{keyPrefix: '1', write: Never}]").replace("items", "others");
    for resources in [cache("catalog", "copies: 2"), stored("write: Behind"), in_both] {
        let dev = Dev::start(&resources, &["--members", "3"]);
        let (member, mut pipeline) = (&dev.members()[0], redis::pipe());
        for number in 0..200 {
            let (size, tag) = (if number == 7 { 30_000 } else { 1000 }, ["other", "sale/today"][number % 2]);
            pipeline.cmd("LARDER.SET").arg(number).arg(vec![b'v'; size]).arg(&["EX", "500", "TAGS", tag]);
        }
        pipeline.exec(&mut member.connect()).unwrap();
        block_on(async {
            let client = &mut client(member).await;
            let (sizes, items) = items_by_tag(client, 10_000).await;
            assert!(sizes.iter().all(|&size| size <= 10_000 || size == 30_000) && sizes.len() < 25, "{sizes:?}");
            assert_eq!((items.len(), BTreeSet::from_iter(items.iter().map(|it| &it.key)).len()), (100, 100));
            let item = items[0].item.as_ref().unwrap();
            assert!(item.tags == ["sale/today"] && item.expires_at_millis > item.created_at_millis);
            assert!(items_by_tag(client, 0).await.0.len() <= 2);
        });
        ["HSET hash a b", "LARDER.TAG hash lone"].into_iter().for_each(|command| _ = member.say(command));
        let (mut cursor, mut found) = ("0".to_owned(), String::new());
        while found.is_empty() {
            let page = member.say(&format!("LARDER.SCAN {cursor} TAG lone ITEMS 0")) + " ";
            (cursor, found) = page.split_once(' ').map(|(next, rest)| (next.into(), rest.trim().into())).unwrap();
        }
        assert_eq!(found, "hash hash a b -1 lone");
    }
}
