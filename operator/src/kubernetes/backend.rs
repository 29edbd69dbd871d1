//! Keeps a cluster's map in a ConfigMap, replaced by compare-and-swap.
//!
//! The ConfigMap has no owner: deleting a CacheCluster while its pods run must not take their map away.

use std::{collections::BTreeMap, sync::Arc};

use anyhow::Context;
use async_trait::async_trait;
use k8s_openapi::{ByteString, api::core::v1::ConfigMap};
use kube::{
    Api, ResourceExt,
    api::{ObjectMeta, PostParams},
};
use larder_coordinator::Tenure;
use parking_lot::Mutex;
use tokio::sync::{Notify, watch};

use super::{MANAGER, api::describe, lease::Lease};
use crate::{
    cluster::{Backend, Summary},
    resolve::Resolved,
};

pub const MAP_KEY: &str = "map";

pub fn map_name(cluster: &str) -> String {
    format!("larder-map-{cluster}")
}

pub struct ConfigMapBackend {
    pub maps: Api<ConfigMap>,
    pub name: String,
    pub lease: Arc<Lease>,
    pub inputs: watch::Sender<Arc<Resolved>>,
    pub summary: Mutex<Option<Arc<Summary>>>,
    pub published: Arc<Notify>,
    /// The resourceVersion last seen, or `None` while there is no ConfigMap.
    pub version: Mutex<Option<String>>,
}

#[async_trait]
impl Backend for ConfigMapBackend {
    fn inputs(&self) -> watch::Receiver<Arc<Resolved>> {
        self.inputs.subscribe()
    }

    async fn load(&self) -> anyhow::Result<Option<Vec<u8>>> {
        let found = self.maps.get_opt(&self.name).await.map_err(describe)?;
        *self.version.lock() = found.as_ref().and_then(ResourceExt::resource_version);
        let bytes = |found: ConfigMap| Some(found.binary_data?.remove(MAP_KEY)?.0);
        found.map(|found| bytes(found).with_context(|| format!("the ConfigMap {} holds no map", self.name))).transpose()
    }

    async fn may_have_changed(&self) -> anyhow::Result<bool> {
        let found = self.maps.get_metadata_opt(&self.name).await.map_err(describe)?;
        Ok(found.and_then(|found| found.resource_version()) != *self.version.lock())
    }

    async fn store(&self, map: &[u8]) -> anyhow::Result<()> {
        let resource_version = self.version.lock().clone();
        let labels = Some(BTreeMap::from([("app.kubernetes.io/managed-by".into(), MANAGER.into())]));
        let object = ConfigMap {
            metadata: ObjectMeta { name: Some(self.name.clone()), resource_version, labels, ..ObjectMeta::default() },
            binary_data: Some(BTreeMap::from([(MAP_KEY.into(), ByteString(map.into()))])),
            ..ConfigMap::default()
        };
        let stored = match object.metadata.resource_version {
            Some(_) => self.maps.replace(&self.name, &PostParams::default(), &object).await,
            None => self.maps.create(&PostParams::default(), &object).await,
        };
        *self.version.lock() = stored.map_err(describe)?.resource_version();
        Ok(())
    }

    fn is_leader(&self) -> bool {
        self.lease.is_held()
    }

    fn tenure(&self) -> Option<Tenure> {
        self.lease.tenure()
    }

    fn publish(&self, summary: Arc<Summary>) {
        *self.summary.lock() = Some(summary);
        self.published.notify_one();
    }
}
