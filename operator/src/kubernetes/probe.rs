//! Finds out whether the API server can reach the webhook, by a dry run that the chart has it send there.

use std::time::Duration;

use k8s_openapi::api::coordination::v1::Lease;
use kube::{
    Api, Client,
    api::{ObjectMeta, PostParams},
};
use parking_lot::Mutex;

use super::{Options, api::in_time};
use crate::{resolve::problem, status::Verdict};

const LABEL: &str = "larder.dev/probe";
const WEBHOOK: &str = "probe.larder.dev";
const INTERVAL: Duration = Duration::from_secs(15);
const RETRY: Duration = Duration::from_secs(1);
/// One failure may only mean that one replica has died.
const FAILURES: usize = 5;

pub async fn run(client: &Client, options: &Options, verdict: &Mutex<Verdict>) -> ! {
    let leases = Api::<Lease>::namespaced(client.clone(), &options.namespace);
    let (name, labels) = (Some(format!("{}-probe", options.name)), Some([(LABEL.into(), "true".into())].into()));
    let lease = Lease { metadata: ObjectMeta { name, labels, ..ObjectMeta::default() }, spec: None };
    let (dry_run, mut failures) = (PostParams { dry_run: true, ..PostParams::default() }, 0);
    loop {
        match in_time(leases.create(&dry_run, &lease)).await {
            Ok(_) => (failures, *verdict.lock()) = (0, Ok(())),
            Err(kube::Error::Api(status)) if status.message.contains(WEBHOOK) => {
                failures += 1;
                if failures == FAILURES {
                    let message = format!(
                        "The API server cannot reach the webhook, so labelled pods are refused. Open port {} of the \
                         operator's pods to it, or set the chart's ports.webhook to one that is open, such as 10250 on \
                         GKE. If it cannot reach the pod network at all, set hostNetwork. It says: {}",
                        options.webhook_port, status.message
                    );
                    tracing::warn!("{message}");
                    *verdict.lock() = Err(problem("WebhookUnreachable", message));
                }
            }
            Err(error) => tracing::debug!(%error, "cannot probe the webhook"),
        }
        tokio::time::sleep(if failures > 0 { RETRY } else { INTERVAL }).await;
    }
}
