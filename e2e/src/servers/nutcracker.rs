use std::{
    net::TcpStream,
    process::{Child, Command, Stdio},
};

use tempfile::NamedTempFile;

use super::Redis;
use crate::{free_ports, wait_until};

/// A proxy that spreads keys over several servers.
pub struct Nutcracker {
    pub address: String,
    server: Child,
}

impl Nutcracker {
    pub fn start(servers: &[&Redis]) -> Self {
        let (port, file) = (free_ports(2), NamedTempFile::new().unwrap());
        let address = format!("127.0.0.1:{port}");
        let servers = String::from_iter(servers.iter().map(|server| format!("    - {}:1\n", server.address)));
        let pool = format!("pool:\n  listen: {address}\n  redis: true\n  servers:\n{servers}");
        std::fs::write(&file, pool).unwrap();
        let spawn = |program: &str| {
            let mut command = Command::new(program);
            command.args(["--stats-addr=127.0.0.1", &format!("--stats-port={}", port + 1), "-c"]).arg(file.path());
            command.stderr(Stdio::null()).spawn()
        };
        let server = spawn("nutcracker").or_else(|_| spawn("/usr/sbin/nutcracker"));
        let proxy = Self { address, server: server.expect("install the package nutcracker") };
        wait_until("nutcracker to start", || TcpStream::connect(&proxy.address).is_ok());
        proxy
    }

    pub fn pid(&self) -> u32 {
        self.server.id()
    }
}

impl Drop for Nutcracker {
    fn drop(&mut self) {
        _ = self.server.kill();
        _ = self.server.wait();
    }
}
