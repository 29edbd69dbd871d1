//! Serves the admission webhook.

use std::{pin::Pin, sync::Arc};

use axum::{
    Json, Router,
    extract::{DefaultBodyLimit, State},
    routing::{get, post},
};
use futures::{Stream, StreamExt};
use kube::core::{
    DynamicObject,
    admission::{AdmissionRequest, AdmissionResponse, AdmissionReview, Operation},
};
use larder_crds::CLUSTER_LABEL;
use rustls::ServerConfig;
use serde_json::Value;
use tokio::net::{TcpListener, TcpStream};
use tokio_rustls::server::TlsStream;

use super::{inject::Injector, watches::Watches};

/// The API server takes requests of up to 3 MiB, and a review may hold an object twice.
const MAX_REVIEW: usize = 7 << 20;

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
        Ok(request) => {
            admit(&request, &state.0, &state.1).unwrap_or_else(|error| AdmissionResponse::from(&request).deny(error))
        }
        Err(error) => AdmissionResponse::invalid(error),
    };
    Json(response.into_review())
}

fn admit(
    request: &AdmissionRequest<DynamicObject>,
    injector: &Injector,
    watches: &Watches,
) -> anyhow::Result<AdmissionResponse> {
    let allowed = AdmissionResponse::from(request);
    if request.operation != Operation::Create {
        return Ok(allowed);
    }
    let pod = serde_json::to_value(&request.object)?;
    let name = pod["metadata"]["labels"][CLUSTER_LABEL].as_str().unwrap_or_default();
    let patch = injector.patch(&pod, watches.size(request.namespace.as_deref().unwrap_or_default(), name))?;
    Ok(if patch.is_empty() { allowed } else { allowed.with_patch(serde_json::from_value(Value::Array(patch))?)? })
}
