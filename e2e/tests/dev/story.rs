use larder_e2e::{
    block_on,
    dev::{Dev, cache, http},
    keys,
    servers::Postgres,
    wait_until,
};
use larder_proto::cache::{DeleteRequest, GetRequest, PutRequest, cache_client::CacheClient};

#[test]
fn a_write_is_read_everywhere_reaches_postgres_and_outlives_its_zone() {
    let mut postgres = Postgres::start();
    let dev = Dev::start(&(cache("catalog", "tierPolicy: store") + &postgres.policy("maxDelay: 200ms")), &[]);
    let members = dev.members();
    assert_eq!(members.iter().map(|member| member.zone.as_str()).collect::<String>(), "abcabc");
    assert_eq!(dev.json(&["status"])["caches"][0]["survives"], "zone");

    assert_eq!(members[0].cli(&["SET", "sku-1", "kettle"]), "OK");
    assert_eq!(members[4].cli(&["GET", "sku-1"]), "kettle");
    assert_eq!(http(&members[2].http, "GET /v1/caches/catalog/keys/sku%2D1 HTTP/1.1", b""), (200, "kettle".into()));
    block_on(async {
        let mut client = CacheClient::connect(format!("http://{}", members[5].grpc)).await.unwrap();
        let (cache, get) = ("catalog".to_owned(), |key: &'static str| GetRequest {
            cache: "catalog".into(),
            key: key.into(),
            ..Default::default()
        });
        assert_eq!(client.get(get("sku-1")).await.unwrap().into_inner().value.unwrap(), "kettle");
        client
            .put(PutRequest {
                cache: cache.clone(),
                key: "sku-2".into(),
                value: "".into(),
                ttl_millis: 500_000,
                ..Default::default()
            })
            .await
            .unwrap();
        assert!((400..=500).contains(&members[1].cli(&["TTL", "sku-2"]).parse::<i64>().unwrap()));
        assert_eq!(client.get(get("sku-2")).await.unwrap().into_inner().value.unwrap(), "");
        assert!(
            client
                .delete(DeleteRequest { cache, key: "sku-2".into(), ..Default::default() })
                .await
                .unwrap()
                .into_inner()
                .existed
        );
        assert_eq!(client.get(get("sku-2")).await.unwrap().into_inner().value, None);
    });

    let stored = "SELECT convert_from(value, 'UTF8') FROM items WHERE cache = 'catalog' AND key = 'sku-1'";
    wait_until("the value to reach Postgres", || postgres.try_sql(stored).is_ok_and(|value| value == "kettle"));
    postgres.sql("INSERT INTO items (cache, key, value) VALUES ('catalog', 'sku-3', 'toaster')");
    assert_eq!(members[3].cli(&["GET", "sku-3"]), "toaster");

    // With Postgres gone, an answer can only come from memory.
    postgres.stop();
    keys::write(&mut members[1].connect(), 0..5000);
    let survivors = dev.kill_zone("a");
    keys::assert_intact(&mut survivors[0].connect(), 0..5000);
    dev.wait_healed(4);
    let survivors = dev.kill_zone("b");
    keys::assert_intact(&mut survivors[0].connect(), 0..5000);

    postgres.resume();
    wait_until("every write to reach Postgres", || {
        postgres.sql("SELECT count(*) FROM items WHERE key LIKE 'key:%'") == "5000"
    });
    let logs = std::fs::read_dir(dev.path("state/logs"))
        .unwrap()
        .map(|log| std::fs::read_to_string(log.unwrap().path()).unwrap());
    let logs = logs.collect::<String>() + &dev.output();
    assert!(logs.contains("the store failed") && !logs.contains("hunter2"));
}
