use std::{
    fs,
    io::{BufRead, BufReader, Write},
    os::unix::{
        fs::{PermissionsExt, chown},
        process::CommandExt,
    },
    path::PathBuf,
    process::{Child, Command, Stdio},
};

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};
use rustix::process::{Pid, Signal, geteuid, kill_process};
use tempfile::TempDir;

use crate::{dev, free_ports, run, wait_until};

/// Postgres refuses to run as root.
pub(super) const NOBODY: u32 = 65_534;

pub struct Postgres {
    folder: TempDir,
    port: u16,
    server: Option<Child>,
    syncs: bool,
    /// The folder of its programs, unless they are the usual.
    programs: Option<PathBuf>,
}

/// Debian keeps the server's programs off the path. `LARDER_E2E_POSTGRES` names the folder of another version's.
fn postgres_program(name: &str) -> PathBuf {
    if let Some(folder) = std::env::var_os("LARDER_E2E_POSTGRES") {
        return PathBuf::from(folder).join(name);
    }
    let versions = fs::read_dir("/usr/lib/postgresql").into_iter().flatten().flatten();
    versions
        .map(|version| version.path().join("bin").join(name))
        .filter(|path| path.exists())
        .max()
        .unwrap_or(name.into())
}

impl Postgres {
    pub fn start() -> Self {
        Self::create().started()
    }

    /// With `fsync` on.
    pub fn start_durable() -> Self {
        let mut postgres = Self::create();
        postgres.syncs = true;
        postgres.started()
    }

    /// It takes only TLS, as `localhost`. Returns its authority's certificate too.
    pub fn start_with_tls() -> (Self, String) {
        let (postgres, key, mut params) = (Self::create(), KeyPair::generate().unwrap(), CertificateParams::default());
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        params.distinguished_name.push(DnType::CommonName, "test authority");
        let authority = CertifiedIssuer::self_signed(params, KeyPair::generate().unwrap()).unwrap();
        let certificate = CertificateParams::new(["localhost".into()]).unwrap().signed_by(&key, &authority).unwrap();
        let files = [
            ("server.crt", certificate.pem()),
            ("server.key", key.serialize_pem()),
            ("postgresql.auto.conf", "ssl = on".into()),
            ("pg_hba.conf", "hostssl all all 127.0.0.1/32 trust".into()),
        ];
        for (name, text) in files {
            let path = postgres.folder.path().join("data").join(name);
            fs::write(&path, text).unwrap();
            fs::set_permissions(&path, fs::Permissions::from_mode(0o600)).unwrap();
            chown(&path, geteuid().is_root().then_some(NOBODY), None).unwrap();
        }
        (postgres.started(), authority.pem())
    }

    fn started(mut self) -> Self {
        self.resume();
        self
    }

    /// A streaming replica of it.
    pub fn start_standby(&self) -> Self {
        let standby = Self::empty();
        let folder = standby.folder.path().join("data");
        run(standby
            .command("pg_basebackup")
            .args(["-R", "--no-sync", "--checkpoint=fast", "-d", &self.url(), "-D"])
            .arg(folder))
        .unwrap();
        standby.started()
    }

    fn empty() -> Self {
        let postgres =
            Self { folder: TempDir::new().unwrap(), port: free_ports(1), server: None, syncs: false, programs: None };
        if geteuid().is_root() {
            chown(postgres.folder.path(), Some(NOBODY), Some(NOBODY)).unwrap();
        }
        postgres
    }

    fn create() -> Self {
        Self::empty().initialised(&[])
    }

    fn initialised(self, flags: &[&str]) -> Self {
        let usual = ["-N", "--no-locale", "--encoding=UTF8", "--auth=trust", "--username=shop"];
        run(self.command("initdb").args(usual).args(flags)).unwrap();
        self
    }

    /// A server with `wal_level = logical`, which can publish its tables.
    pub fn start_logical() -> Self {
        let postgres = Self::create();
        fs::write(postgres.folder.path().join("data/postgresql.auto.conf"), "wal_level = logical").unwrap();
        postgres.started()
    }

    /// Takes its data to the Postgres 18 or later in that folder, with `pg_upgrade`. The port stays.
    pub fn upgrade(&mut self, programs: PathBuf) {
        self.stop();
        let mut new = Self::empty();
        (new.programs, new.port) = (Some(programs), self.port);
        let new = new.initialised(&["--no-data-checksums"]);
        let old_programs = self.program("postgres").canonicalize().unwrap();
        let mut upgrade = new.command("pg_upgrade");
        upgrade.args(["--no-sync", "-U", "shop", "-b"]).arg(old_programs.parent().unwrap());
        upgrade.arg("-d").arg(self.folder.path().join("data")).arg("-D").arg(new.folder.path().join("data"));
        let output = upgrade.output().unwrap();
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stdout));
        *self = new.started();
    }

    /// Gives it what `pg_dump` writes of `other` with these flags.
    pub fn copy_from(&self, other: &Self, flags: &[&str]) {
        let mut dump = other.command("pg_dump").args(flags).arg(other.url()).stdout(Stdio::piped()).spawn().unwrap();
        let statements = dump.stdout.take().unwrap();
        run(self.command("psql").args(["-Xq", "-v", "ON_ERROR_STOP=1", &self.url()]).stdin(statements)).unwrap();
        assert!(dump.wait().unwrap().success());
    }

    fn program(&self, name: &str) -> PathBuf {
        self.programs.as_ref().map_or_else(|| postgres_program(name), |folder| folder.join(name))
    }

    fn command(&self, name: &str) -> Command {
        let mut command = Command::new(self.program(name));
        command
            .current_dir(self.folder.path())
            .env("HOME", self.folder.path())
            .env("PGDATA", self.folder.path().join("data"));
        if geteuid().is_root() {
            command.uid(NOBODY).gid(NOBODY);
        }
        command
    }

    pub fn resume(&mut self) {
        let flags = ["-h", "127.0.0.1", "-p", &self.port.to_string(), "-k", "", "-c", &format!("fsync={}", self.syncs)];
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

    pub fn port(&self) -> u16 {
        self.port
    }

    /// Runs the statements in a transaction that stays open, with its locks, until the result is dropped.
    pub fn hold(&self, statements: &str) -> Held {
        let mut psql = self.command("psql");
        psql.args(["-XAtq", "-v", "ON_ERROR_STOP=1", &self.url()]).stdin(Stdio::piped()).stdout(Stdio::piped());
        let mut psql = psql.spawn().unwrap();
        writeln!(psql.stdin.as_mut().unwrap(), "BEGIN; {statements}; SELECT 'held';").unwrap();
        assert!(
            BufReader::new(psql.stdout.as_mut().unwrap()).lines().any(|line| line.unwrap() == "held"),
            "{statements}"
        );
        Held(psql)
    }

    pub fn try_sql(&self, statement: &str) -> Result<String, String> {
        run(self.command("psql").args(["-XAtq", "-c", statement, &self.url()]).env("PGCLIENTENCODING", "UTF8"))
    }

    pub fn sql(&self, statement: &str) -> String {
        self.try_sql(statement).unwrap()
    }

    /// Restores what `pg_dump` wrote and `gzip` packed.
    pub fn restore(&self, packed_dump: &std::path::Path) {
        let mut unpack = Command::new("gzip").arg("-dc").arg(packed_dump).stdout(Stdio::piped()).spawn().unwrap();
        let dump = unpack.stdout.take().unwrap();
        run(self.command("psql").args(["-Xq", "-v", "ON_ERROR_STOP=1", &self.url()]).stdin(dump)).unwrap();
        assert!(unpack.wait().unwrap().success());
    }

    /// The TierPolicy `store`, with its Secret, for the table `items`. `spec` is more of the policy's spec.
    pub fn policy(&self, spec: &str) -> String {
        let tiers = "tiers: [{postgres: {secretRef: {name: db}, table: items}}]";
        dev::resource("TierPolicy", "store", &format!("{tiers}, {spec}")) + &dev::secret("db", &[("url", &self.url())])
    }
}

/// Dropping it commits.
pub struct Held(Child);

impl Drop for Held {
    fn drop(&mut self) {
        _ = self.0.stdin.take().map(|mut input| writeln!(input, "COMMIT;"));
        _ = self.0.wait();
    }
}

impl Drop for Postgres {
    fn drop(&mut self) {
        self.stop();
    }
}
