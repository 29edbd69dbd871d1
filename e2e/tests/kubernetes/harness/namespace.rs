//! One test's namespace, and what runs in it.

use std::{
    io::{BufRead, BufReader},
    process::{Child, Command, Stdio},
    sync::Once,
};

use larder_e2e::{dev, program, run, wait_for, wait_until};
use serde_json::{Value, json};

use super::{
    NODES, OPERATOR_NAMESPACE, Pod, ROOT, ZONE, ZONES, command, deployment, feed, install, items, kubectl, nodes_in,
    pod_spec, setting,
};

pub struct Forward {
    pub address: String,
    child: Child,
}

impl Drop for Forward {
    fn drop(&mut self) {
        _ = self.child.kill();
        _ = self.child.wait();
    }
}

pub struct Namespace(pub String);

impl Namespace {
    pub fn new(name: &str) -> Self {
        static INSTALL: Once = Once::new();
        INSTALL.call_once(|| install(ROOT, json!({})));
        let namespace = Self(format!("larder-e2e-{name}"));
        let metadata = json!({"name": namespace.0, "labels": {"pod-security.kubernetes.io/enforce": "restricted"}});
        namespace.apply(&json!({"apiVersion": "v1", "kind": "Namespace", "metadata": metadata}).to_string()).unwrap();
        wait_until("the default ServiceAccount", || namespace.kubectl(&["get", "serviceaccount", "default"]).is_ok());
        namespace
    }

    /// For pods that do not meet the restricted Pod Security Standard.
    pub fn unrestricted(name: &str) -> Self {
        let namespace = Self::new(name);
        namespace.kubectl(&["label", "namespace", &namespace.0, "pod-security.kubernetes.io/enforce-"]).unwrap();
        namespace
    }

    pub fn kubectl(&self, args: &[&str]) -> Result<String, String> {
        kubectl(&self.0, args)
    }

    pub fn larder(&self, args: &[&str]) -> Value {
        let flags = ["--context", &setting("LARDER_E2E_CONTEXT"), "-n", &self.0, "-o", "json"];
        serde_json::from_str(&run(Command::new(program("larder")).args(args).args(flags)).unwrap()).unwrap()
    }

    /// A warning counts as an error, though the manifest is applied.
    pub fn apply_strictly(&self, manifest: &str) -> Result<String, String> {
        feed(&mut command(&self.0, &["apply", "--warnings-as-errors", "-f", "-"]), manifest)
    }

    pub fn apply(&self, manifest: &str) -> Result<String, String> {
        feed(&mut command(&self.0, &["apply", "-f", "-"]), manifest)
    }

    /// The object as it would be stored.
    pub fn try_out(&self, object: &Value) -> Result<Value, String> {
        let said =
            feed(&mut command(&self.0, &["create", "--dry-run=server", "-o=json", "-f", "-"]), &object.to_string())?;
        Ok(serde_json::from_str(&said).unwrap())
    }

    pub fn get(&self, resource: &str) -> Value {
        serde_json::from_str(&self.kubectl(&["get", resource, "-o", "json"]).unwrap()).unwrap()
    }

    /// Pods of the cluster `shop`, evenly over the zones unless one is given.
    pub fn deploy(&self, name: &str, replicas: usize, script: &str, zone: Option<&str>) {
        self.apply(&deployment(name, replicas, script, zone).to_string()).unwrap();
        self.kubectl(&["rollout", "status", "deployment", name, "--timeout=2m"]).unwrap();
    }

    /// A pod without a sidecar, behind a Service of its name.
    pub fn serve(&self, name: &str, port: u16, script: &str) {
        let (mut spec, metadata) = (pod_spec(script), json!({"name": name, "labels": {"app": name}}));
        (spec["nodeSelector"], spec["terminationGracePeriodSeconds"]) = (json!({ZONE: ZONES[0]}), 1.into());
        spec["containers"][0]["readinessProbe"] = json!({"tcpSocket": {"port": port}, "periodSeconds": 1});
        self.apply(&json!({"apiVersion": "v1", "kind": "Pod", "metadata": metadata, "spec": spec}).to_string())
            .unwrap();
        let spec = json!({"selector": {"app": name}, "ports": [{"port": port}]});
        self.apply(&json!({"apiVersion": "v1", "kind": "Service", "metadata": metadata, "spec": spec}).to_string())
            .unwrap();
        self.kubectl(&["wait", "--for=condition=Ready", "--timeout=2m", "pod", name]).unwrap();
    }

    /// With the user and password of `examples/kubernetes.yaml`.
    pub fn postgres(&self) {
        let script = "echo change-me >/tmp/password \
            && initdb -D /tmp/data --no-sync --no-locale -U shop --pwfile /tmp/password --auth-local trust \
            && echo 'host all all all scram-sha-256' >>/tmp/data/pg_hba.conf && exec postgres -D /tmp/data -h '*' -k /tmp -F";
        self.serve("postgres", 5432, script);
    }

    pub fn sql(&self, statement: &str) -> Result<String, String> {
        self.exec("postgres", &["psql", "-XAtq", "-h", "/tmp", "-U", "shop", "-c", statement, "postgres"])
    }

    pub fn exec(&self, pod: &str, args: &[&str]) -> Result<String, String> {
        self.kubectl(&[&["exec", pod, "-c", "app", "--"], args].concat())
    }

    pub fn signal(&self, pod: &Pod, signal: &str, program: &str) {
        self.exec(&pod.name, &["busybox", "killall", signal, program]).unwrap();
    }

    /// The pods of the cluster, those that are terminating too.
    pub fn pods(&self) -> Vec<Pod> {
        items(&self.0, &["pods", "-l", "larder.dev/cluster"]).into_iter().map(Pod::new).collect()
    }

    /// The same without the dedicated members.
    pub fn app_pods(&self) -> Vec<Pod> {
        items(&self.0, &["pods", "-l", "larder.dev/cluster,!larder.dev/dedicated"]).into_iter().map(Pod::new).collect()
    }

    /// Those of the pod's sidecar, through the API server.
    pub fn metrics(&self, pod: &Pod) -> String {
        let path = format!("/api/v1/namespaces/{}/pods/{}:7603/proxy/metrics", self.0, pod.name);
        self.kubectl(&["get", "--raw", &path]).unwrap()
    }

    pub fn wait_event(&self, words: &str) {
        wait_until(&format!("an Event with {words:?}"), || self.kubectl(&["get", "events"]).unwrap().contains(words));
    }

    pub fn pod_in(&self, zone: &str) -> Pod {
        self.pods().into_iter().find(|pod| pod.zone == zone).unwrap()
    }

    /// Ends the zone's pods with no chance to hand anything over, and keeps new ones from starting there.
    pub fn kill_zone(&self, zone: &str) {
        nodes_in(zone).for_each(|node| _ = self.kubectl(&["cordon", node]).unwrap());
        let pods: Vec<Pod> = self.pods().into_iter().filter(|pod| pod.zone == zone).collect();
        std::thread::scope(|scope| {
            pods.iter().for_each(|pod| _ = scope.spawn(|| self.signal(pod, "-STOP", "larder-sidecar")))
        });
        let names: Vec<&str> = pods.iter().map(|pod| pod.name.as_str()).collect();
        self.kubectl(&[&["delete", "pod", "--force", "--grace-period=0"], &names[..]].concat()).unwrap();
    }

    pub fn forward(&self, pod: &Pod, port: u16) -> Forward {
        let mut child =
            command(&self.0, &["port-forward", &pod.name, &format!(":{port}")]).stdout(Stdio::piped()).spawn().unwrap();
        let mut lines = BufReader::new(child.stdout.take().unwrap()).lines();
        let address = lines.next().unwrap().unwrap().split(' ').nth(2).unwrap().into();
        std::thread::spawn(move || lines.count());
        Forward { address, child }
    }

    pub fn with_redis<T>(&self, pod: &Pod, act: impl FnOnce(&mut redis::Connection) -> T) -> T {
        let forward = self.forward(pod, 6379);
        act(&mut dev::connect(&forward.address).unwrap())
    }

    /// Waits until exactly that many members are live, none is leaving, and every copy of every cache is in place.
    pub fn wait_settled(&self, members: usize) {
        self.wait_settled_counting(members, |_| true);
    }

    /// The same, with any number of dedicated members beside those of the application.
    pub fn wait_app_settled(&self, members: usize) {
        self.wait_settled_counting(members, |member| member["dedicated"] == false);
    }

    fn wait_settled_counting(&self, members: usize, counts: fn(&Value) -> bool) {
        self.kubectl(&["wait", "--for=condition=Ready", "--timeout=2m", "namedcaches", "--all"]).unwrap();
        wait_until("the cluster to settle", || {
            let status = self.larder(&["status"]);
            let all = || status["members"].as_array().unwrap().iter();
            let is_whole =
                |cache: &Value| cache["copiesInSync"] == cache["copiesWanted"] && cache["partitionsMoving"] == 0;
            all().filter(|member| member["state"] == "up" && counts(member)).count() == members
                && all().all(|member| member["state"] != "draining")
                && status["caches"].as_array().unwrap().iter().all(is_whole)
        });
    }

    /// The condition of that type, once it has that reason.
    pub fn wait_condition(&self, resource: &str, kind: &str, reason: &str) -> Value {
        wait_for(&format!("{resource} to have {kind} with the reason {reason}"), || {
            // The operator may not have made it yet.
            let object: Value = serde_json::from_str(&self.kubectl(&["get", resource, "-o", "json"]).ok()?).unwrap();
            let is_it = |c: &&Value| {
                c["type"] == kind
                    && c["reason"] == reason
                    && c["observedGeneration"] == object["metadata"]["generation"]
            };
            object["status"]["conditions"].as_array()?.iter().find(is_it).cloned()
        })
    }
}

impl Drop for Namespace {
    fn drop(&mut self) {
        if std::thread::panicking() {
            let logs =
                ["logs", "-l", "larder.dev/cluster", "--all-containers", "--prefix", "--tail=20", "--ignore-errors"];
            for said in [
                self.kubectl(&["get", "pods,larder,events", "-o", "wide"]),
                self.kubectl(&logs),
                kubectl(OPERATOR_NAMESPACE, &["logs", "-l", "app.kubernetes.io/name=larder", "--prefix", "--tail=40"]),
            ] {
                eprintln!("{}", said.unwrap_or_else(|error| error));
            }
        }
        NODES.iter().for_each(|(node, _)| _ = self.kubectl(&["uncordon", node]));
        // The caches go first, or dedicated members would be started for their data.
        _ = self.kubectl(&["delete", "namedcaches,deployments,jobs", "--all"]);
        _ = self.kubectl(&["delete", "pods", "--all", "--grace-period=1", "--timeout=1m"]);
        _ = self.kubectl(&["delete", "namespace", &self.0, "--wait=false"]);
        // Dedicated members that the CacheCluster asks for have been replaced meanwhile, and have a long grace period.
        _ = self.kubectl(&["delete", "pods", "--all", "--grace-period=1", "--wait=false"]);
    }
}
