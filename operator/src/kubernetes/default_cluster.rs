//! The CacheCluster of a NamedCache that names one which does not exist. Whoever comes to define it later can take it
//! over: it has none of its fields claimed, and the marks of the NamedCache's Helm release.

use std::collections::BTreeMap;

use k8s_openapi::jiff::Timestamp;
use kube::{
    Api, Client, ResourceExt,
    api::{Patch, PatchParams},
};
use larder_crds::{CacheCluster, CacheClusterSpec, NamedCache};
use serde_json::{Value, json};

use super::MANAGER;
use crate::resolve::Resources;

/// Waiting this many seconds lets a CacheCluster that is applied in the same breath come first.
const WAIT: i64 = 2;
/// Helm adopts an object that has this label and these annotations.
const HELM_LABEL: &str = "app.kubernetes.io/managed-by";
const HELM_ANNOTATIONS: [&str; 2] = ["meta.helm.sh/release-name", "meta.helm.sh/release-namespace"];

/// What the API server calls a client that gives no name, as the operator of the first release did when it made one.
const NAMELESS: &str = "unknown";

fn metadata(name: &str, caches: &[&NamedCache]) -> Value {
    let release = |cache: &&NamedCache| -> Option<BTreeMap<&str, String>> {
        HELM_ANNOTATIONS.into_iter().map(|key| Some((key, cache.annotations().get(key)?.clone()))).collect()
    };
    match caches.iter().filter_map(release).min() {
        Some(release) => json!({"name": name, "labels": {HELM_LABEL: "Helm"}, "annotations": release}),
        None => json!({"name": name}),
    }
}

/// Whether the operator of the first release made it, and no one has touched it since.
fn is_unclaimed(cluster: &CacheCluster) -> bool {
    let managers = Vec::from_iter(cluster.managed_fields().iter().filter(|entry| entry.subresource.is_none()));
    cluster.spec == CacheClusterSpec::default()
        && matches!(managers[..], [only] if only.manager.as_deref() == Some(NAMELESS))
}

pub async fn ensure(client: &Client, namespace: &str, name: &str, resources: &Resources) -> kube::Result<()> {
    let caches = Vec::from_iter(resources.caches.iter().map(|it| &**it).filter(|it| it.spec.cluster == name));
    let mut made = caches.iter().filter_map(|cache| cache.creation_timestamp());
    let found = resources.clusters.iter().find(|cluster| cluster.name_any() == name);
    if !made.any(|made| Timestamp::now().duration_since(made.0).as_secs() >= WAIT)
        || !found.is_none_or(|it| is_unclaimed(it))
    {
        return Ok(());
    }
    let api = Api::<CacheCluster>::namespaced(client.clone(), namespace);
    // A field that an apply leaves out gets its default and no owner.
    let object =
        json!({"apiVersion": "larder.dev/v1alpha1", "kind": "CacheCluster", "metadata": metadata(name, &caches)});
    let applied = match api.patch(name, &PatchParams::apply(MANAGER), &Patch::Apply(object)).await {
        // The namespace is being deleted.
        Err(kube::Error::Api(status)) if status.code == 403 && status.message.contains("being terminated") => {
            return Ok(());
        }
        applied => applied?,
    };
    if found.is_some() {
        let kept = Vec::from_iter(applied.managed_fields().iter().filter(|it| it.manager.as_deref() != Some(NAMELESS)));
        let patch = json!({"metadata": {"resourceVersion": applied.resource_version(), "managedFields": kept}});
        api.patch(name, &PatchParams::default(), &Patch::Merge(patch)).await?;
    }
    Ok(())
}
