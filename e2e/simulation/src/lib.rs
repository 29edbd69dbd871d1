//! The real coordinator and members on a simulated clock and network, and the checker that judges what their
//! clients saw. A seed decides everything, so a failure replays exactly.
#![forbid(unsafe_code)]

mod clients;
mod control;
pub mod history;
mod network;
mod process;
mod sabotage;
mod scenario;
mod store;
mod verdict;
mod world;

pub use network::{Host, OPERATOR};
pub use sabotage::Sabotage;
pub use scenario::{Stats, run_seed};
pub use world::{Setup, World};
