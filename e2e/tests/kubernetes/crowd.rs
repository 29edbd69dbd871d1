//! A thousand members that hold nothing, on real control streams, for pods on nodes that do not exist.

use std::{
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use futures::{StreamExt, stream};
use k8s_openapi::api::{authentication::v1::TokenRequest, core::v1::ServiceAccount};
use kube::{Api, ResourceExt};
use larder_e2e::{dev::cache, wait_until, workload::now};
use larder_proto::{
    control::{
        FromMember, Hello, Report, control_client::ControlClient, from_member::Kind as Up, from_operator::Kind as Down,
    },
    tls,
};
use serde_json::json;
use tokio_stream::wrappers::ReceiverStream;

use crate::{
    admission::pod,
    harness::{self, IDLE, Namespace, OPERATOR_NAMESPACE, ZONE, kubectl, leader},
    operator::resident,
};

const MEMBERS: usize = 1000;

/// A member's id, its map's epoch, and when that came, in Unix milliseconds.
#[derive(Default)]
struct Seen([AtomicU64; 3]);

/// It reports each map at once, as a member does that has nothing to copy, and names `refused` as refusing it.
async fn member(
    address: String,
    config: Arc<rustls::ClientConfig>,
    hello: Hello,
    seen: Arc<Seen>,
    refused: Arc<AtomicU64>,
) {
    let (up, messages) = tokio::sync::mpsc::channel(8);
    up.send(FromMember { kind: Some(Up::Hello(hello)) }).await.unwrap();
    let channel = loop {
        if let Ok(channel) = tls::dial(&address, tls::OPERATOR_NAME, config.clone()).await {
            break channel;
        }
    };
    let mut down = ControlClient::new(channel).join(ReceiverStream::new(messages)).await.unwrap().into_inner();
    let (mut heartbeat, [id, epoch, at]) = (tokio::time::interval(Duration::from_millis(500)), &seen.0);
    loop {
        tokio::select! {
            _ = heartbeat.tick() => {}
            message = down.message() => match message.unwrap().unwrap().kind {
                Some(Down::Welcome(welcome)) => id.store(welcome.member, Relaxed),
                Some(Down::Map(part)) if part.is_last => _ = (at.store(now() / 1000, Relaxed), epoch.store(part.epoch, Relaxed)),
                _ => continue,
            },
        }
        let report = Report {
            protocol: larder_placement::Protocol::LATEST.0,
            epoch: epoch.load(Relaxed),
            refused: vec![refused.load(Relaxed)],
            ..Report::default()
        };
        _ = up.try_send(FromMember { kind: Some(Up::Report(Box::new(report))) });
    }
}

#[test]
fn benchmark_a_thousand_members_with_twenty_caches() {
    let (namespace, runtime) = (Namespace::new("crowd"), tokio::runtime::Runtime::new().unwrap());
    let node = |number: usize| {
        let labels = json!({ZONE: (number % 3).to_string(), "kubernetes.io/hostname": format!("made-up-{number}"), "made-up": "yes"});
        format!(
            "---\n{}\n",
            json!({"apiVersion": "v1", "kind": "Node", "metadata": {"name": format!("made-up-{number}"), "labels": labels}, "spec": {"unschedulable": true}})
        )
    };
    namespace.apply(&String::from_iter((0..100).map(node))).unwrap();
    let placed = |number: usize| {
        let mut pod = pod(&format!("member-{number}"), IDLE);
        (pod["spec"]["nodeName"], pod["spec"]["tolerations"]) =
            (format!("made-up-{}", number % 100).into(), json!([{"operator": "Exists"}]));
        pod
    };
    let pods = harness::create_pods(&namespace.0, (0..MEMBERS).map(placed).collect());
    let sidecar = &pods[0].spec.as_ref().unwrap().init_containers.as_ref().unwrap()[0];
    let authority =
        sidecar.env.iter().flatten().find(|it| it.name == "LARDER_AUTHORITY").unwrap().value.as_ref().unwrap();
    let config = Arc::new(tls::client_config(tls::roots(authority).unwrap()).unwrap().with_no_client_auth());
    let address = kubectl(OPERATOR_NAMESPACE, &["get", "pod", &leader(), "-o=jsonpath={.status.podIP}:7604"]).unwrap();
    let request = rcgen::CertificateParams::default().serialize_request(&rcgen::KeyPair::generate().unwrap()).unwrap();
    let (refused, mut members) = (Arc::new(AtomicU64::new(0)), Vec::new());
    runtime.block_on(async {
        let accounts = Api::<ServiceAccount>::namespaced(harness::client().await, &namespace.0);
        let token = async |pod: &k8s_openapi::api::core::v1::Pod| {
            let spec = json!({"audiences": ["larder.dev"], "boundObjectRef": {"apiVersion": "v1", "kind": "Pod", "name": pod.name_any()}});
            let asked: TokenRequest = serde_json::from_value(json!({"spec": spec})).unwrap();
            serde_json::to_value(accounts.create_token_request("default", &Default::default(), &asked).await.unwrap()).unwrap()
        };
        let mut tokens = stream::iter(&pods).map(token).buffered(4);
        while let Some(answer) = tokens.next().await {
            let (token, seen) = (answer["status"]["token"].as_str().unwrap().into(), Arc::new(Seen::default()));
            let hello = Hello { token, incarnation: 1, address: "127.0.0.1:1".into(), signing_request: request.der().to_vec().into() };
            members.push((tokio::spawn(member(address.clone(), config.clone(), hello, seen.clone(), refused.clone())), seen));
        }
    });
    wait_until("all to join", || members.iter().all(|(_, seen)| seen.0[1].load(Relaxed) > 0));
    namespace
        .apply(&String::from_iter(
            (0..20).map(|number| cache(&format!("cache-{number}"), &format!("redisDatabase: {number}"))),
        ))
        .unwrap();

    let mut delays = Vec::new();
    for _ in 0..5 {
        let latest = |members: &[(_, Arc<Seen>)]| members.iter().map(|it| it.1.0[1].load(Relaxed)).max().unwrap();
        wait_until("the map to rest", || {
            latest(&members) + 3000 < now() / 1000
                && namespace.get("namedcache/cache-19")["status"]["copiesInSync"] == 2048
        });
        let (task, victim) = members.pop().unwrap();
        let before = latest(&members);
        task.abort();
        refused.store(victim.0[0].load(Relaxed), Relaxed);
        // A map's epoch is the time at which it was decided on.
        let mut decided = before;
        while decided == before {
            std::thread::sleep(Duration::from_millis(1));
            decided = latest(&members);
        }
        while members.iter().any(|it| it.1.0[1].load(Relaxed) < decided) {
            std::thread::sleep(Duration::from_millis(2));
        }
        delays.push(now() / 1000 - decided);
    }
    println!(
        "a failover reaches all in {delays:?} ms (target 1,000); the operator's peak is {} MiB (target 200)",
        resident(&leader(), "VmHWM") >> 20
    );
    drop(runtime);
    namespace
        .kubectl(&["delete", "--raw", &format!("/api/v1/namespaces/{}/pods?gracePeriodSeconds=0", namespace.0)])
        .unwrap();
    kubectl("", &["delete", "nodes", "-l", "made-up", "--wait=false"]).unwrap();
}
