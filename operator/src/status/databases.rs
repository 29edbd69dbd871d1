//! What keeps a cache from its Redis database number.

use larder_placement::{Cache, ClusterMap, NumberRefusal};

use super::Verdict;
use crate::resolve::problem;

pub fn has_its_number(map: &ClusterMap, cache: &Cache) -> Verdict {
    match map.number_refusal(cache) {
        None => Ok(()),
        Some(refusal @ NumberRefusal::Taken { .. }) => Err(problem("DatabaseTaken", refusal.to_string())),
        Some(refusal @ NumberRefusal::InUse { .. }) => Err(problem("DatabaseInUse", refusal.to_string())),
    }
}
