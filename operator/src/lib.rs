//! The Larder operator.
//!
//! Everything outside [`kubernetes`] also runs under `larder dev`, where files stand in for the API server.
#![forbid(unsafe_code)]

pub mod authority;
mod clock;
pub mod cluster;
pub mod control;
pub mod kubernetes;
pub mod resolve;
pub mod status;
