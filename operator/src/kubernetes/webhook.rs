//! Serves the admission webhook.

use std::{pin::Pin, sync::Arc, time::Duration};

use axum::{
    Json, Router,
    extract::{DefaultBodyLimit, State},
    routing::{get, post},
};
use futures::{Stream, StreamExt};
use k8s_openapi::{api::core::v1::Pod, apimachinery::pkg::apis::meta::v1::OwnerReference};
use kube::{
    ResourceExt,
    core::{
        DynamicObject,
        admission::{AdmissionRequest, AdmissionResponse, AdmissionReview, Operation},
    },
};
use larder_crds::{CLUSTER_LABEL, NamedCache, TierPolicy};
use rustls::ServerConfig;
use serde_json::Value;
use tokio::{
    net::{TcpListener, TcpStream},
    time::{Instant, sleep},
};
use tokio_rustls::server::TlsStream;

use super::{
    inject::{self, Injector},
    watches::Watches,
};

/// The API server takes requests of up to 3 MiB, and a review may hold an object twice.
const MAX_REVIEW: usize = 7 << 20;
/// How long the first pod of a revision waits for resources that are applied along with it: at least, and at most.
const RESOURCES: (Duration, Duration) = (Duration::from_millis(1500), Duration::from_secs(5));

struct Incoming(Pin<Box<dyn Stream<Item = std::io::Result<TlsStream<TcpStream>>> + Send>>);

impl axum::serve::Listener for Incoming {
    type Io = TlsStream<TcpStream>;
    type Addr = ();

    async fn accept(&mut self) -> (Self::Io, ()) {
        match self.0.next().await {
            Some(Ok(stream)) => (stream, ()),
            _ => std::future::pending().await,
        }
    }

    fn local_addr(&self) -> std::io::Result<()> {
        Ok(())
    }
}

pub async fn serve(
    listener: TcpListener,
    config: impl Fn() -> Arc<ServerConfig> + Send + 'static,
    injector: Arc<Injector>,
    watches: Watches,
) -> anyhow::Result<()> {
    let routes = Router::new()
        .route("/inject", post(review))
        .route("/advise", post(advise))
        .route("/probe", post(allow))
        .route("/readyz", get("ok\n"))
        .layer(DefaultBodyLimit::max(MAX_REVIEW));
    let incoming = Incoming(larder_proto::tls::accept(listener, config).boxed());
    Ok(axum::serve(incoming, routes.with_state(Arc::new((injector, watches)))).await?)
}

async fn review(
    State(state): State<Arc<(Arc<Injector>, Watches)>>,
    Json(review): Json<AdmissionReview<DynamicObject>>,
) -> Json<AdmissionReview<DynamicObject>> {
    let response = match TryInto::<AdmissionRequest<_>>::try_into(review) {
        Ok(request) => admit(&request, &state.0, &state.1)
            .await
            .unwrap_or_else(|error| AdmissionResponse::from(&request).deny(error)),
        Err(error) => AdmissionResponse::invalid(error),
    };
    Json(response.into_review())
}

/// It refuses nothing: a policy may be applied before what it names.
async fn advise(
    State(state): State<Arc<(Arc<Injector>, Watches)>>,
    Json(review): Json<AdmissionReview<DynamicObject>>,
) -> Json<AdmissionReview<DynamicObject>> {
    let request: AdmissionRequest<_> = match review.try_into() {
        Ok(request) => request,
        Err(error) => return Json(AdmissionResponse::invalid(error).into_review()),
    };
    let (mut allowed, resources) =
        (AdmissionResponse::from(&request), state.1.surroundings(request.namespace.as_deref().unwrap_or_default()));
    if request.kind.kind == "NamedCache" {
        let cache = request.object.and_then(|object| object.try_parse::<NamedCache>().ok());
        allowed.warnings = cache.map(|cache| crate::resolve::surprises(&cache.spec));
    } else if let Some(policy) = request.object.and_then(|object| object.try_parse::<TierPolicy>().ok()) {
        let forbidden = resources.tiers(&policy, None).err().filter(|problem| problem.reason == "HostNotAllowed");
        allowed.warnings =
            Some([resources.idle_settings(&policy), Vec::from_iter(forbidden.map(|it| it.message))].concat());
    }
    Json(allowed.into_review())
}

async fn allow(Json(review): Json<AdmissionReview<DynamicObject>>) -> Json<AdmissionReview<DynamicObject>> {
    let request = TryInto::<AdmissionRequest<_>>::try_into(review);
    Json(request.as_ref().map_or_else(AdmissionResponse::invalid, AdmissionResponse::from).into_review())
}

/// Helm applies a workload before the resources that say how large its sidecars are.
async fn await_resources(pod: &DynamicObject, namespace: &str, cluster: &str, watches: &Watches) {
    let is_lasting = |owner: &&OwnerReference| owner.controller == Some(true) && owner.kind != "Job";
    let Some(owner) = pod.owner_references().iter().find(is_lasting) else { return };
    let is_sibling = |other: &Arc<Pod>| {
        other.owner_references().iter().any(|it| it.uid == owner.uid)
            && other.labels().get("controller-revision-hash") == pod.labels().get("controller-revision-hash")
    };
    if watches.pods.state().iter().any(is_sibling) {
        return;
    }
    let began = Instant::now();
    sleep(RESOURCES.0).await;
    while began.elapsed() < RESOURCES.1 && !watches.has_resources(namespace, cluster) {
        sleep(Duration::from_millis(100)).await;
    }
}

async fn admit(
    request: &AdmissionRequest<DynamicObject>,
    injector: &Injector,
    watches: &Watches,
) -> anyhow::Result<AdmissionResponse> {
    let mut allowed = AdmissionResponse::from(request);
    let Some(object) = request.object.as_ref().filter(|_| request.operation == Operation::Create) else {
        return Ok(allowed);
    };
    let (pod, namespace) = (serde_json::to_value(object)?, request.namespace.as_deref().unwrap_or_default());
    let cluster = object.labels().get(CLUSTER_LABEL).map_or("", String::as_str);
    if !inject::has_sidecar(&pod) {
        await_resources(object, namespace, cluster, watches).await;
        anyhow::ensure!(
            !watches.unserved().contains(namespace),
            "the Larder operator has no rights in the namespace {namespace}; run helm upgrade to give it its Role again"
        );
        if watches.caches(namespace, cluster).is_empty() {
            allowed.warnings =
                Some(vec![format!("no NamedCache has cluster: {cluster} yet, and the pod waits for one")]);
        }
    }
    let patch = injector.patch(&pod, watches.size(namespace, cluster))?;
    Ok(if patch.is_empty() { allowed } else { allowed.with_patch(serde_json::from_value(Value::Array(patch))?)? })
}
