//! The patch that adds the sidecar to a pod. It works on plain JSON, so that fields which our types do not know pass
//! through untouched.

mod container;
mod edit;
mod mesh;
mod resources;

pub use container::{AUDIENCE, AUTHORITY_VARIABLE, CONTAINER, Injector, LOG_LEVELS, OPERATOR_VARIABLE, PROGRAM, Size};
use larder_crds::{CLUSTER_LABEL, CPU_ANNOTATION, LOG_LEVEL_ANNOTATION, MEMORY_ANNOTATION, Quantity, ROLE_ANNOTATION};
pub use resources::millis;
use serde_json::{Value, json};

use self::{
    container::{DISK_VOLUME, EVICTABLE_VOLUMES, IMAGE_USER, PORTS},
    edit::{Edit, containers, list},
};

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum Refusal {
    #[error("the label {CLUSTER_LABEL} must be a cluster's name: lower-case letters, digits and hyphens")]
    ClusterName,
    #[error("the annotation {ROLE_ANNOTATION} must be storage or client")]
    Role,
    #[error("the annotation {MEMORY_ANNOTATION} must be a size of at least 64Mi")]
    Memory,
    #[error("the annotation {CPU_ANNOTATION} must be an amount of CPU of at least 10m, such as 250m")]
    Cpu,
    #[error("the annotation {LOG_LEVEL_ANNOTATION} must be error, warn, info or debug")]
    LogLevel,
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
    } else if annotations[CPU_ANNOTATION].as_str().is_some_and(|cpu| resources::millis(cpu) < Some(10)) {
        Err(Refusal::Cpu)
    } else if annotations[LOG_LEVEL_ANNOTATION].as_str().is_some_and(|level| !LOG_LEVELS.contains(&level)) {
        Err(Refusal::LogLevel)
    } else if pod["spec"]["hostNetwork"] == true {
        Err(Refusal::HostNetwork)
    } else if containers(pod).any(|(_, container)| container["name"] == CONTAINER) {
        Err(Refusal::Name)
    } else {
        Ok(())
    }
}

fn sidecar(pod: &Value) -> Option<(String, &Value)> {
    containers(pod).find(|(_, container)| container["name"] == CONTAINER && container["command"][0] == PROGRAM)
}

pub fn has_sidecar(pod: &Value) -> bool {
    sidecar(pod).is_some()
}

fn tell_addresses(edit: &mut Edit, [redis, grpc, http, ..]: [u16; 5]) {
    let addresses = [
        ("LARDER_REDIS_URL", format!("redis://127.0.0.1:{redis}")),
        ("LARDER_GRPC_ADDRESS", format!("127.0.0.1:{grpc}")),
        ("LARDER_HTTP_URL", format!("http://127.0.0.1:{http}")),
    ];
    for (path, container) in containers(edit.pod) {
        let unset = addresses.iter().filter(|(name, _)| list(&container["env"]).iter().all(|it| it["name"] != *name));
        // First, so that the application's own variables can refer to them.
        let variables = unset.map(|(name, value)| json!({"name": name, "value": value}));
        edit.insert(&format!("{path}/env"), "0", variables.collect());
    }
}

impl Injector {
    /// The operations of a JSON patch. A pod that has the sidecar gets only what a mesh has since made necessary.
    pub fn patch(&self, pod: &Value, size: Size) -> Result<Vec<Value>, Refusal> {
        let mut edit = Edit::new(pod);
        if let Some((path, sidecar)) = sidecar(pod) {
            mesh::adapt(&mut edit, &path, sidecar);
            return Ok(edit.finish());
        }
        let (mut container, ports @ [.., peer, admin]) = self.equip(&mut edit, size)?;
        tell_addresses(&mut edit, ports);
        mesh::bypass(&mut edit, peer, admin);
        container["restartPolicy"] = "Always".into();
        // Before the application's own init containers, so that they have the cache too.
        edit.insert("/spec/initContainers", &mesh::ahead(pod).to_string(), vec![container]);
        // A Job's pod ends soon, and would take its copies with it.
        if list(&pod["metadata"]["ownerReferences"]).iter().any(|owner| owner["kind"] == "Job")
            && edit.annotation(ROLE_ANNOTATION).is_none()
        {
            edit.annotate(ROLE_ANNOTATION, &["client".into()]);
        }
        Ok(edit.finish())
    }

    /// Makes the member the only container of a pod template that has none.
    pub fn fill(&self, template: &mut Value, size: Size) -> Result<(), Refusal> {
        let mut edit = Edit::new(template);
        let (container, _) = self.equip(&mut edit, size)?;
        edit.set("/spec/containers", vec![container]);
        let patch: json_patch::Patch = serde_json::from_value(edit.finish().into()).expect("an edit is a patch");
        json_patch::patch(template, &patch).expect("the edit was made for this template");
        Ok(())
    }

    /// Gives the pod all that the member's container needs. Returns that container, and its ports.
    fn equip(&self, edit: &mut Edit, mut size: Size) -> Result<(Value, [u16; 5]), Refusal> {
        check(edit.pod)?;
        let (ports, cpu) = (ports(edit.pod)?, edit.annotation(CPU_ANNOTATION));
        size.memory = edit.annotation(MEMORY_ANNOTATION).map_or(size.memory, Into::into);
        let (mut container, volumes) = self.container(&size, ports, edit.annotation(LOG_LEVEL_ANNOTATION));
        resources::fit(edit, &mut container, cpu);
        // The sidecar would inherit root from such a pod, and then not be started.
        if edit.pod["spec"]["securityContext"]["runAsUser"] == 0 {
            container["securityContext"]["runAsUser"] = IMAGE_USER.into();
            container["securityContext"]["runAsGroup"] = IMAGE_USER.into();
        }
        edit.insert("/spec/volumes", "-", volumes);
        let has = |name: &&String| list(&edit.pod["spec"]["imagePullSecrets"]).iter().any(|it| it["name"] == **name);
        let secrets =
            Vec::from_iter(self.pull_secrets.iter().filter(|name| !has(name)).map(|name| json!({"name": name})));
        edit.insert("/spec/imagePullSecrets", "-", secrets);
        if size.disk > 0 {
            edit.annotate(EVICTABLE_VOLUMES, &[DISK_VOLUME.into()]);
        }
        Ok((container, ports))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn injected(mut pod: Value) -> Result<Value, Refusal> {
        let patch = Injector::default().patch(&pod, Size { memory: "64Mi".into(), cpu: 1, disk: 1 << 30 })?;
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
    fn user_is_fixed_only_in_a_root_pod() {
        for (context, user) in [
            (json!({}), Value::Null),
            (json!({"runAsUser": 1_000_650_000, "fsGroup": 1_000_650_000}), Value::Null),
            (json!({"runAsUser": 0}), json!(IMAGE_USER)),
        ] {
            let pod = injected(pod(json!({"securityContext": context}), Value::Null)).unwrap();
            let own = &pod["spec"]["initContainers"][0]["securityContext"];
            assert_eq!([&own["runAsUser"], &own["runAsGroup"], &own["runAsNonRoot"]], [&user, &user, &json!(true)]);
            assert_eq!(pod["spec"]["securityContext"], context);
        }
    }

    #[test]
    fn a_pod_that_cannot_work_is_refused_with_the_reason() {
        let redis = json!({"containers": [{"name": "redis", "ports": [{"containerPort": 6379}]}]});
        for (spec, annotations, refusal) in [
            (json!({"hostNetwork": true}), json!({}), Refusal::HostNetwork),
            (redis.clone(), json!({}), Refusal::Port { container: "redis".into(), port: 6379, name: "redis" }),
            (redis, json!({"larder.dev/redis-port": "7600"}), Refusal::PortAnnotation("redis")),
            (json!({}), json!({MEMORY_ANNOTATION: "plenty"}), Refusal::Memory),
            (json!({}), json!({CPU_ANNOTATION: "half"}), Refusal::Cpu),
            (json!({}), json!({LOG_LEVEL_ANNOTATION: "h2=trace"}), Refusal::LogLevel),
        ] {
            assert_eq!(injected(pod(spec, annotations)), Err(refusal));
        }
    }
}
