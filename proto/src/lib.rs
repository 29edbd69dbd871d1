//! Larder's gRPC contracts, and the TLS that the internal ones run over.
#![forbid(unsafe_code)]

pub mod control;
mod holdings;
mod moves;
pub mod tls;

pub mod cache {
    tonic::include_proto!("larder.v1");

    /// For reflection.
    pub const DESCRIPTORS: &[u8] = tonic::include_file_descriptor_set!("cache");
}
