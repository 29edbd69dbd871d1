//! The leader's round of writes to the API server: what a cluster lacks, then statuses, Events and the pods'
//! annotation. Nothing is written unless it differs.

use std::{
    collections::BTreeMap,
    fmt::Debug,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use k8s_openapi::{NamespaceResourceScope, api::core::v1::Pod};
use kube::{
    Api, Client, Resource, ResourceExt,
    api::{Patch, PatchParams},
    runtime::events::{self, Event, EventType, Recorder},
};
use larder_crds::{CacheClusterStatus, Common, NamedCache, SCALE_UNIT_ANNOTATION};
use larder_placement::{Cache, CacheId, ClusterMap, Member};
use serde::{Serialize, de::DeserializeOwned};
use serde_json::json;

use super::{
    MANAGER,
    backend::ConfigMapBackend,
    dedicated::{self, DEDICATED_LABEL},
    default_cluster,
    inject::Injector,
    leader::Key,
    pods,
    watches::{Namespace, Watches},
};
use crate::{
    cluster::Summary,
    resolve::{Resolved, Resources, cache_id, problem},
    status,
};

/// How often a status is written for its figures alone.
const FIGURES: Duration = Duration::from_secs(5);

pub struct Reporter {
    client: Client,
    watches: Watches,
    injector: Arc<Injector>,
    recorder: Recorder,
    has_failed: AtomicBool,
    /// For each cache: the map up to which its losses have been announced.
    announced: BTreeMap<CacheId, Arc<ClusterMap>>,
    figures_at: Instant,
}

/// The cache as the map has it, once the map has taken in the resource's present spec.
fn applied<'a>(cache: &NamedCache, resolved: &Resolved, summary: &'a Summary) -> Option<&'a Cache> {
    let wanted = resolved.inputs.caches.iter().find(|spec| spec.id == cache_id(cache))?;
    summary.map.cache(wanted.id).filter(|found| found.settings == wanted.settings)
}

impl Reporter {
    pub fn new(client: Client, watches: Watches, injector: Arc<Injector>, pod: String) -> Self {
        let recorder =
            Recorder::new(client.clone(), events::Reporter { controller: MANAGER.into(), instance: Some(pod) });
        Self {
            client,
            watches,
            injector,
            recorder,
            has_failed: false.into(),
            announced: BTreeMap::new(),
            figures_at: Instant::now(),
        }
    }

    /// A resource that is gone, or was just written by someone else, is put right in the next round.
    fn note<T>(&self, what: &str, result: kube::Result<T>) {
        match result {
            Err(kube::Error::Api(status)) if [404, 409].contains(&status.code) => {}
            Err(error) => {
                self.has_failed.store(true, Relaxed);
                tracing::warn!(%error, "cannot write {what}");
            }
            Ok(_) => {}
        }
    }

    /// Returns whether every write succeeded.
    pub async fn report(&mut self, backends: &BTreeMap<Key, Arc<ConfigMapBackend>>) -> bool {
        let before = std::mem::take(&mut self.announced);
        let figures_due = self.figures_at.elapsed() >= FIGURES;
        if figures_due {
            self.figures_at = Instant::now();
        }
        for (namespace, Namespace { resources, pods }) in &self.watches.namespaces() {
            for ((_, name), backend) in backends.iter().filter(|((other, _), _)| other == namespace) {
                let Some(summary) = backend.summary.lock().clone() else { continue };
                let pods = pods.get(name).map_or(&[][..], Vec::as_slice);
                let resolved = resources.resolve(name, None);
                self.cluster(namespace, name, resources, pods, &summary).await;
                for cache in resources.caches.iter().filter(|cache| cache.spec.cluster == *name) {
                    self.announce_losses(cache, &summary.map, before.get(&cache_id(cache))).await;
                    let Some(found) = applied(cache, &resolved, &summary) else { continue };
                    let status = status::of_cache(name, found, &resolved, &summary);
                    self.write(&**cache, cache.status.clone(), status, |status| &mut status.common).await;
                    for region in resources.regions.iter().filter(|region| region.spec.cache == found.name) {
                        let status = status::of_region(&region.name_any(), Some((found, &resolved, &summary)));
                        self.write(&**region, region.status.clone(), status, |status| &mut status.common).await;
                    }
                }
                self.annotate(pods, &summary.map).await;
            }
            for region in resources
                .regions
                .iter()
                .filter(|region| resources.caches.iter().all(|c| c.name_any() != region.spec.cache))
            {
                self.write(&**region, region.status.clone(), status::of_region("", None), |status| &mut status.common)
                    .await;
            }
            for policy in &resources.policies {
                let users = resources.caches.iter().filter(|cache| cache.spec.tier_policy == policy.metadata.name);
                let reports = users.filter_map(|cache| {
                    let summary =
                        backends.get(&(namespace.clone(), cache.spec.cluster.clone()))?.summary.lock().clone()?;
                    Some(summary.store_reports(cache_id(cache)))
                });
                let status =
                    status::of_policy(resources.tiers(policy, None).map(drop), &Vec::from_iter(reports.flatten()));
                // A busy store's figures never rest.
                let is_much_the_same = policy.status.as_ref().is_some_and(|old| {
                    (&old.common.phase, old.common.observed_generation)
                        == (&status.common.phase, policy.metadata.generation)
                });
                if is_much_the_same && !figures_due {
                    continue;
                }
                self.write(&**policy, policy.status.clone(), status, |status| &mut status.common).await;
            }
        }
        !self.has_failed.swap(false, Relaxed)
    }

    async fn cluster(&self, namespace: &str, name: &str, resources: &Resources, pods: &[Arc<Pod>], summary: &Summary) {
        let Some(cluster) = resources.clusters.iter().find(|cluster| cluster.name_any() == name) else {
            return self.note(
                "a default CacheCluster",
                default_cluster::create(&self.client, namespace, name, resources).await,
            );
        };
        let graces: BTreeMap<_, _> = pods.iter().filter_map(|pod| Some((pod.uid()?, pods::grace(pod)))).collect();
        let (size, found) =
            (self.watches.size(namespace, name), self.watches.deployments.get(namespace, &dedicated::name(name)));
        let applied = dedicated::apply(&self.client, cluster, &self.injector, &size, found.as_deref()).await;
        let refused =
            |error: &kube::Error| problem("DedicatedRefused", format!("The dedicated members cannot be made. {error}"));
        let has_dedicated = applied.as_ref().copied().map_err(refused);
        self.note("the dedicated members", applied);
        let outdated =
            pods.iter().filter_map(|pod| Some((pod.name_any(), pods::outdated(pod, &self.injector.image, &size)?)));
        let grace = |member: &Member| graces.get(&member.uid).copied();
        let status = CacheClusterStatus {
            dedicated_replicas: Some(found.and_then(|found| found.status.as_ref()?.replicas).unwrap_or(0) as u32),
            dedicated_selector: Some(format!("{DEDICATED_LABEL}={name}")),
            ..status::of_cluster(name, summary, grace, &Vec::from_iter(outdated), has_dedicated)
        };
        self.write(&**cluster, cluster.status.clone(), status, |status| &mut status.common).await;
    }

    async fn announce_losses(&mut self, cache: &NamedCache, map: &Arc<ClusterMap>, before: Option<&Arc<ClusterMap>>) {
        let id = cache_id(cache);
        self.announced.insert(id, map.clone());
        let lost = map
            .cache(id)
            .zip(before.and_then(|before| before.cache(id)))
            .map_or(0, |(now, before)| now.restarted_since(before));
        if lost > 0 {
            let outcome = if cache.spec.tier_policy.is_some() { "from the store" } else { "empty" };
            self.warn(cache, "PartitionsLost", format!("{lost} partitions lost every copy and start over {outcome}."))
                .await;
        }
    }

    async fn warn(&self, resource: &impl Resource<DynamicType = ()>, reason: &str, note: String) {
        let event = Event {
            type_: EventType::Warning,
            reason: reason.into(),
            note: Some(note.chars().take(250).collect()),
            action: "Reconcile".into(),
            secondary: None,
        };
        self.note("an Event", self.recorder.publish(&event, &resource.object_ref(&())).await);
    }

    async fn annotate(&self, pods: &[Arc<Pod>], map: &ClusterMap) {
        let units: BTreeMap<&str, _> =
            map.members.iter().filter(|m| m.is_live()).map(|m| (m.uid.as_str(), &m.position.unit)).collect();
        for pod in pods {
            let unit = pod.metadata.uid.as_deref().and_then(|uid| units.get(uid)).map(ToString::to_string);
            if unit.is_some() && unit.as_ref() != pod.annotations().get(SCALE_UNIT_ANNOTATION) {
                let patch =
                    Patch::Merge(json!({"metadata": {"uid": pod.uid(), "annotations": {SCALE_UNIT_ANNOTATION: unit}}}));
                let api = Api::<Pod>::namespaced(self.client.clone(), &pod.namespace().unwrap_or_default());
                self.note(
                    "a pod's annotation",
                    api.patch_metadata(&pod.name_any(), &PatchParams::default(), &patch).await,
                );
            }
        }
    }

    async fn write<K, S>(&self, resource: &K, mut old: Option<S>, mut status: S, common: fn(&mut S) -> &mut Common)
    where
        K: Resource<DynamicType = (), Scope = NamespaceResourceScope> + Clone + Debug + DeserializeOwned,
        S: PartialEq + Serialize,
    {
        status::stamp(common(&mut status), old.as_mut().map(|old| &*common(old)), resource.meta().generation);
        let held = old.as_mut().map(|old| common(old).conditions.clone()).unwrap_or_default();
        for alarm in status::alarms(&common(&mut status).conditions, &held) {
            self.warn(resource, &alarm.reason, alarm.message.clone()).await;
        }
        if old.as_ref() != Some(&status) {
            let patch =
                Patch::Apply(json!({"apiVersion": K::api_version(&()), "kind": K::kind(&()), "status": status}));
            let api = Api::<K>::namespaced(self.client.clone(), &resource.namespace().unwrap_or_default());
            self.note(
                "a status",
                api.patch_status(&resource.name_any(), &PatchParams::apply(MANAGER).force(), &patch).await,
            );
        }
    }
}
