//! The member's container, as a sidecar or as a dedicated pod's only one.

use serde_json::{Value, json};

pub const CONTAINER: &str = "larder";
pub const PROGRAM: &str = "/usr/bin/larder-sidecar";
pub const AUDIENCE: &str = "larder.dev";
/// Each port's name in its annotation, and its default.
pub const PORTS: [(&str, u16); 5] = [("redis", 6379), ("grpc", 7600), ("http", 7601), ("peer", 7602), ("admin", 7603)];
pub const OPERATOR_VARIABLE: &str = "LARDER_OPERATOR";
pub const AUTHORITY_VARIABLE: &str = "LARDER_AUTHORITY";
pub const LOG_LEVELS: [&str; 4] = ["error", "warn", "info", "debug"];
pub const DISK_VOLUME: &str = "larder-disk";
/// The pod's `emptyDir` volumes that are no reason for cluster-autoscaler to keep its node.
pub const EVICTABLE_VOLUMES: &str = "cluster-autoscaler.kubernetes.io/safe-to-evict-local-volumes";
/// The user and group that the image runs as.
pub const IMAGE_USER: u32 = 65532;
const TOKEN_FOLDER: &str = "/var/run/secrets/larder.dev";
const DISK_FOLDER: &str = "/var/lib/larder";

#[derive(Default)]
pub struct Injector {
    pub image: String,
    pub pull_policy: String,
    pub pull_secrets: Vec<String>,
    pub log_level: Option<String>,
    /// The control address.
    pub operator: String,
    /// The authority's certificate in PEM.
    pub authority: String,
    pub log_format: String,
}

/// What a cluster asks of each member.
#[derive(Clone)]
pub struct Size {
    pub memory: String,
    pub cpu: u32,
    pub disk: u64,
}

/// Those of a sidecar with that admin port, by field.
pub fn probes(admin: u16) -> [(&'static str, Value); 2] {
    // There is no readiness probe: a pod whose cache is in trouble may still serve its own clients.
    let startup = json!({"httpGet": {"path": "/readyz", "port": admin}, "periodSeconds": 1, "failureThreshold": 300});
    let liveness = json!({
        "httpGet": {"path": "/livez", "port": admin}, "periodSeconds": 10, "timeoutSeconds": 5, "failureThreshold": 6,
    });
    [("startupProbe", startup), ("livenessProbe", liveness)]
}

impl Injector {
    /// The container, and its volumes. `log_level` is the pod's own.
    pub fn container(
        &self,
        Size { memory, cpu, disk }: &Size,
        [redis, grpc, http, peer, admin]: [u16; 5],
        log_level: Option<&str>,
    ) -> (Value, Vec<Value>) {
        let token = json!({"serviceAccountToken": {"audience": AUDIENCE, "expirationSeconds": 3600, "path": "token"}});
        // Unlike a variable, this file follows a resize in place.
        let limit =
            json!({"path": "memory", "resourceFieldRef": {"containerName": CONTAINER, "resource": "limits.memory"}});
        let sources = json!([token, {"downwardAPI": {"items": [limit]}}]);
        let mut volumes = vec![json!({"name": "larder-token", "projected": {"sources": sources}})];
        let mut mounts = vec![json!({"name": "larder-token", "mountPath": TOKEN_FOLDER, "readOnly": true})];
        let mut requests = json!({"cpu": "50m", "memory": memory});
        let mut args = Vec::from(
            [("redis", redis), ("grpc", grpc), ("http", http)].map(|(flag, port)| format!("--{flag}=127.0.0.1:{port}")),
        );
        args.extend([format!("--peer-port={peer}"), format!("--admin-port={admin}")]);
        // The volume has no limit of its own, since passing one would evict the application too.
        if *disk > 0 {
            volumes.push(json!({"name": DISK_VOLUME, "emptyDir": {}}));
            mounts.push(json!({"name": DISK_VOLUME, "mountPath": DISK_FOLDER}));
            args.extend([format!("--disk={DISK_FOLDER}"), format!("--disk-size={disk}")]);
            requests["ephemeral-storage"] = disk.to_string().into();
        }
        let mut container = json!({
            "name": CONTAINER,
            "image": self.image,
            "imagePullPolicy": self.pull_policy,
            "command": [PROGRAM],
            "args": args,
            "env": [
                {"name": OPERATOR_VARIABLE, "value": self.operator},
                {"name": AUTHORITY_VARIABLE, "value": self.authority},
                {"name": "LARDER_LOG_FORMAT", "value": self.log_format},
                {"name": "LARDER_TOKEN_FILE", "value": format!("{TOKEN_FOLDER}/token")},
                {"name": "LARDER_ADDRESS", "valueFrom": {"fieldRef": {"fieldPath": "status.podIP"}}},
                // For sandboxes that show no cgroup.
                {"name": "LARDER_MEMORY", "valueFrom": {"resourceFieldRef": {"resource": "limits.memory"}}},
                {"name": "LARDER_MEMORY_FILE", "value": format!("{TOKEN_FOLDER}/memory")},
                {"name": "LARDER_THREADS", "valueFrom": {"resourceFieldRef": {"resource": "limits.cpu"}}},
            ],
            "ports": [{"name": "larder-peer", "containerPort": peer}, {"name": "larder-admin", "containerPort": admin}],
            // There is a thread for each core, so this limit satisfies a quota and seldom throttles.
            "resources": {"requests": requests, "limits": {"cpu": cpu.to_string(), "memory": memory}},
            // OpenShift refuses any user but the one that it assigns. Elsewhere the pod's applies, or the image's.
            "securityContext": {
                "runAsNonRoot": true,
                "allowPrivilegeEscalation": false,
                "readOnlyRootFilesystem": true,
                "capabilities": {"drop": ["ALL"]},
                "seccompProfile": {"type": "RuntimeDefault"},
            },
            "volumeMounts": mounts,
        });
        for (field, probe) in probes(admin) {
            container[field] = probe;
        }
        if let (Some(level), Some(env)) = (log_level.or(self.log_level.as_deref()), container["env"].as_array_mut()) {
            // The libraries' own debug lines may have keys and values in them.
            let others = if level == "error" { "error" } else { "warn" };
            env.push(json!({"name": "LARDER_LOG", "value": format!("{others},deadpool=error,larder={level}")}));
        }
        (container, volumes)
    }
}
