//! Who answers at an address. The test plays Kubernetes to the real operator code, so it can choose the addresses.

use std::{
    collections::BTreeMap,
    process::{Child, Command, Stdio},
    sync::{Arc, Mutex},
    time::Duration,
};

use larder_coordinator::{CacheSpec, Pod};
use larder_e2e::{
    dev::{connect, http},
    free_ports, keys, program, wait_for, wait_until,
};
use larder_operator::{
    authority::Authority,
    cluster::{Backend, Cluster, Summary},
    control::{self, Gate},
    resolve::Resolved,
};
use larder_placement::{CacheId, CacheSettings, MemberId, Role};
use larder_proto::tls;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    runtime::Runtime,
    sync::watch,
};

struct InMemory {
    inputs: watch::Sender<Arc<Resolved>>,
    summary: Mutex<Arc<Summary>>,
}

#[tonic::async_trait]
impl Backend for InMemory {
    fn inputs(&self) -> watch::Receiver<Arc<Resolved>> {
        self.inputs.subscribe()
    }

    async fn load(&self) -> anyhow::Result<Option<Vec<u8>>> {
        Ok(None)
    }

    async fn store(&self, _: &[u8]) -> anyhow::Result<()> {
        Ok(())
    }

    fn is_leader(&self) -> bool {
        true
    }

    fn publish(&self, summary: Arc<Summary>) {
        *self.summary.lock().unwrap() = summary;
    }
}

/// A pod's token is `CLUSTER/POD`.
struct Clusters(BTreeMap<&'static str, (Arc<Cluster>, Arc<InMemory>)>);

#[tonic::async_trait]
impl Gate for Clusters {
    async fn admit(&self, token: &str, _: std::net::IpAddr) -> Result<(Arc<Cluster>, String), tonic::Status> {
        let (cluster, pod) = token.split_once('/').unwrap();
        Ok((self.0[cluster].0.clone(), pod.into()))
    }
}

/// The clusters `ours` and `theirs` under one authority. Each has pods 0 to 2, and pod 3 as a client.
struct Operator {
    runtime: Runtime,
    authority: Arc<Authority>,
    clusters: Arc<Clusters>,
    address: String,
    folder: tempfile::TempDir,
}

struct Sidecar(Child);

impl Drop for Sidecar {
    fn drop(&mut self) {
        _ = self.0.kill();
        _ = self.0.wait();
    }
}

impl Operator {
    fn start() -> Self {
        let runtime = Runtime::new().unwrap();
        let cluster = |name: &'static str| {
            let mut resolved = Resolved::default();
            resolved.inputs.failure_timeout = Duration::from_secs(60);
            let settings = CacheSettings { redis_database: Some(0), ..CacheSettings::default() };
            resolved.inputs.caches.push(CacheSpec {
                id: CacheId(1),
                name: "cache".into(),
                partitions: 32,
                settings,
                is_deleted: false,
                regions: Vec::new(),
            });
            let role = |pod| if pod == 3 { Role::Client } else { Role::Storage };
            resolved.inputs.pods.extend(
                (0..4)
                    .map(|pod| (pod.to_string(), Pod { labels: Some(Vec::new()), role: role(pod), ..Pod::default() })),
            );
            resolved.stopped_pods = resolved.inputs.pods.keys().cloned().collect();
            let backend =
                Arc::new(InMemory { inputs: watch::Sender::new(Arc::new(resolved)), summary: Mutex::default() });
            let (cluster, coordinate) = Cluster::new(format!("{name}.test"), backend.clone());
            runtime.spawn(coordinate);
            (name, (cluster, backend))
        };
        let clusters = Arc::new(Clusters(["ours", "theirs"].map(cluster).into()));
        let authority = Arc::new(Authority::temporary().unwrap());
        let listener = runtime.block_on(tokio::net::TcpListener::bind("127.0.0.1:0")).unwrap();
        let address = listener.local_addr().unwrap().to_string();
        runtime.spawn(control::serve(listener, authority.clone(), clusters.clone()));
        Self { runtime, authority, clusters, address, folder: tempfile::tempdir().unwrap() }
    }

    /// It serves Redis on `port`, peers on the next and metrics on the one after.
    fn sidecar(&self, cluster: &str, pod: u16, port: u16) -> Sidecar {
        let token = self.folder.path().join(format!("{cluster}-{pod}"));
        std::fs::write(&token, format!("{cluster}/{pod}")).unwrap();
        let mut command = Command::new(program("larder-sidecar"));
        command.args(["--address=127.0.0.1", "--grpc=127.0.0.1:0", "--http=127.0.0.1:0", "--memory=268435456"]);
        command.args([
            format!("--redis=127.0.0.1:{port}"),
            format!("--peer-port={}", port + 1),
            format!("--admin-port={}", port + 2),
        ]);
        command
            .env("LARDER_OPERATOR", &self.address)
            .env("LARDER_TOKEN_FILE", token)
            .env("LARDER_AUTHORITY", &self.authority.certificate_pem);
        Sidecar(command.stderr(Stdio::null()).spawn().unwrap())
    }

    fn as_member_of(&self, cluster: &str) -> rustls::ClientConfig {
        let key = rcgen::KeyPair::generate().unwrap();
        let request = rcgen::CertificateParams::default().serialize_request(&key).unwrap();
        let certificate = self.authority.sign_member(request.der(), tls::member_name(MemberId(1), cluster)).unwrap();
        let config = tls::client_config(tls::roots(&self.authority.certificate_pem).unwrap()).unwrap();
        config.with_client_auth_cert(vec![certificate], key.serialize_der().try_into().unwrap()).unwrap()
    }

    /// Dials as a member of `from`, and says `frames` once it is greeted. Returns what it gets until the link is closed.
    fn send_frames(&self, (port, member, cluster): (u16, MemberId, &str), from: &str, frames: &[u8]) -> Vec<u8> {
        let mut config = self.as_member_of(from);
        config.alpn_protocols = vec![tls::FRAMES.into()];
        let (address, name) = (format!("127.0.0.1:{port}"), tls::member_name(member, cluster));
        let converse = async {
            let (mut stream, mut said) = (tls::connect(&address, &name, Arc::new(config)).await.unwrap(), Vec::new());
            if stream.read_buf(&mut said).await.is_ok_and(|read| read > 0) {
                stream.write_all(frames).await.unwrap();
                _ = stream.read_to_end(&mut said).await;
            }
            said
        };
        self.runtime.block_on(async { tokio::time::timeout(larder_e2e::PATIENCE, converse).await.unwrap() })
    }

    /// The live members, once `wanted` is true of them and nothing is moving.
    fn settled(&self, cluster: &str, wanted: impl Fn(&[MemberId]) -> bool) -> Vec<MemberId> {
        wait_for("the cluster to settle", || {
            let summary = self.clusters.0[cluster].1.summary.lock().unwrap().clone();
            let live: Vec<MemberId> =
                summary.map.members.iter().filter(|member| member.is_live()).map(|member| member.id).collect();
            (wanted(&live) && summary.health.values().all(|health| health.is_settled())).then_some(live)
        })
    }
}

fn redis(port: u16) -> redis::Connection {
    wait_for("a sidecar", || connect(&format!("127.0.0.1:{port}")).ok())
}

fn holds_nothing(port: u16) -> bool {
    http(&format!("127.0.0.1:{}", port + 2), "GET /metrics HTTP/1.1", b"")
        .1
        .contains("larder_items{cache=\"cache\"} 0\n")
}

#[test]
fn a_sidecar_that_returns_empty_at_the_same_address_is_a_new_member() {
    let (operator, port) = (Operator::start(), free_ports(12));
    let mut sidecars: Vec<Sidecar> = (0..4).map(|pod| operator.sidecar("ours", pod, port + 3 * pod)).collect();
    let before = operator.settled("ours", |live| live.len() == 4);
    keys::write(&mut redis(port + 9), 0..2000);
    assert!(holds_nothing(port + 9), "a client holds no copy");
    sidecars.remove(0);
    sidecars.push(operator.sidecar("ours", 0, port));
    keys::assert_intact(&mut redis(port), 0..2000);
    let after = operator.settled("ours", |live| live.len() == 4 && live != before);
    assert_eq!(after.iter().filter(|id| before.contains(id)).count(), 3);
    keys::assert_intact(&mut redis(port + 9), 0..2000);
}

#[test]
fn members_of_two_clusters_refuse_each_other() {
    let (operator, port) = (Operator::start(), free_ports(9));
    let mut sidecars: Vec<Sidecar> = (0..3).map(|pod| operator.sidecar("ours", pod, port + 3 * pod)).collect();
    operator.settled("ours", |live| live.len() == 3);
    keys::write(&mut redis(port + 3), 0..2000);
    sidecars.remove(0);
    sidecars.push(operator.sidecar("theirs", 0, port));
    let stranger = operator.settled("theirs", |live| live.len() == 1)[0];
    keys::write(&mut redis(port + 3), 2000..4000);
    keys::assert_intact(&mut redis(port + 6), 0..4000);
    wait_until("the stranger to serve", || {
        redis::cmd("GET").arg(keys::name(1)).query(&mut redis(port)) == Ok(None::<String>)
    });
    assert!(holds_nothing(port));

    // As one of ours would, had the stranger come before anyone noticed the death.
    let config = Arc::new(operator.as_member_of("ours.test"));
    operator.runtime.block_on(async {
        let dial = async |cluster| {
            tls::dial(&format!("127.0.0.1:{}", port + 1), &tls::member_name(stranger, cluster), config.clone()).await
        };
        assert!(matches!(dial("ours.test").await, Err(tls::DialError::Stranger)));
    });
    assert_eq!(operator.send_frames((port + 1, stranger, "theirs.test"), "ours.test", b""), b"", "it has greeted");
}

#[test]
fn a_frame_that_cannot_be_read_ends_only_its_own_link() {
    let (operator, port) = (Operator::start(), free_ports(3));
    let _sidecar = operator.sidecar("ours", 0, port);
    let member = operator.settled("ours", |live| live.len() == 1)[0];
    keys::write(&mut redis(port), 0..100);
    for frame in [&[0, 0, 0, 0x7f][..], &[2, 0, 0, 0, 0xff, 0xff]] {
        assert_eq!(operator.send_frames((port + 1, member, "ours.test"), "ours.test", frame), [0; 4]);
    }
    keys::assert_intact(&mut redis(port), 0..100);
}
