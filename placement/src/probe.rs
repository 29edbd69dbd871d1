//! Probes: which members of a domain a partition asks, and in what order.
//!
//! The stored map holds probe indexes, so what this module computes is part of that format.

use std::collections::BTreeMap;

use smallvec::SmallVec;

use crate::{CacheId, PartitionId, Position};

/// The most probes that a cache may ask for.
pub const MAX_PROBES: usize = 32;

/// A double-hashing sequence.
#[derive(Clone, Copy, Debug)]
pub struct Probe {
    pub h1: u64,
    pub h2: u64,
}

impl Probe {
    pub fn value(self, i: u64) -> u64 {
        self.h1.wrapping_add(i.wrapping_mul(self.h2))
    }
}

/// The finalizer of SplitMix64.
pub(crate) fn mix(mut x: u64) -> u64 {
    x = (x ^ (x >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    x = (x ^ (x >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
    x ^ (x >> 31)
}

/// An endless series of seats below a power of two.
///
/// A draw either lands in the upper half or takes the next draw of the series for the lower half. Striking the upper
/// seats from a series therefore leaves exactly the series of the smaller domain: like rendezvous hashing, a new
/// seat slots into each ranking and disturbs no other, but a draw costs two hashes whatever the domain's size.
struct Draws {
    probe: Probe,
    bits: usize,
    drawn: [u16; 33],
}

impl Draws {
    fn next(&mut self) -> usize {
        for bits in (1..=self.bits).rev() {
            let value = mix(self.probe.value(u64::from(self.drawn[bits])) ^ mix(bits as u64));
            self.drawn[bits] += 1;
            if value >> 63 == 1 {
                let half = 1 << (bits - 1);
                return half + (value as usize & (half - 1));
            }
        }
        0
    }
}

struct Domain {
    salt: u64,
    seats: Vec<Option<usize>>,
    seated: usize,
}

/// The seated members of each domain. Members are known by their index in the list that it was built from.
pub struct Domains {
    domains: Vec<Domain>,
    of_member: Vec<usize>,
}

impl Domains {
    pub fn new<'a>(positions: impl IntoIterator<Item = &'a Position>, depth: usize) -> Self {
        let mut numbers = BTreeMap::new();
        let mut all = Self { domains: Vec::new(), of_member: Vec::new() };
        for (member, position) in positions.into_iter().enumerate() {
            let prefix = position.unit.prefix(depth);
            let number = *numbers.entry(prefix).or_insert_with(|| {
                let salt = prefix.iter().fold(0, |salt, &ordinal| mix(salt ^ u64::from(ordinal)));
                all.domains.push(Domain { salt, seats: Vec::new(), seated: 0 });
                all.domains.len() - 1
            });
            all.of_member.push(number);
            if let Some(seat) = position.seat {
                let (domain, seat) = (&mut all.domains[number], seat as usize);
                domain.seats.resize(domain.seats.len().max(seat + 1), None);
                domain.seated += usize::from(domain.seats[seat].replace(member).is_none());
            }
        }
        all
    }

    pub fn of(&self, member: usize) -> usize {
        self.of_member[member]
    }

    /// The members that `partition` probes in `domain`, in order and none twice. Empty for an unknown domain.
    pub fn probe(
        &self,
        cache: CacheId,
        partition: PartitionId,
        domain: usize,
        probes: usize,
    ) -> impl Iterator<Item = usize> + '_ {
        let (salt, seats, seated) =
            self.domains.get(domain).map_or((0, [].as_slice(), 0), |d| (d.salt, d.seats.as_slice(), d.seated));
        let h1 = mix(mix(cache.0 ^ salt).wrapping_add(u64::from(partition.0)));
        let bits = seats.len().next_power_of_two().trailing_zeros() as usize;
        let mut draws = Draws { probe: Probe { h1, h2: mix(h1) | 1 }, bits, drawn: [0; 33] };
        let mut seen = SmallVec::<[usize; 8]>::new();
        (0..2048)
            .filter_map(move |_| {
                let member = (*seats.get(draws.next())?).filter(|member| !seen.contains(member))?;
                seen.push(member);
                Some(member)
            })
            .take(probes.min(seated))
    }

    /// Which probe of `partition` finds `member`. `None` makes the copy an exception.
    pub fn index(&self, cache: CacheId, partition: PartitionId, member: usize, probes: usize) -> Option<usize> {
        self.probe(cache, partition, self.of(member), probes).position(|probed| probed == member)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn ranking(members: u32, partition: u16) -> Vec<usize> {
        let seated: Vec<_> = (0..members).map(|seat| Position { seat: Some(seat), ..Position::default() }).collect();
        Domains::new(&seated, 0).probe(CacheId(7), PartitionId(partition), 0, 8).collect()
    }

    #[test]
    fn rankings_are_those_that_stored_maps_rely_on() {
        let released = [[1, 0, 4, 8, 5, 6, 2, 3], [7, 1, 5, 3, 11, 8, 4, 9], [224, 219, 77, 266, 244, 172, 27, 10]];
        assert_eq!([ranking(12, 0), ranking(12, 89), ranking(300, 50)], released);
    }

    #[test]
    fn a_new_seat_leaves_the_order_of_the_others_alone() {
        for members in 1..70 {
            for partition in 0..50 {
                let mut after = ranking(members + 1, partition);
                assert_eq!(after.len(), 8.min(members as usize + 1));
                after.retain(|&member| member != members as usize);
                assert!(ranking(members, partition).starts_with(&after));
            }
        }
    }

    #[test]
    fn first_probes_fall_evenly() {
        let mut hits = [0; 11];
        (0..11_000).for_each(|partition| hits[ranking(11, partition)[0]] += 1);
        assert!(hits.iter().all(|count| (880..1120).contains(count)), "{hits:?}");
    }
}
