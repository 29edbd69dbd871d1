//! The ports that clients talk to.

pub mod admin;
mod api;
pub mod grpc;
mod held_room;
pub mod http;
mod limited;
pub mod redis;
