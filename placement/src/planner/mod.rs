//! Decides which members should hold each partition of one cache.
//!
//! In order of rank: copies are spread as well as the topology allows, members hold their fair share, and as few
//! copies as possible move. Among equal choices it takes a member that a probe finds. This counts copies alone, and
//! [`fit`] then holds the plans to the bytes that members have room for.

mod balance;
mod board;
pub mod fit;
mod layout;
mod lowest;
mod paths;
mod pins;
mod primaries;
mod spread;

use std::collections::{BTreeMap, BTreeSet};

use crate::{CacheId, MemberId, Owners, PartitionId, Position, Strategy, weights::Weights};
use board::Board;
use layout::Layout;

pub const MAX_LEVELS: usize = 16;
pub const MAX_COPIES: usize = 16;

/// A member that may hold copies.
#[derive(Clone, Debug, PartialEq)]
pub struct Candidate {
    pub id: MemberId,
    pub position: Position,
    pub weights: Weights,
    /// A rollout is about to replace it, so it gets a copy only when no other member spreads it as well.
    pub outgoing: bool,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Rules {
    pub cache: CacheId,
    /// `None` puts a copy on every candidate.
    pub copies: Option<usize>,
    pub strategy: Strategy,
    /// The index of a level.
    pub min_separation: Option<usize>,
    pub probes: usize,
    pub domain_depth: usize,
    /// The members among which a partition's primary must be. Partitions with the same ones are shared out evenly.
    pub pins: BTreeMap<PartitionId, Vec<MemberId>>,
    /// Whether a copy may be moved for balance alone. During a rollout it would soon have to move again.
    pub rebalance: bool,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Plan {
    pub partitions: Vec<Owners>,
    /// The pending queue: a partition stands here once for each copy that fits nowhere.
    pub pending: Vec<PartitionId>,
}

impl Plan {
    fn new(partitions: Vec<Owners>, rules: &Rules, candidates: &[Candidate]) -> Self {
        let wanted = rules.copies.unwrap_or(candidates.len().max(1));
        let mut pending = Vec::new();
        for (number, owners) in (0..).zip(&partitions) {
            pending.extend(std::iter::repeat_n(PartitionId(number), wanted.saturating_sub(owners.len())));
        }
        Self { partitions, pending }
    }
}

/// `previous` has the present holders of each partition. Those that are not candidates lose their copy.
pub fn plan(candidates: &[Candidate], rules: &Rules, previous: &[Owners]) -> Plan {
    plan_around(candidates, rules, previous, &BTreeSet::new())
}

/// As [`plan`], but of the `anchored` partitions neither a copy nor the primary moves for the sake of balance.
pub fn plan_around(
    candidates: &[Candidate],
    rules: &Rules,
    previous: &[Owners],
    anchored: &BTreeSet<PartitionId>,
) -> Plan {
    let layout = Layout::new(candidates, rules);
    let mut board = Board::new(&layout, rules, previous, anchored);
    match rules.copies.map(|copies| copies.min(MAX_COPIES)) {
        Some(copies) => {
            spread::place(&mut board, copies);
            balance::balance(&mut board, copies);
        }
        None => spread::replicate(&mut board),
    }
    Plan::new(primaries::choose(&board), rules, candidates)
}
