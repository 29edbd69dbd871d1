//! A search, a clear and a cold read cost what they touch.

use std::collections::BTreeSet;

use larder_e2e::{
    dev::{Dev, Member, http, resource},
    keys,
    servers::Postgres,
    tagged,
};
use serde_json::Value;

use super::{ITEMS, application::server::Application, catalog, db, edit_everywhere, flush, on_table, rows, shop};

fn get(member: &Member, path: &str) -> Value {
    let (status, body) = http(&member.http, &format!("GET /v1/caches/catalog{path} HTTP/1.1"), b"");
    assert_eq!(status, 200, "{body}");
    body.parse().unwrap()
}

/// The numbers of the keys, from pages of about seven. None may come twice.
fn search(member: &Member, query: &str) -> BTreeSet<usize> {
    let (mut found, mut cursor) = (BTreeSet::new(), String::new());
    loop {
        let page = get(member, &format!("/keys?{query}&count=7&cursor={cursor}"));
        for key in page["keys"].as_array().unwrap() {
            assert!(found.insert(key["key"].as_str().unwrap()["key:".len()..].parse().unwrap()), "{key}");
        }
        let Some(next) = page["cursor"].as_str() else { return found };
        cursor = next.into();
    }
}

#[test]
fn a_search_a_count_and_a_clear_by_tag_are_exact_and_store_nothing() {
    let mut postgres = Postgres::start();
    let resources = catalog(&postgres.policy("write: OnOffload, maxDelay: 1h, warmUp: {when: Never}"));
    let dev = Dev::start(&resources, &["--members", "2"]);
    tagged::write(&dev.members()[0], 0..100, &["books/fiction"]);
    flush(&dev);
    dev.replace_all(2);
    // The store knows nothing of these: new matches, matches that are written again, and ones that are no more.
    let member = &dev.members()[0];
    tagged::write(member, 80..150, &["books/poetry"]);
    keys::write(&mut member.connect(), 0..10);
    keys::write(&mut member.connect(), 1000..2000);
    assert_eq!(member.say("DEL key:10 key:11"), "2");

    assert_eq!(search(member, "tag=books"), BTreeSet::from_iter(12..150));
    assert_eq!(search(member, "tag=books/fiction"), BTreeSet::from_iter(12..80));
    assert_eq!([&get(member, "?tag=books")["items"], &get(member, "?tag=none")["items"]], [138, 0]);
    assert_eq!([member.say("LARDER.CLEAR TAG none"), member.say("LARDER.CLEAR TAG books/poetry")], ["0", "70"]);
    assert_eq!(search(member, "tag=books"), BTreeSet::from_iter(12..80));
    assert_eq!(rows(&postgres), 100);

    keys::assert_intact(&mut member.connect(), 12..20);
    postgres.stop();
    let said = member.say("LARDER.CLEAR TAG books");
    assert!(said.contains("the 8 matches in memory are cleared"), "{said}");
    assert_eq!(member.say("EXISTS key:12 key:19"), "0");
    postgres.resume();
    assert_eq!([member.say("LARDER.CLEAR TAG books"), member.say("DBSIZE")], ["60", "1010"]);
}

#[test]
fn count_takes_a_region_and_tags_without_a_store() {
    let region = resource("CacheRegion", "teens", "cache: catalog, keyPrefix: 'key:1'");
    let dev = Dev::start(&(larder_e2e::dev::cache("catalog", "partitions: 64") + &region), &["--members", "2"]);
    let member = &dev.members()[0];
    keys::write(&mut member.connect(), 0..30);
    tagged::write(member, 15..25, &["a"]);
    let counts =
        ["", "?region=teens", "?tag=a", "?region=teens&tag=a"].map(|query| get(member, query)["items"].clone());
    assert_eq!(counts, [30, 11, 10, 5]);
}

#[test]
fn stored_items_that_are_given_a_class_by_tag_count_once() {
    let postgres = Postgres::start();
    let dev = Dev::start(&catalog(&postgres.policy("")), &["--members", "2"]);
    tagged::write(&dev.members()[0], 0..50, &["scratch"]);
    flush(&dev);
    edit_everywhere(&dev, &catalog(&postgres.policy("classes: [{tag: scratch, write: Never}]")));
    for _ in 0..2 {
        let member = &dev.members()[0];
        assert_eq!(member.say("DBSIZE"), "50");
        keys::assert_intact(&mut member.connect(), 0..25);
        assert_eq!((member.say("DBSIZE"), search(member, "tag=scratch").len()), ("50".into(), 50));
        dev.replace_all(2);
    }
}

#[test]
fn a_cold_mget_or_pipeline_makes_one_call_for_each_member() {
    let app = Application::start();
    for number in 0..200 {
        app.state().put(&keys::name(number), "", serde_json::json!({"value": keys::value(number)}));
    }
    let dev = Dev::start(&catalog(&app.policy("warmUp: {when: Never}")), &["--members", "3"]);
    let mut connection = dev.members()[0].connect();
    keys::assert_intact(&mut connection, 0..100);
    assert!(app.state().loads <= 3, "{} calls", app.state().loads);

    app.state().loads = 0;
    let mut pipeline = redis::pipe();
    (100..220).for_each(|number| _ = pipeline.get(keys::name(number)));
    let found: Vec<Option<String>> = pipeline.query(&mut connection).unwrap();
    assert_eq!(found.iter().flatten().count(), 100);
    assert!(app.state().loads <= 3, "{} calls", app.state().loads);
}

#[test]
fn cold_rows_are_read_with_one_query_for_each_member() {
    let postgres = shop();
    // The view's condition is worked out once in each query that reads it.
    postgres.sql(
        "CREATE SEQUENCE queries; SELECT nextval('queries');
         CREATE VIEW counted AS SELECT * FROM items WHERE (SELECT nextval('queries')) > 0",
    );
    let resources = on_table(0, &ITEMS.replace("items", "counted"), "") + &db(&postgres.url());
    let dev = Dev::start(&resources, &["--members", "3"]);
    let mut pipeline = redis::pipe();
    (1..=100).for_each(|id| _ = pipeline.hget(id, "stock"));
    pipeline.hget(101, "stock").hget("no number", "stock").hget("07", "stock");
    let found: Vec<Option<u32>> = pipeline.query(&mut dev.members()[0].connect()).unwrap();
    assert_eq!(found, [vec![Some(100); 100], vec![None; 3]].concat());
    assert!((1..=3).contains(&postgres.sql("SELECT last_value - 1 FROM queries").parse::<u32>().unwrap()));
}
