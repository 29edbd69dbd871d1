//! Real clients, unmodified and with default settings. `scripts/clients` installs them.

use std::{net::TcpStream, path::PathBuf, process::Command};

use larder_e2e::{
    apps::{CLIENTS, Running, source},
    dev::{Dev, Member, cache, http},
    free_ports, keys, program, run, wait_until,
};

/// A URL as an application would have it for a managed Redis.
fn url(login: &str, member: &Member) -> String {
    format!("redis://{login}@{}/1", member.redis)
}

fn drive(command: &mut Command, argument: fn(&Member) -> String) {
    let dev = Dev::start(&cache("sessions", "partitions: 64"), &["--members", "3"]);
    let members = dev.members();
    run(command.args(members[1..].iter().map(argument))).unwrap_or_else(|said| panic!("{said}"));
}

#[test]
fn redis_py_with_its_lock() {
    drive(&mut CLIENTS.run("clients/redis_py.py"), |member| url("app:secret", member));
}

#[test]
fn djangos_cache_backend() {
    drive(&mut CLIENTS.run("clients/django_cache.py"), |member| url(":secret", member));
}

#[test]
fn a_grpc_client_generated_in_python() {
    drive(&mut CLIENTS.run("clients/grpc_client.py"), |member| member.grpc.clone());
}

#[test]
fn ioredis() {
    drive(&mut CLIENTS.run("clients/ioredis.js"), |member| url(":secret", member));
}

#[test]
fn node_redis_with_connect_redis() {
    drive(&mut CLIENTS.run("clients/connect_redis.js"), |member| url("app:secret", member));
}

#[test]
fn go_redis() {
    drive(&mut Command::new(CLIENTS.path("go-redis")), |member| url("app:secret", member));
}

#[test]
fn the_example_application_is_the_same_at_every_member() {
    let dev = Dev::start(
        &std::fs::read_to_string(source("../examples/guestbook/kubernetes.yaml")).unwrap(),
        &["--members", "2"],
    );
    let start = |member: &Member| {
        let (port, mut command) = (free_ports(1), CLIENTS.run("../examples/guestbook/app.py"));
        let app = Running::start(
            command.env("PORT", port.to_string()).env("LARDER_REDIS_URL", format!("redis://{}", member.redis)),
        );
        wait_until("the application to listen", || TcpStream::connect(("127.0.0.1", port)).is_ok());
        (app, format!("127.0.0.1:{port}"))
    };
    let apps: Vec<_> = dev.members().iter().map(start).collect();
    assert_eq!(http(&apps[0].1, "POST / HTTP/1.1", b"Hello from Ada").0, 200);
    let (_, page) = http(&apps[1].1, "GET / HTTP/1.1", b"");
    assert!(page.starts_with("Visit 2,") && page.ends_with("\nHello from Ada\n"), "{page}");
}

/// With `LARDER_CHARTS` set, the screenshot is kept in that folder.
#[test]
fn the_page_shows_the_cluster_and_what_a_loss_would_cost_in_chromium() {
    let mut resources = include_str!("../../../examples/shop.yaml").to_owned();
    let kept = std::env::var_os("LARDER_CHARTS").map(PathBuf::from);
    if kept.is_none() {
        resources = resources.replace("name: rack", "name: '<blink>'");
    }
    let dev = Dev::start(&resources, &[]);
    keys::write(&mut dev.members()[0].connect(), 0..20_000);
    for (number, member) in dev.members().iter().enumerate() {
        keys::assert_intact(&mut member.connect(), 0..2000);
        member.cli(&["-r", &(40 * number + 30).to_string(), "GET", "absent"]);
    }
    let address = dev.output().split_whitespace().find(|word| word.starts_with("http://")).unwrap().to_owned();
    run(CLIENTS.run("clients/browser.js").arg(&address).arg(kept.unwrap_or(dev.path("")).join("ui.png"))).unwrap();
    assert_eq!(http(address[7..].trim_end_matches('/'), "GET / HTTP/1.1\r\nHost: example.com", b"").0, 403);
    let plugin =
        |args: &[&str]| run(Command::new(program("kubectl-larder")).args(args).current_dir(dev.path(""))).unwrap();
    assert!(
        plugin(&["status", "--state-dir=state"]).contains("REQUESTS/S")
            && plugin(&["completions", "bash"]).contains("what-if")
    );
}
