use std::{
    io::{Read, Write},
    net::TcpStream,
};

use larder_e2e::{
    block_on,
    dev::{Dev, cache, http, resource},
};
use larder_proto::cache::{GetRequest, PutRequest, cache_client::CacheClient};
use redis::TypedCommands;
use tonic::Code;

const TOO_LARGE: usize = (8 << 20) + 1;

#[test]
fn bad_input_gets_an_error_that_names_the_cause_and_the_member_lives_on() {
    let dev = Dev::start(
        &(cache("sessions", "copies: 2") + &resource("CacheCluster", "shop", "memory: 512Mi")),
        &["--members", "2"],
    );
    let member = &dev.members()[0];
    let mut connection = member.connect();
    connection.set("kept", vec![7u8; TOO_LARGE - 1]).unwrap();

    let raw = |request: &[u8]| {
        let (mut stream, mut answer) = (TcpStream::connect(&member.redis).unwrap(), String::new());
        stream.write_all(request).unwrap();
        stream.read_to_string(&mut answer).unwrap();
        answer
    };
    assert_eq!(raw(b"PING\r\n*1\r\n+GET\r\n"), "+PONG\r\n-ERR Protocol error: expected '$', got '+'\r\n");
    assert!(raw(b"*2\r\n$3\r\nGET\r\n$536870913\r\n").contains("invalid bulk length"));
    let error = connection.hset("large", "field", vec![0u8; TOO_LARGE]).unwrap_err();
    assert!(error.to_string().contains("the limit is 8388608"), "{error}");
    assert!(member.cli(&["GET", &"k".repeat(40_000)]).contains("the key has 40000 bytes"));
    assert!(member.cli(&["SELECT", "16"]).contains("no NamedCache of this cluster has redisDatabase 16"));

    block_on(async {
        let mut client = CacheClient::connect(format!("http://{}", member.grpc)).await.unwrap();
        let unknown = client
            .get(GetRequest { cache: "sesions".into(), key: "a".into(), ..Default::default() })
            .await
            .unwrap_err();
        assert_eq!(
            (unknown.code(), unknown.message().contains("no NamedCache called \"sesions\"")),
            (Code::NotFound, true)
        );
        let put = PutRequest {
            cache: "sessions".into(),
            key: "a".into(),
            value: vec![0; TOO_LARGE].into(),
            ttl_millis: 0,
            ..Default::default()
        };
        let large = client.put(put).await.unwrap_err();
        assert_eq!((large.code(), large.message().contains("the limit is 8388608")), (Code::InvalidArgument, true));
    });

    let (status, body) = http(&member.http, "GET /v1/caches/sesions/keys/a HTTP/1.1", b"");
    assert_eq!((status, body.contains("no NamedCache called \"sesions\"")), (404, true));
    assert_eq!(http(&member.http, "PUT /v1/caches/sessions/keys/a HTTP/1.1", &vec![0; TOO_LARGE]).0, 413);
    for from_a_page in ["Origin: http://example.com", "Host: example.com"] {
        assert_eq!(
            http(&member.http, &format!("PUT /v1/caches/sessions/keys/a HTTP/1.1\r\n{from_a_page}"), b"1").0,
            403
        );
    }

    let said = dev.edit(&cache("sessions", "copeis: 3"));
    assert!(said.contains("resources.yaml: NamedCache sessions: spec.copeis: unknown field"), "{said}");
    assert!(dev.edit(&cache("sessions", "partitions: 7")).contains("spec.partitions: cannot be changed"));
    assert!(dev.edit("").contains("has no NamedCache"));

    let kept: Vec<u8> = redis::cmd("GET").arg("kept").query(&mut dev.members()[1].connect()).unwrap();
    assert!(kept == vec![7; TOO_LARGE - 1] && !connection.exists("a").unwrap());
}
