use std::{
    net::{IpAddr, SocketAddr},
    num::NonZeroUsize,
    path::PathBuf,
};

/// A member of a Larder cluster. The operator injects it into pods, and `larder dev` starts it locally.
#[derive(clap::Parser)]
#[command(version)]
pub struct Args {
    /// The operator's control address, as host:port
    #[arg(long, env = "LARDER_OPERATOR")]
    pub operator: String,
    /// The certificate of the operator's authority, in PEM
    #[arg(long, env = "LARDER_AUTHORITY", hide_env_values = true, allow_hyphen_values = true)]
    pub authority: String,
    /// The file with the token that proves which pod this is
    #[arg(long, env = "LARDER_TOKEN_FILE")]
    pub token_file: PathBuf,
    /// The pod's IP address, on which peers and probes are served
    #[arg(long, env = "LARDER_ADDRESS")]
    pub address: IpAddr,
    /// A memory limit in bytes, if lower than that of the process's cgroup
    #[arg(long, env = "LARDER_MEMORY")]
    pub memory: Option<usize>,
    /// A file with that limit, which replaces --memory and is followed while the process runs
    #[arg(long, env = "LARDER_MEMORY_FILE")]
    pub memory_file: Option<PathBuf>,
    /// How many threads serve clients and peers: at most 64, and one for each 32 MiB
    #[arg(long, env = "LARDER_THREADS", default_value = "1")]
    pub threads: NonZeroUsize,
    /// The folder for the disk tier
    #[arg(long, env = "LARDER_DISK")]
    pub disk: Option<PathBuf>,
    /// The most bytes to keep there, whatever the policies ask for
    #[arg(long, env = "LARDER_DISK_SIZE")]
    pub disk_size: Option<u64>,
    /// Where to serve the Redis protocol
    #[arg(long, default_value = "127.0.0.1:6379")]
    pub redis: SocketAddr,
    /// Where to serve the gRPC API
    #[arg(long, default_value = "127.0.0.1:7600")]
    pub grpc: SocketAddr,
    /// Where to serve the HTTP API
    #[arg(long, default_value = "127.0.0.1:7601")]
    pub http: SocketAddr,
    /// The port for peers
    #[arg(long, default_value_t = 7602)]
    pub peer_port: u16,
    /// The port for /metrics, /livez and /readyz
    #[arg(long, default_value_t = 7603)]
    pub admin_port: u16,
    /// How to write the log
    #[arg(long, env = "LARDER_LOG_FORMAT", default_value = "text", value_parser = ["text", "json"])]
    pub log_format: String,
    /// Print the Redis, gRPC, HTTP and admin addresses, and end when standard input does
    #[arg(long)]
    pub supervised: bool,
}

impl Args {
    /// Each thread keeps memory of its own, so there is at most one for each 32 MiB.
    pub fn threads(&self) -> usize {
        self.threads.get().min(self.memory.map_or(usize::MAX, |bytes| bytes >> 25)).clamp(1, 64)
    }
}
