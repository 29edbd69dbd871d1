//! Carries out the [`Election`] on the API server's Lease.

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
use larder_coordinator::{Audience, Election, LEASE_DURATION, Tenure};
use parking_lot::Mutex;
use tokio::{
    sync::watch,
    time::{sleep, timeout},
};

use super::{Options, watches::Watches};
use crate::{clock, control::Roster};

const TICK: Duration = Duration::from_millis(50);
const CALL: Duration = Duration::from_secs(2);
/// A replica that has not seen the Lease for this long may have missed other things too.
const BLIND: Duration = Duration::from_secs(3);

/// On the Lease: where members reach its holder.
const ADDRESS: &str = "larder.dev/address";

/// What is to lead if this replica gets the Lease.
pub trait Candidate {
    /// What the members that it hears say of the present leader.
    fn audience(&self) -> Audience;
    /// Brings its inputs up to date.
    fn feed(&self);
}

pub struct Lease {
    api: Api<Object>,
    name: String,
    identity: String,
    /// This replica's control address.
    address: String,
    election: Mutex<Election>,
    pub roster: watch::Sender<Roster>,
}

fn holder(lease: &Object) -> Option<&str> {
    lease.spec.as_ref()?.holder_identity.as_deref()
}

impl Lease {
    pub fn new(client: &Client, options: &Options) -> Self {
        Self {
            api: Api::namespaced(client.clone(), &options.namespace),
            name: options.name.clone(),
            identity: options.pod.clone(),
            address: std::net::SocketAddr::new(options.address, options.control_port).to_string(),
            election: Election::new(options.pod.clone()).into(),
            roster: watch::Sender::new(Roster { own: options.pod.clone(), ..Roster::default() }),
        }
    }

    pub fn tenure(&self) -> Option<Tenure> {
        self.election.lock().tenure(clock::now())
    }

    pub fn is_held(&self) -> bool {
        self.tenure().is_some()
    }

    /// Returns once [`Lease::is_held`] says `held`.
    pub async fn until(&self, held: bool) {
        while self.is_held() != held {
            sleep(2 * TICK).await;
        }
    }

    pub async fn compete(&self, clusters: &impl Candidate, watches: &Watches) -> ! {
        let (mut seen_at, mut complaint) = (Instant::now(), None);
        loop {
            if self.election.lock().poll_read(clusters.audience(), clock::now()) {
                let error = self.look(clusters, watches, &mut seen_at).await.err().map(|error| format!("{error:#}"));
                if let Some(error) = error.as_ref().filter(|_| error != complaint) {
                    tracing::warn!("cannot use the Lease: {error}");
                }
                complaint = error;
            }
            sleep(TICK).await;
        }
    }

    async fn look(&self, clusters: &impl Candidate, watches: &Watches, seen_at: &mut Instant) -> anyhow::Result<()> {
        let found = timeout(CALL, self.api.get_opt(&self.name)).await??;
        if std::mem::replace(seen_at, Instant::now()).elapsed() > BLIND {
            watches.list_again();
        }
        self.update_roster(found.as_ref(), watches);
        let (holder, version) = (found.as_ref().and_then(holder), found.as_ref().and_then(Object::resource_version));
        let seen = version.as_deref().unwrap_or_default();
        if !self.election.lock().handle_read(holder, seen, clusters.audience(), clock::now()) {
            return Ok(());
        }
        if !self.is_held() {
            // To a leader that has missed their creation, a cache would seem deleted and a pod gone.
            if !watches.are_current() {
                return Ok(());
            }
            clusters.feed();
        }
        self.write(version).await
    }

    fn update_roster(&self, lease: Option<&Object>, watches: &Watches) {
        let holder =
            lease.and_then(|lease| Some((holder(lease)?.to_owned(), lease.annotations().get(ADDRESS)?.clone())));
        let mut addresses = watches.replicas();
        addresses.extend(holder);
        addresses.insert(self.identity.clone(), self.address.clone());
        let now = Roster { own: self.identity.clone(), addresses };
        self.roster.send_if_modified(|roster| std::mem::replace(roster, now.clone()) != now);
    }

    async fn write(&self, resource_version: Option<String>) -> anyhow::Result<()> {
        let lease = Object {
            metadata: ObjectMeta {
                name: Some(self.name.clone()),
                resource_version,
                annotations: Some([(ADDRESS.into(), self.address.clone())].into()),
                ..ObjectMeta::default()
            },
            spec: Some(LeaseSpec {
                holder_identity: Some(self.identity.clone()),
                lease_duration_seconds: Some(LEASE_DURATION.as_secs() as i32),
                renew_time: Some(MicroTime(Timestamp::now())),
                ..LeaseSpec::default()
            }),
        };
        let (sent, post) = (clock::now(), PostParams::default());
        match lease.metadata.resource_version {
            Some(_) => timeout(CALL, self.api.replace(&self.name, &post, &lease)).await??,
            None => timeout(CALL, self.api.create(&post, &lease)).await??,
        };
        self.election.lock().handle_written(sent, clock::now());
        Ok(())
    }

    /// Lets the next replica lead at once. If this fails, it does so when the members have missed this one.
    pub async fn release(&self) {
        self.election.lock().resign();
        let release = async {
            let mut lease =
                self.api.get(&self.name).await.ok().filter(|lease| holder(lease) == Some(&self.identity))?;
            lease.spec = None;
            self.api.replace(&self.name, &PostParams::default(), &lease).await.ok()
        };
        _ = timeout(CALL, release).await;
    }
}
