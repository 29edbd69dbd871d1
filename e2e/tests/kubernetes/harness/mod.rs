//! The cluster under test, through `kubectl` and `helm`.

mod chart;
mod namespace;

use std::{
    collections::BTreeSet,
    io::Write,
    process::{Command, Stdio},
    sync::LazyLock,
};

use futures::StreamExt;
use larder_e2e::{outcome, run};
use serde_json::{Value, json};

pub use self::{chart::*, namespace::Namespace};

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

/// Postgres and a collector's pod run in the first.
pub static ZONES: LazyLock<[String; 3]> = LazyLock::new(|| {
    let zones: BTreeSet<String> = NODES.iter().map(|(_, zone)| zone.clone()).collect();
    Vec::from_iter(zones).try_into().expect("the nodes must lie in three zones")
});

pub fn nodes_in(zone: &str) -> impl Iterator<Item = &'static str> {
    NODES.iter().filter(move |(_, other)| other == zone).map(|(name, _)| name.as_str())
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

pub fn feed(command: &mut Command, input: &str) -> Result<String, String> {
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

pub fn deployment(name: &str, replicas: usize, script: &str, zone: Option<&str>) -> Value {
    let (mut spec, selector) = (pod_spec(script), json!({"matchLabels": {"app": name}}));
    spec["nodeSelector"] = zone.map_or(json!({}), |zone| json!({ZONE: zone}));
    spec["topologySpreadConstraints"] = json!([{
        "topologyKey": ZONE, "maxSkew": 1, "whenUnsatisfiable": "DoNotSchedule", "nodeTaintsPolicy": "Honor",
        "labelSelector": selector, "matchLabelKeys": ["pod-template-hash"],
    }]);
    let template = json!({"metadata": {"labels": {"app": name, "larder.dev/cluster": "shop"}}, "spec": spec});
    let spec = json!({"replicas": replicas, "selector": selector, "template": template});
    json!({"apiVersion": "apps/v1", "kind": "Deployment", "metadata": {"name": name}, "spec": spec})
}

pub const IDLE: &str = "exec busybox sleep 9999";

#[derive(Clone, Debug)]
pub struct Pod {
    pub name: String,
    pub zone: String,
    pub object: Value,
}

impl Pod {
    fn new(object: Value) -> Self {
        let zone = NODES.iter().find(|(node, _)| object["spec"]["nodeName"] == **node).map(|(_, zone)| zone.clone());
        Self { name: text(&object["metadata"]["name"]), zone: zone.unwrap_or_default(), object }
    }

    pub fn node(&self) -> String {
        text(&self.object["spec"]["nodeName"])
    }

    pub fn address(&self) -> String {
        text(&self.object["status"]["podIP"])
    }
}
