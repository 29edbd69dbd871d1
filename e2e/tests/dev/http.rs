//! The HTTP API, as curl meets it.

use std::process::Command;

use larder_e2e::{
    dev::{Dev, cache, resource},
    run,
};
use serde_json::{Value, json};

#[test]
fn curl_can_do_what_the_openapi_document_says() {
    let dev = Dev::start(
        &(cache("books", "partitions: 16") + &resource("CacheRegion", "new", "cache: books")),
        &["--members", "2"],
    );
    // The status, the ETag, and the rest.
    let curl = |method: &str, path: &str, more: &[&str]| {
        let url = format!("http://{}/v1/{path}", dev.members()[path.len() % 2].http);
        let said = run(Command::new("curl").args(["-si", "--noproxy", "*", "-X", method, &url]).args(more)).unwrap();
        let etag = said.lines().find_map(|line| line.strip_prefix("etag: ")).unwrap_or_default().trim().to_owned();
        (said[9..12].parse::<u16>().unwrap(), etag, said)
    };
    let body = |method: &str, path: &str, more: &[&str]| -> Value {
        serde_json::from_str(curl(method, path, more).2.split_once("\r\n\r\n").unwrap().1).unwrap()
    };
    let item = "caches/books/keys/a%2F%FF";
    let (status, first, _) =
        curl("PUT", &format!("{item}?ttl=90.5&tag=fiction/romance&tag=b+c"), &["-d1", "-HIf-None-Match: *"]);
    let (_, read, said) = curl("GET", item, &[]);
    assert_eq!((status, &read), (204, &first));
    assert!(said.contains("larder-ttl: ") && said.contains("larder-tag: b%20c") && said.ends_with("\r\n1"), "{said}");
    let [matches, unless] = ["If-Match", "If-None-Match"].map(|name| format!("-H{name}: {first}"));
    assert_eq!([curl("GET", item, &[&unless]).0, curl("PUT", item, &["-HIf-None-Match: *"]).0], [304, 412]);
    assert_eq!(body("POST", &format!("{item}?increment=4"), &[]), json!({"value": 5}));
    assert_eq!([curl("PUT", item, &[&matches]).0, curl("DELETE", item, &[&matches]).0], [412, 412]);
    assert_eq!(
        [curl("PATCH", &format!("{item}?ttl=none"), &[]).0, curl("PUT", &format!("{item}?tll=5"), &[]).0],
        [204, 400]
    );
    assert!(!curl("GET", item, &[]).2.contains("larder-ttl"));
    assert_eq!(body("GET", "caches/books/keys?tag=fiction", &[])["keys"][0]["key"], json!({"base64": "YS//"}));

    let put = |key: u32| json!({"op": "put", "key": key.to_string(), "region": "new", "fields": [{"name": "n", "value": "v"}]});
    let calls = Value::from_iter((0..25).map(put).chain([json!({"op": "get", "key": "7", "region": "new"})]));
    assert_eq!(body("POST", "caches/books/batch", &["-d", &calls.to_string()])[25]["item"]["fields"][0]["value"], "v");
    let (mut cursor, mut listed) = (json!(""), 0);
    while let Some(from) = cursor.as_str() {
        let page = body("GET", &format!("caches/books/keys?region=new&count=4&cursor={from}"), &[]);
        (cursor, listed) = (page["cursor"].clone(), listed + page["keys"].as_array().unwrap().len());
    }
    assert_eq!((listed, curl("DELETE", "caches/books/keys", &[]).0), (25, 400));
    let whole = body("GET", "caches/books/keys?region=new&items&maxBytes=1", &[]);
    assert_eq!((&whole["keys"][0]["item"]["fields"][0]["value"], &whole["keys"][1]), (&json!("v"), &Value::Null));
    assert_eq!(dev.members()[0].cli(&["LARDER.CLEAR", "REGION", "new"]), "25");
    assert_eq!(dev.members()[0].cli(&["LARDER.SET", "k", "v", "EX", "99", "TAGS", "fiction/crime"]), "OK");
    assert_eq!(dev.members()[1].cli(&["LARDER.TAGS", "k"]), "fiction/crime");
    assert_eq!(body("DELETE", "caches/books/keys?tag=fiction", &[]), json!({"removed": 2}));

    for (path, methods) in body("GET", "openapi.json", &[])["paths"].as_object().unwrap() {
        for method in
            methods.as_object().unwrap().keys().filter(|&name| name != "parameters").map(|name| name.to_uppercase())
        {
            let path = path[4..].replace("{cache}", "none").replace("{key}", "k").replace("{region}", "r");
            let (status, _, said) = curl(&method, &path, &[]);
            assert!(status != 405 && !said.contains("no such path"), "{method} {path}");
            assert_eq!(curl(&method, &path, &["-HSec-Fetch-Site: cross-site"]).0, 403);
        }
    }
}
