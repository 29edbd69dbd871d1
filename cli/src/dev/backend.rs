//! What stands in for the API server: a folder for the map, and a table of tokens.

use std::{collections::HashMap, sync::Arc};

use async_trait::async_trait;
use larder_operator::{
    cluster::{Backend, Cluster, Summary},
    control::Gate,
    resolve::Resolved,
    status,
};
use parking_lot::Mutex;
use tokio::sync::watch;
use tonic::Status;

use crate::figures::{AllRemarks, Needs, Remarks};
use crate::folder::{Folder, MAP, REMARKS};

/// The folder's lock makes this the only writer, so every write is a successful compare-and-swap.
pub struct FolderBackend {
    pub folder: Folder,
    pub inputs: watch::Sender<Arc<Resolved>>,
    pub summary: Mutex<Arc<Summary>>,
}

#[async_trait]
impl Backend for FolderBackend {
    fn inputs(&self) -> watch::Receiver<Arc<Resolved>> {
        self.inputs.subscribe()
    }

    async fn load(&self) -> anyhow::Result<Option<Vec<u8>>> {
        self.folder.0.join(MAP).exists().then(|| self.folder.read_map()).transpose()
    }

    async fn store(&self, map: &[u8]) -> anyhow::Result<()> {
        self.folder.write(MAP, map).map(drop)
    }

    fn is_leader(&self) -> bool {
        true
    }

    fn publish(&self, summary: Arc<Summary>) {
        let (now, mut last) = (remarks(&summary), self.summary.lock());
        if now != remarks(&last) {
            _ = self.folder.write(REMARKS, serde_json::json!(now).to_string().as_bytes());
        }
        let known = database_warnings(&last.map);
        for warning in database_warnings(&summary.map).iter().filter(|warning| !known.contains(warning)) {
            eprintln!("warning: {warning}");
        }
        *last = summary;
    }
}

/// Unlike other mistakes in the resources, these depend on what the cluster has.
fn database_warnings(map: &larder_placement::ClusterMap) -> Vec<String> {
    let mut warnings = Vec::new();
    for cache in &map.caches {
        if let Err(problem) = status::has_its_number(map, cache) {
            warnings.push(format!("NamedCache {}: {}", cache.name, problem.message));
        }
    }
    warnings
}

fn remarks(summary: &Summary) -> AllRemarks {
    let troubles = |cache: &larder_placement::Cache| {
        let mut troubles = status::troubles(&status::of_policy(Ok(()), &summary.store_reports(cache.id)));
        let holdups = summary.holdups.caches.get(&cache.name).into_iter().chain(&summary.holdups.topology);
        troubles.extend(holdups.map(|problem| problem.message.clone()));
        troubles
    };
    let of = |cache: &larder_placement::Cache| Remarks {
        troubles: troubles(cache),
        spanning: status::spanning(cache, summary),
        busiest: status::busiest(cache, summary),
        needs: Some(Needs {
            members_needed: summary.capacity.members_needed,
            fewest_members: summary.capacity.fewest_members,
        }),
    };
    summary.map.caches.iter().map(|cache| (cache.name.clone(), of(cache))).collect()
}

pub struct Tokens {
    pub cluster: Arc<Cluster>,
    /// Each member's name, by its token.
    pub members: Mutex<HashMap<String, String>>,
}

#[async_trait]
impl Gate for Tokens {
    async fn admit(&self, token: &str, _: std::net::IpAddr) -> Result<(Arc<Cluster>, String), Status> {
        let name = self.members.lock().get(token).cloned();
        Ok((self.cluster.clone(), name.ok_or_else(|| Status::unauthenticated("the token is not one of this cluster"))?))
    }
}
