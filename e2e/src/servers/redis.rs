use std::{
    os::unix::process::CommandExt,
    process::{Child, Command, Stdio},
};

use crate::{dev, free_ports, wait_until};

pub struct Redis {
    pub address: String,
    server: Child,
}

impl Redis {
    pub fn start() -> Self {
        // Debian's redis-server is this program under another name, and its package would start a service.
        Self::start_any(&["redis-server", "redis-check-rdb"])
    }

    /// One of those that `scripts/servers` has installed, as `redis-server-7.4`.
    pub fn start_version(name: &str) -> Self {
        let folder = std::env::var("LARDER_E2E_SERVERS").expect("use `make test-servers`");
        Self::start_any(&[&format!("{folder}/{name}/{}", name.rsplit_once('-').unwrap().0)])
    }

    fn start_any(programs: &[&str]) -> Self {
        let port = free_ports(1).to_string();
        let spawn = |program: &str| {
            let flags = ["--bind", "127.0.0.1", "--port", &port, "--save", ""];
            Command::new(program).arg0("redis-server").args(flags).stdout(Stdio::null()).spawn()
        };
        let server = programs.iter().find_map(|program| spawn(program).ok()).expect("install the package redis-tools");
        let redis = Self { address: format!("127.0.0.1:{port}"), server };
        wait_until("Redis to start", || dev::connect(&redis.address).is_ok());
        redis
    }

    pub fn pid(&self) -> u32 {
        self.server.id()
    }
}

impl Drop for Redis {
    fn drop(&mut self) {
        _ = self.server.kill();
        _ = self.server.wait();
    }
}
