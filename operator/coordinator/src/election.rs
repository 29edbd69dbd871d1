//! Which replica of the operator leads. They compete for one Lease, which is written by compare-and-swap.
//!
//! A takeover is safe at any moment. The map's own compare-and-swap orders two leaders' decisions, and the one
//! decision that needs a sole leader, to restart a partition, goes by the [`Tenure`].

use std::{iter::Sum, time::Duration};

use larder_placement::Time;

/// A Lease that has not changed for this long is anyone's.
pub const LEASE_DURATION: Duration = Duration::from_secs(10);
/// Its holder leads for less than that after a renewal, so that the two clocks may run at different rates.
const SURE: Duration = Duration::from_secs(8);
const RENEW: Duration = Duration::from_secs(1);
/// How often a standby reads the Lease: usually, and while members say that they have no leader.
const POLL: Duration = Duration::from_millis(500);
const POLL_ALARMED: Duration = Duration::from_millis(100);
/// Renewals have stopped when there was none for this long. A new leader gets as long to reach the members.
const LATE: Duration = Duration::from_millis(2500);

/// What the members tell one replica.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Audience {
    /// The live members.
    pub members: usize,
    /// Those of them that this replica hears.
    pub heard: usize,
    /// Those of the latter that hear no leader.
    pub leaderless: usize,
}

impl Sum for Audience {
    fn sum<I: Iterator<Item = Self>>(clusters: I) -> Self {
        clusters.fold(Self::default(), |sum, one| Self {
            members: sum.members + one.members,
            heard: sum.heard + one.heard,
            leaderless: sum.leaderless + one.leaderless,
        })
    }
}

/// A span of time in which the Lease is known to have been this replica's without a break.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Tenure {
    pub since: Time,
    /// When the last successful renewal was sent.
    pub confirmed: Time,
}

impl Tenure {
    /// From when on no earlier leader can still be giving members standing.
    pub(crate) fn sole_since(self) -> Time {
        self.since + LEASE_DURATION
    }
}

/// A value, and since when it has been seen unchanged.
#[derive(Default)]
struct Unchanged(Option<(String, Time)>);

impl Unchanged {
    fn age(&mut self, value: &str, now: Time) -> Duration {
        self.0.take_if(|(seen, _)| seen != value);
        now.since(self.0.get_or_insert_with(|| (value.into(), now)).1)
    }
}

/// One replica's part. Whenever [`Election::poll_read`] says so, read the Lease and pass it to
/// [`Election::handle_read`]. If that asks for it, write the Lease at the version that was read.
pub struct Election {
    identity: String,
    tenure: Option<Tenure>,
    read_at: Option<Time>,
    holder: Unchanged,
    version: Unchanged,
}

impl Election {
    pub fn new(identity: String) -> Self {
        Self { identity, tenure: None, read_at: None, holder: Unchanged::default(), version: Unchanged::default() }
    }

    /// `Some` while this replica leads.
    pub fn tenure(&self, now: Time) -> Option<Tenure> {
        self.tenure.filter(|tenure| now.since(tenure.confirmed) < SURE)
    }

    pub fn poll_read(&mut self, audience: Audience, now: Time) -> bool {
        let interval = match self.tenure(now) {
            Some(_) => RENEW,
            None if audience.leaderless > 0 => POLL_ALARMED,
            None => POLL,
        };
        let is_due = self.read_at.is_none_or(|at| now.since(at) >= interval);
        if is_due {
            self.read_at = Some(now);
        }
        is_due
    }

    /// Returns whether to write the Lease in this replica's name. One that is missing has no holder.
    pub fn handle_read(&mut self, holder: Option<&str>, version: &str, audience: Audience, now: Time) -> bool {
        let (held_for, unrenewed_for) =
            (self.holder.age(holder.unwrap_or_default(), now), self.version.age(version, now));
        if holder == Some(&self.identity) {
            return true;
        }
        self.tenure = None;
        let has_died = unrenewed_for >= LATE && 2 * audience.leaderless > audience.heard;
        // A leader may be cut off from the members and still reach the API server.
        let is_cut_off = held_for >= LATE && 2 * audience.leaderless > audience.members;
        holder.is_none() || unrenewed_for > LEASE_DURATION || has_died || is_cut_off
    }

    /// The write that was sent at `sent` has succeeded.
    pub fn handle_written(&mut self, sent: Time, now: Time) {
        self.tenure = Some(Tenure { since: self.tenure(now).map_or(now, |tenure| tenure.since), confirmed: sent });
    }

    pub fn resign(&mut self) {
        self.tenure = None;
    }
}
