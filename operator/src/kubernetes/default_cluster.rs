//! The CacheCluster of a NamedCache that names one which does not exist. Whoever comes to define it later can take it
//! over: it has none of its fields claimed, and the marks of the NamedCache's Helm release.

use std::collections::BTreeMap;

use k8s_openapi::jiff::Timestamp;
use kube::{
    Api, Client, ResourceExt,
    api::{Patch, PatchParams},
};
use larder_crds::{CacheCluster, NamedCache};
use serde_json::{Value, json};

use super::MANAGER;
use crate::resolve::Resources;

/// Waiting this many seconds lets a CacheCluster that is applied in the same breath come first.
const WAIT: i64 = 2;
/// Helm adopts an object that has this label and these annotations.
const HELM_LABEL: &str = "app.kubernetes.io/managed-by";
const HELM_ANNOTATIONS: [&str; 2] = ["meta.helm.sh/release-name", "meta.helm.sh/release-namespace"];

fn metadata(name: &str, caches: &[&NamedCache]) -> Value {
    let release = |cache: &&NamedCache| -> Option<BTreeMap<&str, String>> {
        HELM_ANNOTATIONS.into_iter().map(|key| Some((key, cache.annotations().get(key)?.clone()))).collect()
    };
    match caches.iter().filter_map(release).min() {
        Some(release) => json!({"name": name, "labels": {HELM_LABEL: "Helm"}, "annotations": release}),
        None => json!({"name": name}),
    }
}

pub async fn ensure(client: &Client, namespace: &str, name: &str, resources: &Resources) -> kube::Result<()> {
    let caches = Vec::from_iter(resources.caches.iter().map(|it| &**it).filter(|it| it.spec.cluster == name));
    let mut made = caches.iter().filter_map(|cache| cache.creation_timestamp());
    let exists = resources.clusters.iter().any(|cluster| cluster.name_any() == name);
    if exists || !made.any(|made| Timestamp::now().duration_since(made.0).as_secs() >= WAIT) {
        return Ok(());
    }
    let api = Api::<CacheCluster>::namespaced(client.clone(), namespace);
    // A field that an apply leaves out gets its default and no owner.
    let object =
        json!({"apiVersion": "larder.dev/v1alpha1", "kind": "CacheCluster", "metadata": metadata(name, &caches)});
    match api.patch(name, &PatchParams::apply(MANAGER), &Patch::Apply(object)).await {
        // The namespace is being deleted.
        Err(kube::Error::Api(status)) if status.code == 403 && status.message.contains("being terminated") => Ok(()),
        applied => applied.map(drop),
    }
}
