//! This member as a client of the copies: its operations, its near cache and what it listens to.

pub mod listen;
pub mod near;
pub mod router;
pub mod view;
pub mod waits;
