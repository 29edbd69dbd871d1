//! The patch that adds the sidecar to a pod. It works on plain JSON and only adds, so that fields which our types do
//! not know pass through untouched.

use larder_crds::{CLUSTER_LABEL, ROLE_ANNOTATION};
use serde_json::{Value, json};

pub const CONTAINER: &str = "larder";
pub const AUDIENCE: &str = "larder.dev";
const VOLUME: &str = "larder-token";
const TOKEN_FOLDER: &str = "/var/run/secrets/larder.dev";
const DISK: &str = "larder-disk";
const DISK_FOLDER: &str = "/var/lib/larder";
const PORTS: [u64; 5] = [6379, 7600, 7601, 7602, 7603];

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum Refusal {
    #[error("the label {CLUSTER_LABEL} must be a cluster's name: lower-case letters, digits and hyphens")]
    ClusterName,
    #[error("the annotation {ROLE_ANNOTATION} must be storage or client")]
    Role,
    #[error("a pod with hostNetwork cannot join a Larder cluster: its cache would be open to everything on the node")]
    HostNetwork,
    #[error("the container {container} declares port {port}, which the Larder sidecar listens on")]
    Port { container: String, port: u64 },
    #[error("the pod has a container called {CONTAINER}, which is the name of the Larder sidecar")]
    Name,
}

pub struct Injector {
    pub image: String,
    pub pull_policy: String,
    /// The control address.
    pub operator: String,
    /// The authority's certificate in PEM.
    pub authority: String,
}

fn list(value: &Value) -> &[Value] {
    value.as_array().map_or(&[], Vec::as_slice)
}

/// Adds `items` to the list at `/spec/FIELD`, first or last.
fn add(pod: &Value, field: &str, place: &str, items: Vec<Value>) -> Vec<Value> {
    if pod["spec"][field].is_array() {
        items
            .into_iter()
            .map(|item| json!({"op": "add", "path": format!("/spec/{field}/{place}"), "value": item}))
            .collect()
    } else {
        vec![json!({"op": "add", "path": format!("/spec/{field}"), "value": items})]
    }
}

/// The volume has no limit of its own, since passing one would evict the application too. The sidecar keeps to the size.
fn add_disk(container: &mut Value, bytes: u64) {
    container["resources"]["requests"]["ephemeral-storage"] = bytes.to_string().into();
    let more = [
        ("env", json!({"name": "LARDER_DISK", "value": DISK_FOLDER})),
        ("env", json!({"name": "LARDER_DISK_SIZE", "value": bytes.to_string()})),
        ("volumeMounts", json!({"name": DISK, "mountPath": DISK_FOLDER})),
    ];
    for (field, item) in more {
        container[field] = list(&container[field]).iter().cloned().chain([item]).collect();
    }
}

fn check(pod: &Value) -> Result<(), Refusal> {
    let cluster = pod["metadata"]["labels"][CLUSTER_LABEL].as_str().unwrap_or_default();
    if cluster.is_empty() || !cluster.bytes().all(|byte| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'-')) {
        return Err(Refusal::ClusterName);
    }
    if pod["metadata"]["annotations"][ROLE_ANNOTATION]
        .as_str()
        .is_some_and(|role| !["storage", "client"].contains(&role))
    {
        return Err(Refusal::Role);
    }
    if pod["spec"]["hostNetwork"] == true {
        return Err(Refusal::HostNetwork);
    }
    for container in list(&pod["spec"]["containers"]).iter().chain(list(&pod["spec"]["initContainers"])) {
        let tcp = list(&container["ports"])
            .iter()
            .filter(|port| port["protocol"].as_str().is_none_or(|protocol| protocol == "TCP"));
        if let Some(port) = tcp.filter_map(|port| port["containerPort"].as_u64()).find(|port| PORTS.contains(port)) {
            return Err(Refusal::Port { container: container["name"].as_str().unwrap_or_default().into(), port });
        }
        if container["name"] == CONTAINER {
            return Err(Refusal::Name);
        }
    }
    Ok(())
}

impl Injector {
    /// The operations of a JSON patch, for caches that want `disk` bytes together. There are none for a pod that has the sidecar.
    pub fn patch(&self, pod: &Value, memory: &str, disk: u64) -> Result<Vec<Value>, Refusal> {
        let is_ours = |container: &Value| container["name"] == CONTAINER && container["restartPolicy"] == "Always";
        if list(&pod["spec"]["initContainers"]).iter().any(is_ours) {
            return Ok(Vec::new());
        }
        check(pod)?;
        let token = json!({"serviceAccountToken": {"audience": AUDIENCE, "expirationSeconds": 3600, "path": "token"}});
        let (mut container, mut volumes) =
            (self.container(memory), vec![json!({"name": VOLUME, "projected": {"sources": [token]}})]);
        if disk > 0 {
            add_disk(&mut container, disk);
            volumes.push(json!({"name": DISK, "emptyDir": {}}));
        }
        // First, so that the application's own init containers have the cache too.
        let mut patch = add(pod, "initContainers", "0", vec![container]);
        patch.extend(add(pod, "volumes", "-", volumes));
        // A Job's pod ends soon, and would take its copies with it.
        let annotations = &pod["metadata"]["annotations"];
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

    fn container(&self, memory: &str) -> Value {
        json!({
            "name": CONTAINER,
            "image": self.image,
            "imagePullPolicy": self.pull_policy,
            "command": ["/usr/bin/larder-sidecar"],
            "restartPolicy": "Always",
            "env": [
                {"name": "LARDER_OPERATOR", "value": self.operator},
                {"name": "LARDER_AUTHORITY", "value": self.authority},
                {"name": "LARDER_TOKEN_FILE", "value": format!("{TOKEN_FOLDER}/token")},
                {"name": "LARDER_ADDRESS", "valueFrom": {"fieldRef": {"fieldPath": "status.podIP"}}},
                // For sandboxes that show no cgroup.
                {"name": "LARDER_MEMORY", "valueFrom": {"resourceFieldRef": {"resource": "limits.memory"}}},
            ],
            "ports": [{"name": "larder-peer", "containerPort": 7602}, {"name": "larder-admin", "containerPort": 7603}],
            "resources": {"requests": {"cpu": "50m", "memory": memory}, "limits": {"memory": memory}},
            // There is no readiness probe: a pod whose cache is in trouble may still serve its own clients.
            "startupProbe": {"httpGet": {"path": "/readyz", "port": 7603}, "periodSeconds": 1, "failureThreshold": 300},
            "livenessProbe": {"httpGet": {"path": "/livez", "port": 7603}, "periodSeconds": 10, "timeoutSeconds": 5, "failureThreshold": 6},
            "securityContext": {
                "runAsNonRoot": true,
                "runAsUser": 65532,
                "runAsGroup": 65532,
                "allowPrivilegeEscalation": false,
                "readOnlyRootFilesystem": true,
                "capabilities": {"drop": ["ALL"]},
                "seccompProfile": {"type": "RuntimeDefault"},
            },
            "volumeMounts": [{"name": VOLUME, "mountPath": TOKEN_FOLDER, "readOnly": true}],
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn injected(mut pod: Value) -> Result<Value, Refusal> {
        let injector = Injector {
            image: "image".into(),
            pull_policy: "Never".into(),
            operator: String::new(),
            authority: String::new(),
        };
        let patch: json_patch::Patch = serde_json::from_value(injector.patch(&pod, "64Mi", 1 << 30)?.into()).unwrap();
        json_patch::patch(&mut pod, &patch).unwrap();
        Ok(pod)
    }

    fn pod(spec: Value) -> Value {
        json!({"metadata": {"labels": {CLUSTER_LABEL: "shop"}, "ownerReferences": [{"kind": "Job"}]}, "spec": spec})
    }

    #[test]
    fn the_sidecar_comes_first_unknown_fields_stay_and_a_second_pass_adds_nothing() {
        let once = injected(pod(json!({"initContainers": [{"name": "migrate"}], "fromTheFuture": 1}))).unwrap();
        let names: Vec<_> = list(&once["spec"]["initContainers"]).iter().map(|container| &container["name"]).collect();
        assert_eq!(names, ["larder", "migrate"]);
        assert_eq!(
            (&once["spec"]["fromTheFuture"], &once["metadata"]["annotations"][ROLE_ANNOTATION]),
            (&json!(1), &json!("client"))
        );
        assert_eq!(injected(once.clone()), Ok(once));
    }

    #[test]
    fn a_pod_that_cannot_work_is_refused_with_the_reason() {
        assert_eq!(injected(pod(json!({"hostNetwork": true}))), Err(Refusal::HostNetwork));
        let redis = json!({"containers": [{"name": "redis", "ports": [{"containerPort": 6379}]}]});
        assert_eq!(injected(pod(redis)), Err(Refusal::Port { container: "redis".into(), port: 6379 }));
    }
}
