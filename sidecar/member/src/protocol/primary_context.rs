//! What a primary works with.

use larder_partition::{Entry, Scope, SharedBudget, WriteContext};
use larder_placement::MemberId;

use super::{ledger::Ledger, network::Network, pressures::Pressures};
use crate::{
    config::Config,
    message::{Answer, Outcome, RequestId},
};

/// What a member's copies share.
pub struct Shared {
    pub config: Config,
    pub budget: SharedBudget,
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
        let budget = SharedBudget::new(config.limits());
        let pressures = Pressures::default();
        Self { config, budget, pressures, prefetching: 0, waiting_bytes: 0, view_due: false, filled: 0, resumed: 0 }
    }
}

pub struct PrimaryContext<'a> {
    pub scope: Scope<'a>,
    pub ledger: &'a mut Ledger,
    pub network: &'a mut Network,
    pub shared: &'a mut Shared,
}

impl PrimaryContext<'_> {
    /// The part of the context that knows no peer.
    pub fn write_context(&mut self) -> WriteContext<'_> {
        let Shared { budget, pressures, .. } = self.shared;
        WriteContext {
            scope: self.scope,
            now: self.network.now,
            log: &mut self.ledger.log,
            budget,
            shortage: pressures,
        }
    }

    pub fn respond(&mut self, to: MemberId, id: RequestId, outcome: Outcome) {
        self.network.respond(self.scope, to, id, outcome);
    }

    pub fn append(&mut self, entry: Entry, answer: Option<Answer>) {
        self.shared.budget.log_bytes += self.ledger.push(self.scope.cache, entry, answer);
    }
}
