//! The example that puts MariaDB behind a cache.

use std::{
    net::TcpStream,
    process::{Command, Stdio},
};

use larder_e2e::{
    apps::{APPS, Running, source},
    dev::{Dev, http},
    free_ports, kinds,
    resp::Raw,
    run, wait_until,
};
use serde_json::json;

#[test]
fn the_example_loads_commits_refuses_fences_and_warms_up() {
    let (folder, first) = (tempfile::tempdir().unwrap(), free_ports(2));
    let (database, port) = (first.to_string(), (first + 1).to_string());
    let mut server = Command::new("/usr/sbin/mariadbd");
    server.args([
        "--no-defaults",
        "--user=root",
        "--skip-grant-tables",
        "--bind-address=127.0.0.1",
        "--port",
        &database,
    ]);
    server.args(["--socket=socket", "--datadir"]).arg(folder.path()).stderr(Stdio::null());
    let _server = Running::start(&mut server);
    let try_sql =
        |sql: &str| run(Command::new("mariadb").args(["--no-defaults", "-Nh127.0.0.1", "-P", &database, "-e", sql]));
    wait_until("MariaDB to start", || try_sql("CREATE DATABASE shop").is_ok());
    let sql = |sql: &str| try_sql(&format!("USE shop; {sql}")).unwrap();

    let settings = [("MYSQL_PORT", &*database), ("PORT", &port), ("STORE_TOKEN", "replace-this")];
    let (_store, address) =
        (Running::start(APPS.run("../examples/mysql/store.py").envs(settings)), format!("127.0.0.1:{port}"));
    wait_until("the application to listen", || TcpStream::connect(&address).is_ok());
    sql("INSERT INTO products VALUES ('old', 'kettle', 3), ('gone', 'pot', NULL)");
    let resources = std::fs::read_to_string(source("../examples/mysql/kubernetes.yaml")).unwrap();
    let dev = Dev::start(&resources.replace("8090", &port), &[]);
    let member = &dev.members()[0];
    assert_eq!(
        ["HINCRBY old stock 1", "HGETALL gone", "DEL gone", "EXISTS none"].map(|it| member.say(it)),
        ["4", "name pot", "1", "0"]
    );
    kinds::send_all(
        &mut Raw::connect(&member.redis),
        (0..500).map(|sku| format!("HSET {sku} name it's stock {}", sku - 1)),
    );
    let said = member.say("LARDER.FLUSH");
    assert!(said.contains("refused 1 acknowledged changes"), "{said}");
    assert_eq!(sql("SELECT count(*) FROM products WHERE name = \"it's\" AND stock = sku - 1"), "499");
    assert_eq!(sql("SELECT * FROM products WHERE sku IN ('old', 'gone', '0')"), "old\tkettle\t4");

    let late = json!({"stamp": "0".repeat(32), "changes": [{"key": "gone", "item": {"fields": {"name": "back"}}}]});
    let post = |token: &str| {
        http(&address, &format!("POST /commit HTTP/1.1\r\nAuthorization: Bearer {token}"), late.to_string().as_bytes())
    };
    assert!(post("replace-this").1.contains("superseded") && post("guess").0 == 401);
    dev.replace_all(6);
    wait_until("the warm-up", || dev.members()[0].say("DBSIZE") == "500");
    assert_eq!(["HGET old stock", "EXISTS gone"].map(|it| dev.members()[0].say(it)), ["4", "0"]);
}
