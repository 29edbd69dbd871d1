//! The chart among other charts, controllers and users.

use std::{fs, path::Path, process::Command};

use larder_e2e::{
    dev::{cache, resource},
    keys, run, wait_until,
};
use serde_json::{Value, json};

use crate::{
    admission::pod,
    harness::{
        IDLE, Namespace, OPERATOR_NAMESPACE, ROOT, Reinstall, ZONE, ZONES, deployment, feed, helm, helm_in, image,
        install, install_chart, kubectl, replicas, setting,
    },
};

fn write_chart(folder: &Path, more: &str, templates: &[&str]) {
    fs::create_dir(folder.join("templates")).unwrap();
    fs::write(folder.join("Chart.yaml"), format!("apiVersion: v2\nname: shop\nversion: 1.0.0\n{more}")).unwrap();
    for (number, template) in templates.iter().enumerate() {
        fs::write(folder.join(format!("templates/{number}.yaml")), template.trim_start_matches("---\n")).unwrap();
    }
}

/// Installs or upgrades an application's chart, which has these objects.
pub fn release_with(namespace: &Namespace, objects: &[&str]) -> Result<String, String> {
    let chart = tempfile::tempdir().unwrap();
    write_chart(chart.path(), "", objects);
    run(helm_in("helm", &namespace.0).args(["upgrade", "--install", "shop"]).arg(chart.path()))
}

fn restart_operator() {
    kubectl(OPERATOR_NAMESPACE, &["delete", "pods", "--all"]).unwrap();
    kubectl(OPERATOR_NAMESPACE, &["wait", "--for=condition=Ready", "--timeout=2m", "pods", "--all"]).unwrap();
}

#[test]
fn an_applications_chart_adds_a_cache_cluster_later_and_its_first_pods_get_that_memory() {
    let sessions = cache("sessions", "redisDatabase: 0");
    let release = |namespace: &Namespace, memory: Option<&str>| {
        let mut app = deployment("app", 2, IDLE, None);
        app["spec"]["template"]["metadata"]["annotations"] = json!({"release": memory.unwrap_or("first")});
        let cluster = memory.map(|memory| resource("CacheCluster", "shop", &format!("memory: {memory}")));
        release_with(namespace, &[&app.to_string(), &sessions, &cluster.unwrap_or_default()]).unwrap();
        namespace.kubectl(&["rollout", "status", "deployment/app", "--timeout=2m"]).unwrap();
        wait_until("the old pods to end", || namespace.pods().len() == 2);
        for pod in namespace.pods() {
            assert_eq!(
                pod.object["spec"]["initContainers"][0]["resources"]["limits"]["memory"],
                memory.unwrap_or("256Mi")
            );
        }
    };
    let (later, at_once) = (Namespace::new("second-release"), Namespace::new("first-release"));
    release(&later, None);
    wait_until("the default CacheCluster", || later.kubectl(&["get", "cachecluster/shop"]).is_ok());
    release(&later, Some("128Mi"));
    release(&at_once, Some("96Mi"));
}

#[test]
fn a_listed_namespace_that_is_deleted_holds_up_no_other_and_a_foreign_selector_no_upgrade() {
    let (_reinstall, kept, deleted) = (Reinstall, Namespace::new("listed"), Namespace::new("listed-deleted"));
    let values = json!({"image": image(), "watchNamespaces": [deleted.0, kept.0]});
    install(ROOT, values.clone());

    // As AKS's admissions enforcer does.
    let exclusion = json!({"key": "kubernetes.azure.com/managedby", "operator": "NotIn", "values": ["aks"]});
    let selector =
        json!([{"op": "add", "path": "/webhooks/0/namespaceSelector", "value": {"matchExpressions": [exclusion]}}]);
    let configuration = "mutatingwebhookconfiguration/larder";
    kept.kubectl(&[
        "patch",
        configuration,
        "--field-manager=admissionsenforcer",
        "--type=json",
        "-p",
        &selector.to_string(),
    ])
    .unwrap();
    install(ROOT, values);
    assert_eq!(kept.get(configuration)["webhooks"][0]["namespaceSelector"]["matchExpressions"], json!([exclusion]));
    let manifest = run(helm().args(["get", "manifest", "larder"])).unwrap();
    let mut diff = Command::new("kubectl");
    diff.args([
        "--context",
        &setting("LARDER_E2E_CONTEXT"),
        "diff",
        "--server-side",
        "--field-manager=gitops",
        "-f",
        "-",
    ]);
    assert_eq!(feed(&mut diff, &manifest), Ok(String::new()));

    deleted.kubectl(&["delete", "namespace", &deleted.0, "--timeout=2m"]).unwrap();
    restart_operator();
    kept.apply(&cache("sessions", "copies: 1")).unwrap();
    kept.deploy("app", 1, IDLE, None);
    kept.wait_settled(1);
    let again = Namespace::new("listed-deleted");
    assert!(again.try_out(&pod("app", IDLE)).unwrap_err().contains("has no rights in the namespace"));
}

#[test]
fn the_built_in_roles_see_and_edit_larders_resources() {
    let namespace = Namespace::new("roles");
    let may =
        |role: &str, verb: &str, kind: &str| namespace.kubectl(&["auth", "can-i", verb, kind, "--as", role]).is_ok();
    for role in ["view", "edit", "admin"] {
        namespace.kubectl(&["create", "rolebinding", role, "--clusterrole", role, "--user", role]).unwrap();
        wait_until("the role to take effect", || may(role, "list", "namedcaches"));
        for kind in ["cacheclusters", "namedcaches", "cacheregions", "tierpolicies"] {
            assert_eq!(
                (may(role, "watch", kind), may(role, "create", kind)),
                (true, role != "view"),
                "{role} on {kind}"
            );
        }
    }
    namespace.apply(&resource("CacheCluster", "shop", "memory: 64Mi")).unwrap();
    namespace.kubectl(&["scale", "cachecluster/shop", "--replicas=0", "--as=edit"]).unwrap();
}

#[test]
fn status_names_the_pods_that_a_new_authority_strands_and_the_old_one_brings_them_back() {
    let namespace = Namespace::new("stranded");
    namespace.apply(&cache("sessions", "redisDatabase: 0")).unwrap();
    namespace.deploy("app", 2, IDLE, None);
    let member = namespace.pods().remove(0);
    namespace.with_redis(&member, |connection| keys::write(connection, 0..2000));
    let system = std::mem::ManuallyDrop::new(Namespace(OPERATOR_NAMESPACE.into()));
    let mut backup = system.get("secret/larder-authority");
    backup["metadata"] = json!({"name": "larder-authority"});
    system.kubectl(&["delete", "secret/larder-authority"]).unwrap();
    restart_operator();
    let condition = namespace.wait_condition("cachecluster/shop", "UpToDate", "AuthorityReplaced");
    assert!(condition["message"].as_str().unwrap().starts_with("2 pods"), "{condition}");

    system.apply(&backup.to_string()).unwrap();
    restart_operator();
    namespace.wait_condition("cachecluster/shop", "UpToDate", "AsSpecified");
    namespace.deploy("app", 3, IDLE, None);
    namespace.wait_settled(3);
    namespace.with_redis(&member, |connection| keys::assert_intact(connection, 0..2000));
}

#[test]
fn the_chart_is_a_subchart_with_labels_annotations_and_an_affinity() {
    let (_reinstall, namespace, parent) = (Reinstall, Namespace::new("subchart"), tempfile::tempdir().unwrap());
    write_chart(parent.path(), "dependencies: [{name: larder, version: '*', condition: larder.enabled}]", &[]);
    run(Command::new("cp").args(["-r", &format!("{ROOT}/charts")]).arg(parent.path())).unwrap();
    let elsewhere = json!({"matchExpressions": [{"key": ZONE, "operator": "NotIn", "values": [ZONES[0]]}]});
    let own = json!({
        "enabled": true,
        "image": image(),
        "podLabels": {"team": "shop", "app.kubernetes.io/name": "ignored"},
        "podAnnotations": {"owner": "shop"},
        "affinity": {"nodeAffinity": {"requiredDuringSchedulingIgnoredDuringExecution": {"nodeSelectorTerms": [elsewhere]}}},
        "sidecarLogLevel": "warn",
    });
    install_chart(helm(), parent.path().to_str().unwrap(), &json!({"global": {"tier": "test"}, "larder": own}));
    for replica in replicas() {
        let metadata: &Value = &replica.object["metadata"];
        assert!(
            metadata["labels"]["team"] == "shop"
                && metadata["annotations"]["owner"] == "shop"
                && replica.zone != ZONES[0]
        );
    }
    namespace.apply(&cache("sessions", "copies: 1")).unwrap();
    namespace.deploy("app", 1, IDLE, None);
    assert!(!namespace.kubectl(&["logs", "deployment/app", "-c", "larder"]).unwrap().contains("INFO"));
}
