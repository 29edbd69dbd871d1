//! Scale-unit values: where a member stands in the topology.

use std::{
    collections::{BTreeSet, HashMap},
    fmt,
};

use serde::{Deserialize, Serialize};
use smallvec::SmallVec;

const HOST_LABEL: &str = "kubernetes.io/hostname";

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Level {
    pub name: String,
    pub node_label: String,
}

/// One ordinal for each level, outermost first, and a last one for the member. Ordinals are names, not distances.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct ScaleUnit(pub SmallVec<[u32; 6]>);

/// How far apart two members are: 0 for the same member, 1 for two that share every level, and one more for each
/// level further out at which they differ.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Magnitude(pub usize);

impl ScaleUnit {
    /// The number of outer levels that the two have in common, which is also the index of the first that differs.
    pub fn shared(&self, other: &Self) -> usize {
        self.0.iter().zip(&other.0).take_while(|(a, b)| a == b).count()
    }

    pub fn magnitude(&self, other: &Self) -> Magnitude {
        Magnitude(self.0.len() - self.shared(other))
    }

    /// The ordinals of the outermost `depth` levels.
    pub fn prefix(&self, depth: usize) -> &[u32] {
        &self.0[..depth.min(self.0.len())]
    }
}

impl fmt::Display for ScaleUnit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let ordinals: Vec<String> = self.0.iter().map(u32::to_string).collect();
        f.write_str(&ordinals.join("."))
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Position {
    /// The node's label for each level. `None` is the level's one shared "unknown" unit.
    pub labels: Vec<Option<String>>,
    /// Empty until [`Topology::assign`] has run.
    pub unit: ScaleUnit,
    /// The number by which probes find the member in its domain.
    pub seat: Option<u32>,
}

impl Position {
    pub fn new(labels: Vec<Option<String>>) -> Self {
        Self { labels, ..Self::default() }
    }
}

/// The levels, outermost first.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Topology(pub Vec<Level>);

impl Topology {
    pub fn level(&self, name: &str) -> Option<usize> {
        self.0.iter().position(|level| level.name == name)
    }

    /// The name of a level, or `member` for the one beneath them all.
    pub fn name(&self, level: usize) -> &str {
        self.0.get(level).map_or("member", |level| &level.name)
    }

    /// How many levels name a domain. A host has too few members to probe among, so it is left out.
    pub fn domain_depth(&self) -> usize {
        self.0.len() - usize::from(self.0.last().is_some_and(|level| level.node_label == HOST_LABEL))
    }

    /// Gives a scale-unit value to each position that has none. Those that have one keep it, and a new unit takes
    /// the lowest ordinal that is free among its siblings.
    pub fn assign<'a>(&self, positions: impl IntoIterator<Item = &'a mut Position>) {
        let depth = self.0.len();
        let (placed, new): (Vec<_>, Vec<_>) = positions.into_iter().partition(|p| p.unit.0.len() == depth + 1);
        if new.is_empty() {
            return;
        }
        let mut named: HashMap<(Vec<u32>, Option<String>), u32> = HashMap::new();
        let mut taken: HashMap<Vec<u32>, Numbers> = HashMap::new();
        for position in &placed {
            for (level, &ordinal) in position.unit.0.iter().enumerate() {
                let parent = position.unit.prefix(level).to_vec();
                if let Some(label) = position.labels.get(level) {
                    named.insert((parent.clone(), label.clone()), ordinal);
                }
                taken.entry(parent).or_default().taken.insert(ordinal - 1);
            }
        }
        for position in new {
            position.labels.resize(depth, None);
            let mut unit = Vec::new();
            for label in &position.labels {
                let siblings = taken.entry(unit.clone()).or_default();
                unit.push(*named.entry((unit.clone(), label.clone())).or_insert_with(|| siblings.take() + 1));
            }
            unit.push(taken.entry(unit.clone()).or_default().take() + 1);
            position.unit = ScaleUnit(unit.into());
            position.seat = None;
        }
    }

    /// Seats the storage members, each given with whether it means to stay.
    ///
    /// A newcomer takes over the seat of a member that is on its way out, so that probes find the same seats after
    /// a rollout as before it.
    pub fn seat<'a>(&self, members: impl IntoIterator<Item = (&'a mut Position, bool)>) {
        let mut domains: HashMap<Vec<u32>, Vec<(&mut Position, bool)>> = HashMap::new();
        for (position, stays) in members {
            domains.entry(position.unit.prefix(self.domain_depth()).to_vec()).or_default().push((position, stays));
        }
        for members in domains.values_mut() {
            // Probes would rarely hit the few seats that are left of a much larger domain.
            let limit = 8 * members.len() as u32;
            let mut seats = Numbers::default();
            for (position, stays) in members.iter_mut() {
                position.seat = position.seat.filter(|&seat| seat < limit);
                seats.taken.extend(position.seat.filter(|_| *stays));
            }
            for (position, _) in members.iter_mut().filter(|(position, stays)| *stays && position.seat.is_none()) {
                position.seat = Some(seats.take());
            }
            for (position, _) in members.iter_mut().filter(|(_, stays)| !stays) {
                position.seat = position.seat.filter(|seat| !seats.taken.contains(seat));
            }
        }
    }
}

/// Hands out the lowest number that is free.
#[derive(Default)]
struct Numbers {
    taken: BTreeSet<u32>,
    lowest: u32,
}

impl Numbers {
    fn take(&mut self) -> u32 {
        while !self.taken.insert(self.lowest) {
            self.lowest += 1;
        }
        self.lowest
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn topology() -> Topology {
        Topology(["zone", "rack"].map(|name| Level { name: name.into(), node_label: name.into() }).to_vec())
    }

    fn at(zone: &str, rack: Option<&str>) -> Position {
        Position::new(vec![Some(zone.into()), rack.map(Into::into)])
    }

    fn units(positions: &[Position]) -> Vec<String> {
        positions.iter().map(|position| position.unit.to_string()).collect()
    }

    #[test]
    fn a_rack_name_in_two_zones_is_two_racks_and_missing_labels_share_a_unit() {
        let mut all = [at("a", Some("r")), at("b", Some("r")), at("a", None), at("a", None)];
        topology().assign(&mut all);
        assert_eq!(units(&all), ["1.1.1", "2.1.1", "1.2.1", "1.2.2"]);
    }

    #[test]
    fn ordinals_stay_when_others_come_and_go() {
        let mut all = vec![at("a", Some("r")), at("b", Some("r")), at("c", Some("r"))];
        topology().assign(&mut all);
        all.remove(0);
        all.extend([at("c", Some("q")), at("d", Some("r"))]);
        topology().assign(&mut all);
        assert_eq!(units(&all), ["2.1.1", "3.1.1", "3.2.1", "1.1.1"]);
    }

    #[test]
    fn magnitude_comes_from_the_outermost_difference_alone() {
        let unit = |ordinals: [u32; 3]| ScaleUnit(ordinals.as_slice().into());
        let origin = unit([1, 1, 1]);
        assert_eq!(origin.magnitude(&unit([2, 1, 1])), origin.magnitude(&unit([9, 9, 9])));
        assert!(origin.magnitude(&unit([2, 1, 1])) > origin.magnitude(&unit([1, 9, 9])));
        assert_eq!(origin.magnitude(&origin), Magnitude(0));
    }

    #[test]
    fn a_newcomer_takes_the_seat_of_one_that_leaves() {
        let mut all = vec![at("a", None); 3];
        topology().assign(&mut all);
        topology().seat(all.iter_mut().take(2).map(|position| (position, true)));
        topology().seat(all.iter_mut().zip([false, true, true]));
        assert_eq!(all.iter().map(|position| position.seat).collect::<Vec<_>>(), [None, Some(1), Some(0)]);
    }
}
