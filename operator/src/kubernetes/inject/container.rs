//! The member's container, as a sidecar or as a dedicated pod's only one.

use serde_json::{Value, json};

pub const CONTAINER: &str = "larder";
pub const PROGRAM: &str = "/usr/bin/larder-sidecar";
pub const AUDIENCE: &str = "larder.dev";
/// Each port's name in its annotation, and its default.
pub const PORTS: [(&str, u16); 5] = [("redis", 6379), ("grpc", 7600), ("http", 7601), ("peer", 7602), ("admin", 7603)];
const TOKEN_FOLDER: &str = "/var/run/secrets/larder.dev";
const DISK_FOLDER: &str = "/var/lib/larder";

#[derive(Default)]
pub struct Injector {
    pub image: String,
    pub pull_policy: String,
    /// The control address.
    pub operator: String,
    /// The authority's certificate in PEM.
    pub authority: String,
    pub log_format: String,
}

/// What a cluster asks of each member.
pub struct Size {
    pub memory: String,
    pub disk: u64,
}

impl Injector {
    /// The container, and its volumes.
    pub fn container(
        &self,
        Size { memory, disk }: &Size,
        [redis, grpc, http, peer, admin]: [u16; 5],
    ) -> (Value, Vec<Value>) {
        let token = json!({"serviceAccountToken": {"audience": AUDIENCE, "expirationSeconds": 3600, "path": "token"}});
        let mut volumes = vec![json!({"name": "larder-token", "projected": {"sources": [token]}})];
        let mut mounts = vec![json!({"name": "larder-token", "mountPath": TOKEN_FOLDER, "readOnly": true})];
        let mut requests = json!({"cpu": "50m", "memory": memory});
        let mut args = Vec::from(
            [("redis", redis), ("grpc", grpc), ("http", http)].map(|(flag, port)| format!("--{flag}=127.0.0.1:{port}")),
        );
        args.extend([format!("--peer-port={peer}"), format!("--admin-port={admin}")]);
        // The volume has no limit of its own, since passing one would evict the application too.
        if *disk > 0 {
            volumes.push(json!({"name": "larder-disk", "emptyDir": {}}));
            mounts.push(json!({"name": "larder-disk", "mountPath": DISK_FOLDER}));
            args.extend([format!("--disk={DISK_FOLDER}"), format!("--disk-size={disk}")]);
            requests["ephemeral-storage"] = disk.to_string().into();
        }
        let container = json!({
            "name": CONTAINER,
            "image": self.image,
            "imagePullPolicy": self.pull_policy,
            "command": [PROGRAM],
            "args": args,
            "env": [
                {"name": "LARDER_OPERATOR", "value": self.operator},
                {"name": "LARDER_AUTHORITY", "value": self.authority},
                {"name": "LARDER_LOG_FORMAT", "value": self.log_format},
                {"name": "LARDER_TOKEN_FILE", "value": format!("{TOKEN_FOLDER}/token")},
                {"name": "LARDER_ADDRESS", "valueFrom": {"fieldRef": {"fieldPath": "status.podIP"}}},
                // For sandboxes that show no cgroup.
                {"name": "LARDER_MEMORY", "valueFrom": {"resourceFieldRef": {"resource": "limits.memory"}}},
            ],
            "ports": [{"name": "larder-peer", "containerPort": peer}, {"name": "larder-admin", "containerPort": admin}],
            // One thread does nearly all the work, so this limit satisfies a quota and seldom throttles.
            "resources": {"requests": requests, "limits": {"cpu": "1", "memory": memory}},
            // There is no readiness probe: a pod whose cache is in trouble may still serve its own clients.
            "startupProbe": {"httpGet": {"path": "/readyz", "port": admin}, "periodSeconds": 1, "failureThreshold": 300},
            "livenessProbe": {
                "httpGet": {"path": "/livez", "port": admin}, "periodSeconds": 10, "timeoutSeconds": 5, "failureThreshold": 6,
            },
            "securityContext": {
                "runAsNonRoot": true,
                "runAsUser": 65532,
                "runAsGroup": 65532,
                "allowPrivilegeEscalation": false,
                "readOnlyRootFilesystem": true,
                "capabilities": {"drop": ["ALL"]},
                "seccompProfile": {"type": "RuntimeDefault"},
            },
            "volumeMounts": mounts,
        });
        (container, volumes)
    }
}
