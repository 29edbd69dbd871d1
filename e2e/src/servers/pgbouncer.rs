use std::{
    fs,
    os::unix::{fs::chown, process::CommandExt},
    path::Path,
    process::{Child, Command, Stdio},
};

use rustix::process::geteuid;
use tempfile::TempDir;

use super::{Postgres, postgres::NOBODY};
use crate::{free_ports, wait_until};

/// In transaction mode, with so few connections to the server that every client gets every one of them. It knows
/// the roles that there are at its start.
pub struct PgBouncer {
    port: u16,
    process: Child,
    _folder: TempDir,
}

impl PgBouncer {
    pub fn start(postgres: &Postgres) -> Self {
        let (folder, port) = (TempDir::new().unwrap(), free_ports(1));
        let settings = format!(
            "[databases]\npostgres = host=127.0.0.1 port={}\n[pgbouncer]\nlisten_addr = 127.0.0.1\n\
             listen_port = {port}\nunix_socket_dir =\nauth_type = trust\nauth_file = users\npool_mode = transaction\ndefault_pool_size = 3\n\
             server_round_robin = 1\n",
            postgres.port()
        );
        fs::write(folder.path().join("settings.ini"), settings).unwrap();
        let roles = postgres.sql("SELECT format('\"%s\" \"\"', rolname) FROM pg_roles WHERE rolcanlogin");
        fs::write(folder.path().join("users"), roles + "\n").unwrap();
        let debians = "/usr/sbin/pgbouncer";
        let mut command = Command::new(if Path::new(debians).exists() { debians } else { "pgbouncer" });
        if geteuid().is_root() {
            chown(folder.path(), Some(NOBODY), Some(NOBODY)).unwrap();
            command.uid(NOBODY).gid(NOBODY);
        }
        let process = command.current_dir(&folder).arg("settings.ini").stderr(Stdio::null()).spawn().unwrap();
        wait_until("PgBouncer to start", || std::net::TcpStream::connect(("127.0.0.1", port)).is_ok());
        Self { port, process, _folder: folder }
    }

    pub fn url(&self) -> String {
        format!("postgres://shop:hunter2@127.0.0.1:{}/postgres", self.port)
    }
}

impl Drop for PgBouncer {
    fn drop(&mut self) {
        _ = self.process.kill();
        _ = self.process.wait();
    }
}
