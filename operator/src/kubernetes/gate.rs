//! Learns from the API server which pod a sidecar's token belongs to.

use std::sync::Arc;

use async_trait::async_trait;
use k8s_openapi::api::authentication::v1::{TokenReview, TokenReviewSpec};
use kube::{Api, Client, ResourceExt, api::PostParams};
use larder_crds::CLUSTER_LABEL;
use tokio::sync::watch;
use tonic::Status;

use super::{api::in_time, clusters::Clusters, inject::AUDIENCE, watches::Watches};
use crate::{
    cluster::Cluster,
    control::{Gate, Roster},
};

pub struct TokenGate {
    pub client: Client,
    pub watches: Watches,
    pub clusters: Arc<Clusters>,
}

#[async_trait]
impl Gate for TokenGate {
    async fn admit(&self, token: &str, address: std::net::IpAddr) -> Result<(Arc<Cluster>, String), Status> {
        let spec = TokenReviewSpec { token: token.to_owned().into(), audiences: Some(vec![AUDIENCE.into()]) };
        let review = TokenReview { spec, ..TokenReview::default() };
        let review = in_time(Api::all(self.client.clone()).create(&PostParams::default(), &review)).await;
        let review =
            review.map_err(|error| Status::unavailable(format!("the API server did not review the token: {error}")))?;
        let for_us = |audiences: &Vec<String>| audiences.iter().any(|audience| audience == AUDIENCE);
        let status = review
            .status
            .filter(|status| status.authenticated == Some(true) && status.audiences.as_ref().is_some_and(for_us));
        let user = status
            .and_then(|status| status.user)
            .ok_or_else(|| Status::unauthenticated("the token is not valid for larder.dev"))?;
        let extra = |key: &str| user.extra.as_ref()?.get(&format!("authentication.kubernetes.io/{key}"))?.first();
        let namespace =
            user.username.as_deref().and_then(|name| name.strip_prefix("system:serviceaccount:")?.split(':').next());
        let (Some(namespace), Some(name), Some(uid)) = (namespace, extra("pod-name"), extra("pod-uid")) else {
            return Err(Status::unauthenticated("the token is not bound to a pod"));
        };
        let pod = self.watches.pods.get(namespace, name).filter(|pod| pod.metadata.uid.as_ref() == Some(uid));
        // A pod's status may not have its address yet.
        if pod
            .as_ref()
            .and_then(|pod| pod.status.as_ref()?.pod_ip.as_ref()?.parse().ok())
            .is_some_and(|known: std::net::IpAddr| known != address)
        {
            return Err(Status::permission_denied("the token is that of a pod at another address"));
        }
        let cluster = pod.and_then(|pod| pod.labels().get(CLUSTER_LABEL).cloned());
        let cluster = cluster.ok_or_else(|| {
            Status::permission_denied(format!("the pod {name} is not known to have the label {CLUSTER_LABEL}"))
        })?;
        let cluster = self.clusters.get(&(namespace.into(), cluster));
        Ok((cluster.ok_or_else(|| Status::unavailable("the cluster is not coordinated yet"))?, uid.clone()))
    }

    fn roster(&self) -> watch::Receiver<Roster> {
        self.clusters.lease.roster.subscribe()
    }
}
