//! The login in a URL that was written for another Redis.

use larder_e2e::{
    dev::{Dev, cache},
    resp::Raw,
};

#[test]
fn any_login_is_accepted_and_none_is_shown() {
    let dev = Dev::start(&cache("sessions", "partitions: 4"), &["--members", "1"]);
    let address = &dev.members()[0].redis;
    let mut client = Raw::connect(address);
    assert_eq!(client.say("CONFIG SET slowlog-log-slower-than 0"), "+OK");

    for login in [":hunter2", "alice:hunter2", "default:hunter2"] {
        for protocol in ["resp2", "resp3"] {
            let url = format!("redis://{login}@{address}/0?protocol={protocol}");
            let mut connection = redis::Client::open(url).unwrap().get_connection().unwrap();
            assert_eq!(redis::cmd("ACL").arg("WHOAMI").query(&mut connection), Ok("default".to_owned()));
        }
    }
    assert_eq!(client.say("AUTH hunter2"), "+OK");
    assert_eq!(client.say("AUTH alice hunter2"), "+OK");
    assert!(client.say("HELLO 2 AUTH alice hunter2 SETNAME shop").contains("standalone"));

    let mut shown = String::new();
    for refused in ["AUTH alice hunter2 more", "HELLO 2 AUTH hunter2", "ACL SETUSER alice >hunter2"] {
        shown += &client.say(refused);
    }
    shown += &client.say("CONFIG SET requirepass hunter2");
    shown += &client.say("CLIENT LIST");
    shown += &client.say("SLOWLOG GET -1");
    shown += &dev.logs();
    assert!(shown.contains("'AUTH' '(redacted)'") && shown.contains("name=shop"), "{shown}");
    assert!(!shown.contains("hunter2") && !shown.contains("alice"), "{shown}");
}
