//! A `larder dev` that a test owns.

use std::{
    collections::HashSet,
    fs,
    io::{Read, Write},
    net::TcpStream,
    path::{Path, PathBuf},
    process::{Child, Command, ExitStatus},
    sync::Arc,
};

use rustix::process::{Pid, Signal, kill_process};
use serde::Deserialize;
use serde_json::Value;
use tempfile::TempDir;

use crate::{PATIENCE, program, run, wait_for, wait_until};

/// A NamedCache of the cluster `shop`. `spec` is the rest of its spec, in YAML's flow style.
pub fn cache(name: &str, spec: &str) -> String {
    resource("NamedCache", name, &format!("cluster: shop, {spec}"))
}

pub fn resource(kind: &str, name: &str, spec: &str) -> String {
    format!("---\n{{apiVersion: larder.dev/v1alpha1, kind: {kind}, metadata: {{name: {name}}}, spec: {{{spec}}}}}\n")
}

/// A Secret that a TierPolicy may read.
pub fn secret(name: &str, data: &[(&str, &str)]) -> String {
    let metadata = serde_json::json!({"name": name, "labels": {"larder.dev/credentials": "true"}});
    let data = Value::from_iter(data.iter().copied());
    format!("---\n{{apiVersion: v1, kind: Secret, metadata: {metadata}, stringData: {data}}}\n")
}

pub fn larder() -> Command {
    Command::new(program("larder"))
}

/// A program of the last release, whose folder is in `LARDER_RELEASED`.
pub fn released(name: &str) -> PathBuf {
    let folder = std::env::var_os("LARDER_RELEASED").expect("use `make upgrade` or `make bench`");
    PathBuf::from(folder).join("bin").join(name)
}

/// A folder with this tree's `larder`, which starts that sidecar.
pub fn installed_with(sidecar: &Path) -> TempDir {
    let programs = TempDir::new().unwrap();
    // A copy would be open for writing while another test forks, and could then not be run.
    run(Command::new("cp").arg(program("larder")).arg(programs.path())).unwrap();
    std::os::unix::fs::symlink(sidecar, programs.path().join("larder-sidecar")).unwrap();
    programs
}

pub fn connect(address: &str) -> redis::RedisResult<redis::Connection> {
    let connection = redis::Client::open(format!("redis://{address}"))?.get_connection_with_timeout(PATIENCE)?;
    connection.set_read_timeout(Some(PATIENCE))?;
    Ok(connection)
}

/// The status and body of the answer to one HTTP request. `head` is the request line and any headers.
pub fn http(address: &str, head: &str, body: &[u8]) -> (u16, String) {
    let mut stream = TcpStream::connect(address).unwrap();
    let host = if head.contains("Host:") { "" } else { "\r\nHost: localhost" };
    write!(stream, "{head}{host}\r\nConnection: close\r\nContent-Length: {}\r\n\r\n", body.len()).unwrap();
    // The server may answer and close before it has read a body that is too large.
    _ = stream.write_all(body);
    let mut answer = String::new();
    _ = stream.read_to_string(&mut answer);
    (answer[9..12].parse().unwrap(), answer.split_once("\r\n\r\n").unwrap().1.into())
}

#[derive(Clone, Debug, Deserialize)]
pub struct Member {
    pub name: String,
    pub pid: i32,
    pub zone: String,
    pub redis: String,
    pub grpc: String,
    pub http: String,
    pub admin: String,
}

impl Member {
    pub fn connect(&self) -> redis::Connection {
        connect(&self.redis).unwrap()
    }

    pub fn cli(&self, args: &[&str]) -> String {
        run(Command::new("redis-cli").args(["-u", &format!("redis://{}", self.redis)]).args(args)).unwrap()
    }

    /// The reply to a command whose words have spaces between them, on one line.
    pub fn say(&self, command: &str) -> String {
        self.cli(&Vec::from_iter(command.split(' '))).replace('\n', " ")
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_raw(self.pid).unwrap(), signal).unwrap();
    }

    pub fn memory(&self, figure: &str) -> usize {
        crate::memory(&self.pid.to_string(), figure)
    }

    /// The columns of `/proc/net/tcp` for each of its TCP sockets.
    fn sockets(&self) -> Vec<Vec<String>> {
        let open = fs::read_dir(format!("/proc/{}/fd", self.pid)).unwrap().flatten();
        let own: HashSet<PathBuf> = open.filter_map(|file| fs::read_link(file.path()).ok()).collect();
        let table = fs::read_to_string("/proc/net/tcp").unwrap();
        let all = table.lines().map(|line| Vec::from_iter(line.split_whitespace().map(String::from)));
        all.filter(|columns| own.contains(&PathBuf::from(format!("socket:[{}]", columns[9])))).collect()
    }

    /// The local ports of its TCP sockets.
    pub fn local_ports(&self) -> Vec<u16> {
        let port = |columns: &Vec<String>| u16::from_str_radix(columns[1].rsplit(':').next()?, 16).ok();
        self.sockets().iter().filter_map(port).collect()
    }

    /// The bytes that wait in its sockets, in both directions.
    pub fn socket_bytes(&self) -> usize {
        let sockets = self.sockets();
        let queues = sockets.iter().flat_map(|columns| columns[4].split(':'));
        queues.map(|queue| usize::from_str_radix(queue, 16).unwrap()).sum()
    }

    /// The sum of the series that start with `prefix`. It waits until there is one.
    #[track_caller]
    pub fn metric(&self, prefix: &str) -> f64 {
        wait_for(&format!("the metric {prefix}"), || sum_of(&http(&self.admin, "GET /metrics HTTP/1.1", b"").1, prefix))
    }
}

/// That of the series in `metrics` that start with `prefix`, if there are any.
pub fn sum_of(metrics: &str, prefix: &str) -> Option<f64> {
    let series = metrics.lines().filter(|line| line.starts_with(prefix));
    series.map(|line| line.rsplit(' ').next().unwrap().parse::<f64>().unwrap()).reduce(|sum, value| sum + value)
}

pub struct Dev {
    pub child: Child,
    pub folder: Arc<TempDir>,
}

impl Dev {
    pub fn start(resources: &str, flags: &[&str]) -> Self {
        Self::spawn(Arc::new(TempDir::new().unwrap()), resources, flags).ready()
    }

    pub fn spawn(folder: Arc<TempDir>, resources: &str, flags: &[&str]) -> Self {
        Self::spawn_with(larder(), folder, resources, flags)
    }

    /// `command` is a `larder`, which starts the sidecar that lies beside it.
    pub fn spawn_with(mut command: Command, folder: Arc<TempDir>, resources: &str, flags: &[&str]) -> Self {
        fs::write(folder.path().join("resources.yaml"), resources).unwrap();
        let log = fs::File::create(folder.path().join("output")).unwrap();
        command.current_dir(folder.path()).args(["dev", "-f", "resources.yaml", "--state-dir", "state"]).args(flags);
        command.args(if flags.contains(&"--port") { None } else { Some("--port=0") });
        Self { child: command.stdout(log.try_clone().unwrap()).stderr(log).spawn().unwrap(), folder }
    }

    pub fn ready(mut self) -> Self {
        wait_until("larder dev to be ready", || {
            assert!(self.child.try_wait().unwrap().is_none(), "larder dev ended");
            self.output().contains("Ready. Try: redis-cli")
        });
        self
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    pub fn output(&self) -> String {
        fs::read_to_string(self.path("output")).unwrap()
    }

    /// What every member has logged, each log after its name.
    pub fn logs(&self) -> String {
        let paths = fs::read_dir(self.path("state/logs")).into_iter().flatten().flatten().map(|entry| entry.path());
        paths.map(|path| format!("--- {}\n{}", path.display(), fs::read_to_string(&path).unwrap_or_default())).collect()
    }

    pub fn members(&self) -> Vec<Member> {
        serde_json::from_slice(&fs::read(self.path("state/members.json")).unwrap()).unwrap()
    }

    pub fn dedicated(&self) -> Vec<Member> {
        serde_json::from_slice(&fs::read(self.path("state/dedicated.json")).unwrap()).unwrap()
    }

    /// The share of the application's members' budgets that is in use.
    pub fn fullness(&self) -> f64 {
        crate::fill::fullness(self.members().iter().map(|member| http(&member.admin, "GET /metrics HTTP/1.1", b"").1))
    }

    /// Runs `larder` with these arguments against this cluster.
    pub fn ask(&self, args: &[&str]) -> Result<String, String> {
        run(larder().args(args).arg("--state-dir").arg(self.path("state")))
    }

    pub fn json(&self, args: &[&str]) -> Value {
        serde_json::from_str(&self.ask(&[args, &["-o", "json"]].concat()).unwrap()).unwrap()
    }

    /// What `larder status` warns of, for all caches.
    pub fn warnings(&self) -> Vec<String> {
        let caches = self.json(&["status"])["caches"].take();
        let of = |cache: &Value| serde_json::from_value::<Vec<String>>(cache["warnings"].clone()).unwrap();
        caches.as_array().unwrap().iter().flat_map(of).collect()
    }

    #[track_caller]
    pub fn wait_warning(&self, words: &str) -> String {
        wait_for(&format!("a warning with {words:?}"), || self.warnings().into_iter().find(|it| it.contains(words)))
    }

    /// Saves the file anew, and returns what `larder dev` says to that.
    pub fn edit(&self, resources: &str) -> String {
        let before = self.output().len();
        fs::write(self.path("resources.yaml"), resources).unwrap();
        let is_verdict =
            |said: &String| said.ends_with('\n') && (said.contains("Applied") || said.contains("not applied"));
        wait_for("the edit to be judged", || Some(self.output()[before..].to_owned()).filter(is_verdict))
    }

    /// Kills every member of the zone at once, and returns the others.
    pub fn kill_zone(&self, zone: &str) -> Vec<Member> {
        let (killed, others): (Vec<_>, Vec<_>) = self.members().into_iter().partition(|member| member.zone == zone);
        assert!(!killed.is_empty());
        killed.iter().for_each(|member| member.signal(Signal::KILL));
        others
    }

    /// Kills every member at once, dedicated ones too, and starts so many new ones.
    pub fn replace_all(&self, members: usize) {
        let all = || [self.members(), self.dedicated()].concat();
        let killed = all();
        for member in &killed {
            member.signal(Signal::KILL);
        }
        wait_until("the members to be gone", || all().iter().all(|it| killed.iter().all(|old| old.name != it.name)));
        self.ask(&["dev", "scale", &members.to_string()]).unwrap();
    }

    /// Waits until exactly that many of the application's members are up, and every copy is in sync.
    pub fn wait_healed(&self, members: usize) {
        wait_until("the copies to be rebuilt", || {
            let status = self.json(&["status"]);
            let is_whole =
                |cache: &Value| cache["copiesInSync"] == cache["copiesWanted"] && cache["partitionsMoving"] == 0;
            let is_up = |member: &&Value| member["state"] == "up" && member["dedicated"] == false;
            status["members"].as_array().unwrap().iter().filter(is_up).count() == members
                && status["caches"].as_array().unwrap().iter().all(is_whole)
                && self.members().len() == members
        });
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.child), signal).unwrap();
    }

    pub fn interrupt(&mut self) -> ExitStatus {
        self.signal(Signal::INT);
        self.child.wait().unwrap()
    }
}

impl Drop for Dev {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("{}--- larder dev\n{}", self.logs(), self.output());
        }
        // Its members end with it. One that a test has stopped is woken by the system once it is an orphan.
        _ = self.child.kill();
        _ = self.child.wait();
    }
}
