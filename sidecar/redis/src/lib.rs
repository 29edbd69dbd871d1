//! Redis's protocol and commands. A command becomes a [`Plan`] of typed operations, which a connection can run
//! across the cluster, and which a primary can run inside one partition as part of a [`Program`].
#![forbid(unsafe_code)]

mod commands;
pub mod encodings;
mod frame;
pub mod glob;
pub mod parser;
mod plain;
mod plan;
mod program;
pub mod script;
mod shape;
mod steps;
pub mod words;

pub use commands::{Access, COMMANDS, Group, Spec, lookup};
pub use frame::{Buffer, Frame, OK, Protocol, write_bulk};
pub use plain::{NotPlain, Plain};
pub use plan::{Gather, Keys, LONG_WORK, Plan};
pub use program::{Halt, Interpreter, Outcome, Program, Run};
pub use shape::{Fact, Shape, failed};
pub use steps::{Derive, Sort, Take};
