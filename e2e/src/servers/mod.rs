//! Servers of a test's own, on loopback.

mod nutcracker;
mod pgbouncer;
mod postgres;
mod redis;
mod s3;

pub use nutcracker::Nutcracker;
pub use pgbouncer::PgBouncer;
pub use postgres::Postgres;
pub use redis::Redis;
pub use s3::S3;
