//! Plans that are fitted to the members' budgets, and carried out round by round.

use larder_placement::{
    CacheId, MemberId, Partition, Size,
    planner::{
        Plan,
        fit::{FILL, Outlook, Space, Subject, fit},
    },
};

use crate::cluster::{Cluster, seeds};

const BUDGET: u64 = 1_000_000;
const PARTITIONS: usize = 120;

struct Cache {
    cluster: Cluster,
    sizes: Vec<Size>,
}

impl Cache {
    /// Settled on those members, with one copy taking `bytes` in all.
    fn new(mut cluster: Cluster, bytes: u64, rng: &mut fastrand::Rng) -> Self {
        cluster.replan();
        let mean = bytes / PARTITIONS as u64;
        let size = |bytes| Size { bytes, protected: bytes, unstored: bytes };
        Self { cluster, sizes: (0..PARTITIONS).map(|_| size(rng.u64(mean / 2..=mean * 3 / 2))).collect() }
    }

    fn fewest_copies(&self) -> usize {
        self.cluster.owners.iter().map(|owners| owners.len()).min().unwrap()
    }
}

fn fullness(caches: &[Cache], member: MemberId) -> f64 {
    let copies = caches.iter().flat_map(|cache| cache.cluster.owners.iter().zip(&cache.sizes));
    copies.filter(|(owners, _)| owners.contains(&member)).map(|(_, size)| size.bytes).sum::<u64>() as f64
        / BUDGET as f64
}

fn fullest(caches: &[Cache]) -> f64 {
    caches[0].cluster.members.iter().map(|member| fullness(caches, member.id)).fold(0.0, f64::max)
}

/// Fits and carries out the plans until they stop changing. Returns how many partitions are stranded then.
fn settle(caches: &mut [Cache], outlook: Outlook) -> usize {
    for cache in &mut *caches {
        cache.cluster.members.sort_by_key(|member| member.id);
    }
    let space = |member| Space { member, budget: BUDGET, is_leaving: false };
    let spaces: Vec<Space> = caches[0].cluster.members.iter().map(|member| space(member.id)).collect();
    let mut plans: Vec<Plan> = caches.iter_mut().map(|cache| cache.cluster.plan()).collect();
    for _ in 0..20 {
        let held = |cache: &Cache| -> Vec<Partition> {
            cache.cluster.owners.iter().map(|it| Partition { in_sync: it.clone(), ..Partition::default() }).collect()
        };
        let held: Vec<_> = caches.iter().map(held).collect();
        let subjects = caches.iter().zip(&held).zip(&mut plans).map(|((cache, partitions), plan)| Subject {
            candidates: &cache.cluster.members,
            rules: &cache.cluster.rules,
            partitions,
            sizes: &cache.sizes,
            plan,
        });
        let outcome = fit(subjects.collect(), &spaces, &[], outlook);
        let mut has_moved = false;
        for (cache, plan) in caches.iter_mut().zip(&plans) {
            for (owners, planned) in cache.cluster.owners.iter_mut().zip(&plan.partitions) {
                if !planned.is_empty() && owners != planned {
                    owners.clone_from(planned);
                    has_moved = true;
                }
            }
        }
        if !has_moved {
            return outcome.stranded;
        }
    }
    panic!("the plans keep changing");
}

/// Takes members away, and returns the outlook of the cluster that is left.
fn shrink(caches: &mut [Cache], members: usize) -> Outlook {
    let lost = caches[0].cluster.members.len() - members;
    for cache in caches {
        cache.cluster.members.truncate(members);
    }
    Outlook { expects_room: false, lost_room: lost as u64 * BUDGET }
}

fn is_on_members(cache: &Cache) -> bool {
    let is_member = |id: &MemberId| cache.cluster.members.iter().any(|member| member.id == *id);
    cache.cluster.owners.iter().flatten().all(is_member)
}

#[test]
fn last_copies_of_every_cache_come_before_further_ones() {
    for (seed, mut rng) in seeds(20) {
        let members = rng.usize(4..=12);
        let left = rng.usize(members.div_ceil(2)..members);
        let share = members as u64 * BUDGET * 7 / 10 / 4;
        let cache = |id| {
            let mut cluster = Cluster::even(3, members, 2, PARTITIONS, seed);
            cluster.rules.cache = CacheId(id);
            Cache::new(cluster, share, &mut rng)
        };
        let mut caches = [1, 2].map(cache);
        let outlook = shrink(&mut caches, left);
        assert_eq!(settle(&mut caches, outlook), 0, "seed {seed}");
        assert!(caches.iter().all(is_on_members), "seed {seed}");
        assert!(fullest(&caches) <= f64::midpoint(FILL, 1.0), "seed {seed}: {}", fullest(&caches));
    }
}

#[test]
fn what_fits_nowhere_stays_on_the_leaving_members() {
    let mut caches =
        [Cache::new(Cluster::even(3, 6, 2, PARTITIONS, 1), 5 * BUDGET / 2, &mut fastrand::Rng::with_seed(1))];
    let outlook = shrink(&mut caches, 2);
    assert!(settle(&mut caches, outlook) > 0);
    assert!((0.95..=0.99).contains(&fullest(&caches)), "{}", fullest(&caches));
}

/// One member is alone in its zone, and so has a copy of everything.
fn lopsided(min_separation: Option<usize>) -> [Cache; 1] {
    let mut cluster = Cluster::new(2, 2, PARTITIONS, 1);
    cluster.rules.min_separation = min_separation;
    for zone in [0, 0, 0, 0, 1] {
        cluster.join_zone(zone);
    }
    let mut caches = [Cache::new(cluster, BUDGET * 98 / 100, &mut fastrand::Rng::with_seed(1))];
    assert!(fullest(&caches) > 0.93);
    settle(&mut caches, Outlook::default());
    caches
}

#[test]
fn a_full_member_is_relieved_at_the_cost_of_spread() {
    let caches = lopsided(None);
    assert!(fullest(&caches) <= FILL);
    assert_eq!(caches[0].fewest_copies(), 2);
}

#[test]
fn relief_keeps_to_min_separation() {
    let [Cache { cluster, .. }] = lopsided(Some(0));
    assert!(cluster.owners.iter().all(|owners| cluster.spread(owners)[0] == 2));
}
