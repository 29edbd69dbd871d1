//! The leader's round of writes to the API server: what a cluster lacks, then statuses, Events and annotations. It is
//! apart from the coordinators, so that a slow API server delays no failover.

mod writer;

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
    time::{Duration, Instant},
};

use k8s_openapi::{api::core::v1::Pod, jiff::Timestamp};
use kube::{Client, ResourceExt, api::ObjectMeta, core::PartialObjectMetaExt};
use larder_crds::{CLUSTER_LABEL, CacheCluster, CacheClusterStatus, NamedCache, TierPolicy};
use larder_placement::{Cache, CacheId, CacheSettings, ClusterMap, Member};
use parking_lot::Mutex;
use tokio::time::{sleep, timeout};

use self::writer::Writer;
use super::{
    api::describe,
    clusters::{Clusters, Key, REFRESH},
    dedicated::{self, DEDICATED_LABEL},
    default_cluster, diagnosis,
    inject::Injector,
    pods,
    watches::{Namespace, Watches},
};
use crate::{
    cluster::{HOSTING_DATABASES, STORING_DELETED, Summary},
    resolve::{Resolved, Resources, cache_id, problem},
    status::{self, Surroundings, Verdict},
};

/// Status is written no more often than this, and ever less often while writes fail.
const GAP: Duration = Duration::from_millis(250);
/// How often a status is written for its figures alone.
const FIGURES: Duration = Duration::from_secs(5);
/// A pod may be this many seconds older than its NamedCache without a warning.
const EARLY: i64 = 10;
/// How often an Event tells of a deleted cache that has yet to store its changes.
const REMIND: Duration = Duration::from_secs(60);

pub struct Reporter<'a> {
    writer: Writer,
    watches: &'a Watches,
    injector: &'a Injector,
    webhook: &'a Mutex<Verdict>,
    /// For each cache: the map up to which its losses have been announced.
    announced: BTreeMap<CacheId, Arc<ClusterMap>>,
    /// The UIDs of the pods that have been told that their cluster has no cache.
    warned: BTreeSet<String>,
    /// When each such cache was last told of, by its namespace and name.
    reminded: BTreeMap<Key, Instant>,
    figures_at: Instant,
}

/// One cluster, as a round sees it.
struct Subject<'a> {
    namespace: &'a str,
    name: &'a str,
    resources: &'a Resources,
    pods: &'a [Arc<Pod>],
    summary: &'a Summary,
}

/// The cache as the map has it, once the map has taken in the resource's present spec.
fn applied<'a>(cache: &NamedCache, resolved: &Resolved, summary: &'a Summary) -> Option<&'a Cache> {
    let wanted = resolved.inputs.caches.iter().find(|spec| spec.id == cache_id(cache))?;
    let found = summary.map.cache(wanted.id)?;
    // A cache may wait for the number that it asks for, and one that asks for none may be given one.
    let knows_claim = wanted
        .settings
        .redis_database
        .is_none_or(|number| found.awaited_database.or(found.settings.redis_database) == Some(number));
    let wanted = CacheSettings { redis_database: found.settings.redis_database, ..wanted.settings.clone() };
    (knows_claim && found.settings == wanted).then_some(found)
}

impl<'a> Reporter<'a> {
    pub fn new(
        client: Client,
        pod: String,
        watches: &'a Watches,
        injector: &'a Injector,
        webhook: &'a Mutex<Verdict>,
    ) -> Self {
        let (writer, (announced, warned)) = (Writer::new(client, pod), Default::default());
        Self {
            writer,
            watches,
            injector,
            webhook,
            announced,
            warned,
            reminded: BTreeMap::new(),
            figures_at: Instant::now(),
        }
    }

    pub async fn run(mut self, clusters: &Clusters) -> ! {
        let mut gap = GAP;
        loop {
            self.round(&clusters.summaries()).await;
            gap = if self.writer.take_failure() { REFRESH.min(2 * gap) } else { GAP };
            sleep(gap).await;
            _ = timeout(REFRESH, clusters.published.notified()).await;
        }
    }

    async fn round(&mut self, summaries: &BTreeMap<Key, Arc<Summary>>) {
        let (announced, warned) = (std::mem::take(&mut self.announced), std::mem::take(&mut self.warned));
        let figures_due = self.figures_at.elapsed() >= FIGURES;
        if figures_due {
            self.figures_at = Instant::now();
        }
        for (namespace, Namespace { resources, pods }) in &self.watches.namespaces().0 {
            for ((_, name), summary) in summaries.iter().filter(|((other, _), _)| other == namespace) {
                let pods = pods.get(name).map_or(&[][..], Vec::as_slice);
                let subject = Subject { namespace, name, resources, pods, summary };
                self.cluster(&subject, figures_due).await;
                self.warn_of_no_cache(&subject, &warned).await;
                self.warn_of_slow_deletions(&subject).await;
                for cache in resources.caches.iter().filter(|cache| cache.spec.cluster == *name) {
                    self.announce_losses(cache, &summary.map, announced.get(&cache_id(cache))).await;
                }
            }
            let has_cache = |name: &str| resources.caches.iter().any(|cache| cache.name_any() == name);
            for region in resources.regions.iter().filter(|region| !has_cache(&region.spec.cache)) {
                let status = status::of_region("", None);
                self.writer.status(&**region, region.status.clone(), status, |status| &mut status.common).await;
            }
            for policy in &resources.policies {
                self.policy(policy, resources, summaries, figures_due).await;
            }
        }
    }

    async fn cluster(&self, subject: &Subject<'_>, figures_due: bool) {
        let &Subject { namespace, name, resources, pods, summary } = subject;
        let ensure = default_cluster::ensure(&self.writer.client, namespace, name, resources);
        self.writer.attempt("a default CacheCluster", ensure).await;
        let are_ours =
            diagnosis::are_ours(pods, self.injector).and(summary.holdups.topology.clone().map_or(Ok(()), Err));
        let surroundings = Surroundings {
            map: status::map_is_kept(summary),
            webhook: self.webhook.lock().clone(),
            network: diagnosis::have_joined(pods, &summary.map, self.injector).and(status::peers_connect(summary)),
        };
        if let Some(cluster) = resources.clusters.iter().find(|cluster| cluster.name_any() == name) {
            let mut status = self.cluster_status(cluster, subject, are_ours).await;
            surroundings.add_to(&mut status.common);
            self.writer.status(&**cluster, cluster.status.clone(), status, |status| &mut status.common).await;
        }
        let mut resolved = resources.resolve(name, None);
        // The coordinator's inputs have pods too, so only it can tell that a topology is not applied.
        if summary.holdups.topology.is_some() {
            resolved.inputs.topology = summary.map.topology.clone();
        }
        resolved.continue_from(&summary.map);
        resolved.cache_problems.extend(summary.holdups.caches.clone());
        for cache in resources.caches.iter().filter(|cache| cache.spec.cluster == name) {
            let found = applied(cache, &resolved, summary);
            let mut status = match (found, &surroundings.map) {
                (Some(found), _) => status::of_cache(name, found, &resolved, summary),
                (None, Err(problem)) => status::of_unmapped_cache(problem.clone()),
                (None, Ok(())) => match summary.holdups.caches.get(&cache.name_any()) {
                    Some(holdup) => status::of_unmapped_cache(holdup.clone()),
                    None => continue,
                },
            };
            surroundings.add_to(&mut status.common);
            if !figures_due {
                status.busiest = cache.status.as_ref().and_then(|old| old.busiest.clone());
            }
            self.writer.status(&**cache, cache.status.clone(), status, |status| &mut status.common).await;
            let Some(found) = found else { continue };
            for region in resources.regions.iter().filter(|region| region.spec.cache == found.name) {
                let status = status::of_region(&region.name_any(), Some((found, &resolved, summary)));
                self.writer.status(&**region, region.status.clone(), status, |status| &mut status.common).await;
            }
        }
        self.writer.annotate(pods, &summary.map).await;
    }

    async fn cluster_status(
        &self,
        cluster: &CacheCluster,
        subject: &Subject<'_>,
        are_ours: Verdict,
    ) -> CacheClusterStatus {
        let &Subject { namespace, name, pods, summary, .. } = subject;
        let (size, found) =
            (self.watches.size(namespace, name), self.watches.deployments.get(namespace, &dedicated::name(name)));
        let apply = async {
            // No new pod could join, so the members that run must stay as they are.
            if summary.failure.is_some() {
                return Ok(());
            }
            let replicas = cluster.spec.dedicated.replicas + summary.map.reserve.automatic;
            dedicated::apply(&self.writer.client, cluster, replicas, self.injector, &size, found.as_deref()).await
        };
        let has_dedicated = match self.writer.attempt("the dedicated members", apply).await {
            Some(error) => Err(describe(error).to_string()),
            None => found.as_deref().and_then(|found| dedicated::failure(found, pods)).map_or(Ok(()), Err),
        };
        let has_dedicated = has_dedicated
            .map_err(|cause| problem("DedicatedRefused", format!("The dedicated members cannot start. {cause}")));
        let outdated =
            pods.iter().filter_map(|pod| Some((pod.name_any(), pods::outdated(pod, &self.injector.image, &size)?)));
        let graces: BTreeMap<_, _> = pods.iter().filter_map(|pod| Some((pod.uid()?, pods::grace(pod)))).collect();
        let grace = |member: &Member| graces.get(&member.uid).copied();
        CacheClusterStatus {
            dedicated_replicas: Some(found.and_then(|found| found.status.as_ref()?.replicas).unwrap_or(0) as u32),
            dedicated_selector: Some(format!("{DEDICATED_LABEL}={name}")),
            ..status::of_cluster(cluster, summary, grace, &Vec::from_iter(outdated), are_ours.and(has_dedicated))
        }
    }

    async fn policy(
        &self,
        policy: &TierPolicy,
        resources: &Resources,
        summaries: &BTreeMap<Key, Arc<Summary>>,
        figures_due: bool,
    ) {
        let users = resources.caches.iter().filter(|cache| cache.spec.tier_policy == policy.metadata.name);
        let reports = users.filter_map(|cache| {
            Some(summaries.get(&(cache.namespace()?, cache.spec.cluster.clone()))?.store_reports(cache_id(cache)))
        });
        let (resolved, idle) = (resources.tiers(policy, None).map(drop), resources.idle_settings(policy));
        let status = status::of_policy_with(resolved, &idle, &Vec::from_iter(reports.flatten()));
        // A busy store's figures never rest.
        let is_much_the_same = policy.status.as_ref().is_some_and(|old| {
            (&old.common.phase, old.common.observed_generation) == (&status.common.phase, policy.metadata.generation)
        });
        if figures_due || !is_much_the_same {
            self.writer.status(policy, policy.status.clone(), status, |status| &mut status.common).await;
        }
    }

    /// A cluster that only pods name has no resource to show a status, and is most likely a typo.
    async fn warn_of_no_cache(&mut self, subject: &Subject<'_>, warned: &BTreeSet<String>) {
        let clusters = BTreeSet::from_iter(subject.resources.caches.iter().map(|cache| cache.spec.cluster.as_str()));
        if clusters.contains(subject.name) {
            return;
        }
        let known = if clusters.is_empty() { "none".into() } else { Vec::from_iter(clusters).join(", ") };
        let note = format!(
            "No NamedCache in this namespace has cluster: {}, so the pod has no cache to start with. Apply one, or \
             correct the label {CLUSTER_LABEL}. The clusters that have a cache: {known}.",
            subject.name
        );
        let has_waited = |pod: &&Pod| {
            pod.creation_timestamp().is_some_and(|made| Timestamp::now().duration_since(made.0).as_secs() >= EARLY)
        };
        for pod in diagnosis::staying(subject.pods).filter(has_waited) {
            let uid = pod.uid().unwrap_or_default();
            if !warned.contains(&uid) {
                self.writer.warn(pod, "NoCache", &note).await;
            }
            self.warned.insert(uid);
        }
    }

    /// The NamedCache is gone, so there is no status to say it in.
    async fn warn_of_slow_deletions(&mut self, subject: &Subject<'_>) {
        self.reminded.retain(|_, at| at.elapsed() < REMIND);
        for (name, problem) in &subject.summary.holdups.caches {
            let key = (subject.namespace.to_owned(), name.clone());
            if matches!(problem.reason, STORING_DELETED | HOSTING_DATABASES) && !self.reminded.contains_key(&key) {
                let metadata =
                    ObjectMeta { namespace: Some(key.0.clone()), name: Some(name.clone()), ..Default::default() };
                self.writer
                    .warn(&metadata.into_response_partial::<NamedCache>(), problem.reason, &problem.message)
                    .await;
                self.reminded.insert(key, Instant::now());
            }
        }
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
            self.writer
                .warn(cache, "PartitionsLost", &format!("{lost} partitions lost every copy and start over {outcome}."))
                .await;
        }
    }
}
