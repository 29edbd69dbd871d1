//! The log that a primary keeps for members that are down, so that one which is soon back needs no snapshot.

use larder_placement::{ABSENCE, ClusterMap, Epoch, MemberId, MemberState, Time};
use larder_values::Seq;

use super::ledger::Ledger;
use crate::message::{Missed, codec};

struct Absentee {
    member: MemberId,
    /// The last epoch in which it was in sync, and where the log ended then.
    left_in: Epoch,
    agreed: Seq,
    until: Time,
}

#[derive(Default)]
pub struct Backlog {
    absentees: Vec<Absentee>,
    /// The backlog has the entries after the first position, up to the second. They are encoded, since as they are in the log
    /// they may hold on to a client's whole buffer.
    reach: (Seq, Seq),
    entries: Vec<u8>,
}

impl Backlog {
    pub fn bytes(&self) -> usize {
        self.entries.capacity()
    }

    /// The member was in sync in the epoch that has just ended, and `ledger` followed or led in that.
    pub fn keep_for(&mut self, member: MemberId, left_in: Epoch, ledger: &Ledger, now: Time) {
        self.forget(member);
        if self.absentees.is_empty() {
            self.reach = (ledger.log.trimmed(), ledger.log.trimmed());
        }
        self.absentees.push(Absentee { member, left_in, agreed: ledger.log.last(), until: now + ABSENCE });
    }

    /// Takes in the entries that trimming the log to `seq` would lose.
    #[inline]
    pub fn extend(&mut self, ledger: &Ledger, seq: Seq, limit: usize) {
        if self.absentees.is_empty() {
            return;
        }
        let from = ledger.log.trimmed();
        let to = seq.min(ledger.log.applied).max(ledger.log.trimmed());
        let count = ledger.log.count_up_to(to);
        let bytes: usize = ledger.log.after(from).take(count).map(larder_partition::Entry::size).sum();
        if self.reach.1 != from || self.entries.len() + bytes > limit {
            return self.give_up();
        }
        for entry in ledger.after(from).take(count) {
            codec::append(&entry, &mut self.entries);
        }
        self.reach.1 = to;
    }

    /// What the member lacks before the log itself begins, if all of that is here.
    pub fn missed_by(&self, member: MemberId, ledger: &Ledger) -> Option<Missed> {
        let &Absentee { left_in, agreed, .. } = self.absentees.iter().find(|it| it.member == member)?;
        let missed = || Missed { left_in, agreed, first: self.reach.0.next(), entries: self.entries.clone().into() };
        (self.reach.1 == ledger.log.trimmed()).then(missed)
    }

    pub fn forget(&mut self, member: MemberId) {
        self.retain(|absentee| absentee.member != member);
    }

    pub fn tidy(&mut self, map: &ClusterMap, now: Time) {
        self.retain(|it| now < it.until && map.member(it.member).is_some_and(|it| it.state != MemberState::Ended));
    }

    fn retain(&mut self, stays: impl Fn(&Absentee) -> bool) {
        self.absentees.retain(stays);
        if self.absentees.is_empty() {
            self.give_up();
        }
    }

    pub fn give_up(&mut self) {
        *self = Self::default();
    }
}
