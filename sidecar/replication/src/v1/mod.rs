//! What exists only to talk to sidecars of peer protocol 1.

pub mod messages;
pub mod refusal;
pub mod stand_ins;
