//! The servers under test, each with the processes whose time and memory count.

use std::{fs, process::Command};

use larder_e2e::{
    dev::{self, Dev, cache, resource},
    memory, run,
    servers::{Nutcracker, Redis},
    wait_until,
};
use tempfile::TempDir;

enum Servers {
    Larder(Dev),
    Redis { _servers: Vec<Redis>, _proxy: Option<Nutcracker> },
}

pub struct Subject {
    /// Clients spread over these.
    pub addresses: Vec<String>,
    pub pids: Vec<u32>,
    servers: Servers,
}

/// With every thread, and whatever it starts later.
pub fn pin(pid: u32, core: &str) {
    run(Command::new("taskset").args(["--all-tasks", "--cpu-list", "--pid", core, &pid.to_string()])).unwrap();
}

pub fn pin_clients() {
    pin(std::process::id(), "1");
}

impl Subject {
    fn new(addresses: Vec<String>, pids: Vec<u32>, servers: Servers) -> Self {
        pids.iter().for_each(|&pid| pin(pid, "0"));
        Self { addresses, pids, servers }
    }

    /// `spec` is that of its one cache.
    pub fn larder(spec: &str, members: usize, memory: &str) -> Self {
        Self::cluster(&cache("bench", spec), members, memory)
    }

    pub fn cluster(caches: &str, members: usize, memory: &str) -> Self {
        Self::with_cluster(&format!("memory: {memory}"), caches, members)
    }

    /// `spec` is that of the CacheCluster.
    pub fn with_cluster(spec: &str, caches: &str, members: usize) -> Self {
        Self::started_by(dev::larder(), spec, caches, members)
    }

    /// `larder` starts the sidecar that lies beside it.
    pub fn started_by(larder: Command, spec: &str, caches: &str, members: usize) -> Self {
        // An automatic member would be neither pinned nor counted.
        let spec = format!("dedicated: {{maxAutomatic: 0}}, {spec}");
        let resources = resource("CacheCluster", "shop", &spec) + caches;
        let dev =
            Dev::spawn_with(larder, TempDir::new().unwrap().into(), &resources, &["--members", &members.to_string()])
                .ready();
        let (addresses, pids) = dev.members().into_iter().map(|member| (member.redis, member.pid as u32)).unzip();
        Self::new(addresses, pids, Servers::Larder(dev))
    }

    fn of_redis(servers: Vec<Redis>, proxy: Option<Nutcracker>) -> Self {
        let address = proxy.as_ref().map_or(&servers[0].address, |proxy| &proxy.address).clone();
        let pids = servers.iter().map(Redis::pid).chain(proxy.iter().map(Nutcracker::pid)).collect();
        Self::new(vec![address], pids, Servers::Redis { _servers: servers, _proxy: proxy })
    }

    pub fn redis() -> Self {
        Self::of_redis(vec![Redis::start()], None)
    }

    pub fn valkey() -> Self {
        Self::of_redis(vec![Redis::start_version("valkey-server-9.1")], None)
    }

    pub fn valkey_with_replica() -> Self {
        Self::of_redis(Self::replicated().into(), None)
    }

    /// A primary and its replica.
    fn replicated() -> [Redis; 2] {
        let [primary, replica] = [(); 2].map(|()| Redis::start_version("valkey-server-9.1"));
        let ask = |server: &Redis, words: &[&str]| -> String {
            redis::cmd(words[0]).arg(&words[1..]).query(&mut dev::connect(&server.address).unwrap()).unwrap()
        };
        // Neither is to write a file, or to drop the other in a burst of writes.
        ask(&primary, &["CONFIG", "SET", "repl-diskless-sync-delay", "0"]);
        ask(&primary, &["CONFIG", "SET", "client-output-buffer-limit", "replica 0 0 0"]);
        ask(&replica, &["CONFIG", "SET", "repl-diskless-load", "swapdb"]);
        let (host, port) = primary.address.split_once(':').unwrap();
        ask(&replica, &["REPLICAOF", host, port]);
        wait_until("the replica to follow", || ask(&primary, &["INFO", "replication"]).contains("state=online"));
        [primary, replica]
    }

    /// Three primaries, each with a replica.
    pub fn valkeys_behind_nutcracker() -> Self {
        let pairs = [(); 3].map(|()| Self::replicated());
        let proxy = Nutcracker::start(&pairs.each_ref().map(|[primary, _]| primary));
        Self::of_redis(pairs.into_iter().flatten().collect(), Some(proxy))
    }

    pub fn dev(&self) -> &Dev {
        let Servers::Larder(dev) = &self.servers else { panic!("this is Redis") };
        dev
    }

    /// In seconds, in the kernel too.
    pub fn cpu(&self) -> f64 {
        let threads = self.pids.iter().flat_map(|pid| fs::read_dir(format!("/proc/{pid}/task")).unwrap().flatten());
        let nanos = |text: String| text.split(' ').next().unwrap().parse::<f64>().unwrap();
        threads.flat_map(|thread| fs::read_to_string(thread.path().join("schedstat"))).map(nanos).sum::<f64>() / 1e9
    }

    pub fn resident(&self) -> usize {
        self.pids.iter().map(|pid| memory(&pid.to_string(), "VmRSS")).sum()
    }
}
