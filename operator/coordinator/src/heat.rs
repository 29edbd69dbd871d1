//! Evens out requests by having a busy partition change places with a quiet one.
//!
//! Each takes the other's owners. So every member keeps its number of copies and primaries, both are spread as well
//! as before, and the planner has no reason to undo it. Members say what their own clients ask for, which shows where
//! each request would go under other owners.

use std::{collections::BTreeMap, time::Duration};

use larder_placement::{BusyPartition, Cache, ClusterMap, HEAT_WINDOW, MemberId, Owners, Shard, Time};

use crate::sessions::{BUSY_RATE, Sessions};

/// It begins when the busiest member serves the first multiple of the mean, and aims for the second.
const UNEVEN: f64 = 1.2;
const EVEN: f64 = 1.05;
/// That must last until no member's figures are from before the last change.
const PATIENCE: Duration = Duration::from_millis(HEAT_WINDOW.as_millis() as u64 * 5 / 2);
/// A partition that has changed places stays there this long.
const REST: Duration = Duration::from_secs(300);
/// The most exchanges in one round, the busy partitions that it looks at, and the places that it tries for each.
const EXCHANGES: usize = 64;
const CONSIDERED: usize = 256;
const PLACES: usize = 32;
/// As shares of the mean: the least that an exchange must gain, and what a copy that has to move counts against it.
const LEAST_GAIN: f64 = 0.005;
const PRICE_OF_COPY: f64 = 0.01;

/// Requests a second, by the member that serves them.
type Rates = BTreeMap<MemberId, f64>;
/// The owners of the partitions that may change places.
pub(crate) type Places = BTreeMap<Shard, Owners>;

/// What each member's clients ask of one partition.
#[derive(Default)]
struct Demand(Vec<(MemberId, BusyPartition)>);

impl Demand {
    fn total(&self) -> f64 {
        self.0.iter().map(|(_, it)| f64::from(it.reads) + f64::from(it.writes)).sum()
    }

    /// What each of these owners would serve, and how many reads would stay in their pod.
    fn served_by(&self, map: &ClusterMap, cache: &Cache, owners: &Owners) -> (Rates, f64) {
        let (mut rates, mut in_pod) = (Rates::new(), 0.0);
        let reads_nearest = cache.settings.reads_from_secondaries() || cache.settings.max_staleness.is_some();
        for &(from, BusyPartition { reads, writes, .. }) in &self.0 {
            let Some(&primary) = owners.first() else { break };
            let reader = reads_nearest.then(|| map.nearest(from, owners)).flatten().unwrap_or(primary);
            *rates.entry(primary).or_default() += f64::from(writes);
            *rates.entry(reader).or_default() += f64::from(reads);
            in_pod += if reader == from { f64::from(reads) } else { 0.0 };
        }
        (rates, in_pod)
    }
}

fn demands(sessions: &Sessions) -> BTreeMap<Shard, Demand> {
    let mut all = BTreeMap::<Shard, Demand>::new();
    for (id, session) in sessions.connected() {
        for &busy in session.report.heat.iter().flat_map(|heat| &heat.partitions) {
            all.entry(busy.shard).or_default().0.push((id, busy));
        }
    }
    all
}

/// `None` unless every member that holds copies has said.
fn rates(map: &ClusterMap, sessions: &Sessions) -> Option<Rates> {
    let serving = map.members.iter().filter(|member| member.stores() && member.is_live());
    serving.map(|member| Some((member.id, sessions.of(member.id)?.report.heat.as_ref()?.served.into()))).collect()
}

fn busiest(rates: &Rates) -> Option<(MemberId, f64)> {
    rates.iter().map(|(&id, &rate)| (id, rate)).max_by(|a, b| a.1.total_cmp(&b.1))
}

fn mean(rates: &Rates) -> f64 {
    rates.values().sum::<f64>() / rates.len() as f64
}

#[derive(Default)]
pub(crate) struct Exchanger {
    uneven_since: Option<Time>,
    resting: BTreeMap<Shard, Time>,
}

impl Exchanger {
    /// The partitions that balance by count must leave alone.
    pub fn anchored(&self, sessions: &Sessions) -> Vec<Shard> {
        demands(sessions).into_keys().chain(self.resting.keys().copied()).collect()
    }

    /// Whether the members have been uneven for long enough, with nothing on the move.
    pub fn is_due(&mut self, map: &ClusterMap, sessions: &Sessions, is_calm: impl Fn() -> bool, now: Time) -> bool {
        self.resting.retain(|_, until| now < *until);
        let is_uneven = |rates: Rates| busiest(&rates).is_some_and(|it| it.1 > BUSY_RATE.max(UNEVEN * mean(&rates)));
        let holds = rates(map, sessions).is_some_and(is_uneven) && is_calm();
        self.uneven_since = holds.then(|| self.uneven_since.unwrap_or(now));
        self.uneven_since.take_if(|since| now.since(*since) >= PATIENCE).is_some()
    }

    /// The pairs of partitions that are to take each other's owners.
    pub fn choose(&mut self, map: &ClusterMap, sessions: &Sessions, mut places: Places, now: Time) -> Vec<[Shard; 2]> {
        let (rates, demands) = (rates(map, sessions).unwrap_or_default(), demands(sessions));
        let partitions = map.caches.iter().map(|cache| cache.partitions.len()).sum::<usize>();
        let of_quiet = rates.values().sum::<f64>() - demands.values().map(Demand::total).sum::<f64>();
        places.retain(|shard, _| !self.resting.contains_key(shard));
        let mut busy =
            Vec::from_iter(demands.into_iter().filter_map(|(it, demand)| Some((it, places.remove(&it)?, demand))));
        busy.sort_by(|a, b| b.2.total().total_cmp(&a.2.total()));
        busy.truncate(CONSIDERED);
        let mut round = Round { map, usual: of_quiet.max(0.0) / partitions as f64, rates, busy, quiet: places };
        let pairs = Vec::from_iter(std::iter::from_fn(|| round.exchange()).take(EXCHANGES));
        self.resting.extend(pairs.iter().flatten().map(|&shard| (shard, now + REST)));
        pairs
    }
}

struct Round<'a> {
    map: &'a ClusterMap,
    /// As they will be after the exchanges so far.
    rates: Rates,
    busy: Vec<(Shard, Owners, Demand)>,
    quiet: Places,
    /// The requests of a quiet partition.
    usual: f64,
}

impl Round<'_> {
    /// Makes the exchange that relieves the busiest member most.
    fn exchange(&mut self) -> Option<[Shard; 2]> {
        let (mean, (member, peak)) = (mean(&self.rates), busiest(&self.rates)?);
        let mut best: Option<(f64, usize, Shard, Rates)> = None;
        for cache in self.map.caches.iter().filter(|_| peak > EVEN * mean) {
            let partners = self.partners(cache, member);
            let held = self.busy.iter().enumerate().filter(|(_, it)| it.0.cache == cache.id && it.1.contains(&member));
            for (index, (_, owners, demand)) in held {
                let (before, share) = (demand.served_by(self.map, cache, owners), 1.0 - self.usual / demand.total());
                for &(partner, theirs) in &partners {
                    let (mut change, in_pod) = demand.served_by(self.map, cache, theirs);
                    before.0.iter().for_each(|(&id, rate)| *change.entry(id).or_default() -= rate);
                    change.values_mut().for_each(|rate| *rate *= share.max(0.0));
                    let relief = -change.get(&member).copied().unwrap_or(0.0);
                    let risen =
                        change.iter().filter(|it| *it.1 > 0.0).filter_map(|(id, by)| Some(self.rates.get(id)? + by));
                    let gain = peak - risen.fold(peak - relief, f64::max);
                    let copies = theirs.iter().filter(|id| !owners.contains(id)).count();
                    let worth = gain - copies as f64 * PRICE_OF_COPY * mean;
                    // One that gains little of what it shifts only hands the trouble on. And a read that leaves its
                    // pod costs that pod more, not less.
                    let helps = gain >= (relief / 4.0).max(LEAST_GAIN * mean) && before.1 - in_pod < relief / 4.0;
                    if helps && best.as_ref().is_none_or(|best| worth > best.0) {
                        best = Some((worth, index, partner, change));
                    }
                }
            }
        }
        let (_, index, partner, change) = best?;
        change.into_iter().for_each(|(id, by)| _ = self.rates.entry(id).and_modify(|rate| *rate += by));
        self.quiet.remove(&partner);
        Some([self.busy.swap_remove(index).0, partner])
    }

    /// Quiet partitions of which no two have the same owners: those whose primaries are idlest, and as many again that
    /// have a copy on `member`, since a swap with one of those may move no data.
    fn partners(&self, cache: &Cache, member: MemberId) -> Vec<(Shard, &Owners)> {
        let mut distinct = BTreeMap::new();
        for (&shard, owners) in self.quiet.iter().filter(|(shard, _)| shard.cache == cache.id) {
            let mut form = owners.clone();
            form.get_mut(1..).into_iter().for_each(<[_]>::sort_unstable);
            distinct.entry(form).or_insert((shard, owners));
        }
        let rate = |owners: &Owners| owners.first().and_then(|id| self.rates.get(id)).copied().unwrap_or(f64::MAX);
        let mut all = Vec::from_iter(distinct.into_values());
        all.sort_by(|a, b| rate(a.1).total_cmp(&rate(b.1)));
        let with = |holds: bool| all.iter().copied().filter(move |it| it.1.contains(&member) == holds).take(PLACES);
        with(false).chain(with(true)).collect()
    }
}
