//! One sidecar process, with its made-up node.

use std::{
    collections::BTreeMap,
    fs::{self, File},
    net::{Ipv4Addr, SocketAddr},
    path::{Path, PathBuf},
    process::Stdio,
    time::{Duration, Instant},
};

use anyhow::{Context, bail};
use larder_coordinator::Pod;
use larder_operator::resolve::Resolved;
use rustix::process::{Pid, Signal, kill_process};
use tokio::{
    io::{AsyncBufReadExt, BufReader},
    process::{Child, ChildStdin, Command},
};

use crate::folder::{Folder, Listing};

/// As a pod's default.
pub const GRACE: Duration = Duration::from_secs(30);
const YOUNG: Duration = Duration::from_secs(20);

/// What every member is started with.
pub struct Launcher {
    pub program: PathBuf,
    pub operator: SocketAddr,
    pub authority: String,
    pub folder: Folder,
}

pub struct Member {
    pub listing: Listing,
    /// Its number, which sets its Redis port.
    pub slot: u16,
    pub zone: u16,
    pub revision: u32,
    /// When it was told to drain.
    pub leaving: Option<Instant>,
    memory: u64,
    /// Writing another number of bytes there resizes the member in place.
    memory_file: PathBuf,
    started: Instant,
    child: Child,
    /// The sidecar ends when this closes, so none outlives us even if we are killed.
    _lifeline: Option<ChildStdin>,
    log: PathBuf,
}

pub struct Wanted {
    pub name: String,
    pub slot: u16,
    pub zone: u16,
    pub revision: u32,
    pub port: u16,
    pub memory: u64,
    pub cpu: u32,
}

pub fn find_sidecar() -> anyhow::Result<PathBuf> {
    let program = std::env::current_exe()?.canonicalize()?.with_file_name("larder-sidecar");
    anyhow::ensure!(
        program.exists(),
        "{} is missing; install the package larder-sidecar beside larder",
        program.display()
    );
    Ok(program)
}

fn zone_name(zone: u16) -> String {
    if zone < 26 { char::from(b'a' + zone as u8).into() } else { format!("z{zone}") }
}

fn last_line(log: &Path) -> String {
    fs::read_to_string(log).unwrap_or_default().lines().last().unwrap_or("it said nothing").into()
}

impl Launcher {
    pub async fn start(
        &self,
        Wanted { name, slot, zone, revision, port, memory, cpu }: Wanted,
        token: &str,
    ) -> anyhow::Result<Member> {
        let log = self.folder.0.join(format!("logs/{name}.log"));
        let memory_file = self.folder.write(&format!("memory/{name}"), memory.to_string().as_bytes())?;
        let mut child = Command::new(&self.program)
            .args([
                "--supervised",
                "--address=127.0.0.1",
                "--grpc=127.0.0.1:0",
                "--http=127.0.0.1:0",
                "--peer-port=0",
                "--admin-port=0",
            ])
            .arg(format!("--redis={}", SocketAddr::from((Ipv4Addr::LOCALHOST, port))))
            .args([format!("--operator={}", self.operator), format!("--memory={memory}")])
            .env("LARDER_MEMORY_FILE", &memory_file)
            .env("LARDER_THREADS", cpu.to_string())
            .env("LARDER_TOKEN_FILE", self.folder.write(&format!("tokens/{name}"), token.as_bytes())?)
            .env("LARDER_DISK", &self.folder.0)
            .env("LARDER_AUTHORITY", &self.authority)
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(File::create(&log)?)
            // Ctrl-C is for us, who then drain them.
            .process_group(0)
            .kill_on_drop(true)
            .spawn()
            .with_context(|| format!("cannot start {}", self.program.display()))?;
        let mut line = String::new();
        BufReader::new(child.stdout.take().context("it has no output")?).read_line(&mut line).await?;
        let Ok([redis, grpc, http, admin]) =
            <[String; 4]>::try_from(line.split_whitespace().map(Into::into).collect::<Vec<_>>())
        else {
            _ = child.wait().await;
            bail!("the member {name} did not start: {}", last_line(&log));
        };
        let listing = Listing { name, pid: child.id().unwrap_or(0), zone: zone_name(zone), redis, grpc, http, admin };
        let (started, _lifeline) = (Instant::now(), child.stdin.take());
        Ok(Member { listing, slot, zone, revision, leaving: None, memory, memory_file, started, child, _lifeline, log })
    }
}

impl Member {
    /// Its node has a host of its own and its zone. Each other level has one unit.
    pub fn pod(&self, resolved: &Resolved, revision: u32) -> Pod {
        let node = format!("node-{}", self.slot);
        let value = |level: &larder_crds::Level| match (level.name.as_str(), level.node_label.as_str()) {
            ("zone", _) | (_, "topology.kubernetes.io/zone") => self.listing.zone.clone(),
            ("host", _) | (_, "kubernetes.io/hostname") => node.clone(),
            _ => "local".into(),
        };
        let labels: BTreeMap<_, _> =
            resolved.spec.topology.levels.iter().map(|level| (level.node_label.clone(), value(level))).collect();
        let resized = fs::read_to_string(&self.memory_file).ok().and_then(|text| text.trim().parse().ok());
        Pod {
            memory: resized.unwrap_or(self.memory),
            leaving: self.leaving.map(|_| GRACE),
            outgoing: self.revision < revision,
            young: self.started.elapsed() < YOUNG,
            ..resolved.pod(&self.listing.name, &node, Some(&labels))
        }
    }

    pub fn drain(&mut self) {
        if self.leaving.is_none() {
            self.leaving = Some(Instant::now());
            // There is no id once the process has been reaped, so this reaches no other.
            _ = self.child.id().and_then(|id| Pid::from_raw(id as i32)).map(|pid| kill_process(pid, Signal::TERM));
        }
    }

    pub async fn kill(&mut self) {
        _ = self.child.kill().await;
    }

    /// `Some` once it has ended, with a complaint unless it left as it was asked to.
    pub fn reap(&mut self) -> Option<Result<(), String>> {
        if self.leaving.is_some_and(|since| since.elapsed() > GRACE) {
            _ = self.child.start_kill();
        }
        let status = self.child.try_wait().ok()??;
        let complaint =
            || format!("{} has ended ({status}). Its last words: {}", self.listing.name, last_line(&self.log));
        Some(if status.success() && self.leaving.is_some() { Ok(()) } else { Err(complaint()) })
    }
}
