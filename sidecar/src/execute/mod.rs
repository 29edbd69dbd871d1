//! Runs Redis commands on the cluster. Nothing here knows a socket.
//!
//! What a connection has sent gathers in a [`Batch`]. Commands on keys enter it as a [`Job`], and `route` chooses each
//! job's way. The [`Executor`] runs the jobs that cannot be pipelined.

mod batch;
pub mod channels;
mod compute;
mod context;
pub mod databases;
mod executor;
pub mod info;
mod job;
mod one_key;
mod pipeline;
mod route;
mod script_batch;
pub mod scripts;
mod sink;
mod transactions;
mod wait;
pub mod walks;

pub use self::{
    batch::Batch,
    context::Context,
    executor::Executor,
    job::{Action, Caller, Job, JobCommand, Purpose},
    pipeline::MAX_WINDOW,
    sink::{FLUSH, Sink},
    wait::Wait,
};
