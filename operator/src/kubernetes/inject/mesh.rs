//! Pods that a service mesh has injected. Larder's own links have mutual TLS, and must work before the mesh's proxy has
//! started and after it has ended, so they go around it.

use serde_json::Value;

use super::{
    container::{PORTS, probes},
    edit::{Edit, containers, list, merged},
};
use crate::kubernetes::CONTROL_PORT;

/// Where a mesh keeps the ports that it leaves alone in one direction.
struct Exclusion {
    /// Read by its CNI plugin, and by its injector, which has already run.
    annotation: &'static str,
    /// Of the container that sets the rules where there is no plugin.
    flag: &'static str,
}

struct Mesh {
    proxy: &'static str,
    /// The init containers that set or check the rules. The first takes the flags.
    helpers: [&'static str; 2],
    inbound: Exclusion,
    outbound: Exclusion,
}

const MESHES: [Mesh; 2] = [
    Mesh {
        proxy: "istio-proxy",
        helpers: ["istio-init", "istio-validation"],
        inbound: Exclusion { annotation: "traffic.sidecar.istio.io/excludeInboundPorts", flag: "-d" },
        outbound: Exclusion { annotation: "traffic.sidecar.istio.io/excludeOutboundPorts", flag: "-o" },
    },
    Mesh {
        proxy: "linkerd-proxy",
        helpers: ["linkerd-init", "linkerd-network-validator"],
        inbound: Exclusion { annotation: "config.linkerd.io/skip-inbound-ports", flag: "--inbound-ports-to-ignore" },
        outbound: Exclusion { annotation: "config.linkerd.io/skip-outbound-ports", flag: "--outbound-ports-to-ignore" },
    },
];

fn find<'a>(pod: &'a Value, name: &str) -> Option<(String, &'a Value)> {
    containers(pod).find(|(_, container)| container["name"] == name)
}

fn of(pod: &Value) -> impl Iterator<Item = &'static Mesh> {
    MESHES.iter().filter(|mesh| find(pod, mesh.proxy).is_some())
}

/// How many init containers must start before the sidecar. Its stores are reached through the mesh's proxy.
pub fn ahead(pod: &Value) -> usize {
    let inits = list(&pod["spec"]["initContainers"]);
    let is_helper = |it: &&Value| of(pod).flat_map(|mesh| mesh.helpers).any(|name| it["name"] == name);
    let proxy = inits.iter().rposition(|it| of(pod).any(|mesh| it["name"] == mesh.proxy));
    proxy.map_or_else(|| inits.iter().take_while(is_helper).count(), |index| index + 1)
}

fn exclude(args: &mut Vec<Value>, flag: &str, ports: &[String]) {
    let value = args.iter().position(|arg| arg == flag).and_then(|index| args.get_mut(index + 1));
    match value {
        Some(value) => {
            if let Some(all) = merged(value.as_str().unwrap_or_default(), ports) {
                *value = all.into();
            }
        }
        None => args.extend([flag.into(), merged("", ports).into()]),
    }
}

/// Adds the sidecar's ports to what the pod's meshes leave alone.
pub fn bypass(edit: &mut Edit, peer: u16, admin: u16) {
    // Other pods may have the default peer port where this one does not.
    let outbound = [peer, PORTS[3].1, CONTROL_PORT].map(|port| port.to_string());
    let inbound = [peer, admin].map(|port| port.to_string());
    for mesh in of(edit.pod) {
        let ways = [(&mesh.inbound, &inbound[..]), (&mesh.outbound, &outbound[..])];
        ways.iter().for_each(|(way, ports)| edit.annotate(way.annotation, ports));
        let Some((path, init)) = find(edit.pod, mesh.helpers[0]) else { continue };
        let mut args = list(&init["args"]).to_vec();
        ways.iter().for_each(|(way, ports)| exclude(&mut args, way.flag, ports));
        if args != list(&init["args"]) {
            edit.set(&format!("{path}/args"), args);
        }
    }
}

/// For a pod that a mesh has injected after the sidecar, which is at `path`.
pub fn adapt(edit: &mut Edit, path: &str, sidecar: &Value) {
    let port = |name: &str| {
        let declared = list(&sidecar["ports"]).iter().find(|port| port["name"] == name)?;
        u16::try_from(declared["containerPort"].as_u64()?).ok()
    };
    let (Some(peer), Some(admin), Some(_)) = (port("larder-peer"), port("larder-admin"), of(edit.pod).next()) else {
        return;
    };
    bypass(edit, peer, admin);
    // Istio sends probes through its proxy, which may be waiting for this very container to start.
    for (field, probe) in probes(admin).into_iter().filter(|(field, _)| sidecar[field]["httpGet"]["port"] != admin) {
        edit.set(&format!("{path}/{field}"), probe);
    }
    let (index, ahead) = (path.strip_prefix("/spec/initContainers/").and_then(|it| it.parse().ok()), ahead(edit.pod));
    if index.is_some_and(|index: usize| index < ahead) {
        edit.relocate(path, &format!("/spec/initContainers/{}", ahead - 1));
    }
}
