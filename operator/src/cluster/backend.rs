//! What a coordinator takes from the world, and what it tells it.

use std::{collections::BTreeMap, sync::Arc};

use async_trait::async_trait;
use larder_coordinator::{Capacity, Health, Tenure};
use larder_placement::{CacheId, ClusterMap, Member, MemberId, Report, StoreReport};
use tokio::sync::watch;

use crate::resolve::{Holdups, Problem, Resolved};

/// All that a coordinator needs of the world. Kubernetes is one implementation, and a folder another.
#[async_trait]
pub trait Backend: Send + Sync + 'static {
    /// The resources and pods, kept current.
    fn inputs(&self) -> watch::Receiver<Arc<Resolved>>;

    /// The stored map, if there is one.
    async fn load(&self) -> anyhow::Result<Option<Vec<u8>>>;

    /// False if the stored map is known to be the one that was last loaded or stored. It is asked every few seconds.
    async fn may_have_changed(&self) -> anyhow::Result<bool> {
        Ok(true)
    }

    /// Replaces the map that was last loaded or stored. Fails if anyone else has written since.
    async fn store(&self, map: &[u8]) -> anyhow::Result<()>;

    fn is_leader(&self) -> bool;

    /// While this replica leads, and if another could take over: since when, and until when at least.
    fn tenure(&self) -> Option<Tenure> {
        None
    }

    fn publish(&self, summary: Arc<Summary>);
}

/// How the cluster is doing.
#[derive(Debug, Default, PartialEq)]
pub struct Summary {
    pub map: Arc<ClusterMap>,
    pub health: BTreeMap<CacheId, Health>,
    pub capacity: Capacity,
    pub reports: BTreeMap<MemberId, Report>,
    /// The inputs that the map was made from, and that call for no further change right now.
    pub settled_for: Option<Arc<Resolved>>,
    /// Why the map could not be loaded or stored, until it can.
    pub failure: Option<Problem>,
    pub holdups: Holdups,
}

impl Summary {
    /// What each live member, by name, says of the cache's tiers.
    pub fn store_reports(&self, cache: CacheId) -> Vec<(String, StoreReport)> {
        let of = |member: &Member| {
            let report = self.reports.get(&member.id)?.stores.iter().find(|report| report.cache == cache)?;
            Some((member.name.clone(), report.clone()))
        };
        self.map.members.iter().filter(|member| member.is_live()).filter_map(of).collect()
    }
}
