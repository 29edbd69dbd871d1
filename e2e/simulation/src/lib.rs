//! The real coordinator and members on a simulated clock and network, and the checker that judges what their
//! clients saw. A seed decides everything, so a failure replays exactly.
#![forbid(unsafe_code)]

mod api;
mod capacity;
mod clients;
mod clock;
mod control;
mod faults;
pub mod history;
mod network;
mod process;
mod regions;
mod registers;
mod replica;
mod sabotage;
mod scenario;
mod store;
mod transactions;
mod verdict;
mod witnesses;
mod world;

pub use capacity::{Conditions, FullCluster, Strategy};
pub use network::{API, Host, OPERATOR, REPLICAS};
pub use sabotage::Sabotage;
pub use scenario::{CAPACITY_FROM, MOVING_FROM, Stats, run_seed};
pub use world::{Setup, World};
