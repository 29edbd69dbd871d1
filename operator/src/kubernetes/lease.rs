//! Leader election. Unlike the usual kind, it can say at any moment whether the Lease is surely still ours.

use std::time::{Duration, Instant};

use k8s_openapi::{
    api::coordination::v1::{Lease as Object, LeaseSpec},
    apimachinery::pkg::apis::meta::v1::MicroTime,
    jiff::Timestamp,
};
use kube::{
    Api, Client, ResourceExt,
    api::{ObjectMeta, PostParams},
};
use parking_lot::Mutex;
use tokio::time::{sleep, timeout};

use super::Options;

/// Another replica takes over when it has seen no renewal for this long, by its own clock.
const DURATION: Duration = Duration::from_secs(10);
/// We count on less, so that the two clocks may run at different rates.
const SURE: Duration = Duration::from_secs(8);
const RENEW: Duration = Duration::from_secs(2);
const POLL: Duration = Duration::from_millis(500);

/// On the Lease: where members reach its holder.
const ADDRESS: &str = "larder.dev/address";

pub struct Lease {
    api: Api<Object>,
    name: String,
    identity: String,
    /// When the last successful renewal was sent.
    renewed: Mutex<Option<Instant>>,
    /// This replica's control address, and that of the holder when last looked at.
    address: String,
    leader: Mutex<Option<String>>,
}

fn holder(lease: &Object) -> Option<&str> {
    lease.spec.as_ref()?.holder_identity.as_deref()
}

impl Lease {
    pub fn new(client: &Client, options: &Options) -> Self {
        let api = Api::namespaced(client.clone(), &options.namespace);
        let address = std::net::SocketAddr::new(options.address, super::CONTROL_PORT).to_string();
        Self {
            address,
            leader: Mutex::new(None),
            api,
            name: options.name.clone(),
            identity: options.pod.clone(),
            renewed: Mutex::new(None),
        }
    }

    pub fn leader(&self) -> Option<String> {
        self.leader.lock().clone()
    }

    pub fn is_held(&self) -> bool {
        self.renewed.lock().is_some_and(|renewed| renewed.elapsed() < SURE)
    }

    /// Writes the Lease if it is free, ours, or one that `is_abandoned`. Returns whether it did.
    async fn claim(&self, mut is_abandoned: impl FnMut(&Object) -> bool) -> anyhow::Result<bool> {
        let found = timeout(RENEW, self.api.get_opt(&self.name)).await??;
        *self.leader.lock() = found.as_ref().and_then(|lease| lease.annotations().get(ADDRESS).cloned());
        if found
            .as_ref()
            .is_some_and(|lease| holder(lease).is_some_and(|holder| holder != self.identity) && !is_abandoned(lease))
        {
            return Ok(false);
        }
        let resource_version = found.as_ref().and_then(ResourceExt::resource_version);
        let lease = Object {
            metadata: ObjectMeta {
                name: Some(self.name.clone()),
                resource_version,
                annotations: Some([(ADDRESS.into(), self.address.clone())].into()),
                ..ObjectMeta::default()
            },
            spec: Some(LeaseSpec {
                holder_identity: Some(self.identity.clone()),
                lease_duration_seconds: Some(DURATION.as_secs() as i32),
                renew_time: Some(MicroTime(Timestamp::now())),
                ..LeaseSpec::default()
            }),
        };
        let (sent, post) = (Instant::now(), PostParams::default());
        match found {
            Some(_) => timeout(RENEW, self.api.replace(&self.name, &post, &lease)).await??,
            None => timeout(RENEW, self.api.create(&post, &lease)).await??,
        };
        *self.renewed.lock() = Some(sent);
        Ok(true)
    }

    pub async fn acquire(&self) {
        let mut seen = (None, Instant::now());
        loop {
            let is_abandoned = |lease: &Object| {
                if seen.0 != lease.resource_version() {
                    seen = (lease.resource_version(), Instant::now());
                }
                seen.1.elapsed() > DURATION
            };
            match self.claim(is_abandoned).await {
                Ok(true) => return,
                Ok(false) => {}
                Err(error) => tracing::warn!("cannot take the Lease: {error:#}"),
            }
            sleep(POLL).await;
        }
    }

    /// Renews the Lease, and returns once it may have been lost.
    pub async fn hold(&self) {
        let mut wait = RENEW;
        loop {
            sleep(wait).await;
            if !self.is_held() {
                return;
            }
            wait = match self.claim(|_| false).await {
                Ok(true) => RENEW,
                Ok(false) => return *self.renewed.lock() = None,
                Err(error) => {
                    tracing::warn!("cannot renew the Lease: {error:#}");
                    POLL
                }
            };
        }
    }

    /// Lets the next replica lead at once. If this fails, it does so when the Lease has run out.
    pub async fn release(&self) {
        *self.renewed.lock() = None;
        let release = async {
            let mut lease =
                self.api.get(&self.name).await.ok().filter(|lease| holder(lease) == Some(&self.identity))?;
            lease.spec = None;
            self.api.replace(&self.name, &PostParams::default(), &lease).await.ok()
        };
        _ = timeout(RENEW, release).await;
    }
}
