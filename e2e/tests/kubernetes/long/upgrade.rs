//! From the last release to this tree by `helm upgrade`: the operator first, then a rollout.

use std::{
    process::Command,
    time::{Duration, Instant},
};

use larder_e2e::{
    dev::{cache, http},
    kinds,
    resp::Raw,
    run, wait_for, wait_until,
    workload::now,
};
use serde_json::json;

use crate::{
    harness::{
        Namespace, OPERATOR_NAMESPACE, Pod, ROOT, Reinstall, helm, helm_in, image, install_chart, kubectl, leader_pod,
        setting,
    },
    helm::release_with,
    load::Load,
    outages::{Fault, Outage, wait_for_replicas},
};

/// Leaves nothing of this tree's installation.
pub fn install_release(helm: Command) -> Reinstall {
    run(crate::harness::helm().args(["uninstall", "larder", "--wait"])).unwrap();
    kubectl("", &["delete", "--filename", &format!("{ROOT}/crds/manifests")]).unwrap();
    kubectl(OPERATOR_NAMESPACE, &["delete", "secret/larder-authority", "lease/larder"]).unwrap();
    let values = json!({"image": {"repository": "localhost/larder", "tag": "released", "pullPolicy": "Never"}});
    install_chart(helm, &format!("{}/charts/larder", setting("LARDER_RELEASED")), &values);
    Reinstall
}

pub fn upgrade(helm: Command) {
    install_chart(helm, &format!("{ROOT}/charts/larder"), &json!({"image": image()}));
}

fn roll(namespace: &Namespace, deployment: &str, cluster: &str) {
    namespace.wait_condition(&format!("cachecluster/{cluster}"), "UpToDate", "RestartPending");
    namespace.kubectl(&["rollout", "restart", "deployment", deployment]).unwrap();
    namespace.kubectl(&["rollout", "status", "deployment", deployment, "--timeout=2m"]).unwrap();
    namespace.wait_condition(&format!("cachecluster/{cluster}"), "UpToDate", "AsSpecified");
}

/// Values of every kind that are packed into their item, and that cross links in pieces.
const SIZES: [(&str, usize); 2] = [("small:", 10), ("large:", 20_000)];

fn with_raw<T>(namespace: &Namespace, act: impl FnOnce(&mut Raw) -> T) -> T {
    let forward = namespace.forward(&namespace.pods()[0], 6379);
    act(&mut Raw::connect(&forward.address))
}

#[test]
fn an_upgrade_under_load_loses_nothing_and_shows_no_error() {
    let namespace = Namespace::new("upgrade");
    let _reinstall = install_release(helm());
    namespace.postgres();
    let plain = cache("sessions", "redisDatabase: 0");
    release_with(&namespace, &[&plain]).unwrap();
    let stored = include_str!("../../../../examples/kubernetes.yaml")
        .replace("  cluster: shop\n", "  cluster: shop\n  redisDatabase: 1\n");
    namespace.apply(&stored).unwrap();
    let (mut load, began) = (Load::start(&namespace, "all 0"), now());
    assert_eq!(namespace.exec("deployment/app", &["redis-cli", "-n", "1", "SET", "sku-1", "kettle"]).unwrap(), "OK");
    namespace.wait_condition("cachecluster/shop", "UpToDate", "AsSpecified");
    let expected = with_raw(&namespace, |connection| {
        SIZES.map(|(prefix, elements)| {
            kinds::write(connection, prefix, elements);
            kinds::read(connection, prefix)
        })
    });

    upgrade(helm());
    load.work_for(&namespace.pods(), 15);
    // The new operator drives old sidecars through a handover, and brings new ones in beside them.
    namespace.kubectl(&["delete", "pod", &namespace.pods()[0].name]).unwrap();
    load.wait_for_pods(6);
    roll(&namespace, "app", "shop");
    load.wait_for_pods(6);
    assert_eq!(namespace.exec("deployment/app", &["redis-cli", "-n", "1", "GET", "sku-1"]).unwrap(), "kettle");
    with_raw(&namespace, |connection| {
        for ((prefix, _), expected) in SIZES.iter().zip(&expected) {
            kinds::assert_same(connection, prefix, expected);
        }
    });
    let records = load.finish();
    records.assert_flawless();
    println!("\n{} calls, no error; the longest write took {:.2?}", records.0.len(), records.longest_write(began, ""));

    // The CacheCluster that the old operator made is free for a chart to define.
    release_with(&namespace, &[&plain, &larder_e2e::dev::resource("CacheCluster", "shop", "memory: 128Mi")]).unwrap();
    // The manifest names no eviction policy, and the cache keeps the default that it was made with.
    assert_eq!(namespace.get("namedcache/sessions")["spec"]["eviction"], "Adaptive");
}

/// The entries on the page, and how long that took.
fn visit(pod: &Pod, entry: Option<&str>) -> (Vec<String>, Duration) {
    let (request, began) = (if entry.is_some() { "POST / HTTP/1.1" } else { "GET / HTTP/1.1" }, Instant::now());
    let (status, page) = http(&format!("{}:8080", pod.address()), request, entry.unwrap_or_default().as_bytes());
    assert_eq!(status, 200, "{page}");
    (page.lines().skip(1).map(String::from).collect(), began.elapsed())
}

fn guestbooks(namespace: &Namespace) -> Vec<Pod> {
    let listens = |pod: &Pod| std::net::TcpStream::connect(format!("{}:8080", pod.address())).is_ok();
    let pods = wait_for("three guestbooks", || {
        Some(namespace.pods()).filter(|pods| pods.len() == 3 && pods.iter().all(listens))
    });
    namespace.wait_settled(3);
    wait_until("status to promise it", || namespace.get("namedcache/guestbook")["status"]["survives"] == "zone");
    pods
}

#[test]
fn bundled_the_guestbook_keeps_its_entries_through_the_upgrade_and_the_loss_of_the_leaders_zone() {
    let (namespace, helm3) =
        (Namespace::unrestricted("guestbook"), || helm_in(&setting("LARDER_E2E_HELM3"), OPERATOR_NAMESPACE));
    let _reinstall = install_release(helm3());
    namespace.apply(include_str!("../../../../examples/guestbook/kubernetes.yaml")).unwrap();
    let mut entries = Vec::new();
    let mut sign = |pod: &Pod, entry: &str| {
        entries.insert(0, entry.to_owned());
        let (page, wait) = visit(pod, Some(entry));
        assert_eq!(page, entries);
        wait
    };
    sign(&guestbooks(&namespace)[0], "Under the release");
    upgrade(helm3());
    sign(&guestbooks(&namespace)[1], "Under the new operator");
    roll(&namespace, "guestbook", "guestbook");
    sign(&guestbooks(&namespace)[2], "With new sidecars");

    wait_for_replicas();
    let zone = leader_pod().zone;
    let survivor = namespace.pods().into_iter().find(|pod| pod.zone != zone).unwrap();
    let outage = Outage::begin(&zone, Fault::PowerLoss);
    let wait = sign(&survivor, "While the zone is dark");
    wait_until("another leader", || leader_pod().zone != zone);
    drop(outage);
    wait_for_replicas();
    wait_until("the zone's member", || namespace.get("cachecluster/guestbook")["status"]["members"] == 3);
    guestbooks(&namespace).iter().for_each(|pod| _ = sign(pod, &pod.name));
    println!(
        "\nThe guestbook has all {} entries. Signing it as the leader's zone went dark took {wait:.2?}",
        entries.len()
    );
}
