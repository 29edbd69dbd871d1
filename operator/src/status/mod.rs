//! Puts a cluster's state into words: the status of each resource.

mod busiest;
mod capacity;
mod databases;
mod policy;
mod regions;
mod spanning;
mod surroundings;

use std::{collections::BTreeSet, time::Duration};

use k8s_openapi::{
    apimachinery::pkg::apis::meta::v1::{Condition, Time},
    jiff::Timestamp,
};
use kube::ResourceExt;
use larder_coordinator::{Health, may_join};
use larder_crds::{CacheCluster, CacheClusterStatus, Common, NamedCacheStatus};
use larder_placement::{Cache, ClusterMap, Member, MemberState};

pub(crate) use self::surroundings::{Surroundings, map_is_kept, of_unmapped_cache, peers_connect};
pub use self::{
    busiest::busiest,
    capacity::needs,
    databases::has_its_number,
    policy::{of_policy, of_policy_with, troubles},
    regions::{keys_are_at_rest, of_region},
    spanning::spanning,
};
use crate::{
    cluster::Summary,
    resolve::{Problem, Resolved, problem},
};

/// More exceptions than one copy in this many is worth a warning.
const EXCEPTION_SHARE: usize = 10;
/// The rate that a handover is reckoned at: a quarter of what snapshots are allowed.
const HANDOVER_RATE: f64 = (50 << 20) as f64;

/// The reasons that are part of every rollout or start.
const COPIES_MOVING: &str = "CopiesMoving";
const KEYS_MOVING: &str = "KeysMoving";
const WARMING_UP: &str = "WarmingUp";

pub type Verdict = Result<(), Problem>;

fn unless(is_wrong: bool, reason: &'static str, message: impl FnOnce() -> String) -> Verdict {
    if is_wrong { Err(problem(reason, message())) } else { Ok(()) }
}

/// Each check is a condition's type, its reason when it holds, and its verdict. The phase is the first that fails.
fn common<const N: usize>(checks: [(&str, &str, Verdict); N]) -> Common {
    let phase = checks.iter().find_map(|(.., verdict)| verdict.as_ref().err());
    let phase = phase.map_or("Healthy".into(), |problem| {
        problem.message.split(". ").next().unwrap_or_default().trim_end_matches('.').into()
    });
    let condition = |(kind, fine, verdict): (&str, &str, Verdict)| Condition {
        type_: kind.into(),
        status: if verdict.is_ok() { "True" } else { "False" }.into(),
        reason: verdict.as_ref().err().map_or(fine, |problem| problem.reason).into(),
        message: verdict.err().map(|problem| problem.message).unwrap_or_default(),
        last_transition_time: Time(Timestamp::UNIX_EPOCH),
        observed_generation: None,
    };
    Common { observed_generation: None, phase: Some(phase), conditions: checks.map(condition).to_vec() }
}

/// Dates the conditions, keeping the time of each that has not changed since `before`.
pub fn stamp(common: &mut Common, before: Option<&Common>, generation: Option<i64>) {
    common.observed_generation = generation;
    let now = Time(Timestamp::from_second(Timestamp::now().as_second()).unwrap_or_default());
    for condition in &mut common.conditions {
        let mut earlier = before.into_iter().flat_map(|before| &before.conditions);
        let same = earlier.find(|old| (&old.type_, &old.status) == (&condition.type_, &condition.status));
        condition.last_transition_time = same.map_or(&now, |old| &old.last_transition_time).clone();
        condition.observed_generation = generation;
    }
}

/// The conditions that have stopped holding since `before`, or fail for another reason, if a person should hear of it.
pub fn alarms<'a>(now: &'a [Condition], before: &[Condition]) -> Vec<&'a Condition> {
    let is_news = |now: &&Condition| before.iter().any(|was| was.type_ == now.type_ && was.reason != now.reason);
    let is_usual = |now: &Condition| [COPIES_MOVING, KEYS_MOVING, WARMING_UP].contains(&&*now.reason);
    now.iter().filter(|now| now.status == "False" && !is_usual(now)).filter(is_news).collect()
}

pub fn survives<'a>(map: &'a ClusterMap, health: &Health) -> &'a str {
    health.survives.map_or("none", |level| map.topology.name(level))
}

fn storage(map: &ClusterMap) -> impl Iterator<Item = &Member> {
    map.members.iter().filter(|member| member.stores() && member.is_live())
}

fn has_members(map: &ClusterMap, cluster: &str) -> Verdict {
    unless(storage(map).next().is_none(), "NoMembers", || {
        format!("No pod holds data yet. Give a workload's pods the label larder.dev/cluster: {cluster}.")
    })
}

/// Whether no sidecar is kept out of the cluster by its age.
fn all_admitted(summary: &Summary) -> Verdict {
    let map = &summary.map;
    let outside = summary.reports.iter().filter(|(id, _)| map.member(**id).is_none());
    let refused = outside.filter(|(_, report)| !may_join(map, report.protocol)).count();
    unless(refused > 0, "SidecarTooOld", || {
        format!(
            "{refused} pods have a sidecar that is too old to join. Every member is of a later release. \
             Delete the pods that are not ready, so that they get the current sidecar."
        )
    })
}

/// Whether the cache is as safe as it asks to be.
pub fn separated(map: &ClusterMap, cache: &Cache, health: &Health) -> Verdict {
    let survives = survives(map, health);
    let Some(name) = &cache.settings.placement.min_separation else {
        return unless(health.survives.is_none() && cache.settings.copies > 1, "OneCopy", || {
            "Some partitions have one copy. They do not survive the loss of a member.".into()
        });
    };
    let level = map.topology.level(name).ok_or_else(|| {
        problem(
            "UnknownLevel",
            format!("minSeparation names the level {name:?}, which the cluster's topology does not have."),
        )
    })?;
    if health.too_near == 0 && health.survives.is_some_and(|widest| widest <= level) {
        return Ok(());
    }
    let labelled = storage(map).filter(|member| member.position.labels.get(level).is_some_and(Option::is_some));
    let units = labelled.map(|member| member.position.unit.prefix(level + 1)).collect::<BTreeSet<_>>().len();
    let lead = if health.survives.is_some_and(|widest| widest <= level) {
        format!("{} partitions have two copies in one {name}", health.too_near)
    } else {
        format!("The loss of a {name} is not survived")
    };
    let (reason, why) = if cache.settings.copies == 1 && !cache.settings.replicated {
        ("OneCopy", "The cache has one copy; raise copies.".into())
    } else if units < cache.settings.copies.max(2) {
        let label = &map.topology.0[level].node_label;
        (
            "TooFewUnits",
            format!(
                "The members' nodes have {units} distinct {label}; run pods in more, as with topologySpreadConstraints."
            ),
        )
    } else if health.moving > 0 {
        (COPIES_MOVING, "Copies are on their way.".into())
    } else {
        (
            "MembersExcluded",
            "The members that are far enough away are over a placement threshold, or lack the label.".into(),
        )
    };
    Err(problem(reason, format!("{lead}. {why} The widest loss that is survived now: {survives}.")))
}

pub fn of_cache(cluster: &str, cache: &Cache, resolved: &Resolved, summary: &Summary) -> NamedCacheStatus {
    let (map, health) = (&*summary.map, summary.health.get(&cache.id).cloned().unwrap_or_default());
    let serving = unless(health.unavailable > 0, "PartitionsUnavailable", || {
        format!(
            "{} partitions have no live copy. They restart once their members have stopped, or no one hears them.",
            health.unavailable
        )
    });
    let ready = resolved
        .cache_problems
        .get(&cache.name)
        .cloned()
        .map_or(Ok(()), Err)
        .and(has_its_number(map, cache))
        .and(has_members(map, cluster))
        .and(serving);
    let pending = unless(health.pending > 0, "CopiesPending", || {
        format!(
            "{} copies fit on no member. Add pods or memory, lower copies, or relax the placement thresholds.",
            health.pending
        )
    });
    let moving = unless(health.moving > 0 || health.copies < health.wanted, COPIES_MOVING, || {
        format!("Moving copies. {} of {} are in sync.", health.copies, health.wanted)
    });
    let exceptions = unless(health.exceptions * EXCEPTION_SHARE > health.wanted, "ManyExceptions", || {
        "Over a tenth of the copies are exceptions. Raise placement.probes, so that more members can be found.".into()
    });
    let count = |count: usize| Some(count as u32);
    let surprises = resolved.surprises.get(&cache.name).map_or(&[][..], Vec::as_slice);
    NamedCacheStatus {
        common: common([
            ("Ready", "Serving", ready),
            (
                "Settled",
                "AsPlanned",
                all_admitted(summary).and(pending).and(moving).and(regions::keys_are_placed(map, cache, resolved)),
            ),
            ("Separated", "AsAsked", separated(map, cache, &health)),
            ("Probed", "FewExceptions", exceptions),
            ("Effective", "AllApply", unless(!surprises.is_empty(), "SettingsSurprise", || surprises.join(" "))),
        ]),
        redis_database: cache.settings.redis_database,
        built_in_databases: (!cache.hosted.all.is_empty()).then(|| cache.hosted.all.to_string()),
        survives: Some(survives(map, &health).into()),
        copies_in_sync: count(health.copies),
        copies_wanted: count(health.wanted),
        copies_pending: count(health.pending),
        partitions_moving: count(health.moving),
        exceptions: count(health.exceptions),
        spanning: Some(spanning(cache, summary)).filter(|all| !all.is_empty()),
        busiest: Some(busiest(cache, summary)).filter(|all| !all.is_empty()),
    }
}

/// `grace` gives a member's grace period, where that is known. `outdated` names the pods whose sidecar is not as a
/// new pod's would be, each with what differs.
pub fn of_cluster(
    cluster: &CacheCluster,
    summary: &Summary,
    grace: impl Fn(&Member) -> Option<Duration>,
    outdated: &[(String, &str)],
    has_dedicated: Verdict,
) -> CacheClusterStatus {
    let map = &*summary.map;

    let unlabelled = map.topology.0.iter().enumerate().find_map(|(index, level)| {
        Some((level, &storage(map).find(|member| member.position.labels.get(index).is_none_or(Option::is_none))?.node))
    });
    let labelled = unlabelled.map_or(Ok(()), |(level, node)| {
        let (name, label) = (&level.name, &level.node_label);
        Err(problem("LabelMissing", format!("Some nodes have no {name}. The node {node} lacks the label {label}; all such nodes count as one unknown {name}.")))
    });
    let too_full = storage(map).find(|member| {
        let bytes = summary.reports.get(&member.id).map_or(0, |report| report.bytes);
        // A third of the grace period may pass in waiting for new pods.
        grace(member).is_some_and(|grace| bytes as f64 > HANDOVER_RATE * grace.as_secs_f64() * 2.0 / 3.0)
    });
    let in_time = too_full.map_or(Ok(()), |member| {
        let message = format!(
            "{} holds more than it could hand over. Raise terminationGracePeriodSeconds, or add pods.",
            member.name
        );
        Err(problem("GracePeriodTooShort", message))
    });
    let no_one_stays = storage(map).next().is_some()
        && storage(map).all(|member| member.state == MemberState::Draining)
        && !summary.capacity.is_growing;
    let has_room =
        capacity::has_room(&summary.capacity).and(capacity::outlives_pods(&summary.capacity, &cluster.spec.dedicated));
    let has_heirs = unless(no_one_stays, "NoMemberStays", || {
        "Every member is leaving. Only what is in a store will be kept.".into()
    });
    let up_to_date = outdated.iter().min().map_or(Ok(()), |(pod, what)| {
        let message = format!(
            "{} pods await a restart. The sidecar of {pod} has the old {what}; run kubectl rollout restart.",
            outdated.len()
        );
        Err(problem("RestartPending", message))
    });
    let count = |is: fn(&Member) -> bool| Some(map.members.iter().filter(|member| is(member)).count() as u32);
    CacheClusterStatus {
        common: common([
            ("Ready", "Serving", has_members(map, &cluster.name_any())),
            ("CanHandOver", "InTime", has_heirs.and(has_room).and(in_time)),
            ("UpToDate", "AsSpecified", has_dedicated.and(up_to_date)),
            ("NodesLabelled", "AllLevels", labelled),
        ]),
        members: count(Member::is_live),
        draining: count(|member| member.state == MemberState::Draining),
        down: count(|member| matches!(member.state, MemberState::Down { .. })),
        members_needed: Some(summary.capacity.members_needed),
        fewest_members: Some(summary.capacity.fewest_members),
        automatic_replicas: Some(map.reserve.automatic),
        ..CacheClusterStatus::default()
    }
}
