//! One cluster's coordinator, which every replica of the operator keeps, and the members' connections to it.

mod backend;
mod rounds;

use std::{collections::HashMap, sync::Arc};

pub use backend::{Backend, Summary};
use bytes::Bytes;
use larder_coordinator::{Audience, Coordinator};
use larder_placement::{ClusterMap, Epoch, MemberId, Report};
use parking_lot::Mutex;
use tokio::sync::{Notify, watch};

use crate::{clock, resolve::Resolved};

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
    /// True while this replica leads and has loaded the map.
    leading: watch::Receiver<bool>,
    audience: Mutex<Audience>,
    wake: Notify,
}

/// A member's open stream. Dropping it tells the coordinator.
pub struct Connection {
    cluster: Arc<Cluster>,
    member: MemberId,
    number: u64,
}

impl Cluster {
    /// The cluster, and the task that coordinates it for as long as it is polled.
    pub fn new(name: String, backend: Arc<dyn Backend>) -> (Arc<Self>, impl Future<Output = ()>) {
        let ((maps, map), (leads, leading)) = (watch::channel(Published::default()), watch::channel(false));
        let coordinator = Coordinator::new(ClusterMap::default(), Default::default(), clock::now()).into();
        let (streams, audience, wake) = Default::default();
        let cluster = Arc::new(Self { name, backend, coordinator, streams, map, leading, audience, wake });
        (cluster.clone(), rounds::Rounds::new(cluster, maps, leads).run())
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
        self.coordinator.lock().handle_hello(member, uid, address, clock::now());
        *count += 1;
        current.insert(member, *count);
        self.wake.notify_one();
        Connection { cluster: self.clone(), member, number: *count }
    }
}

impl Connection {
    /// False once the member has opened another.
    pub(crate) fn is_current(&self) -> bool {
        self.cluster.streams.lock().1.get(&self.member) == Some(&self.number)
    }

    /// Returns whether the member has standing, and whether it is dismissed.
    pub fn report(&self, report: Report) -> (bool, bool) {
        let (cluster, leaving) = (&self.cluster, report.leaving);
        if !self.is_current() {
            return (false, false);
        }
        let mut coordinator = cluster.coordinator.lock();
        let is_live = coordinator.handle_report(self.member, report, clock::now());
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
            self.cluster.wake.notify_one();
        }
    }
}
