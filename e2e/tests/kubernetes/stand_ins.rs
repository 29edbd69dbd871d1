//! Servers on the control host that play a part which cannot be run here.

use std::sync::Arc;

use base64::prelude::{BASE64_STANDARD, Engine};
use bytes::Bytes;
use futures::StreamExt;
use http_body_util::{BodyExt, Full};
use hyper::{Request, Response, body::Incoming};
use larder_operator::authority::Authority;
use serde_json::{Value, json};
use tokio::{
    io::{AsyncRead, AsyncWrite},
    net::TcpListener,
    runtime::Runtime,
};

use crate::{
    bundled::CONTROL,
    harness::{Namespace, kubectl},
};

pub trait Handler: Fn(Request<Bytes>) -> Response<Vec<u8>> + Send + Sync + 'static {}
impl<F: Fn(Request<Bytes>) -> Response<Vec<u8>> + Send + Sync + 'static> Handler for F {}

async fn answer(stream: impl AsyncRead + AsyncWrite + Unpin, handler: Arc<impl Handler>) {
    let service = hyper::service::service_fn(|request: Request<Incoming>| {
        let (handler, (head, body)) = (handler.clone(), request.into_parts());
        async move {
            let request = Request::from_parts(head, body.collect().await?.to_bytes());
            Ok::<_, hyper::Error>(handler(request).map(Full::<Bytes>::from))
        }
    });
    _ = hyper::server::conn::http1::Builder::new()
        .serve_connection(hyper_util::rt::TokioIo::new(stream), service)
        .await;
}

/// Serves until the runtime is dropped.
pub fn serve_http(port: u16, handler: impl Handler) -> Runtime {
    let (runtime, handler) = (Runtime::new().unwrap(), Arc::new(handler));
    let listener = runtime.block_on(TcpListener::bind((CONTROL, port))).unwrap();
    runtime.spawn(async move {
        while let Ok((stream, _)) = listener.accept().await {
            tokio::spawn(answer(stream, handler.clone()));
        }
    });
    runtime
}

/// Another product's injector, for the pods of one namespace.
pub struct Injector {
    name: &'static str,
    _runtime: Runtime,
}

impl Injector {
    /// The API server calls injectors in the order of their names. `patch` gives the operations for a pod.
    pub fn start(
        name: &'static str,
        reinvocation: &str,
        namespace: &Namespace,
        patch: fn(&Value) -> Vec<Value>,
    ) -> Self {
        let review = Arc::new(move |request: Request<Bytes>| {
            let mut review: Value = serde_json::from_slice(request.body()).unwrap();
            let request = review["request"].take();
            let patch = BASE64_STANDARD.encode(json!(patch(&request["object"])).to_string());
            review["response"] =
                json!({"uid": request["uid"], "allowed": true, "patchType": "JSONPatch", "patch": patch});
            Response::builder().header("content-type", "application/json").body(review.to_string().into()).unwrap()
        });
        let (runtime, authority) = (Runtime::new().unwrap(), Arc::new(Authority::temporary().unwrap()));
        let listener = runtime.block_on(TcpListener::bind((CONTROL, 0))).unwrap();
        let client = json!({
            "url": format!("https://{}", listener.local_addr().unwrap()),
            "caBundle": BASE64_STANDARD.encode(&authority.certificate_pem),
        });
        let streams = larder_proto::tls::accept(listener, authority.server_config(CONTROL).unwrap());
        runtime.spawn(streams.for_each_concurrent(None, move |stream| answer(stream.unwrap(), review.clone())));
        let webhook = json!({
            "name": "stand.in.example", "admissionReviewVersions": ["v1"], "sideEffects": "None", "clientConfig": client,
            "reinvocationPolicy": reinvocation,
            "namespaceSelector": {"matchLabels": {"kubernetes.io/metadata.name": namespace.0}},
            "rules": [{"operations": ["CREATE"], "apiGroups": [""], "apiVersions": ["v1"], "resources": ["pods"]}],
        });
        let configuration = json!({
            "apiVersion": "admissionregistration.k8s.io/v1", "kind": "MutatingWebhookConfiguration",
            "metadata": {"name": name}, "webhooks": [webhook],
        });
        namespace.apply(&configuration.to_string()).unwrap();
        Self { name, _runtime: runtime }
    }
}

impl Drop for Injector {
    fn drop(&mut self) {
        _ = kubectl("", &["delete", "mutatingwebhookconfiguration", self.name]);
    }
}

/// The operation that adds `item` to the list at `path`, which may be missing.
pub fn insert(pod: &Value, path: &str, place: &str, item: Value) -> Value {
    match pod.pointer(path) {
        Some(_) => json!({"op": "add", "path": format!("{path}/{place}"), "value": item}),
        None => json!({"op": "add", "path": path, "value": [item]}),
    }
}
