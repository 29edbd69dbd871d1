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
        let port = free_ports(1).to_string();
        // Debian's redis-server is this program under another name, and its package would start a service.
        let spawn = |program: &str| {
            let flags = ["--bind", "127.0.0.1", "--port", &port, "--save", ""];
            Command::new(program).arg0("redis-server").args(flags).stdout(Stdio::null()).spawn()
        };
        let server =
            spawn("redis-server").or_else(|_| spawn("redis-check-rdb")).expect("install the package redis-tools");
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
