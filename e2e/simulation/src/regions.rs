//! Edits of regions, which move the keys that the clients are using.

use larder_coordinator::RegionSpec;
use larder_placement::{Cache, HoldReason, Region};

use crate::{World, clients::CACHE};

/// Each has some of the keys. The second lies within the first, and the last around all.
const PREFIXES: [&str; 4] = ["r1:", "r1:1", "r0:", "r"];

/// Whether the cache's keys have come to rest: where the regions say, or where they are for lack of room.
pub(crate) fn are_at_rest(cache: &Cache) -> bool {
    let mut holds = cache.moves.places.iter().filter_map(|place| place.hold.as_ref());
    cache.moves.places.is_empty() || holds.any(|hold| hold.reason == HoldReason::NoRoom)
}

impl World {
    /// Creates, deletes or changes one region.
    pub fn edit_a_region(&mut self, rng: &mut fastrand::Rng) {
        let prefix = PREFIXES[rng.usize(..PREFIXES.len())];
        let domain = Vec::from_iter((rng.u8(..4) == 0).then(|| ("zone".to_owned(), rng.usize(..3).to_string())));
        // A region without a parent is not placed with the one around it.
        let parent = PREFIXES.into_iter().find(|outer| *outer != prefix && prefix.starts_with(outer) && rng.bool());
        let region = Region {
            name: prefix.into(),
            prefix: prefix.into(),
            parent: parent.map(Into::into),
            domain,
            ..Region::default()
        };
        let spec = RegionSpec { region, colocate: rng.u8(..3) > 0 };
        let may_delete = rng.u8(..3) > 0;
        self.trace(|| format!("edit of {spec:?}, which is deleted if it exists: {may_delete}"));
        self.edit(|inputs| {
            let regions = &mut inputs.caches[0].regions;
            let existed = regions.extract_if(.., |other| other.region.prefix == prefix).count() > 0;
            if !(existed && may_delete) {
                regions.push(spec);
            }
        });
    }

    /// Runs until some slice is fenced, or for a second, so that the next fault is likely to hit a move.
    pub fn run_into_move(&mut self, rng: &mut fastrand::Rng) {
        let is_fenced = |cache: &Cache| cache.moves.current.as_ref().is_some_and(|current| current.slice.is_some());
        let switches = |world: &Self| world.map().cache(CACHE).map_or(0, |cache| cache.moves.switches);
        let after = switches(self) + rng.u64(..3);
        for _ in 0..1000 {
            if self.map().cache(CACHE).is_some_and(is_fenced) && switches(self) >= after {
                break;
            }
            self.run(1);
        }
        self.run(rng.u64(..40));
    }

    /// Checks that the tables have `present` items between them, so that no move has left a copy of a key behind.
    pub(crate) fn count_items(&self, present: usize) -> Result<(), String> {
        let is_moving = self.map().cache(CACHE).is_none_or(|cache| !cache.moves.places.is_empty());
        let held: usize = self.processes.values().map(|process| process.member.totals(CACHE).led_items).sum();
        let present = present + self.ballast.present;
        if is_moving || held == present {
            Ok(())
        } else {
            Err(format!("Violation: {present} keys can be read, and the primaries hold {held}"))
        }
    }
}
