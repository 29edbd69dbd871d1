use std::{
    collections::BTreeSet,
    io::{BufRead, BufReader, Write},
    process::{Child, Command, Stdio},
    sync::{LazyLock, Once},
};

use futures::StreamExt;
use larder_e2e::{dev, outcome, program, run, wait_for, wait_until};
use serde_json::{Value, json};

pub const ZONE: &str = "topology.kubernetes.io/zone";
pub const OPERATOR_NAMESPACE: &str = "larder-system";
pub const ROOT: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/..");

pub fn setting(name: &str) -> String {
    std::env::var(name).unwrap_or_else(|_| panic!("{name} is not set; use `make e2e`"))
}

fn command(namespace: &str, args: &[&str]) -> Command {
    let mut command = Command::new("kubectl");
    command.args(["--context", &setting("LARDER_E2E_CONTEXT"), "--namespace", namespace]).args(args);
    command
}

pub fn kubectl(namespace: &str, args: &[&str]) -> Result<String, String> {
    run(&mut command(namespace, args))
}

fn items(namespace: &str, args: &[&str]) -> Vec<Value> {
    let list: Value =
        serde_json::from_str(&kubectl(namespace, &[&["get", "-o", "json"], args].concat()).unwrap()).unwrap();
    list["items"].as_array().unwrap().clone()
}

fn text(value: &Value) -> String {
    value.as_str().unwrap_or_default().into()
}

/// Each node's name and zone.
pub static NODES: LazyLock<Vec<(String, String)>> = LazyLock::new(|| {
    let pair = |node: &Value| (text(&node["metadata"]["name"]), text(&node["metadata"]["labels"][ZONE]));
    items("default", &["nodes", "-l", ZONE]).iter().map(pair).collect()
});

/// The operator, Postgres and the collector run in the first, which no test takes away.
pub static ZONES: LazyLock<[String; 3]> = LazyLock::new(|| {
    let zones: BTreeSet<String> = NODES.iter().map(|(_, zone)| zone.clone()).collect();
    Vec::from_iter(zones).try_into().expect("the nodes must lie in three zones")
});

pub fn nodes_in(zone: &str) -> impl Iterator<Item = &'static str> {
    NODES.iter().filter(move |(_, other)| other == zone).map(|(name, _)| name.as_str())
}

pub fn helm() -> Command {
    let mut helm = Command::new("helm");
    helm.args(["--kube-context", &setting("LARDER_E2E_CONTEXT"), "--namespace", OPERATOR_NAMESPACE]);
    helm
}

/// Installs or upgrades to the chart of the tree at `root`, and waits until only its pods are left.
pub fn install(root: &str, mut values: Value) {
    values["image"] =
        json!({"repository": "localhost/larder", "tag": setting("LARDER_E2E_TAG"), "pullPolicy": "Never"});
    values["nodeSelector"] = json!({ZONE: ZONES[0]});
    let flags = ["--install", "--wait", "--timeout=2m", "--create-namespace", "--server-side=false", "--values=-"];
    feed(helm().args(["upgrade", "larder", &format!("{root}/charts/larder")]).args(flags), &values.to_string())
        .unwrap();
    wait_until("the old replicas to end", || items(OPERATOR_NAMESPACE, &["pods"]).len() == 2);
}

pub fn leader() -> String {
    wait_for("a leader", || {
        kubectl(OPERATOR_NAMESPACE, &["get", "lease/larder", "-o=jsonpath={.spec.holderIdentity}"])
            .ok()
            .filter(|it| !it.is_empty())
    })
}

/// The process of one of the operator's pods. The bundled cluster's run on this machine.
pub fn pid_of(pod: &str) -> String {
    let mark = format!("LARDER_POD={pod}\0");
    let is_it = |process: &std::fs::DirEntry| {
        std::fs::read_to_string(process.path().join("environ")).is_ok_and(|all| all.contains(&mark))
    };
    std::fs::read_dir("/proc").unwrap().flatten().find(is_it).unwrap().file_name().into_string().unwrap()
}

pub async fn client() -> kube::Client {
    larder_proto::tls::install_provider();
    let options =
        kube::config::KubeConfigOptions { context: Some(setting("LARDER_E2E_CONTEXT")), ..Default::default() };
    kube::Config::from_kubeconfig(&options).await.unwrap().try_into().unwrap()
}

/// For more pods than `kubectl` could make in good time.
pub fn create_pods(namespace: &str, pods: Vec<Value>) -> Vec<k8s_openapi::api::core::v1::Pod> {
    larder_e2e::block_on(async {
        let api = kube::Api::namespaced(client().await, namespace);
        let create =
            async |pod: Value| api.create(&Default::default(), &serde_json::from_value(pod).unwrap()).await.unwrap();
        futures::stream::iter(pods).map(create).buffered(16).collect().await
    })
}

fn feed(command: &mut Command, input: &str) -> Result<String, String> {
    let mut child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    let (mut stdin, input) = (child.stdin.take().unwrap(), input.to_owned());
    std::thread::spawn(move || stdin.write_all(input.as_bytes()));
    outcome(child.wait_with_output().unwrap())
}

/// The spec of a pod that runs `script`, fit for restricted Pod Security. It can signal its sidecar.
pub fn pod_spec(script: &str) -> Value {
    json!({
        "shareProcessNamespace": true,
        "automountServiceAccountToken": false,
        "securityContext": {"runAsNonRoot": true, "runAsUser": 65532, "seccompProfile": {"type": "RuntimeDefault"}},
        "volumes": [{"name": "tmp", "emptyDir": {}}],
        "containers": [{
            "name": "app",
            "image": format!("localhost/tools:{}", setting("LARDER_E2E_TAG")),
            "imagePullPolicy": "Never",
            "command": ["/bin/sh", "-c", script],
            "securityContext": {"allowPrivilegeEscalation": false, "capabilities": {"drop": ["ALL"]}},
            "volumeMounts": [{"name": "tmp", "mountPath": "/tmp"}],
        }],
    })
}

pub const IDLE: &str = "exec busybox sleep 9999";

#[derive(Clone, Debug)]
pub struct Pod {
    pub name: String,
    pub zone: String,
    pub object: Value,
}

pub struct Forward {
    pub address: String,
    child: Child,
}

impl Drop for Forward {
    fn drop(&mut self) {
        _ = self.child.kill();
        _ = self.child.wait();
    }
}

/// One test's namespace.
pub struct Namespace(pub String);

impl Namespace {
    pub fn new(name: &str) -> Self {
        static INSTALL: Once = Once::new();
        INSTALL.call_once(|| install(ROOT, json!({})));
        let namespace = Self(format!("larder-e2e-{name}"));
        let metadata = json!({"name": namespace.0, "labels": {"pod-security.kubernetes.io/enforce": "restricted"}});
        namespace.apply(&json!({"apiVersion": "v1", "kind": "Namespace", "metadata": metadata}).to_string()).unwrap();
        wait_until("the default ServiceAccount", || namespace.kubectl(&["get", "serviceaccount", "default"]).is_ok());
        namespace
    }

    pub fn kubectl(&self, args: &[&str]) -> Result<String, String> {
        kubectl(&self.0, args)
    }

    pub fn larder(&self, args: &[&str]) -> Value {
        let flags = ["--context", &setting("LARDER_E2E_CONTEXT"), "-n", &self.0, "-o", "json"];
        serde_json::from_str(&run(Command::new(program("larder")).args(args).args(flags)).unwrap()).unwrap()
    }

    pub fn apply(&self, manifest: &str) -> Result<String, String> {
        feed(&mut command(&self.0, &["apply", "-f", "-"]), manifest)
    }

    pub fn get(&self, resource: &str) -> Value {
        serde_json::from_str(&self.kubectl(&["get", resource, "-o", "json"]).unwrap()).unwrap()
    }

    /// Pods of the cluster `shop`, evenly over the zones unless one is given.
    pub fn deploy(&self, name: &str, replicas: usize, script: &str, zone: Option<&str>) {
        let (mut spec, selector) = (pod_spec(script), json!({"matchLabels": {"app": name}}));
        spec["nodeSelector"] = zone.map_or(json!({}), |zone| json!({ZONE: zone}));
        spec["topologySpreadConstraints"] = json!([{
            "topologyKey": ZONE, "maxSkew": 1, "whenUnsatisfiable": "DoNotSchedule", "nodeTaintsPolicy": "Honor",
            "labelSelector": selector, "matchLabelKeys": ["pod-template-hash"],
        }]);
        let template = json!({"metadata": {"labels": {"app": name, "larder.dev/cluster": "shop"}}, "spec": spec});
        let spec = json!({"replicas": replicas, "selector": selector, "template": template});
        self.apply(
            &json!({"apiVersion": "apps/v1", "kind": "Deployment", "metadata": {"name": name}, "spec": spec})
                .to_string(),
        )
        .unwrap();
        self.kubectl(&["rollout", "status", "deployment", name, "--timeout=2m"]).unwrap();
    }

    /// A pod without a sidecar, behind a Service of its name.
    pub fn serve(&self, name: &str, port: u16, script: &str) {
        let (mut spec, metadata) = (pod_spec(script), json!({"name": name, "labels": {"app": name}}));
        (spec["nodeSelector"], spec["terminationGracePeriodSeconds"]) = (json!({ZONE: ZONES[0]}), 1.into());
        spec["containers"][0]["readinessProbe"] = json!({"tcpSocket": {"port": port}, "periodSeconds": 1});
        self.apply(&json!({"apiVersion": "v1", "kind": "Pod", "metadata": metadata, "spec": spec}).to_string())
            .unwrap();
        let spec = json!({"selector": {"app": name}, "ports": [{"port": port}]});
        self.apply(&json!({"apiVersion": "v1", "kind": "Service", "metadata": metadata, "spec": spec}).to_string())
            .unwrap();
        self.kubectl(&["wait", "--for=condition=Ready", "--timeout=2m", "pod", name]).unwrap();
    }

    /// With the user and password of `examples/kubernetes.yaml`.
    pub fn postgres(&self) {
        let script = "echo change-me >/tmp/password \
            && initdb -D /tmp/data --no-sync --no-locale -U shop --pwfile /tmp/password --auth-local trust \
            && echo 'host all all all scram-sha-256' >>/tmp/data/pg_hba.conf && exec postgres -D /tmp/data -h '*' -k /tmp -F";
        self.serve("postgres", 5432, script);
    }

    pub fn sql(&self, statement: &str) -> Result<String, String> {
        self.exec("postgres", &["psql", "-XAtq", "-h", "/tmp", "-U", "shop", "-c", statement, "postgres"])
    }

    pub fn exec(&self, pod: &str, args: &[&str]) -> Result<String, String> {
        self.kubectl(&[&["exec", pod, "-c", "app", "--"], args].concat())
    }

    pub fn signal(&self, pod: &Pod, signal: &str, program: &str) {
        self.exec(&pod.name, &["busybox", "killall", signal, program]).unwrap();
    }

    /// The pods of the cluster, those that are terminating too.
    pub fn pods(&self) -> Vec<Pod> {
        let zone = |pod: &Value| {
            NODES.iter().find(|(node, _)| pod["spec"]["nodeName"] == **node).map(|(_, zone)| zone.clone())
        };
        let pod = |object: Value| Pod {
            name: text(&object["metadata"]["name"]),
            zone: zone(&object).unwrap_or_default(),
            object,
        };
        items(&self.0, &["pods", "-l", "larder.dev/cluster"]).into_iter().map(pod).collect()
    }

    pub fn pod_in(&self, zone: &str) -> Pod {
        self.pods().into_iter().find(|pod| pod.zone == zone).unwrap()
    }

    /// Ends the zone's pods with no chance to hand anything over, and keeps new ones from starting there.
    pub fn kill_zone(&self, zone: &str) {
        nodes_in(zone).for_each(|node| _ = self.kubectl(&["cordon", node]).unwrap());
        let pods: Vec<Pod> = self.pods().into_iter().filter(|pod| pod.zone == zone).collect();
        std::thread::scope(|scope| {
            pods.iter().for_each(|pod| _ = scope.spawn(|| self.signal(pod, "-STOP", "larder-sidecar")))
        });
        let names: Vec<&str> = pods.iter().map(|pod| pod.name.as_str()).collect();
        self.kubectl(&[&["delete", "pod", "--force", "--grace-period=0"], &names[..]].concat()).unwrap();
    }

    pub fn forward(&self, pod: &Pod, port: u16) -> Forward {
        let mut child =
            command(&self.0, &["port-forward", &pod.name, &format!(":{port}")]).stdout(Stdio::piped()).spawn().unwrap();
        let mut lines = BufReader::new(child.stdout.take().unwrap()).lines();
        let address = lines.next().unwrap().unwrap().split(' ').nth(2).unwrap().into();
        std::thread::spawn(move || lines.count());
        Forward { address, child }
    }

    pub fn with_redis<T>(&self, pod: &Pod, act: impl FnOnce(&mut redis::Connection) -> T) -> T {
        let forward = self.forward(pod, 6379);
        act(&mut dev::connect(&forward.address).unwrap())
    }

    /// Waits until exactly that many members are live, none is leaving, and every copy of every cache is in place.
    pub fn wait_settled(&self, members: usize) {
        self.kubectl(&["wait", "--for=condition=Ready", "--timeout=2m", "namedcaches", "--all"]).unwrap();
        wait_until("the cluster to settle", || {
            let status = self.larder(&["status"]);
            let states = || status["members"].as_array().unwrap().iter().map(|member| text(&member["state"]));
            let is_whole =
                |cache: &Value| cache["copiesInSync"] == cache["copiesWanted"] && cache["partitionsMoving"] == 0;
            states().filter(|state| state == "up").count() == members
                && states().all(|state| state != "draining")
                && status["caches"].as_array().unwrap().iter().all(is_whole)
        });
    }

    /// The condition of that type, once it has that reason.
    pub fn wait_condition(&self, resource: &str, kind: &str, reason: &str) -> Value {
        wait_for(&format!("{resource} to have {kind} with the reason {reason}"), || {
            let object = self.get(resource);
            let is_it = |c: &&Value| {
                c["type"] == kind
                    && c["reason"] == reason
                    && c["observedGeneration"] == object["metadata"]["generation"]
            };
            object["status"]["conditions"].as_array()?.iter().find(is_it).cloned()
        })
    }
}

impl Drop for Namespace {
    fn drop(&mut self) {
        if std::thread::panicking() {
            let logs =
                ["logs", "-l", "larder.dev/cluster", "--all-containers", "--prefix", "--tail=20", "--ignore-errors"];
            for said in [
                self.kubectl(&["get", "pods,larder,events", "-o", "wide"]),
                self.kubectl(&logs),
                kubectl(OPERATOR_NAMESPACE, &["logs", "deployment/larder", "--tail=60"]),
            ] {
                eprintln!("{}", said.unwrap_or_else(|error| error));
            }
        }
        NODES.iter().for_each(|(node, _)| _ = self.kubectl(&["uncordon", node]));
        _ = self.kubectl(&["delete", "deployments,jobs", "--all"]);
        _ = self.kubectl(&["delete", "pods", "--all", "--grace-period=1", "--timeout=1m"]);
        _ = self.kubectl(&["delete", "namespace", &self.0, "--wait=false"]);
    }
}
