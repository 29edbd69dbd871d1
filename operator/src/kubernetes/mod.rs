//! The operator on Kubernetes. Every replica serves the webhook; the one that holds the Lease does the rest.

mod backend;
mod credentials;
mod dedicated;
mod default_cluster;
mod gate;
mod inject;
mod leader;
mod lease;
mod metrics;
mod pods;
mod report;
mod watches;
mod webhook;

use std::{
    net::{IpAddr, Ipv4Addr},
    sync::Arc,
    time::Duration,
};

use anyhow::Context;
pub use backend::{MAP_KEY, map_name};
use kube::Client;
pub use pods::admin_port;
use tokio::{
    net::TcpListener,
    signal::unix::{SignalKind, signal},
};

use crate::control;

/// The name under which the operator owns fields and reports Events.
const MANAGER: &str = "larder-operator";
const WEBHOOK_PORT: u16 = 9443;
const CONTROL_PORT: u16 = 7604;
const METRICS_PORT: u16 = 8080;
/// A replica that is told to stop serves the webhook for this long, until its Service has dropped it.
const LINGER: Duration = Duration::from_secs(2);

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
    /// This replica's IP address
    #[arg(long, env = "LARDER_ADDRESS")]
    pub address: IpAddr,
    /// Watch only these namespaces
    #[arg(long, value_delimiter = ',')]
    pub watch_namespaces: Vec<String>,
    /// How long the certificates of members and of the operator last
    #[arg(long, default_value = "24h", value_parser = lifetime)]
    pub certificate_lifetime: Duration,
    /// How long that of the authority does
    #[arg(long, default_value = "87600h", value_parser = lifetime)]
    pub authority_lifetime: Duration,
    /// How the operator and the sidecars write their logs
    #[arg(long, default_value = "text", value_parser = ["text", "json"])]
    pub log_format: String,
}

fn lifetime(text: &str) -> Result<Duration, &'static str> {
    larder_crds::Span(text.into())
        .parse()
        .filter(|span| (6..1 << 32).contains(&span.as_secs()))
        .ok_or("must be a duration from 6s to 100 years, such as 24h")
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
    let watches = watches::Watches::start(&client, &options.watch_namespaces).await?;
    let service = format!("{}.{}.svc", options.name, options.namespace);
    let injector = Arc::new(inject::Injector {
        image: options.sidecar_image.clone(),
        pull_policy: options.sidecar_pull_policy.clone(),
        operator: format!("{service}:{CONTROL_PORT}"),
        authority: authority.certificate_pem.clone(),
        log_format: options.log_format.clone(),
    });
    let lease = Arc::new(lease::Lease::new(&client, &options));
    let leader =
        Arc::new(leader::Leader::new(client.clone(), watches.clone(), lease.clone(), injector.clone(), &options));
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
    let mut webhook =
        tokio::spawn(webhook::serve(webhook_port, authority.clone().server_config(&service)?, injector, watches));
    let result = tokio::select! {
        result = &mut webhook => result?,
        result = control::serve(control_port, authority.clone(), gate) => result,
        result = metrics::serve(listen(METRICS_PORT).await?, leader.clone()) => result,
        result = credentials::keep_trusted(&client, &options, &authority) => result,
        () = lead => Ok(()),
        _ = terminate.recv() => Ok(()),
    };
    lease.release().await;
    tokio::time::sleep(LINGER).await;
    result
}
