//! Plays Kubernetes' controllers: the application's Deployment, and that of the dedicated members.

use std::collections::{BTreeMap, BTreeSet};

use larder_placement::Role;

use crate::{World, network::Host};

const ZONES: usize = 3;

/// How a Deployment replaces its pods.
#[derive(Clone, Copy, Debug)]
pub enum Strategy {
    /// With `awaits_old`, a pod that is terminating counts against the surge, as in a StatefulSet.
    Rolling {
        surge: usize,
        unavailable: usize,
        awaits_old: bool,
    },
    Recreate,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Owner {
    Application { revision: usize },
    Operator,
}

struct Pod {
    owner: Owner,
    zone: usize,
    /// When its sidecar starts, unless it has.
    starts_at: Option<u64>,
}

pub struct Fleet {
    pub replicas: usize,
    pub strategy: Strategy,
    /// Zones in which no pod is made.
    pub closed: BTreeSet<usize>,
    revision: usize,
    pods: BTreeMap<Host, Pod>,
    rng: fastrand::Rng,
}

impl Fleet {
    pub fn new(replicas: usize, rng: fastrand::Rng) -> Self {
        let strategy = Strategy::Recreate;
        Self { replicas, strategy, closed: BTreeSet::new(), revision: 0, pods: BTreeMap::new(), rng }
    }

    pub fn roll(&mut self, strategy: Strategy) {
        self.strategy = strategy;
        self.revision += 1;
    }

    /// Those that are not terminating.
    pub fn in_zone(&self, world: &World, zone: usize) -> Vec<Host> {
        self.staying(world, |pod| pod.zone == zone)
    }

    pub fn dedicated(&self, world: &World) -> Vec<Host> {
        self.staying(world, |pod| pod.owner == Owner::Operator)
    }

    fn current(&self, world: &World) -> Vec<Host> {
        self.staying(world, |pod| pod.owner == Owner::Application { revision: self.revision })
    }

    fn is_old(&self, pod: &Pod) -> bool {
        matches!(pod.owner, Owner::Application { revision } if revision < self.revision)
    }

    fn staying(&self, world: &World, is_wanted: impl Fn(&Pod) -> bool) -> Vec<Host> {
        world.pods().into_iter().filter(|host| self.pods.get(host).is_some_and(&is_wanted)).collect()
    }

    /// Whether every pod is as it should be, and has joined.
    pub fn is_done(&self, world: &World) -> bool {
        let wanted = self.replicas + world.map().reserve.automatic as usize;
        self.current(world).len() == self.replicas
            && self.pods.len() == wanted
            && self.pods.keys().all(|&host| world.has_joined(host))
    }

    pub fn tend(&mut self, world: &mut World) {
        self.pods.retain(|host, _| world.inputs.pods.contains_key(&host.to_string()));
        let staying = world.pods();
        for (&host, pod) in &mut self.pods {
            if pod.starts_at.take_if(|at| *at <= world.now).is_some() && staying.contains(&host) {
                world.start(host);
            }
        }
        self.tend_application(world);
        let dedicated = self.dedicated(world);
        let wanted = world.map().reserve.automatic as usize;
        for _ in dedicated.len()..wanted {
            self.create(world, Owner::Operator);
        }
        for &host in dedicated.iter().skip(wanted) {
            world.delete(host, 0);
        }
    }

    fn tend_application(&mut self, world: &mut World) {
        let current = self.current(world);
        let old = self.staying(world, |pod| self.is_old(pod));
        let all_old = self.pods.values().filter(|pod| self.is_old(pod)).count();
        let (room, spare) = match self.strategy {
            Strategy::Recreate => (if all_old == 0 { self.replicas } else { 0 }, old.len()),
            Strategy::Rolling { surge, unavailable, awaits_old } => {
                let ready = current.iter().chain(&old).filter(|&&host| world.has_joined(host)).count();
                let counted = if awaits_old { all_old } else { old.len() };
                ((self.replicas + surge).saturating_sub(counted), (ready + unavailable).saturating_sub(self.replicas))
            }
        };
        for _ in current.len()..room.min(self.replicas) {
            self.create(world, Owner::Application { revision: self.revision });
        }
        for &host in old.iter().take(spare).chain(current.iter().skip(self.replicas)) {
            world.delete(host, self.rng.u64(..2000));
        }
    }

    fn create(&mut self, world: &mut World, owner: Owner) {
        let peers = |zone: &usize| self.staying(world, |pod| pod.zone == *zone && pod.owner == owner).len();
        let zone = (0..ZONES).filter(|zone| !self.closed.contains(zone)).min_by_key(peers).unwrap_or_default();
        let host = world.create_pod(zone, Role::Storage);
        self.pods.insert(host, Pod { owner, zone, starts_at: Some(world.now + self.rng.u64(100..4000)) });
        // As on Kubernetes, a revision is known to be old only once a pod of a newer one exists.
        let is_outgoing = |pod: &Pod| owner != Owner::Operator && self.is_old(pod);
        world.edit(|inputs| {
            for (host, pod) in &self.pods {
                let Some(seen) = inputs.pods.get_mut(&host.to_string()) else { continue };
                seen.dedicated = pod.owner == Owner::Operator;
                seen.outgoing |= is_outgoing(pod);
            }
        });
    }
}
