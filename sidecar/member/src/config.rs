//! A member's limits.

use std::{sync::Arc, time::Duration};

use larder_partition::{Interpreter, Limits};
use larder_values::{MAX_COLLECTION, MAX_VALUE};

#[derive(Clone, Debug)]
pub struct Config {
    /// How long an operation is retried before it fails.
    pub deadline: Duration,
    /// The bytes that items may take, with their tables, queues and indexes.
    pub budget: usize,
    /// Bytes a second that all snapshots from this member may take together.
    pub transfer_rate: usize,
    /// A snapshot's chunk ends with the item that takes it past this many bytes.
    pub chunk: usize,
    /// The bytes of snapshots that one peer may have unanswered. All peers together may have twice that.
    pub window: usize,
    /// With more bytes of other members' writes waiting here, further ones are turned away and sent again later.
    pub waiting_limit: usize,
    /// Writes wait while a partition's log holds more bytes than this.
    pub log_limit: usize,
    /// The largest value that this member's memory allows.
    pub max_value: usize,
    /// And what changes in place may make of one.
    pub max_collection: usize,
    /// The bytes of disk that it has.
    pub disk: u64,
    /// A value under this size gains too little from a stub.
    pub stub_from: usize,
    /// The bytes of events that all copies together keep for listeners.
    pub history: usize,
    /// The bytes of log that all primaries together keep for members that are down.
    pub backlog: usize,
    pub interpreter: Option<Arc<dyn Interpreter>>,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            deadline: Duration::from_secs(10),
            budget: usize::MAX,
            transfer_rate: 200 << 20,
            chunk: 128 << 10,
            window: 2 << 20,
            waiting_limit: 4 << 20,
            log_limit: 2 << 20,
            max_value: MAX_VALUE,
            max_collection: MAX_COLLECTION,
            disk: 0,
            stub_from: 128,
            history: 2 << 20,
            backlog: 8 << 20,
            interpreter: None,
        }
    }
}

impl Config {
    pub fn limits(&self) -> Limits {
        Limits {
            value: self.max_value,
            collection: self.max_collection,
            stub_from: self.stub_from,
            log: self.log_limit,
            disk: self.disk,
        }
    }
}
