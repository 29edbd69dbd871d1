//! Where each partition should end up: the planner's answer, kept until one of its inputs changes.

use std::{
    borrow::Cow,
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use larder_placement::{
    Cache, CacheId, ClusterMap, Member, MemberId, Owners, Partition, PartitionId, Shard, Size, Time,
    planner::{self, Candidate, Plan, Rules, fit::Subject},
    weights::{Admission, Condition, Weights},
};

use crate::{
    Inputs,
    absences::Absences,
    caches,
    heat::{Exchanger, Places},
    members::{self, Prospect, Prospects},
    sessions::{Loads, Sessions},
};

/// An automatic member's share of the primaries, beside a pod of the application. Such a pod may have clients of its own,
/// and a way to the stores that a dedicated member lacks.
const STAND_BY: f64 = 1e-6;

struct Target {
    candidates: Vec<Candidate>,
    rules: Rules,
    /// The members whose partitions it has left as they were.
    absent: Vec<MemberId>,
    plan: Plan,
    /// The plan should be made anew, though its inputs are the same.
    is_outdated: bool,
}

#[derive(Default)]
pub(crate) struct Targets {
    all: BTreeMap<CacheId, Target>,
    absences: Absences,
    exchanger: Exchanger,
}

impl Targets {
    pub fn plan(&self, cache: CacheId) -> Option<&Plan> {
        self.all.get(&cache).map(|target| &target.plan)
    }

    pub fn update(
        &mut self,
        map: &ClusterMap,
        inputs: &Inputs,
        (prospects, loads): (&Prospects, &Loads),
        sessions: &Sessions,
        now: Time,
    ) {
        self.all.retain(|&id, _| map.cache(id).is_some());
        let planned = |shard: Shard| self.all.get(&shard.cache)?.plan.partitions.get(shard.partition.index());
        self.absences.note(map, planned, now);
        for cache in &map.caches {
            let candidates = candidates(map, cache, inputs, prospects, loads);
            let (rules, absent) = (rules(map, cache, &candidates), self.absences.members());
            let old = self.all.get(&cache.id);
            let is_same = |old: &Target| (&old.candidates, &old.rules, &old.absent) == (&candidates, &rules, &absent);
            if old.is_some_and(|old| !old.is_outdated && is_same(old)) {
                continue;
            }
            let previous = |(shard, partition): (Shard, &Partition)| {
                let intended = old.and_then(|old| old.plan.partitions.get(shard.partition.index()));
                holders(partition, intended, rules.copies, prospects)
            };
            let mut previous = Vec::from_iter(cache.shards().map(previous));
            let busy = self.exchanger.anchored(sessions).into_iter().filter(|shard| shard.cache == cache.id);
            let mut anchored = BTreeSet::from_iter(busy.map(|shard| shard.partition));
            for (number, member, owners) in self.absences.of(cache) {
                // Only the primary has the log that the member misses.
                anchored.insert(number);
                let is_there = |id: &MemberId| {
                    prospects.contains_key(id) && (*id == member || cache.partitions[number.index()].has_holder(*id))
                };
                if prospects.contains_key(&member) && map.is_live(member) {
                    let others = previous[number.index()].iter().filter(|id| !owners.contains(id));
                    let all = owners.iter().filter(|id| is_there(id)).chain(others).copied();
                    previous[number.index()] = all.take(rules.copies.unwrap_or(usize::MAX)).collect();
                }
            }
            let plan = planner::plan_around(&candidates, &rules, &previous, &anchored);
            self.all.insert(cache.id, Target { candidates, rules, absent, plan, is_outdated: false });
        }
        self.absences.forget_returned(map);
    }

    pub fn outdate(&mut self) {
        for target in self.all.values_mut() {
            target.is_outdated = true;
        }
    }

    /// Whether every partition is where it should be.
    pub fn are_reached(&self, map: &ClusterMap) -> bool {
        map.caches.iter().all(|cache| self.plan(cache.id).is_some_and(|plan| is_reached(cache, plan)))
    }

    /// The plans, to be fitted to the members' room. `sizes` has those of each of the map's caches.
    pub fn subjects<'a>(&'a mut self, map: &'a ClusterMap, sizes: &'a [Cow<[Size]>]) -> Vec<Subject<'a>> {
        let subject = |(&id, target): (&CacheId, &'a mut Target)| {
            let (cache, sizes) = map.caches.iter().zip(sizes).find(|(cache, _)| cache.id == id)?;
            let Target { candidates, rules, plan, .. } = target;
            Some(Subject { candidates, rules, partitions: &cache.partitions, sizes, plan })
        };
        self.all.iter_mut().filter_map(subject).collect()
    }

    /// Has busy partitions change places with quiet ones, when that is due.
    pub fn even_out(&mut self, map: &ClusterMap, sessions: &Sessions, now: Time) {
        let with_targets = || map.caches.iter().filter_map(|cache| Some((cache, self.all.get(&cache.id)?)));
        let is_calm = |(cache, target): (&Cache, &Target)| {
            let is_stable = target.rules.rebalance && target.absent.is_empty();
            is_stable && is_reached(cache, &target.plan)
        };
        if !self.exchanger.is_due(map, sessions, || with_targets().all(is_calm), now) {
            return;
        }
        let mut places = Places::new();
        for (cache, Target { rules, plan, .. }) in with_targets().filter(|(it, _)| it.settings.placement.weights) {
            let all = cache.shards().map(|(shard, _)| shard).zip(plan.partitions.iter().cloned());
            places.extend(all.filter(|(shard, _)| !rules.pins.contains_key(&shard.partition)));
        }
        for [busy, quiet] in self.exchanger.choose(map, sessions, places, now) {
            let plans = self.all.get_mut(&busy.cache).map(|target| &mut target.plan.partitions);
            plans.into_iter().for_each(|all| all.swap(busy.partition.index(), quiet.partition.index()));
        }
    }
}

fn is_reached(cache: &Cache, plan: &Plan) -> bool {
    let is_there = |(now, meant): (&Partition, &Owners)| {
        now.primary() == meant.first().copied() && now.holders().count() == meant.len()
    };
    cache.partitions.iter().zip(&plan.partitions).all(is_there)
}

/// The holders that the planner should try to keep. While a move is under way there is one too many, and the last
/// plan knows which was meant to go.
fn holders(partition: &Partition, intended: Option<&Owners>, copies: Option<usize>, prospects: &Prospects) -> Owners {
    let all = partition.holders().filter(|id| prospects.contains_key(id));
    let Some(intended) = intended else { return all.collect() };
    let kept = intended.iter().copied().filter(|&id| partition.has_holder(id) && prospects.contains_key(&id));
    kept.chain(all.filter(|id| !intended.contains(id))).take(copies.unwrap_or(usize::MAX)).collect()
}

fn candidates(
    map: &ClusterMap,
    cache: &Cache,
    inputs: &Inputs,
    prospects: &Prospects,
    loads: &Loads,
) -> Vec<Candidate> {
    let mut latencies: Vec<Duration> = loads.values().map(|&(_, latency)| latency).collect();
    latencies.sort_unstable();
    let usual = latencies.get(latencies.len() / 2).copied().unwrap_or_default();
    let candidate = |member: &Member| {
        let prospect = *prospects.get(&member.id)?;
        let (load, latency) = loads.get(&member.id).copied().unwrap_or_default();
        let failure_probability = inputs.pods.get(&member.uid).map_or(0.0, |pod| pod.failure_probability);
        let condition = Condition { memory: member.memory, load, latency, failure_probability, relief: member.relief };
        let mut weights = Weights::of(&condition, &cache.settings.placement, usual);
        if prospect == Prospect::Held && weights.admission == Admission::Open {
            weights.admission = Admission::Closed;
        }
        if member.dedicated && inputs.dedicated.replicas == 0 {
            weights.lead *= STAND_BY;
        }
        Some(Candidate {
            id: member.id,
            position: member.position.clone(),
            weights,
            outgoing: prospect != Prospect::Stays,
        })
    };
    map.members.iter().filter_map(candidate).collect()
}

/// Whether `member` has each of the labels that `domain` gives by level name.
pub(crate) fn is_in(map: &ClusterMap, member: &Member, domain: &[(String, String)]) -> bool {
    domain.iter().all(|(level, value)| {
        map.topology.level(level).and_then(|level| member.position.labels.get(level)?.as_ref()) == Some(value)
    })
}

fn rules(map: &ClusterMap, cache: &Cache, candidates: &[Candidate]) -> Rules {
    let (settings, placement) = (&cache.settings, &cache.settings.placement);
    let pins = cache.regions.iter().filter(|region| !region.domain.is_empty()).flat_map(|region| {
        let within = |id: &MemberId| map.member(*id).is_some_and(|member| is_in(map, member, &region.domain));
        let allowed = Vec::from_iter(candidates.iter().map(|candidate| candidate.id).filter(within));
        region.partitions().map(move |number| (PartitionId(number as u16), allowed.clone()))
    });
    Rules {
        cache: cache.id,
        copies: (!settings.replicated).then_some(settings.copies),
        strategy: placement.strategy,
        min_separation: placement.min_separation.as_ref().and_then(|name| map.topology.level(name)),
        probes: placement.probes,
        domain_depth: map.topology.domain_depth(),
        pins: pins.collect(),
        rebalance: candidates.iter().all(|candidate| !candidate.outgoing),
    }
}

/// The map that a cluster would settle on if it began as `previous` and had one member in each pod of `inputs`.
/// A member's id is that of its pod's UID with incarnation 0.
pub fn plan_offline(inputs: &Inputs, previous: &ClusterMap) -> ClusterMap {
    let member = |(uid, pod): (&String, &crate::Pod)| {
        let id = MemberId::of(uid, 0);
        let position = previous.member(id).map(|member| member.position.clone()).unwrap_or_default();
        Member { id, name: pod.name.clone(), uid: uid.clone(), node: pod.node.clone(), position, ..Member::default() }
    };
    let mut map = ClusterMap { members: inputs.pods.iter().map(member).collect(), ..previous.clone() };
    map.members.sort_by_key(|member| member.id);
    let prospects = map.members.iter().map(|member| (member.id, Prospect::Stays)).collect();
    members::position(&mut map, inputs, &prospects);
    map.caches = inputs.caches.iter().map(caches::new).collect();
    for cache in &mut map.caches {
        if let Some(old) = previous.cache(cache.id).filter(|old| old.partitions.len() == cache.partitions.len()) {
            cache.partitions.clone_from(&old.partitions);
        }
    }
    let mut targets = Targets::default();
    targets.update(&map, inputs, (&prospects, &Loads::new()), &Sessions::new(Time(0)), Time(0));
    for (cache, target) in map.caches.iter_mut().filter_map(|cache| targets.all.remove(&cache.id).map(|t| (cache, t))) {
        cache.partitions =
            target.plan.partitions.into_iter().map(|in_sync| Partition { in_sync, ..Partition::default() }).collect();
    }
    map
}
