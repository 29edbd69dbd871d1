//! Gives caches their Redis database numbers, and hosts to the built-in databases.
//!
//! A number changes hands only because a resource asks for it, and never while that would hide keys.

use std::collections::BTreeMap;

use larder_placement::{BuiltIn, BuiltInSet, Cache, CacheId, ClusterMap, Epoch, Hosted, Protocol};

use crate::{Inputs, sessions::Sessions};

/// For each cache that asks for another number than it has: that number.
type Claims = Vec<(CacheId, u32)>;

pub(crate) fn assign(map: &mut ClusterMap, stored: &ClusterMap, inputs: &Inputs, sessions: &Sessions) {
    if map.caches.is_empty() {
        map.database_zero_owner = None;
        return;
    }
    if let Some(owner) = owner_of_zero(stored) {
        map.database_zero_owner = Some(owner.name.clone());
    }
    let before = Vec::from_iter(map.caches.iter().map(|cache| cache.hosted));
    withdraw_unused_default(map, inputs);
    let claims = claims(map, inputs);
    let claimed = BuiltInSet::from_iter(claims.iter().filter_map(|&(_, number)| BuiltIn::new(number)));
    let has_heir = inputs.caches.iter().any(|spec| !spec.is_deleted);
    for cache in &mut map.caches {
        if !is_deleted(inputs, cache.id) {
            release_empty(cache, claimed, sessions);
        } else if has_heir {
            release_empty(cache, cache.hosted.all, sessions);
        } else {
            // Deleting every cache deletes every database.
            cache.hosted = Hosted { epoch: cache.hosted.epoch, ..Hosted::default() };
        }
    }
    grant(map, &claims);
    // The sidecars of 0.1.0 would take the keys of a built-in database for the host's own.
    if map.protocol >= Protocol::V3 {
        host_the_rest(map, inputs);
    }

    if owner_of_zero(map).is_some() {
        map.database_zero_owner = None;
    }
    for (cache, before) in map.caches.iter_mut().zip(before) {
        if cache.hosted != before {
            cache.hosted.epoch = map.epoch;
        }
        // Equal epochs then prove that a member and a primary agree on which databases are open.
        if cache.hosted.open() != before.open() {
            for partition in &mut cache.partitions {
                partition.epoch = map.epoch;
            }
        }
    }
}

fn owner_of_zero(map: &ClusterMap) -> Option<&Cache> {
    map.caches.iter().find(|cache| cache.settings.redis_database == Some(0))
}

fn is_deleted(inputs: &Inputs, cache: CacheId) -> bool {
    !inputs.caches.iter().any(|spec| spec.id == cache && !spec.is_deleted)
}

fn is_zero_asked_for(inputs: &Inputs) -> bool {
    inputs.caches.iter().any(|spec| spec.settings.redis_database == Some(0) && !spec.is_deleted)
}

/// The caches of one manifest come one by one. Until a member has served it, a cache that got database 0 by default
/// gives way to one that asks for it.
fn withdraw_unused_default(map: &mut ClusterMap, inputs: &Inputs) {
    for cache in &mut map.caches {
        let is_by_default = cache.settings.redis_database == Some(0)
            && inputs.caches.iter().any(|spec| spec.id == cache.id && spec.settings.redis_database.is_none());
        if is_by_default
            && is_zero_asked_for(inputs)
            && cache.partitions.iter().all(|partition| partition.origin == Epoch::default())
        {
            cache.settings.redis_database = None;
        }
    }
}

/// The oldest first.
fn claims(map: &ClusterMap, inputs: &Inputs) -> Claims {
    let mut is_zero_free = owner_of_zero(map).is_none() && !is_zero_asked_for(inputs);
    let mut claims = Claims::new();
    for spec in inputs.caches.iter().filter(|spec| !spec.is_deleted) {
        let current = map.cache(spec.id).and_then(|cache| cache.settings.redis_database);
        // The clients of a deleted cache must not find themselves in another.
        let may_have_zero = map.database_zero_owner.as_ref().is_none_or(|owner| *owner == spec.name);
        match spec.settings.redis_database {
            Some(number) if current != Some(number) => claims.push((spec.id, number)),
            None if current.is_none() && is_zero_free && may_have_zero => {
                claims.push((spec.id, 0));
                is_zero_free = false;
            }
            _ => {}
        }
    }
    claims
}

/// Takes each of the `leaving` databases one step further: an empty one is closed, and one that is empty while closed
/// is given up. A closed one that has keys after all is opened again.
fn release_empty(cache: &mut Cache, leaving: BuiltInSet, sessions: &Sessions) {
    let before = cache.hosted;
    let mut findings = sessions.connected().flat_map(|(_, session)| &session.report.vacancies);
    let finding = findings.find(|vacancy| vacancy.cache == cache.id && vacancy.epoch == before.epoch);
    let mut next = Hosted { leaving: BuiltInSet::NONE, closed: BuiltInSet::NONE, ..before };
    for database in leaving.iter().filter(|&database| before.all.contains(database)) {
        let was_closed = before.closed.contains(database);
        let is_empty = finding.filter(|_| before.leaving.contains(database)).map(|it| it.empty.contains(database));
        let has_no_copies = cache.partitions.iter().all(|partition| partition.in_sync.is_empty());
        if (has_no_copies && !cache.may_store_built_in()) || (was_closed && is_empty == Some(true)) {
            next.all.remove(database);
            continue;
        }
        next.leaving.insert(database);
        // With no member to look in the store, the first clients must not be let in before one has.
        if has_no_copies || is_empty.unwrap_or(was_closed) {
            next.closed.insert(database);
        }
    }
    cache.hosted = next;
}

/// Grants every claim whose number is free, or is freed by another that is granted, as when two caches swap.
fn grant(map: &mut ClusterMap, claims: &Claims) {
    let mut winners = BTreeMap::new();
    for &(cache, number) in claims {
        winners.entry(number).or_insert(cache);
    }
    loop {
        let is_blocked = |number: &u32| match map.database((*number).into()) {
            Some((holder, _)) if holder.settings.redis_database == Some(*number) => {
                !winners.values().any(|winner| *winner == holder.id)
            }
            built_in => built_in.is_some(),
        };
        let Some(blocked) = winners.keys().copied().find(is_blocked) else { break };
        winners.remove(&blocked);
    }
    for cache in &mut map.caches {
        cache.awaited_database = claims.iter().find(|(claimant, _)| *claimant == cache.id).map(|&(_, number)| number);
        if let Some(number) = cache.awaited_database.take_if(|number| winners.get(number) == Some(&cache.id)) {
            cache.settings.redis_database = Some(number);
        }
    }
}

/// The host is the cache with the lowest number, or else the oldest. A cluster that is made anew from the same
/// resources thus finds the databases in the same store.
fn host_the_rest(map: &mut ClusterMap, inputs: &Inputs) {
    let unhosted = Vec::from_iter(BuiltIn::all().filter(|database| map.database(database.number().into()).is_none()));
    let staying = inputs.caches.iter().filter(|spec| !spec.is_deleted).filter_map(|spec| map.cache(spec.id));
    let host = staying.min_by_key(|cache| cache.settings.redis_database.unwrap_or(u32::MAX)).map(|cache| cache.id);
    if let Some(host) = map.caches.iter_mut().find(|cache| Some(cache.id) == host) {
        for database in unhosted {
            host.hosted.all.insert(database);
        }
    }
}
