//! The patch that adds the sidecar to a pod. It works on plain JSON and only adds, so that fields which our types do
//! not know pass through untouched.

mod container;

pub use container::{AUDIENCE, CONTAINER, Injector, PORTS, PROGRAM, Size};
use larder_crds::{CLUSTER_LABEL, MEMORY_ANNOTATION, Quantity, ROLE_ANNOTATION};
use serde_json::{Value, json};

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum Refusal {
    #[error("the label {CLUSTER_LABEL} must be a cluster's name: lower-case letters, digits and hyphens")]
    ClusterName,
    #[error("the annotation {ROLE_ANNOTATION} must be storage or client")]
    Role,
    #[error("the annotation {MEMORY_ANNOTATION} must be a size of at least 64Mi")]
    Memory,
    #[error(
        "the annotation larder.dev/{0}-port must be a port from 1024 to 65535 that the sidecar has for nothing else"
    )]
    PortAnnotation(&'static str),
    #[error("a pod with hostNetwork cannot join a Larder cluster: its cache would be open to everything on the node")]
    HostNetwork,
    #[error(
        "the container {container} declares port {port}, which the Larder sidecar listens on; \
         move the sidecar's with the annotation larder.dev/{name}-port"
    )]
    Port { container: String, port: u16, name: &'static str },
    #[error("the pod has a container called {CONTAINER}, which is the name of the Larder sidecar")]
    Name,
}

fn list(value: &Value) -> &[Value] {
    value.as_array().map_or(&[], Vec::as_slice)
}

/// Adds `items` to the list at `path`, first or last.
fn add(pod: &Value, path: &str, place: &str, items: Vec<Value>) -> Vec<Value> {
    if pod.pointer(path).is_some_and(Value::is_array) {
        items.into_iter().map(|item| json!({"op": "add", "path": format!("{path}/{place}"), "value": item})).collect()
    } else {
        vec![json!({"op": "add", "path": path, "value": items})]
    }
}

/// Each with its path.
fn containers(pod: &Value) -> impl Iterator<Item = (String, &Value)> {
    let of = move |field| {
        (0..).zip(list(&pod["spec"][field])).map(move |(index, it)| (format!("/spec/{field}/{index}"), it))
    };
    ["containers", "initContainers"].into_iter().flat_map(of)
}

fn ports(pod: &Value) -> Result<[u16; 5], Refusal> {
    let mut ports = PORTS.map(|(_, port)| port);
    let asked = |name: &str| pod["metadata"]["annotations"][format!("larder.dev/{name}-port")].as_str();
    for (port, (name, _)) in ports.iter_mut().zip(PORTS) {
        *port = asked(name).map_or(*port, |text| text.parse().unwrap_or(0));
    }
    for (port, (name, _)) in ports.into_iter().zip(PORTS) {
        if asked(name).is_some() && (port < 1024 || ports.iter().filter(|&&other| other == port).count() > 1) {
            return Err(Refusal::PortAnnotation(name));
        }
        let is_it = |declared: &Value| {
            declared["containerPort"] == port && declared["protocol"].as_str().is_none_or(|it| it == "TCP")
        };
        if let Some((_, container)) = containers(pod).find(|(_, container)| list(&container["ports"]).iter().any(is_it))
        {
            return Err(Refusal::Port { container: container["name"].as_str().unwrap_or_default().into(), port, name });
        }
    }
    Ok(ports)
}

fn check(pod: &Value) -> Result<(), Refusal> {
    let (cluster, annotations) =
        (pod["metadata"]["labels"][CLUSTER_LABEL].as_str().unwrap_or_default(), &pod["metadata"]["annotations"]);
    if cluster.is_empty() || !cluster.bytes().all(|byte| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'-')) {
        Err(Refusal::ClusterName)
    } else if annotations[ROLE_ANNOTATION].as_str().is_some_and(|role| !["storage", "client"].contains(&role)) {
        Err(Refusal::Role)
    } else if annotations[MEMORY_ANNOTATION].as_str().is_some_and(|size| Quantity(size.into()).parse() < Some(64 << 20))
    {
        Err(Refusal::Memory)
    } else if pod["spec"]["hostNetwork"] == true {
        Err(Refusal::HostNetwork)
    } else if containers(pod).any(|(_, container)| container["name"] == CONTAINER) {
        Err(Refusal::Name)
    } else {
        Ok(())
    }
}

impl Injector {
    /// The operations of a JSON patch. There are none for a pod that has the sidecar.
    pub fn patch(&self, pod: &Value, mut size: Size) -> Result<Vec<Value>, Refusal> {
        if containers(pod).any(|(_, container)| container["name"] == CONTAINER && container["command"][0] == PROGRAM) {
            return Ok(Vec::new());
        }
        check(pod)?;
        let (annotations, ports, mut patch) = (&pod["metadata"]["annotations"], ports(pod)?, Vec::new());
        let addresses = [
            ("LARDER_REDIS_URL", format!("redis://127.0.0.1:{}", ports[0])),
            ("LARDER_GRPC_ADDRESS", format!("127.0.0.1:{}", ports[1])),
            ("LARDER_HTTP_URL", format!("http://127.0.0.1:{}", ports[2])),
        ];
        for (path, container) in containers(pod) {
            let unset =
                addresses.iter().filter(|(name, _)| list(&container["env"]).iter().all(|it| it["name"] != *name));
            // First, so that the application's own variables can refer to them.
            patch.extend(add(
                pod,
                &format!("{path}/env"),
                "0",
                unset.map(|(name, value)| json!({"name": name, "value": value})).collect(),
            ));
        }
        size.memory = annotations[MEMORY_ANNOTATION].as_str().map_or(size.memory, Into::into);
        let (mut container, volumes) = self.container(&size, ports);
        container["restartPolicy"] = "Always".into();
        // First, so that the application's own init containers have the cache too.
        patch.extend(add(pod, "/spec/initContainers", "0", vec![container]));
        patch.extend(add(pod, "/spec/volumes", "-", volumes));
        // A Job's pod ends soon, and would take its copies with it.
        if list(&pod["metadata"]["ownerReferences"]).iter().any(|owner| owner["kind"] == "Job")
            && annotations[ROLE_ANNOTATION].is_null()
        {
            patch.extend(
                annotations.is_null().then(|| json!({"op": "add", "path": "/metadata/annotations", "value": {}})),
            );
            let path = format!("/metadata/annotations/{}", ROLE_ANNOTATION.replace('/', "~1"));
            patch.push(json!({"op": "add", "path": path, "value": "client"}));
        }
        Ok(patch)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn injected(mut pod: Value) -> Result<Value, Refusal> {
        let patch = Injector::default().patch(&pod, Size { memory: "64Mi".into(), disk: 1 << 30 })?;
        assert!(patch.iter().all(|operation| operation["op"] == "add"));
        json_patch::patch(&mut pod, &serde_json::from_value::<json_patch::Patch>(patch.into()).unwrap()).unwrap();
        Ok(pod)
    }

    fn pod(spec: Value, annotations: Value) -> Value {
        json!({"metadata": {"labels": {CLUSTER_LABEL: "shop"}, "annotations": annotations, "ownerReferences": [{"kind": "Job"}]}, "spec": spec})
    }

    #[test]
    fn the_sidecar_comes_first_unknown_fields_stay_and_a_second_pass_adds_nothing() {
        let migrate = json!({"name": "migrate", "env": [{"name": "LARDER_HTTP_URL", "value": "mine"}]});
        let once = injected(pod(json!({"initContainers": [migrate], "fromTheFuture": 1}), Value::Null)).unwrap();
        let [sidecar, migrate] = list(&once["spec"]["initContainers"]) else { panic!("{once}") };
        assert_eq!(
            (&sidecar["name"], list(&migrate["env"]).len(), &migrate["env"][2]["value"]),
            (&json!("larder"), 3, &json!("mine"))
        );
        assert_eq!(
            (&once["spec"]["fromTheFuture"], &once["metadata"]["annotations"][ROLE_ANNOTATION]),
            (&json!(1), &json!("client"))
        );
        assert_eq!(injected(once.clone()), Ok(once));
    }

    #[test]
    fn a_pod_that_cannot_work_is_refused_with_the_reason() {
        let redis = json!({"containers": [{"name": "redis", "ports": [{"containerPort": 6379}]}]});
        for (spec, annotations, refusal) in [
            (json!({"hostNetwork": true}), json!({}), Refusal::HostNetwork),
            (redis.clone(), json!({}), Refusal::Port { container: "redis".into(), port: 6379, name: "redis" }),
            (redis, json!({"larder.dev/redis-port": "7600"}), Refusal::PortAnnotation("redis")),
            (json!({}), json!({MEMORY_ANNOTATION: "plenty"}), Refusal::Memory),
        ] {
            assert_eq!(injected(pod(spec, annotations)), Err(refusal));
        }
    }
}
