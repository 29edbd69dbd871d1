//! The operator's installation and its pods.

use std::process::Command;

use larder_e2e::{wait_for, wait_until};
use serde_json::{Value, json};

use super::{OPERATOR_NAMESPACE, Pod, ROOT, feed, items, kubectl, setting};

pub fn helm() -> Command {
    helm_in("helm", OPERATOR_NAMESPACE)
}

pub fn helm_in(program: &str, namespace: &str) -> Command {
    let mut helm = Command::new(program);
    helm.args(["--kube-context", &setting("LARDER_E2E_CONTEXT"), "--namespace", namespace]);
    helm
}

/// The chart's values for the image under test.
pub fn image() -> Value {
    json!({"repository": "localhost/larder", "tag": setting("LARDER_E2E_TAG"), "pullPolicy": "Never"})
}

/// Installs or upgrades to the chart of the tree at `root`.
pub fn install(root: &str, mut values: Value) {
    if values["image"].is_null() {
        values["image"] = image();
    }
    install_chart(helm(), &format!("{root}/charts/larder"), &values);
}

/// Waits until only the pods of the chart at `path` are left.
pub fn install_chart(mut helm: Command, path: &str, values: &Value) {
    let flags = ["--install", "--wait", "--timeout=2m", "--create-namespace", "--values=-"];
    feed(helm.args(["upgrade", "larder", path]).args(flags), &values.to_string()).unwrap();
    wait_until("the old replicas to end", || replicas().len() == 2);
}

/// Puts the default installation back when it is dropped, for the tests that follow.
pub struct Reinstall;

impl Drop for Reinstall {
    fn drop(&mut self) {
        let is_back = std::panic::catch_unwind(|| install(ROOT, json!({}))).is_ok();
        assert!(is_back || std::thread::panicking(), "the default installation did not come back");
    }
}

/// The operator's pods.
pub fn replicas() -> Vec<Pod> {
    items(OPERATOR_NAMESPACE, &["pods"]).into_iter().map(Pod::new).collect()
}

pub fn leader_pod() -> Pod {
    wait_for("the leader's pod", || {
        let name = leader();
        replicas().into_iter().find(|pod| pod.name == name)
    })
}

pub fn leader() -> String {
    wait_for("a leader", || {
        kubectl(OPERATOR_NAMESPACE, &["get", "lease/larder", "-o=jsonpath={.spec.holderIdentity}"])
            .ok()
            .filter(|it| !it.is_empty())
    })
}

/// The process of one of the operator's pods. The bundled cluster's run on this machine.
pub fn pid_of(pod: &str) -> String {
    let mark = format!("LARDER_POD={pod}\0");
    let is_it = |process: &std::fs::DirEntry| {
        std::fs::read_to_string(process.path().join("environ")).is_ok_and(|all| all.contains(&mark))
    };
    std::fs::read_dir("/proc").unwrap().flatten().find(is_it).unwrap().file_name().into_string().unwrap()
}
