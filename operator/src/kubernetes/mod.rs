//! The operator on Kubernetes. Every replica serves the webhook and hears the members. The one that holds the Lease
//! decides and reports.

mod api;
mod backend;
mod clusters;
mod credentials;
mod dedicated;
mod default_cluster;
mod diagnosis;
mod gate;
mod inject;
mod lease;
mod metrics;
mod pods;
mod probe;
mod report;
mod watches;
mod webhook;
mod workloads;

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
/// The Service's, whichever the pods listen on.
const CONTROL_PORT: u16 = 7604;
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
    /// The Secrets, in each pod's own namespace, with which that image is pulled
    #[arg(long, value_delimiter = ',')]
    pub sidecar_pull_secrets: Vec<String>,
    /// How much the sidecars log, unless a pod's annotation says otherwise
    #[arg(long, value_parser = inject::LOG_LEVELS)]
    pub sidecar_log_level: Option<String>,
    /// The port on which the API server reaches the webhook
    #[arg(long, default_value_t = 9443)]
    pub webhook_port: u16,
    /// The port on which members reach this replica
    #[arg(long, default_value_t = CONTROL_PORT)]
    pub control_port: u16,
    /// The port for /metrics
    #[arg(long, default_value_t = 8080)]
    pub metrics_port: u16,
    /// This replica's IP address
    #[arg(long, env = "LARDER_ADDRESS")]
    pub address: IpAddr,
    /// Watch only these namespaces
    #[arg(long, value_delimiter = ',')]
    pub watch_namespaces: Vec<String>,
    /// The hosts beyond loopback that a TierPolicy may have sidecars call: HOST, HOST:PORT or *.DOMAIN
    #[arg(long, value_delimiter = ',')]
    pub allowed_store_hosts: Vec<String>,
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
    let client = api::connect().await?;
    let authority = Arc::new(credentials::authority(&client, &options).await?);
    credentials::trust(&client, &options, &authority).await?;
    let watches = watches::Watches::start(&client, &options).await;
    let service = format!("{}.{}.svc", options.name, options.namespace);
    let injector = Arc::new(inject::Injector {
        image: options.sidecar_image.clone(),
        pull_policy: options.sidecar_pull_policy.clone(),
        pull_secrets: options.sidecar_pull_secrets.clone(),
        log_level: options.sidecar_log_level.clone(),
        operator: format!("{service}:{CONTROL_PORT}"),
        authority: authority.certificate_pem.clone(),
        log_format: options.log_format.clone(),
    });
    let lease = Arc::new(lease::Lease::new(&client, &options));
    let clusters = Arc::new(clusters::Clusters::new(client.clone(), watches.clone(), lease.clone()));
    let gate =
        Arc::new(gate::TokenGate { client: client.clone(), watches: watches.clone(), clusters: clusters.clone() });
    // The webhook's port answers the readiness probe, so it opens last.
    let (metrics_port, control_port) = (listen(options.metrics_port).await?, listen(options.control_port).await?);
    let (webhook_port, config) = (listen(options.webhook_port).await?, authority.clone().server_config(&service)?);
    let mut webhook = tokio::spawn(webhook::serve(webhook_port, config, injector.clone(), watches.clone()));
    let result = tokio::select! {
        result = &mut webhook => result?,
        result = control::serve(control_port, authority.clone(), gate) => result,
        result = metrics::serve(metrics_port, clusters.clone()) => result,
        result = credentials::keep_trusted(&client, &options, &authority) => result,
        never = clusters.keep_fed() => never,
        never = lease.compete(&*clusters, &watches) => never,
        never = report_while_leading(&client, &options, &clusters, &watches, &injector) => never,
        _ = terminate.recv() => Ok(()),
    };
    clusters.stop();
    lease.release().await;
    tokio::time::sleep(LINGER).await;
    result
}

async fn report_while_leading(
    client: &Client,
    options: &Options,
    clusters: &clusters::Clusters,
    watches: &watches::Watches,
    injector: &inject::Injector,
) -> ! {
    loop {
        clusters.lease.until(true).await;
        tracing::info!("leading");
        let webhook = parking_lot::Mutex::new(Ok(()));
        tokio::select! {
            never = report::Reporter::new(client.clone(), options.pod.clone(), watches, injector, &webhook).run(clusters) => never,
            never = probe::run(client, options, &webhook) => never,
            () = clusters.lease.until(false) => tracing::warn!("lost the Lease"),
        }
        clusters.forget_summaries();
    }
}
