//! Requests that wait at a copy.

use std::collections::VecDeque;

use larder_partition::Scope;
use larder_placement::MemberId;
use larder_values::Failure;

use super::network::Network;
use crate::message::{Call, Outcome, RequestId};

/// Limits on the requests that wait at one copy, for any one reason.
pub const MAX_WAITING: usize = 65_536;
const MAX_WAITING_BYTES: usize = 32 << 20;

/// Requests that wait, with their senders. All are dropped when the epoch changes, for routers then send them again.
#[derive(Default)]
pub struct Waiting {
    requests: VecDeque<Call>,
    pub bytes: usize,
}

impl Waiting {
    pub fn push(&mut self, network: &mut Network, scope: Scope, call: Call) {
        if self.requests.len() >= MAX_WAITING || self.bytes >= MAX_WAITING_BYTES {
            return network.respond(scope, call.from, call.request.id, Outcome::failed(Failure::Busy));
        }
        self.bytes += call.request.operation.size();
        self.requests.push_back(call);
    }

    pub fn pop(&mut self) -> Option<Call> {
        self.requests.pop_front().inspect(|call| self.bytes -= call.request.operation.size())
    }

    pub fn len(&self) -> usize {
        self.requests.len()
    }

    pub fn is_empty(&self) -> bool {
        self.requests.is_empty()
    }

    pub fn has(&self, from: MemberId, id: RequestId) -> bool {
        self.requests.iter().any(|call| (call.from, call.request.id) == (from, id))
    }
}
