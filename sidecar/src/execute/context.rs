//! What commands need of the member and its services.

use std::sync::Arc;

use super::info::Info;
use crate::{
    core::Core,
    services::{broadcast::Broadcast, registry::RegistrySync},
    spans::Spans,
    walk::Walker,
};

pub struct Context {
    pub core: Arc<Core>,
    pub walker: Walker,
    pub broadcast: Arc<Broadcast>,
    pub registry: Arc<RegistrySync>,
    pub spans: Arc<Spans>,
    pub info: Info,
}

impl Context {
    /// `port` is the one that Redis clients connect to.
    pub fn new(
        walker: Walker,
        broadcast: Arc<Broadcast>,
        registry: Arc<RegistrySync>,
        spans: Arc<Spans>,
        port: u16,
    ) -> Self {
        let core = walker.core.clone();
        let info = Info::new(core.clone(), broadcast.clone(), port);
        Self { core, walker, broadcast, registry, spans, info }
    }
}
