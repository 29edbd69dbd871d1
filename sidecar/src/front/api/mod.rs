//! The calls that gRPC and HTTP both offer, in the terms of the gRPC contract.

mod caches;
mod error;
mod items;
mod names;
mod regions;
mod watch;

pub use self::{
    caches::{clear, count, flush, list_caches, scan},
    error::ApiError,
    items::{batch, delete, expire, get, increment, put},
    regions::{create_region, drop_region, list_regions},
    watch::watch,
};
