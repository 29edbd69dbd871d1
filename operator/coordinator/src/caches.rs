//! Brings the map's caches and regions in line with the resources.

use larder_placement::{Cache, CacheSettings, ClusterMap, Partition};

use crate::{CacheSpec, Inputs, moves, regions, sessions::Sessions};

pub(crate) fn update(map: &mut ClusterMap, inputs: &Inputs, sessions: &Sessions) {
    let mut before = std::mem::take(&mut map.caches);
    for spec in &inputs.caches {
        let Some(mut cache) = before.extract_if(.., |cache| cache.id == spec.id).next() else {
            map.caches.push(new(spec));
            continue;
        };
        let was = (cache.settings.clone(), cache.regions.clone());
        cache.settings = CacheSettings { redis_database: cache.settings.redis_database, ..spec.settings.clone() };
        regions::update(&mut cache, spec, map);
        // Equal epochs then prove that two members route keys alike and replicate alike.
        if (&cache.settings, &cache.regions) != (&was.0, &was.1) {
            cache.partitions.iter_mut().for_each(|partition| partition.epoch = map.epoch);
        }
        moves::advance(&mut cache, map, sessions);
        map.caches.push(cache);
    }
    map.caches.sort_by(|a, b| a.name.cmp(&b.name));
}

pub(crate) fn new(spec: &CacheSpec) -> Cache {
    let mut cache = Cache {
        id: spec.id,
        name: spec.name.clone(),
        settings: CacheSettings { redis_database: None, ..spec.settings.clone() },
        partitions: vec![Partition::default(); spec.partitions],
        ..Cache::default()
    };
    cache.regions = regions::placed(&cache, spec);
    cache
}
