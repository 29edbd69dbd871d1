//! What a primary works with.

use larder_partition::{Entry, Room, Scope, Site};
use larder_placement::MemberId;

use super::{ledger::Ledger, post::Post, pressures::Pressures};
use crate::{
    config::Config,
    message::{Answer, Outcome, RequestId},
};

/// What a member's copies share.
pub struct Shared {
    pub config: Config,
    pub room: Room,
    pub pressures: Pressures,
    /// Loads under way that no one waits for.
    pub prefetching: usize,
    /// The bytes of all waiting writes. They are counted afresh at times, and only added to in between.
    pub waiting_bytes: usize,
    /// The set of tables has changed.
    pub view_due: bool,
    /// How many snapshots have begun here, and how many copies have gone on from where they were.
    pub filled: u64,
    pub resumed: u64,
}

impl Shared {
    pub fn new(config: Config) -> Self {
        let (room, pressures) = (Room::new(config.limits()), Pressures::default());
        Self { config, room, pressures, prefetching: 0, waiting_bytes: 0, view_due: false, filled: 0, resumed: 0 }
    }
}

pub struct Lead<'a> {
    pub scope: Scope<'a>,
    pub ledger: &'a mut Ledger,
    pub post: &'a mut Post,
    pub shared: &'a mut Shared,
}

impl Lead<'_> {
    /// The part of it that knows no peer.
    pub fn site(&mut self) -> Site<'_> {
        let Shared { room, pressures, .. } = self.shared;
        Site { scope: self.scope, now: self.post.now, log: &mut self.ledger.log, room, shortage: pressures }
    }

    pub fn respond(&mut self, to: MemberId, id: RequestId, outcome: Outcome) {
        self.post.respond(self.scope, to, id, outcome);
    }

    pub fn append(&mut self, entry: Entry, answer: Option<Answer>) {
        self.shared.room.log_bytes += self.ledger.push(self.scope.cache, entry, answer);
    }
}
