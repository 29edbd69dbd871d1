//! One cluster's coordinator, which every replica of the operator keeps, and the members' connections to it.

mod backend;
mod deletions;
mod feed;
mod rounds;
mod standby;
mod witnesses;

use std::{
    collections::HashMap,
    sync::Arc,
    time::{Duration, Instant},
};

pub use backend::{Backend, Summary};
use bytes::Bytes;
pub use deletions::{HOSTING_DATABASES, STORING_DELETED};
use larder_coordinator::{Audience, Coordinator, is_too_old};
use larder_placement::{ClusterMap, Epoch, MemberId, Report, stored};
use larder_proto::control::Store;
use parking_lot::Mutex;
use tokio::{
    sync::{Notify, watch},
    time::timeout,
};

use self::witnesses::{Witness, Witnesses};
use crate::{clock, resolve::Resolved};

const TICK: Duration = Duration::from_millis(100);
const STORE_TIMEOUT: Duration = Duration::from_secs(5);

/// A stored map, as members are sent it.
#[derive(Clone, Default)]
pub struct Published {
    pub epoch: Epoch,
    pub whole: Bytes,
    /// Its difference from the map of that epoch.
    pub change: Option<(Epoch, Bytes)>,
}

pub struct Cluster {
    /// `CLUSTER.NAMESPACE`.
    pub name: String,
    backend: Arc<dyn Backend>,
    coordinator: Mutex<Coordinator>,
    /// For each member: which of its streams counts.
    streams: Mutex<(u64, HashMap<MemberId, u64>)>,
    /// Empty unless this replica leads and there is a map. Closed when the coordinator stops.
    map: watch::Receiver<Published>,
    /// `None` unless this replica leads and has a map.
    stores: watch::Receiver<Option<Vec<Store>>>,
    witnesses: Mutex<Witnesses>,
    /// The members that are to send their map, each time that this is set.
    asked_for_map: watch::Sender<Vec<MemberId>>,
    /// True while this replica leads and has tried to load the map.
    leading: watch::Receiver<bool>,
    audience: Mutex<Audience>,
    wake: Notify,
}

/// A member's open stream. Dropping it tells the coordinator.
pub struct Connection {
    cluster: Arc<Cluster>,
    member: MemberId,
    pod_uid: String,
    number: u64,
}

impl Cluster {
    /// The cluster, and the task that coordinates it for as long as it is polled.
    pub fn new(name: String, backend: Arc<dyn Backend>) -> (Arc<Self>, impl Future<Output = ()>) {
        let ((maps, map), (leads, leading)) = (watch::channel(Published::default()), watch::channel(false));
        let coordinator = Coordinator::new(ClusterMap::default(), Default::default(), clock::now()).into();
        let (new_stores, stores) = watch::channel(None);
        let cluster = Arc::new(Self {
            name,
            backend,
            coordinator,
            streams: Mutex::default(),
            map,
            stores,
            witnesses: Mutex::default(),
            asked_for_map: watch::Sender::default(),
            leading,
            audience: Mutex::default(),
            wake: Notify::new(),
        });
        (cluster.clone(), rounds::Rounds::new(cluster, maps, new_stores, leads).run())
    }

    /// The default map if none is stored.
    async fn read_map(&self) -> anyhow::Result<(ClusterMap, Bytes)> {
        let Some(bytes) = timeout(STORE_TIMEOUT, self.backend.load()).await?? else {
            return Ok(Default::default());
        };
        Ok((stored::decode(&bytes)?, bytes.into()))
    }

    fn must_leave_alone(&self, map: &ClusterMap) -> bool {
        is_too_old(map, &self.inputs().borrow().inputs)
    }

    pub(crate) fn stores(&self) -> watch::Receiver<Option<Vec<Store>>> {
        self.stores.clone()
    }

    pub(crate) fn asked_for_map(&self) -> watch::Receiver<Vec<MemberId>> {
        self.asked_for_map.subscribe()
    }

    pub fn maps(&self) -> watch::Receiver<Published> {
        self.map.clone()
    }

    pub fn inputs(&self) -> watch::Receiver<Arc<Resolved>> {
        self.backend.inputs()
    }

    pub(crate) fn leading(&self) -> watch::Receiver<bool> {
        self.leading.clone()
    }

    /// What the members tell this replica while it does not lead.
    pub(crate) fn audience(&self) -> Audience {
        *self.audience.lock()
    }

    pub(crate) fn has_connections(&self) -> bool {
        !self.streams.lock().1.is_empty()
    }

    /// `None` unless this replica leads and has loaded the map.
    pub fn connect(self: &Arc<Self>, member: MemberId, uid: String, address: String) -> Option<Connection> {
        let leads = *self.leading.borrow();
        leads.then(|| self.attend(member, uid, address))
    }

    /// For a member that keeps a stream to every replica.
    pub(crate) fn attend(self: &Arc<Self>, member: MemberId, uid: String, address: String) -> Connection {
        let (count, current) = &mut *self.streams.lock();
        self.coordinator.lock().handle_hello(member, uid.clone(), address, clock::now());
        *count += 1;
        current.insert(member, *count);
        self.wake.notify_one();
        Connection { cluster: self.clone(), member, pod_uid: uid, number: *count }
    }
}

impl Connection {
    /// False once the member has opened another.
    pub(crate) fn is_current(&self) -> bool {
        self.cluster.streams.lock().1.get(&self.member) == Some(&self.number)
    }

    pub(crate) fn is_asked_for_map(&self) -> bool {
        self.cluster.asked_for_map.borrow().contains(&self.member)
    }

    /// Takes the member's own map, in its stored form, if the member has been asked for it.
    pub(crate) fn offer_map(&self, bytes: &[u8]) -> anyhow::Result<()> {
        if self.is_asked_for_map() {
            let map = stored::decode(bytes)?;
            self.cluster.witnesses.lock().offer(Arc::new(map));
        }
        Ok(())
    }

    /// Returns whether the member has standing, and whether it is dismissed.
    pub fn report(&self, report: Report) -> (bool, bool) {
        let (cluster, leaving) = (&self.cluster, report.leaving);
        if !self.is_current() {
            return (false, false);
        }
        let witness = Witness {
            pod_uid: self.pod_uid.clone(),
            epoch: report.epoch,
            protocol: report.protocol,
            heard_at: Instant::now(),
        };
        let mut coordinator = cluster.coordinator.lock();
        let is_live = coordinator.handle_report(self.member, report, clock::now());
        // Under the coordinator's lock, so that no proposal is made between the two.
        cluster.witnesses.lock().note(self.member, witness);
        if !*cluster.leading.borrow() || !cluster.backend.is_leader() {
            return (false, false);
        }
        cluster.wake.notify_one();
        (is_live, leaving && coordinator.dismisses(self.member))
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        let current = &mut self.cluster.streams.lock().1;
        if current.get(&self.member) == Some(&self.number) {
            current.remove(&self.member);
            self.cluster.coordinator.lock().handle_disconnect(self.member);
            self.cluster.witnesses.lock().forget(self.member);
            self.cluster.wake.notify_one();
        }
    }
}
