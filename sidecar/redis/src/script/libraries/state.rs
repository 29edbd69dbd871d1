//! What the functions that Lua calls share during one run.

use std::sync::Arc;

use parking_lot::Mutex;

use super::Settings;
use crate::{Halt, Protocol, script::Work};

/// What the present run has come to.
pub struct State {
    pub work: Work,
    /// The bytes that it may take.
    pub memory: usize,
    /// From then on no error can be caught.
    pub halt: Option<Halt>,
    /// What `redis.setresp` has chosen.
    pub protocol: Protocol,
    pub settings: Settings,
}

pub type Shared = Arc<Mutex<State>>;

impl State {
    pub fn new(work: Work, memory: usize) -> Self {
        Self { work, memory, halt: None, protocol: Protocol::Resp2, settings: Default::default() }
    }

    /// Fails once the script is to stop.
    pub fn check(&mut self) -> mlua::Result<()> {
        if self.halt.is_none() && self.work.is_spent() {
            self.halt = Some(Halt::Work(self.work.limit));
        }
        if self.halt.is_some() { Err(mlua::Error::runtime("the script is stopped")) } else { Ok(()) }
    }
}
