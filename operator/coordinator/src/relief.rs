//! Relieves a member that stays hot although requests are as even as they can be made. It only counts steps; the
//! planner turns them into swaps, and later into moves.

use std::{collections::BTreeMap, time::Duration};

use larder_placement::{ClusterMap, MemberId, Time, weights::MAX_RELIEF};

use crate::sessions::Loads;

/// A member is hot above this load if it also stands out from the others by this factor.
const HOT: f64 = 0.75;
const STANDS_OUT: f64 = 1.25;
/// Between this load and `HOT`, nothing happens in either direction.
const COOL: f64 = 0.4;
const STEP_UP: Duration = Duration::from_secs(30);
const STEP_DOWN: Duration = Duration::from_secs(300);

#[derive(Default)]
pub(crate) struct Balancer {
    /// For each member that is hot, or cool with relief to give back: which, at what step, and since when.
    trends: BTreeMap<MemberId, (bool, u8, Time)>,
}

impl Balancer {
    pub fn update(&mut self, map: &mut ClusterMap, loads: &Loads, now: Time) {
        let total: f64 = loads.values().map(|(load, _)| load).sum();
        let before = std::mem::take(&mut self.trends);
        for member in &mut map.members {
            let Some(&(load, _)) = loads.get(&member.id).filter(|_| loads.len() > 1) else { continue };
            let others = (total - load) / (loads.len() - 1) as f64;
            let hot = load > HOT && load > STANDS_OUT * others;
            if !(if hot { member.relief < MAX_RELIEF } else { load < COOL && member.relief > 0 }) {
                continue;
            }
            let unbroken =
                before.get(&member.id).filter(|&&(was_hot, step, _)| (was_hot, step) == (hot, member.relief));
            let since = unbroken.map_or(now, |&(.., since)| since);
            self.trends.insert(member.id, (hot, member.relief, since));
            if now.since(since) >= if hot { STEP_UP } else { STEP_DOWN } {
                member.relief = if hot { member.relief + 1 } else { member.relief - 1 };
            }
        }
    }
}
