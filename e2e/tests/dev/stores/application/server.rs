//! An application that keeps the contract, unless it is told not to.

use std::{
    collections::BTreeMap,
    sync::{Arc, Mutex, MutexGuard},
    time::Duration,
};

use bytes::Bytes;
use http_body_util::{BodyExt, Full};
use hyper::{Request, Response, body::Incoming, server::conn::http1, service::service_fn};
use hyper_util::rt::TokioIo;
use larder_e2e::dev::{Member, resource, secret};
use serde_json::{Value, json};
use tokio::{net::TcpListener, runtime::Runtime};

pub const TOKEN: &str = "swordfish";

#[derive(Default)]
pub struct State {
    /// Each key's stamp and item, by the key's JSON.
    pub rows: BTreeMap<String, (String, Value)>,
    /// The routes of all requests, the keys that were asked for, and how many changes there were.
    pub routes: Vec<String>,
    pub asked: Vec<Value>,
    pub changes: usize,
    /// How many loads have asked for a key.
    pub loads: usize,
    /// What it answers in place of its work.
    pub answer: Option<(u16, &'static str)>,
    /// While set, a load is worked out at once and answered later.
    pub holds_loads: bool,
    /// With any, it hangs up on all other members.
    pub only_for: Option<Member>,
    /// Every call gets 503, as from a proxy whose application has ended.
    pub is_stopped: bool,
    /// The status for a commit that has the value `poison`, and with `fails_commits` for any that has a change.
    pub failure: Option<u16>,
    pub fails_commits: bool,
    /// How many commits have been given that status.
    pub failures: usize,
    /// With any, it keeps only these fields of an item.
    pub kept_fields: Vec<&'static str>,
}

pub struct Application {
    pub port: u16,
    state: Arc<Mutex<State>>,
    _runtime: Runtime,
}

impl State {
    pub fn item(&self, key: &str) -> Value {
        self.rows.get(&json!(key).to_string()).map_or(Value::Null, |(_, item)| item.clone())
    }

    pub fn put(&mut self, key: &str, stamp: &str, item: Value) {
        self.rows.insert(json!(key).to_string(), (stamp.into(), item));
    }

    fn commit(&mut self, stamp: &str, change: &Value) -> Value {
        let row = self.rows.entry(change["key"].to_string()).or_default();
        self.changes += 1;
        if *row.0 > *stamp {
            json!({"outcome": "superseded", "stamp": row.0})
        } else if change["item"]["value"] == "wrong" {
            json!({"outcome": "refused", "reason": "that will not do"})
        } else {
            *row = (stamp.into(), change["item"].clone());
            if let Some(item) = row.1.as_object_mut().filter(|_| !self.kept_fields.is_empty()) {
                item.retain(|name, _| self.kept_fields.contains(&name.as_str()));
            }
            json!({"outcome": "stored"})
        }
    }

    fn work(&mut self, route: &str, request: &Value) -> (u16, Value) {
        let list = |name: &str| request[name].as_array().unwrap();
        assert_eq!((&request["version"], &request["cache"]), (&json!(1), &json!("catalog")));
        let fails = |change: &Value| self.fails_commits || change["item"]["value"] == "poison";
        let failure = self.failure.filter(|_| route == "/larder/commit" && list("changes").iter().any(fails));
        if let Some(status) = failure {
            self.failures += 1;
            return (status, Value::Null);
        }
        match route {
            "/larder/load" => {
                self.loads += usize::from(!list("keys").is_empty());
                self.asked.extend(list("keys").iter().cloned());
                let item = |key: &Value| self.rows.get(&key.to_string()).map(|(_, item)| item);
                (200, json!({"items": Vec::from_iter(list("keys").iter().map(item))}))
            }
            "/larder/commit" if list("changes").len() > 50 => (413, Value::Null),
            "/larder/commit" => {
                let results =
                    list("changes").iter().map(|change| self.commit(request["stamp"].as_str().unwrap(), change));
                (200, json!({"results": Vec::from_iter(results)}))
            }
            _ => (200, json!({"keys": Vec::from_iter(self.rows.keys().map(|key| key.parse::<Value>().unwrap()))})),
        }
    }
}

async fn answer(state: &Mutex<State>, request: Request<Incoming>) -> hyper::Result<Response<Full<Bytes>>> {
    let (head, body) = request.into_parts();
    let (route, body) = (head.uri.path(), body.collect().await?.to_bytes());
    let (status, body) = {
        let mut state = state.lock().unwrap();
        state.routes.push(route.into());
        match state.answer {
            _ if head.headers.get("authorization").is_none_or(|it| *it != format!("Bearer {TOKEN}")) => {
                (401, String::new())
            }
            _ if state.is_stopped => (503, String::new()),
            Some((status, body)) => (status, body.into()),
            None => {
                let (status, body) = state.work(route, &serde_json::from_slice(&body).unwrap());
                (status, body.to_string())
            }
        }
    };
    while route.ends_with("load") && body.len() > 20 && state.lock().unwrap().holds_loads {
        tokio::time::sleep(Duration::from_millis(5)).await;
    }
    Ok(Response::builder().status(status).header("location", "/elsewhere").body(body.into()).unwrap())
}

impl Application {
    pub fn start() -> Self {
        let runtime = tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build().unwrap();
        let (listener, state) =
            (runtime.block_on(TcpListener::bind("127.0.0.1:0")).unwrap(), Arc::<Mutex<State>>::default());
        let (port, shared) = (listener.local_addr().unwrap().port(), state.clone());
        runtime.spawn(async move {
            while let Ok((stream, from)) = listener.accept().await {
                let (state, only_for) = (shared.clone(), shared.lock().unwrap().only_for.clone());
                if only_for.is_some_and(|member| !member.local_ports().contains(&from.port())) {
                    continue;
                }
                let serve = move |request| {
                    let state = state.clone();
                    async move { answer(&state, request).await }
                };
                tokio::spawn(http1::Builder::new().serve_connection(TokioIo::new(stream), service_fn(serve)));
            }
        });
        Self { port, state, _runtime: runtime }
    }

    pub fn connections(&self) -> usize {
        Arc::strong_count(&self.state) - 2
    }

    pub fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap()
    }

    /// The TierPolicy `store`, with its Secret. `spec` is more of the policy's spec.
    pub fn policy(&self, spec: &str) -> String {
        let http = format!("url: 'http://localhost:{}/larder', secretRef: {{name: app}}", self.port);
        resource("TierPolicy", "store", &format!("tiers: [{{http: {{{http}}}}}], {spec}"))
            + &secret("app", &[("token", TOKEN)])
    }
}
