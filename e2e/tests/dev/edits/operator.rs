//! The operator's code with real sidecars, where the test plays Kubernetes and can end and start replicas.

use std::{
    collections::BTreeMap,
    net::TcpListener,
    process::{Child, Command, Stdio},
    sync::{
        Arc, Mutex,
        atomic::{AtomicBool, Ordering::SeqCst},
    },
};

use larder_e2e::{dev::connect, free_ports, program, wait_for, wait_until};
use larder_operator::{
    authority::Authority,
    cluster::{Backend, Cluster, Summary},
    control::{self, Gate, Roster},
    resolve::{Resolved, Resources},
};
use rustix::process::{Pid, Signal, kill_process};
use serde_json::{Value, json};
use tokio::{runtime::Runtime, sync::watch};

/// What outlasts the operator: the API server's objects, and the pods.
pub struct World {
    pub api: Arc<Api>,
    pub sidecars: Vec<Sidecar>,
    resources: Resources,
    authority: Arc<Authority>,
    /// One for each replica. Members first dial the first.
    ports: [u16; 2],
    folder: tempfile::TempDir,
}

pub struct Api {
    inputs: watch::Sender<Arc<Resolved>>,
    pub map: Mutex<Option<Vec<u8>>>,
    /// As in a namespace that is being deleted.
    pub refuses_maps: AtomicBool,
}

pub struct Sidecar {
    pub name: String,
    child: Child,
    redis_port: u16,
}

/// It ends, with all that it knew, when it is dropped.
pub struct Replica {
    backend: Arc<ReplicaBackend>,
    _runtime: Runtime,
}

struct ReplicaBackend {
    api: Arc<Api>,
    leads: AtomicBool,
    /// The stored map as this replica last saw it, for the compare-and-swap.
    seen: Mutex<Option<Vec<u8>>>,
    summary: Mutex<Arc<Summary>>,
}

struct Admission {
    cluster: Arc<Cluster>,
    roster: watch::Sender<Roster>,
}

#[tonic::async_trait]
impl Backend for ReplicaBackend {
    fn inputs(&self) -> watch::Receiver<Arc<Resolved>> {
        self.api.inputs.subscribe()
    }

    async fn load(&self) -> anyhow::Result<Option<Vec<u8>>> {
        let map = self.api.map.lock().unwrap().clone();
        self.seen.lock().unwrap().clone_from(&map);
        Ok(map)
    }

    async fn store(&self, map: &[u8]) -> anyhow::Result<()> {
        anyhow::ensure!(!self.api.refuses_maps.load(SeqCst), "the namespace is being terminated");
        let mut stored = self.api.map.lock().unwrap();
        let mut seen = self.seen.lock().unwrap();
        anyhow::ensure!(*stored == *seen, "the object has been modified");
        *stored = Some(map.into());
        seen.clone_from(&stored);
        Ok(())
    }

    fn is_leader(&self) -> bool {
        self.leads.load(SeqCst)
    }

    fn publish(&self, summary: Arc<Summary>) {
        *self.summary.lock().unwrap() = summary;
    }
}

#[tonic::async_trait]
impl Gate for Admission {
    /// A pod's token is its name, which is also its UID.
    async fn admit(&self, token: &str, _: std::net::IpAddr) -> Result<(Arc<Cluster>, String), tonic::Status> {
        Ok((self.cluster.clone(), token.into()))
    }

    fn roster(&self) -> watch::Receiver<Roster> {
        self.roster.subscribe()
    }
}

/// The cache `catalog` of the cluster `shop`. With a Postgres URL and a policy's spec, it has that store.
pub fn catalog(store: Option<(&str, Value)>) -> Resources {
    fn object<K: serde::de::DeserializeOwned>(name: &str, spec: Value) -> Arc<K> {
        Arc::new(serde_json::from_value(json!({"metadata": {"name": name}, "spec": spec})).unwrap())
    }
    let mut resources = Resources::default();
    let mut cache = json!({"cluster": "shop", "partitions": 32, "eviction": "None"});
    if let Some((url, mut policy)) = store {
        cache["tierPolicy"] = "store".into();
        policy["tiers"] = json!([{"postgres": {"secretRef": {"name": "db"}, "table": "items"}}]);
        resources.policies.push(object("store", policy));
        let metadata = json!({"name": "db", "labels": {"larder.dev/credentials": "true"}});
        let secret = serde_json::from_value(json!({"metadata": metadata, "stringData": {"url": url}}));
        resources.secrets.push(Arc::new(secret.unwrap()));
    }
    resources.caches.push(object("catalog", cache));
    resources
}

impl World {
    /// A settled cluster of three members, and its leader.
    pub fn start(resources: Resources) -> (Self, Replica) {
        let api = Api { inputs: watch::Sender::default(), map: Mutex::default(), refuses_maps: false.into() };
        let first_port = free_ports(2);
        let mut world = Self {
            api: Arc::new(api),
            sidecars: Vec::new(),
            resources: Resources::default(),
            authority: Arc::new(Authority::temporary().unwrap()),
            ports: [first_port, first_port + 1],
            folder: tempfile::tempdir().unwrap(),
        };
        world.apply(resources);
        let leader = world.replica(0).leading();
        for _ in 0..3 {
            world.add_pod();
        }
        leader.wait_settled(3);
        (world, leader)
    }

    /// Replaces all resources.
    pub fn apply(&mut self, resources: Resources) {
        self.resources = resources;
        self.feed();
    }

    fn feed(&self) {
        let mut resolved = self.resources.resolve("shop", None);
        for Sidecar { name, .. } in &self.sidecars {
            let labels = BTreeMap::from([("kubernetes.io/hostname".to_owned(), name.clone())]);
            let pod = resolved.pod(name, name, Some(&labels));
            resolved.inputs.pods.insert(name.clone(), pod);
        }
        self.api.inputs.send_replace(Arc::new(resolved));
    }

    pub fn add_pod(&mut self) {
        let redis_port = free_ports(1);
        let name = format!("pod-{redis_port}");
        let token = self.folder.path().join(&name);
        std::fs::write(&token, &name).unwrap();
        let child = Command::new(program("larder-sidecar"))
            .args(["--address=127.0.0.1", "--grpc=127.0.0.1:0", "--http=127.0.0.1:0", "--peer-port=0"])
            .args(["--admin-port=0", "--memory=268435456", &format!("--redis=127.0.0.1:{redis_port}")])
            .env("LARDER_OPERATOR", format!("127.0.0.1:{}", self.ports[0]))
            .env("LARDER_TOKEN_FILE", token)
            .env("LARDER_AUTHORITY", &self.authority.certificate_pem)
            .stderr(Stdio::null())
            .spawn()
            .unwrap();
        self.sidecars.push(Sidecar { name, child, redis_port });
        self.feed();
    }

    /// Kills its sidecar, and removes its object.
    pub fn remove_pod(&mut self, index: usize) {
        self.sidecars.remove(index);
        self.feed();
    }

    /// Starts replica 0 or 1 as a standby.
    pub fn replica(&self, index: usize) -> Replica {
        let runtime = tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build().unwrap();
        let backend = Arc::new(ReplicaBackend {
            api: self.api.clone(),
            leads: false.into(),
            seen: Mutex::default(),
            summary: Mutex::default(),
        });
        let (cluster, coordinate) = Cluster::new("shop.test".into(), backend.clone());
        let addresses = self.ports.iter().map(|port| (port.to_string(), format!("127.0.0.1:{port}"))).collect();
        let roster = watch::Sender::new(Roster { own: self.ports[index].to_string(), addresses });
        let listener = wait_for("the port to be free", || TcpListener::bind(("127.0.0.1", self.ports[index])).ok());
        listener.set_nonblocking(true).unwrap();
        let authority = self.authority.clone();
        runtime.spawn(coordinate);
        runtime.spawn(async move {
            let listener = tokio::net::TcpListener::from_std(listener)?;
            control::serve(listener, authority, Arc::new(Admission { cluster, roster })).await
        });
        Replica { backend, _runtime: runtime }
    }

    pub fn stored_map(&self) -> Option<Vec<u8>> {
        self.api.map.lock().unwrap().clone()
    }

    pub fn replace_map(&self, map: Option<Vec<u8>>) {
        *self.api.map.lock().unwrap() = map;
    }
}

impl Replica {
    pub fn leading(self) -> Self {
        self.backend.leads.store(true, SeqCst);
        self
    }

    pub fn summary(&self) -> Arc<Summary> {
        self.backend.summary.lock().unwrap().clone()
    }

    /// Waits until that many members are live and have a map that calls for no further change.
    #[track_caller]
    pub fn wait_settled(&self, members: usize) {
        wait_until("the cluster to settle", || {
            let summary = self.summary();
            let live: Vec<_> = summary.map.members.iter().filter(|member| member.is_live()).collect();
            let has_map = |id| summary.reports.get(id).is_some_and(|report| report.epoch == summary.map.epoch);
            live.len() == members
                && live.iter().all(|member| has_map(&member.id))
                && summary.settled_for.is_some()
                && summary.health.values().all(|health| health.is_settled())
        });
    }
}

impl Sidecar {
    pub fn connect(&self) -> redis::Connection {
        wait_for("the sidecar to serve", || connect(&format!("127.0.0.1:{}", self.redis_port)).ok())
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.child), signal).unwrap();
    }
}

impl Drop for Sidecar {
    fn drop(&mut self) {
        _ = self.child.kill();
        _ = self.child.wait();
    }
}
