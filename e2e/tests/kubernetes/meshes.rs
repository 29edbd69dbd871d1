//! Pods in a service mesh. The stand-ins have the containers' names, order and flags that the injectors' sources give.
//! Their init container drops all TCP but that to the excluded ports, as a proxy does that has not started, or that
//! wants the mesh's own mutual TLS.

use larder_e2e::{dev::cache, keys, wait_until};
use serde_json::{Value, json};

use crate::{
    harness::{IDLE, Namespace, Pod, deployment, pod_spec},
    stand_ins::{Injector, insert},
};

const RULES: &str = r#"
    in=1 out=1
    while [ $# -gt 0 ]; do
      case $1 in -d | --inbound-ports-to-ignore) in=$2 ;; -o | --outbound-ports-to-ignore) out=$2 ;; esac
      shift
    done
    nft "table ip mesh {
      chain arriving { type filter hook input priority 0; iifname != lo ct direction original tcp dport != { $in } drop; }
      chain leaving { type filter hook output priority 0; oifname != lo ct direction original tcp dport != { $out } drop; }
    }""#;

fn container(name: &str, script: &str) -> Value {
    let mut container = pod_spec(script)["containers"][0].take();
    container["name"] = name.into();
    container
}

fn init(name: &str, args: &[&str]) -> Value {
    let mut init = container(name, RULES);
    init["args"] = json!([&["init"], args].concat());
    init["securityContext"] = json!({"runAsNonRoot": false, "runAsUser": 0, "capabilities": {"add": ["NET_ADMIN"]}});
    init
}

fn native(name: &str) -> Value {
    let mut proxy = container(name, IDLE);
    proxy["restartPolicy"] = "Always".into();
    proxy
}

fn first(pod: &Value, init: Value, proxy: Value) -> Vec<Value> {
    vec![
        insert(pod, "/spec/initContainers", "0", init),
        json!({"op": "add", "path": "/spec/initContainers/1", "value": proxy}),
    ]
}

fn istio_init() -> Value {
    init("istio-init", &["istio-iptables", "-p", "15001", "-b", "*", "-d", "15090,15021,15020"])
}

fn linkerd(pod: &Value) -> Vec<Value> {
    let args = ["--inbound-ports-to-ignore", "4190,4191,4567,4568", "--outbound-ports-to-ignore", "4567,4568"];
    first(pod, init("linkerd-init", &args), native("linkerd-proxy"))
}

/// With a proxy that starts after all init containers, and every probe sent through it.
fn istio_after_larder(pod: &Value) -> Vec<Value> {
    let probe = json!({"path": "/app-health/larder/startupz", "port": 15020});
    vec![
        json!({"op": "add", "path": "/spec/initContainers/0/startupProbe/httpGet", "value": probe}),
        insert(pod, "/spec/initContainers", "-", istio_init()),
        insert(pod, "/spec/containers", "-", container("istio-proxy", IDLE)),
    ]
}

fn init_names(pod: &Value) -> Vec<&str> {
    pod["spec"]["initContainers"].as_array().unwrap().iter().map(|it| it["name"].as_str().unwrap()).collect()
}

/// Adds two members whose init containers have that order, and returns one.
fn deploy(namespace: &Namespace, name: &str, order: &[&str], members: usize) -> Pod {
    let mut app = deployment(name, 2, IDLE, None);
    app["spec"]["template"]["metadata"]["annotations"] =
        json!({"traffic.sidecar.istio.io/excludeOutboundPorts": "5432"});
    let template = &app["spec"]["template"];
    let trial = json!({"apiVersion": "v1", "kind": "Pod", "metadata": {"name": "trial", "labels": template["metadata"]["labels"]}, "spec": template["spec"]});
    wait_until("the injector to be called", || namespace.try_out(&trial).is_ok_and(|pod| init_names(&pod) == order));
    namespace.apply(&app.to_string()).unwrap();
    namespace.kubectl(&["rollout", "status", "deployment", name, "--timeout=2m"]).unwrap();
    namespace.wait_settled(members);
    namespace.pods().into_iter().find(|pod| pod.name.starts_with(name)).unwrap()
}

#[test]
fn bundled_members_in_a_mesh_start_after_its_containers_and_go_around_it() {
    let namespace = Namespace::unrestricted("mesh");
    namespace.apply(&cache("sessions", "redisDatabase: 0")).unwrap();
    let istio = Injector::start("istio-sidecar-injector", "Never", &namespace, |pod| {
        first(pod, istio_init(), native("istio-proxy"))
    });
    let pod = deploy(&namespace, "istio", &["istio-init", "istio-proxy", "larder"], 2);
    let annotations = &pod.object["metadata"]["annotations"];
    assert_eq!(annotations["traffic.sidecar.istio.io/excludeInboundPorts"], "7602,7603");
    assert_eq!(annotations["traffic.sidecar.istio.io/excludeOutboundPorts"], "5432,7602,7604");
    namespace.with_redis(&pod, |connection| keys::write(connection, 0..2000));
    drop(istio);

    let injector = Injector::start("linkerd-proxy-injector-webhook-config", "Never", &namespace, linkerd);
    let pod = deploy(&namespace, "linkerd", &["linkerd-init", "linkerd-proxy", "larder"], 4);
    assert_eq!(pod.object["spec"]["initContainers"][0]["args"][2], "4190,4191,4567,4568,7602,7603");
    assert_eq!(pod.object["metadata"]["annotations"]["config.linkerd.io/skip-outbound-ports"], "7602,7604");
    drop(injector);

    let _injector = Injector::start("mesh-that-comes-later", "Never", &namespace, istio_after_larder);
    deploy(&namespace, "classic", &["larder", "istio-init"], 6);
    namespace.wait_condition("cachecluster/shop", "Connected", "AllJoined");
    namespace.with_redis(&pod, |connection| keys::assert_intact(connection, 0..2000));
}
