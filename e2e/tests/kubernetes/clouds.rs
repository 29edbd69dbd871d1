//! What managed clusters do differently: private registries and control planes, workload identity, spot nodes.

use std::{
    process::Command,
    sync::{Arc, Mutex},
};

use base64::prelude::{BASE64_STANDARD, BASE64_URL_SAFE_NO_PAD, Engine};
use bytes::Bytes;
use hyper::{Request, Response};
use larder_e2e::{
    dev::{cache, resource},
    keys, run, wait_until,
};
use serde_json::{Value, json};

use crate::{
    admission::pod,
    bundled::{CONTROL, Cut},
    harness::{
        IDLE, Namespace, OPERATOR_NAMESPACE, Pod, ROOT, Reinstall, ZONE, ZONES, install, kubectl, nodes_in, setting,
    },
    stand_ins::{Handler, Injector, insert, serve_http},
};

fn has_credentials(request: &Request<Bytes>, wanted: &str) -> bool {
    request.headers().get("authorization").is_some_and(|given| given == wanted)
}

/// Serves the image under test to `shop:hunter2`, under any name.
fn registry() -> impl Handler {
    let layout = tempfile::tempdir().unwrap();
    run(Command::new("tar").args(["-xf", &setting("LARDER_E2E_IMAGE"), "-C"]).arg(layout.path())).unwrap();
    let index: Value = serde_json::from_slice(&std::fs::read(layout.path().join("index.json")).unwrap()).unwrap();
    move |request: Request<Bytes>| {
        if !has_credentials(&request, &format!("Basic {}", BASE64_STANDARD.encode("shop:hunter2"))) {
            return Response::builder()
                .status(401)
                .header("www-authenticate", "Basic realm=\"test\"")
                .body(vec![])
                .unwrap();
        }
        let (manifest, path) = (&index["manifests"][0], request.uri().path());
        let digest = if path.contains("/manifests/") {
            manifest["digest"].as_str().unwrap()
        } else {
            path.rsplit('/').next().unwrap()
        };
        let blob = std::fs::read(layout.path().join("blobs").join(digest.replace(':', "/"))).unwrap();
        let head = Response::builder().header("docker-content-digest", digest).header("content-length", blob.len());
        head.header("content-type", manifest["mediaType"].as_str().unwrap()).body(blob).unwrap()
    }
}

#[test]
fn bundled_sidecars_and_dedicated_members_pull_from_a_private_registry() {
    let (_registry, _reinstall, namespace) = (serve_http(5000, registry()), Reinstall, Namespace::new("registry"));
    let server = format!("--docker-server={CONTROL}:5000");
    let secret =
        ["create", "secret", "docker-registry", "pull", &server, "--docker-username=shop", "--docker-password=hunter2"];
    kubectl(OPERATOR_NAMESPACE, &secret).unwrap();
    let image = json!({"repository": format!("{CONTROL}:5000/larder"), "tag": "private", "pullPolicy": "Always"});
    install(ROOT, json!({"image": image, "imagePullSecrets": [{"name": "pull"}]}));
    namespace.apply(&cache("sessions", "redisDatabase: 0")).unwrap();
    namespace.apply(&pod("early", IDLE).to_string()).unwrap();
    namespace.wait_condition("namedcache/sessions", "Connected", "ImageNotPulled");

    namespace.kubectl(&["delete", "pod/early"]).unwrap();
    namespace.kubectl(&secret).unwrap();
    namespace.apply(&resource("CacheCluster", "shop", "dedicated: {replicas: 1}")).unwrap();
    namespace.deploy("app", 1, IDLE, None);
    namespace.wait_settled(2);
    namespace.kubectl(&["delete", "cachecluster/shop"]).unwrap();
}

#[test]
fn bundled_status_tells_when_the_api_server_cannot_reach_the_webhook_and_two_values_mend_it() {
    let (_reinstall, namespace) = (Reinstall, Namespace::new("firewall"));
    let is_admitted = || namespace.try_out(&pod("trial", IDLE)).is_ok();
    let firewall = Cut::rules(
        "control",
        "output",
        "ip daddr 10.78.0.0/16 ct direction original tcp dport != { 443, 10250 } drop;",
    );
    namespace.apply(&cache("sessions", "redisDatabase: 0")).unwrap();
    let condition = namespace.wait_condition("namedcache/sessions", "Injecting", "WebhookUnreachable");
    assert!(condition["message"].as_str().unwrap().contains("ports.webhook"), "{condition}");
    install(ROOT, json!({"ports": {"webhook": 10250}}));
    wait_until("a pod to be admitted", is_admitted);
    namespace.wait_condition("namedcache/sessions", "Injecting", "WebhookAnswers");
    drop(firewall);

    let _overlay =
        Cut::rules("control", "output", "ip daddr 10.78.0.0/16 ct direction original meta l4proto tcp drop;");
    install(ROOT, json!({"hostNetwork": true, "ports": {"control": 17604, "metrics": 18080}}));
    namespace.deploy("app", 2, IDLE, None);
    namespace.wait_condition("namedcache/sessions", "Settled", "AsPlanned");
    assert_eq!(namespace.exec("deployment/app", &["redis-cli", "SET", "greeting", "hello"]).unwrap(), "OK");
}

const AZURE_PORT: u16 = 10_000;

/// What the manual of Azure's webhook says that it adds to each container of a pod with its label.
fn workload_identity(pod: &Value) -> Vec<Value> {
    let has_volume = pod["spec"]["volumes"].to_string().contains("azure-identity-token");
    if pod["metadata"]["labels"]["azure.workload.identity/use"] != "true" || has_volume {
        return Vec::new();
    }
    let (folder, authority) = ("/var/run/secrets/azure/tokens", format!("http://{CONTROL}:{AZURE_PORT}"));
    let token =
        json!({"serviceAccountToken": {"audience": "api://AzureADTokenExchange", "path": "azure-identity-token"}});
    let variables = [
        ("AZURE_CLIENT_ID", "client"),
        ("AZURE_TENANT_ID", "tenant"),
        ("AZURE_AUTHORITY_HOST", &authority),
        ("AZURE_FEDERATED_TOKEN_FILE", &format!("{folder}/azure-identity-token")),
    ];
    let variable = |(name, value)| insert(pod, "/spec/containers/0/env", "-", json!({"name": name, "value": value}));
    let mut patch = Vec::from(variables.map(variable));
    patch.push(insert(
        pod,
        "/spec/containers/0/volumeMounts",
        "-",
        json!({"name": "azure-identity-token", "mountPath": folder}),
    ));
    patch.push(insert(
        pod,
        "/spec/volumes",
        "-",
        json!({"name": "azure-identity-token", "projected": {"sources": [token]}}),
    ));
    patch
}

/// Trades the token of the ServiceAccount `members` for its own, and takes blobs from whoever has that.
fn azure(written: Arc<Mutex<Vec<String>>>) -> impl Handler {
    move |request: Request<Bytes>| {
        let (reply, path) = (Response::builder(), request.uri().path());
        if path == "/tenant/oauth2/v2.0/token" {
            let form = String::from_utf8_lossy(request.body()).into_owned();
            let token = form.split('&').find_map(|field| field.strip_prefix("client_assertion=")).unwrap();
            let claims: Value =
                serde_json::from_slice(&BASE64_URL_SAFE_NO_PAD.decode(token.split('.').nth(1).unwrap()).unwrap())
                    .unwrap();
            let status = if claims["kubernetes.io"]["serviceaccount"]["name"] == "members" { 200 } else { 400 };
            reply.status(status).body(json!({"access_token": "traded", "expires_in": 3600}).to_string().into())
        } else if !has_credentials(&request, "Bearer traded") {
            reply.status(403).body(Vec::new())
        } else if request.method() == "PUT" {
            written.lock().unwrap().push(path.into());
            reply.status(201).header("etag", "\"1\"").body(Vec::new())
        } else {
            reply.body("<EnumerationResults><Blobs></Blobs></EnumerationResults>".into())
        }
        .unwrap()
    }
}

#[test]
fn bundled_dedicated_members_follow_their_template_and_reach_azure_by_workload_identity() {
    let (namespace, written) = (Namespace::new("azure"), Arc::default());
    let _azure = serve_http(AZURE_PORT, azure(Arc::clone(&written)));
    let _injector =
        Injector::start("azure-wi-webhook-mutating-webhook-configuration", "IfNeeded", &namespace, workload_identity);
    let node = nodes_in(&ZONES[1]).next().unwrap();
    let settings = json!({
        "serviceAccountName": "members",
        "nodeSelector": {ZONE: ZONES[1]},
        "tolerations": [
            {"key": "cache", "operator": "Exists"},
            {"key": "spot", "value": "yes", "effect": "NoExecute", "tolerationSeconds": 30},
        ],
        "affinity": {"nodeAffinity": {"requiredDuringSchedulingIgnoredDuringExecution": {"nodeSelectorTerms": [
            {"matchFields": [{"key": "metadata.name", "operator": "In", "values": [node]}]},
        ]}}},
        "priorityClassName": "larder-e2e",
        "terminationGracePeriodSeconds": 5,
    });
    let marks = json!({"labels": {"azure.workload.identity/use": "true"}, "annotations": {"larder.dev/cpu": "200m"}});
    let dedicated = format!("dedicated: {}", json!({"replicas": 1, "template": {"metadata": marks, "spec": settings}}));
    namespace.kubectl(&["create", "priorityclass", "larder-e2e", "--value=7"]).unwrap();
    namespace.apply(&resource("CacheCluster", "shop", &dedicated)).unwrap();
    let refusal = namespace.wait_condition("cachecluster/shop", "UpToDate", "DedicatedRefused");
    assert!(refusal["message"].as_str().unwrap().contains(r#"serviceaccount "members" not found"#), "{refusal}");
    namespace.kubectl(&["create", "serviceaccount", "members"]).unwrap();
    wait_until("the member's pod", || namespace.pods().first().is_some_and(|pod| pod.zone == ZONES[1]));
    let made = namespace.pods().remove(0).object;
    assert_eq!((&made["spec"]["priority"], &made["status"]["qosClass"]), (&json!(7), &json!("Guaranteed")));
    assert_eq!(made["spec"]["tolerations"][0]["key"], "cache");
    let brief = json!({"key": "spot", "value": "yes", "effect": "NoExecute", "tolerationSeconds": 30});
    assert_eq!(made["spec"]["tolerations"][1], brief);
    assert!(["nodeAffinity", "podAntiAffinity"].iter().all(|kind| made["spec"]["affinity"][kind].is_object()));
    // Without the identity, the client would turn to the cloud's metadata service.
    assert!(made["spec"]["containers"][0]["env"].to_string().contains("AZURE_FEDERATED_TOKEN_FILE"));

    let store = format!("url: 'az://items/larder', account: shop, endpoint: 'http://{CONTROL}:{AZURE_PORT}'");
    let policy = resource("TierPolicy", "blobs", &format!("write: Through, tiers: [{{objectStore: {{{store}}}}}]"));
    namespace.apply(&(policy + &cache("catalog", "tierPolicy: blobs, copies: 1"))).unwrap();
    namespace.wait_settled(1);
    namespace.with_redis(&namespace.pods()[0], |connection| keys::write(connection, 0..1));
    assert!(written.lock().unwrap()[0].starts_with("/items/larder/catalog/"));
    namespace.wait_condition("tierpolicy/blobs", "Reachable", "Answering");
    namespace.kubectl(&["delete", "cachecluster/shop", "priorityclass/larder-e2e"]).unwrap();
}

#[test]
fn a_member_hands_over_as_soon_as_its_pod_or_its_node_is_to_be_stopped() {
    let namespace = Namespace::new("spot");
    namespace.apply(&cache("sessions", "copies: 1")).unwrap();
    namespace.deploy("app", 3, IDLE, None);
    namespace.wait_settled(3);
    let victim = namespace.pod_in(&ZONES[2]);
    namespace.with_redis(&victim, |connection| keys::write(connection, 0..5000));
    let set = |object: &str, condition: Value| {
        let patch = json!({"status": {"conditions": [condition]}}).to_string();
        namespace.kubectl(&["patch", object, "--subresource=status", "--patch", &patch]).unwrap();
    };
    let holds_nothing =
        |pod: &Pod| namespace.larder(&["what-if", &format!("member={}", pod.name)])["caches"][0]["copiesLost"] == 0;
    set(
        &format!("pod/{}", victim.name),
        json!({"type": "DisruptionTarget", "status": "True", "reason": "TerminationByKubelet"}),
    );
    wait_until("the handover", || holds_nothing(&victim));
    set(&format!("pod/{}", victim.name), json!({"type": "DisruptionTarget", "status": "False"}));
    namespace.wait_settled(3);

    // The kubelet, which is not really shutting down, soon says so again.
    wait_until("the handover", || {
        let ready = json!({"type": "Ready", "status": "False", "reason": "KubeletNotReady", "message": "node is shutting down"});
        set(&format!("node/{}", victim.node()), ready);
        holds_nothing(&victim)
    });
    namespace.wait_settled(3);
    assert!(namespace.get(&format!("pod/{}", victim.name))["metadata"]["deletionTimestamp"].is_null());
    namespace.with_redis(&victim, |connection| keys::assert_intact(connection, 0..5000));
}

#[test]
fn a_pod_keeps_its_quality_of_service_and_its_disk_tier_keeps_no_node() {
    const EVICTABLE: &str = "cluster-autoscaler.kubernetes.io/safe-to-evict-local-volumes";
    let namespace = Namespace::new("classes");
    namespace
        .apply(
            &(resource("TierPolicy", "room", "tiers: [{disk: {size: 64Mi}}]") + &cache("sessions", "tierPolicy: room")),
        )
        .unwrap();
    namespace.wait_condition("namedcache/sessions", "Ready", "NoMembers");
    let (limits, mut app) = (json!({"limits": {"cpu": "250m", "memory": "64Mi"}}), pod("app", IDLE));
    app["metadata"]["annotations"] = json!({EVICTABLE: "tmp"});
    let burstable = namespace.try_out(&app).unwrap();
    assert_eq!(burstable["spec"]["initContainers"][0]["resources"]["requests"]["cpu"], "50m");
    assert_eq!(burstable["metadata"]["annotations"][EVICTABLE], "tmp,larder-disk");

    let mut whole = app.clone();
    whole["spec"]["resources"] = limits.clone();
    let whole = namespace.try_out(&whole).unwrap();
    assert_eq!(
        (&whole["status"]["qosClass"], &whole["spec"]["resources"]["limits"]["cpu"]),
        (&json!("Guaranteed"), &json!("750m"))
    );

    app["spec"]["containers"][0]["resources"] = limits;
    namespace.apply(&app.to_string()).unwrap();
    namespace.kubectl(&["wait", "--for=condition=Ready", "--timeout=2m", "pod/app"]).unwrap();
    assert_eq!(namespace.get("pod/app")["status"]["qosClass"], "Guaranteed");

    namespace.apply(&resource("CacheCluster", "shop", "cpu: 2, dedicated: {replicas: 1}")).unwrap();
    wait_until("a dedicated member", || namespace.pods().len() == 2);
    let dedicated = namespace.pods().remove(1).object;
    assert_eq!(dedicated["metadata"]["annotations"][EVICTABLE], "larder-disk");
    assert_eq!(dedicated["spec"]["containers"][0]["resources"]["limits"]["cpu"], "2");
    namespace.kubectl(&["delete", "cachecluster/shop"]).unwrap();
}
