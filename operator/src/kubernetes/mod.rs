//! The operator on Kubernetes. Every replica serves the webhook; the one that holds the Lease does the rest.

mod backend;
mod credentials;
mod gate;
mod inject;
mod leader;
mod lease;
mod pods;
mod report;
mod watches;
mod webhook;

use std::{net::Ipv4Addr, sync::Arc};

use anyhow::Context;
pub use backend::{MAP_KEY, map_name};
use kube::Client;
use tokio::{
    net::TcpListener,
    signal::unix::{SignalKind, signal},
};

use crate::control;

/// The name under which the operator owns fields and reports Events.
const MANAGER: &str = "larder-operator";
const WEBHOOK_PORT: u16 = 9443;
const CONTROL_PORT: u16 = 7604;

/// The Larder operator
#[derive(clap::Parser)]
#[command(version)]
pub struct Options {
    /// The namespace that the operator runs in
    #[arg(long, env = "LARDER_NAMESPACE")]
    pub namespace: String,
    /// The name of its Service, Lease and MutatingWebhookConfiguration
    #[arg(long, default_value = "larder")]
    pub name: String,
    /// The name of this replica's pod
    #[arg(long, env = "LARDER_POD")]
    pub pod: String,
    /// The image of the sidecar
    #[arg(long)]
    pub sidecar_image: String,
    /// The pull policy of that image
    #[arg(long, default_value = "IfNotPresent")]
    pub sidecar_pull_policy: String,
}

/// On every address, of both families where the node has IPv6.
async fn listen(port: u16) -> anyhow::Result<TcpListener> {
    match TcpListener::bind(("::", port)).await {
        Ok(listener) => Ok(listener),
        Err(_) => TcpListener::bind((Ipv4Addr::UNSPECIFIED, port))
            .await
            .with_context(|| format!("cannot listen on port {port}")),
    }
}

pub async fn run(options: Options) -> anyhow::Result<()> {
    let mut terminate = signal(SignalKind::terminate())?;
    let client = Client::try_default().await.context("cannot find the API server")?;
    let authority = Arc::new(credentials::authority(&client, &options).await?);
    credentials::trust(&client, &options, &authority).await?;
    let watches = watches::Watches::start(&client).await?;
    let service = format!("{}.{}.svc", options.name, options.namespace);
    let injector = inject::Injector {
        image: options.sidecar_image.clone(),
        pull_policy: options.sidecar_pull_policy.clone(),
        operator: format!("{service}:{CONTROL_PORT}"),
        authority: authority.certificate_pem.clone(),
    };
    let lease = Arc::new(lease::Lease::new(&client, &options));
    let leader = Arc::new(leader::Leader::new(client.clone(), watches.clone(), lease.clone(), &options));
    let gate = Arc::new(gate::TokenGate { client: client.clone(), watches: watches.clone(), leader: leader.clone() });
    // The webhook's port answers the readiness probe, so it opens last.
    let (control_port, webhook_port) = (listen(CONTROL_PORT).await?, listen(WEBHOOK_PORT).await?);
    let lead = async {
        loop {
            lease.acquire().await;
            tracing::info!("leading");
            tokio::select! {
                () = leader.run() => {}
                () = lease.hold() => tracing::warn!("lost the Lease"),
            }
        }
    };
    let result = tokio::select! {
        result = webhook::serve(webhook_port, authority.server_config(&service)?, injector, watches) => result,
        result = control::serve(control_port, authority.clone(), gate) => result,
        () = credentials::keep_trusted(&client, &options, &authority) => Ok(()),
        () = lead => Ok(()),
        _ = terminate.recv() => Ok(()),
    };
    lease.release().await;
    result
}
