//! A Postgres and a Redis of a test's own, on loopback.

use std::{
    fs,
    os::unix::{fs::chown, process::CommandExt},
    path::PathBuf,
    process::{Child, Command, Stdio},
};

use rustix::process::{Pid, Signal, geteuid, kill_process};
use tempfile::TempDir;

use crate::{dev, free_ports, run, wait_until};

/// Postgres refuses to run as root.
const NOBODY: u32 = 65_534;

pub struct Postgres {
    folder: TempDir,
    port: u16,
    server: Option<Child>,
}

/// Debian keeps the server's programs off the path.
fn postgres_program(name: &str) -> PathBuf {
    let versions = fs::read_dir("/usr/lib/postgresql").into_iter().flatten().flatten();
    versions
        .map(|version| version.path().join("bin").join(name))
        .filter(|path| path.exists())
        .max()
        .unwrap_or(name.into())
}

impl Postgres {
    pub fn start() -> Self {
        let mut postgres = Self { folder: TempDir::new().unwrap(), port: free_ports(1), server: None };
        if geteuid().is_root() {
            chown(postgres.folder.path(), Some(NOBODY), Some(NOBODY)).unwrap();
        }
        run(postgres.command("initdb").args(["--no-sync", "--no-locale", "--auth=trust", "--username=shop"])).unwrap();
        postgres.resume();
        postgres
    }

    fn command(&self, name: &str) -> Command {
        let mut command = Command::new(postgres_program(name));
        command.current_dir(self.folder.path()).env("PGDATA", self.folder.path().join("data"));
        if geteuid().is_root() {
            command.uid(NOBODY).gid(NOBODY);
        }
        command
    }

    pub fn resume(&mut self) {
        let flags = ["-h", "127.0.0.1", "-p", &self.port.to_string(), "-k", "", "-F"];
        self.server = Some(self.command("postgres").args(flags).stderr(Stdio::null()).spawn().unwrap());
        wait_until("Postgres to start", || self.try_sql("SELECT 1").is_ok());
    }

    pub fn stop(&mut self) {
        if let Some(mut server) = self.server.take() {
            _ = kill_process(Pid::from_child(&server), Signal::INT);
            _ = server.wait();
        }
    }

    pub fn url(&self) -> String {
        format!("postgres://shop:hunter2@127.0.0.1:{}/postgres", self.port)
    }

    pub fn try_sql(&self, statement: &str) -> Result<String, String> {
        run(self.command("psql").args(["-XAtq", "-c", statement, &self.url()]))
    }

    pub fn sql(&self, statement: &str) -> String {
        self.try_sql(statement).unwrap()
    }

    /// The TierPolicy `store`, with its Secret, for the table `items`. `spec` is more of the policy's spec.
    pub fn policy(&self, spec: &str) -> String {
        let metadata = "{name: db, labels: {larder.dev/credentials: 'true'}}";
        dev::resource(
            "TierPolicy",
            "store",
            &format!("tiers: [{{postgres: {{secretRef: {{name: db}}, table: items}}}}], {spec}"),
        ) + &format!(
            "---\n{{apiVersion: v1, kind: Secret, metadata: {metadata}, stringData: {{url: '{}'}}}}\n",
            self.url()
        )
    }
}

impl Drop for Postgres {
    fn drop(&mut self) {
        self.stop();
    }
}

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
}

impl Drop for Redis {
    fn drop(&mut self) {
        _ = self.server.kill();
        _ = self.server.wait();
    }
}
