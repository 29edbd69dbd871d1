//! The CacheCluster of a NamedCache that names one which does not exist.

use k8s_openapi::jiff::Timestamp;
use kube::{
    Api, Client, ResourceExt,
    api::{ApiResource, DynamicObject, PostParams},
};
use larder_crds::CacheCluster;
use serde_json::json;

use crate::resolve::Resources;

/// Waiting this many seconds lets a CacheCluster that is applied in the same breath come first.
const WAIT: i64 = 2;

pub async fn create(client: &Client, namespace: &str, name: &str, resources: &Resources) -> kube::Result<()> {
    let mut made =
        resources.caches.iter().filter(|it| it.spec.cluster == name).filter_map(|it| it.creation_timestamp());
    if !made.any(|made| Timestamp::now().duration_since(made.0).as_secs() >= WAIT) {
        return Ok(());
    }
    // The API server fills in the defaults, so that the operator owns no field that a user may apply later.
    let types = ApiResource::erase::<CacheCluster>(&());
    let object = DynamicObject::new(name, &types).data(json!({"spec": {}}));
    match Api::namespaced_with(client.clone(), namespace, &types).create(&PostParams::default(), &object).await {
        // The namespace is being deleted.
        Err(kube::Error::Api(status)) if status.code == 403 && status.message.contains("being terminated") => Ok(()),
        created => created.map(drop),
    }
}
