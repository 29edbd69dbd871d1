//! What all connections share.

use super::{clients::Clients, slowlog::SlowLog};
use crate::execute::Executor;

pub struct Server {
    pub executor: Executor,
    pub clients: Clients,
    pub slow_log: SlowLog,
}

impl Server {
    pub fn new(executor: Executor) -> Self {
        Self { executor, clients: Clients::default(), slow_log: SlowLog::default() }
    }
}
