//! Links that behave as TCP does: in order, held up while cut, and losing what is in flight when they are reset.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use larder_member::Contact;

/// A process, by the number of its pod. A restarted sidecar keeps it, as it keeps its address.
pub type Host = usize;
/// The operator's first replica.
pub const OPERATOR: Host = usize::MAX;
pub const REPLICAS: [Host; 2] = [OPERATOR, OPERATOR - 1];
pub const API: Host = OPERATOR - 2;

/// The state of the wires, which peer links and control streams share.
#[derive(Default)]
pub struct Wires {
    /// From, to.
    pub cut: BTreeSet<(Host, Host)>,
    /// Hosts whose cut links look to the others as if nothing listened there.
    pub rejecting: BTreeSet<Host>,
    /// The most milliseconds that a message from or to a host takes, if more than usual.
    pub slow: BTreeMap<Host, u64>,
}

impl Wires {
    /// Whether the way is clear in both directions.
    pub fn joins(&self, one: Host, other: Host) -> bool {
        !self.cut.contains(&(one, other)) && !self.cut.contains(&(other, one))
    }

    /// Cuts each of `apart` off from each of `rest`.
    pub fn divide(&mut self, apart: &[Host], rest: &[Host]) {
        self.cut.extend(apart.iter().flat_map(|&a| rest.iter().flat_map(move |&b| [(a, b), (b, a)])));
    }

    pub fn delay(&self, from: Host, to: Host, rng: &mut fastrand::Rng) -> u64 {
        rng.u64(..=[from, to].iter().filter_map(|host| self.slow.get(host)).copied().max().unwrap_or(2))
    }
}

pub struct Link<T>(VecDeque<(u64, T)>);

impl<T> Default for Link<T> {
    fn default() -> Self {
        Self(VecDeque::new())
    }
}

impl<T> Link<T> {
    pub fn send(&mut self, due: u64, message: T) {
        self.0.push_back((due, message));
    }

    pub fn receive(&mut self, now: u64) -> Option<T> {
        self.0.pop_front_if(|(due, _)| *due <= now).map(|(_, message)| message)
    }

    /// Loses all but the first `kept` messages.
    pub fn break_after(&mut self, kept: usize) {
        self.0.truncate(kept);
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }
}

const DIAL_TIMEOUT: u64 = 3000;

/// A member's attempt to reach a replica.
pub struct Dial {
    pub contact: Contact,
    pub replica: Host,
    pub due: u64,
    pub deadline: u64,
}

impl Dial {
    pub fn new(contact: Contact, replica: Host, now: u64, rng: &mut fastrand::Rng) -> Self {
        Self { contact, replica, due: now + rng.u64(..150), deadline: now + DIAL_TIMEOUT }
    }
}
