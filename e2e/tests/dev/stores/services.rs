//! Other makers' object stores: SeaweedFS for S3, Azurite, and fake-gcs-server. `make test-servers` runs these.

use std::{
    io::{Read, Write},
    net::{TcpListener, TcpStream},
    path::PathBuf,
    process::{Child, Command, Stdio},
    sync::{
        Arc, Mutex,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
};

use base64::prelude::{BASE64_STANDARD, Engine};
use futures::{StreamExt, TryStreamExt, stream};
use larder_e2e::{
    block_on,
    dev::{Dev, larder, resource, secret},
    free_ports, keys, run, wait_until,
};
use larder_stores::{Stamp, archives::Address};
use tempfile::TempDir;

use super::{
    catalog,
    conformance::{self, archives, change, conforms, item, unix_millis},
    replace_all, total,
};

fn installed(path: &str) -> Command {
    Command::new(PathBuf::from(std::env::var_os("LARDER_E2E_SERVERS").expect("use `make test-servers`")).join(path))
}

struct Server {
    process: Child,
    port: u16,
    _folder: TempDir,
}

impl Server {
    /// `flags` have spaces between them.
    fn start(mut command: Command, port: u16, flags: &str, folder: TempDir) -> Self {
        larder_proto::tls::install_provider();
        command.args(flags.split_whitespace()).current_dir(&folder).stdout(Stdio::null()).stderr(Stdio::null());
        let server = Self { process: command.spawn().unwrap(), port, _folder: folder };
        wait_until("the server to listen", || TcpStream::connect(("127.0.0.1", port)).is_ok());
        server
    }

    fn endpoint(&self) -> String {
        format!("http://127.0.0.1:{}", self.port)
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        _ = self.process.kill();
        _ = self.process.wait();
    }
}

fn address(url: &str, endpoint: &str, credentials: &[(&str, &str)]) -> Address {
    let credentials = credentials.iter().map(|&(name, value)| (name.to_lowercase(), value.into())).collect();
    Address { url: url.into(), endpoint: Some(endpoint.into()), credentials, ..Address::default() }
}

/// The suite for every store, and then more archives than S3 lists on one page.
fn prove(address: &Address) {
    block_on(async {
        conforms(&|cache| archives(address, cache)).await;
        let (store, count) = (archives(address, "many"), 1050);
        store.verify(true).await.unwrap();
        let write = async |version: u64| {
            store.commit(Stamp { epoch: 1, version }, &[change(version.to_string(), item(b"v"))]).await
        };
        stream::iter(0..count).map(write).buffer_unordered(4).try_collect::<()>().await.unwrap();
        let fresh = archives(address, "many");
        assert_eq!(fresh.load((count - 1).to_string().as_bytes(), 1).await.unwrap(), item(b"v"));
        while fresh.tidy(unix_millis()).await.unwrap() {}
        assert_eq!((conformance::keys(&*store, 500).await.len() as u64, fresh.warning()), (count, None));
        assert!(fresh.memory() < 20 * count as usize, "the merged archives are deleted");
    });
}

fn policy(url: &str, endpoint: &str, credentials: &[(&str, &str)]) -> String {
    let reference = if credentials.is_empty() { "" } else { ", secretRef: {name: key}" };
    let tier = format!("objectStore: {{url: '{url}', endpoint: '{endpoint}'{reference}}}");
    catalog(&resource("TierPolicy", "store", &format!("maxDelay: 20ms, tiers: [{{{tier}}}]")))
        + &secret("key", credentials)
}

/// Writes go on while the credentials are dead, and arrive once they have been renewed.
fn outlast_credentials(dev: &Dev, expire: impl FnOnce(), renew: impl FnOnce()) {
    let mut connection = dev.members()[0].connect();
    keys::write(&mut connection, 0..100);
    assert_eq!(dev.members()[0].say("LARDER.FLUSH"), "OK");
    expire();
    wait_until("the store to fail", || (keys::write(&mut connection, 100..101), !dev.warnings().is_empty()).1);
    keys::write(&mut connection, 100..200);
    assert!(total(dev, "larder_store_backlog_items") >= 100.0);
    renew();
    wait_until("the writes to arrive", || dev.members()[0].say("LARDER.FLUSH") == "OK" && dev.warnings().is_empty());
    replace_all(dev);
    keys::assert_intact(&mut dev.members()[0].connect(), 0..200);
    assert!(!dev.logs().contains("swordfish") && !dev.logs().contains("sig="));
}

struct Seaweed(Server);

impl Seaweed {
    fn start() -> Self {
        let first = free_ports(8);
        let ports = ["s3", "master", "volume", "filer"].into_iter().zip((first..).step_by(2));
        let ports =
            String::from_iter(ports.map(|(part, port)| format!(" -{part}.port={port} -{part}.port.grpc={}", port + 1)));
        let flags = format!(
            "server -dir=. -ip=127.0.0.1 -s3 -s3.port.iceberg=0 -s3.localSocket=s3.sock -filer.localSocket=filer.sock \
             -master.peers=none -master.telemetry=false -master.volumeSizeLimitMB=64 -volume.max=32 {ports}"
        );
        let seaweed = Self(Server::start(installed("seaweedfs-4/weed"), first, &flags, TempDir::new().unwrap()));
        seaweed.shell("s3.bucket.create -name shop");
        // With no identity at all it would let anyone in.
        seaweed.grant("admin");
        seaweed
    }

    fn shell(&self, line: &str) {
        let [master, filer] =
            [2, 6].map(|offset| format!("127.0.0.1:{}.{}", self.0.port + offset, self.0.port + offset + 1));
        let mut shell = installed("seaweedfs-4/weed");
        shell.args(["shell", "-master", &master, "-filer", &filer]);
        let mut shell = shell.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
        writeln!(shell.stdin.take().unwrap(), "{line}").unwrap();
        let said = String::from_utf8(shell.wait_with_output().unwrap().stderr).unwrap();
        assert!(!said.contains("error:"), "{line}: {said}");
    }

    fn key(user: &str) -> [(&'static str, &str); 2] {
        [("AWS_ACCESS_KEY_ID", user), ("AWS_SECRET_ACCESS_KEY", "swordfish")]
    }

    fn lets_in(&self, user: &str) -> bool {
        block_on(archives(&address("s3://shop", &self.0.endpoint(), &Self::key(user)), "a").verify(true)).is_ok()
    }

    fn grant(&self, user: &str) {
        self.shell(&format!(
            "s3.configure -user {user} -access_key {user} -secret_key swordfish -actions Read,Write,List -apply"
        ));
        wait_until("the key to work", || self.lets_in(user) && !self.lets_in("stranger"));
    }

    fn revoke(&self, user: &str) {
        self.shell(&format!("s3.configure -user {user} -delete -apply"));
        wait_until("the key to fail", || !self.lets_in(user));
    }
}

/// Runs `serve` for each connection, in a thread of its own, and returns the address.
fn listen(serve: impl Fn(TcpStream) -> std::io::Result<()> + Clone + Send + 'static) -> String {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let endpoint = format!("http://{}", listener.local_addr().unwrap());
    std::thread::spawn(move || {
        for stream in listener.incoming().flatten() {
            let serve = serve.clone();
            std::thread::spawn(move || serve(stream));
        }
    });
    endpoint
}

/// Passes everything on to the port. Each piece of a request goes through `up`, and each of an answer through `down`.
fn relay(port: u16, up: fn(&mut Vec<u8>), down: impl Fn(&mut Vec<u8>) + Clone + Send + 'static) -> String {
    fn pump(mut from: TcpStream, mut to: TcpStream, edit: impl Fn(&mut Vec<u8>)) -> std::io::Result<()> {
        let mut buffer = [0; 16 << 10];
        to.set_nodelay(true)?;
        while let length @ 1.. = from.read(&mut buffer)? {
            let mut piece = buffer[..length].to_vec();
            edit(&mut piece);
            to.write_all(&piece)?;
        }
        to.shutdown(std::net::Shutdown::Both)
    }
    listen(move |client| {
        let server = TcpStream::connect(("127.0.0.1", port))?;
        let (from, to) = (client.try_clone()?, server.try_clone()?);
        std::thread::spawn(move || pump(from, to, up));
        pump(server, client, &down)
    })
}

#[test]
#[ignore = "`make test-servers` runs it"]
fn seaweedfs_conforms_and_nothing_is_lost_or_missed_while_it_throttles() {
    let (seaweed, throttled) = (Seaweed::start(), Arc::<AtomicUsize>::default());
    prove(&address("s3://shop/items", &seaweed.0.endpoint(), &Seaweed::key("admin")));

    seaweed.shell("s3.circuitBreaker -global -type Count -actions Read,Write -values 1 -apply");
    let (count, says_to_slow_down) = (throttled.clone(), |answer: &[u8]| {
        [b"HTTP/1.1 429", b"HTTP/1.1 503"].iter().any(|it| answer.starts_with(*it))
    });
    let endpoint =
        relay(seaweed.0.port, |_| {}, move |answer| _ = count.fetch_add(says_to_slow_down(answer).into(), Relaxed));
    let dev = Dev::start(&policy("s3://shop/items", &endpoint, &Seaweed::key("admin")), &[]);
    wait_until("it to throttle", || {
        (keys::write(&mut dev.members()[0].connect(), 0..300), throttled.load(Relaxed) > 20).1
    });
    wait_until("the writes to arrive", || dev.members()[0].say("LARDER.FLUSH") == "OK");
    replace_all(&dev);
    keys::assert_intact(&mut dev.members()[0].connect(), 0..300);
}

#[test]
#[ignore = "`make test-servers` runs it"]
fn writes_outlast_a_key_of_seaweedfs_in_a_secret_and_one_that_the_pod_is_lent() {
    let seaweed = Seaweed::start();
    let resources = |user: &str| policy("s3://shop/secret", &seaweed.0.endpoint(), &Seaweed::key(user));
    ["first", "second", "third"].iter().for_each(|user| seaweed.grant(user));
    let dev = Dev::start(&resources("first"), &["--members", "3"]);
    outlast_credentials(&dev, || seaweed.revoke("first"), || _ = dev.edit(&resources("second")));

    // As the agent of EKS Pod Identity, with keys that last two seconds.
    let lent = Arc::new(Mutex::new("second"));
    let user = lent.clone();
    let agent = listen(move |mut stream| {
        _ = stream.read(&mut [0; 4096])?;
        let (user, end) = (*user.lock().unwrap(), in_seconds(2));
        let body =
            serde_json::json!({"AccessKeyId": user, "SecretAccessKey": "swordfish", "Token": "", "Expiration": end});
        write!(stream, "HTTP/1.1 200 OK\r\nConnection: close\r\n\r\n{body}")
    });
    let (folder, mut command) = (TempDir::new().unwrap(), larder());
    std::fs::write(folder.path().join("token"), "token").unwrap();
    command.env("AWS_CONTAINER_CREDENTIALS_FULL_URI", &agent).env("AWS_METADATA_ENDPOINT", &agent);
    command.env("AWS_CONTAINER_AUTHORIZATION_TOKEN_FILE", folder.path().join("token"));
    let resources = policy("s3://shop/lent", &seaweed.0.endpoint(), &[]);
    let dev = Dev::spawn_with(command, folder.into(), &resources, &["--members", "3"]).ready();
    outlast_credentials(&dev, || seaweed.revoke("second"), || *lent.lock().unwrap() = "third");
}

fn in_seconds(seconds: u64) -> String {
    run(Command::new("date").args(["-u", "-d", &format!("{seconds} seconds"), "+%FT%TZ"])).unwrap()
}

const AZURE_KEY: &[u8] = b"the key of the account";

/// An account SAS, which may do anything to blobs.
fn shared_access(seconds: u64) -> String {
    let (end, key) = (in_seconds(seconds), ring::hmac::Key::new(ring::hmac::HMAC_SHA256, AZURE_KEY));
    let signature = ring::hmac::sign(&key, format!("shop\nrwdlac\nb\nsco\n\n{end}\n\n\n2019-12-12\n").as_bytes());
    let signature = BASE64_STANDARD.encode(signature).replace('+', "%2B").replace('/', "%2F").replace('=', "%3D");
    format!("sv=2019-12-12&ss=b&srt=sco&sp=rwdlac&se={end}&sig={signature}")
}

#[test]
#[ignore = "`make test-servers` runs it"]
fn azurite_conforms_and_writes_outlast_a_signature_that_expires() {
    let (mut command, port, key) =
        (installed("node_modules/.bin/azurite-blob"), free_ports(1), BASE64_STANDARD.encode(AZURE_KEY));
    command.env("AZURITE_ACCOUNTS", format!("shop:{key}"));
    let flags = format!(
        "--blobHost 127.0.0.1 --blobPort {port} --inMemoryPersistence --disableTelemetry --skipApiVersionCheck --silent"
    );
    let azurite = Server::start(command, port, &flags, TempDir::new().unwrap());
    let (endpoint, account) = (azurite.endpoint() + "/shop", ("AZURE_STORAGE_ACCOUNT_NAME", "shop"));
    let create = format!("{endpoint}/items?restype=container&{}", shared_access(60));
    run(Command::new("curl").args(["-fsS", "--noproxy", "*", "-X", "PUT", "-H", "Content-Length: 0", &create]))
        .unwrap();
    prove(&address("az://items/folder", &endpoint, &[account, ("AZURE_STORAGE_ACCOUNT_KEY", &key)]));

    let resources =
        |seconds| policy("az://items", &endpoint, &[account, ("AZURE_STORAGE_SAS_TOKEN", &shared_access(seconds))]);
    let dev = Dev::start(&resources(600), &["--members", "3"]);
    outlast_credentials(&dev, || _ = dev.edit(&resources(3)), || _ = dev.edit(&resources(600)));
}

#[test]
#[ignore = "`make test-servers` runs it"]
fn fake_gcs_server_conforms() {
    let (port, folder) = (free_ports(1), TempDir::new().unwrap());
    std::fs::create_dir_all(folder.path().join("data/shop")).unwrap();
    // It makes a bucket of each folder that has a file.
    std::fs::write(folder.path().join("data/shop/first"), "").unwrap();
    let flags = format!("-scheme http -host 127.0.0.1 -port {port} -public-host 127.0.0.1 -backend memory -data data");
    let server = Server::start(installed("fake-gcs-server"), port, &flags, folder);
    let key = r#"{"private_key": "", "private_key_id": "", "client_email": "", "disable_oauth": true}"#;
    // Of the uploads of GCS's XML API, it takes only those that look like a signed URL.
    // And it answers them without the ETag that GCS sends.
    let tag = |answer: &mut Vec<u8>| {
        if let Some(rest) = answer.strip_prefix(b"HTTP/1.1 200 OK\r\n") {
            *answer = [b"HTTP/1.1 200 OK\r\nETag: \"1\"\r\n", rest].concat();
        }
    };
    let sign = |request: &mut Vec<u8>| {
        if request.starts_with(b"PUT /shop/")
            && let Some(end) = request.windows(6).position(|bytes| bytes == b" HTTP/")
        {
            request.splice(end..end, *b"?X-Goog-Algorithm=none");
        }
    };
    prove(&address("gs://shop/items", &relay(server.port, sign, tag), &[("GOOGLE_SERVICE_ACCOUNT_KEY", key)]));
}
