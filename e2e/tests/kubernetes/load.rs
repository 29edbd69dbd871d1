//! A Deployment whose pods work on the cache all the time, and report each call to a collector.

use std::{
    fs::File,
    io::{Read, Seek, SeekFrom},
    process::{Child, Command},
};

use larder_e2e::{
    keys, program, wait_for, wait_until,
    workload::{Records, now},
};

use tempfile::NamedTempFile;

use crate::{
    bundled::CONTROL,
    harness::{Namespace, Pod, ZONES},
};

pub const KEYS: usize = 20_000;
pub const COLLECTOR_PORT: u16 = 9000;

/// A collector on the bundled cluster's control host, which outlives every node.
struct Outside {
    process: Child,
    records: NamedTempFile,
}

impl Drop for Outside {
    fn drop(&mut self) {
        _ = self.process.kill();
        _ = self.process.wait();
    }
}

pub struct Load<'a> {
    namespace: &'a Namespace,
    outside: Option<Outside>,
    /// How many were written before the work began.
    keys: usize,
    bytes_read: usize,
    done: Vec<String>,
    pub records: Records,
}

impl<'a> Load<'a> {
    /// The cache must be there. `arguments` are those of `larder-load work`.
    pub fn start(namespace: &'a Namespace, arguments: &str) -> Self {
        Self::with_keys(namespace, arguments, KEYS)
    }

    pub fn with_keys(namespace: &'a Namespace, arguments: &str, keys: usize) -> Self {
        namespace.serve("collector", COLLECTOR_PORT, "exec larder-load collect /tmp/records");
        Self::deploy(namespace, None, 6, keys, &format!("work {arguments}"))
    }

    /// For tests in which any node may go. `mode` is `witness` or `soak`.
    pub fn witnessed(namespace: &'a Namespace, pods: usize, mode: &str) -> Self {
        let records = NamedTempFile::new().unwrap();
        let process = Command::new(program("larder-load")).arg("collect").arg(records.path()).spawn().unwrap();
        Self::deploy(
            namespace,
            Some(Outside { process, records }),
            pods,
            KEYS,
            &format!("{mode} {CONTROL}:{COLLECTOR_PORT}"),
        )
    }

    fn deploy(namespace: &'a Namespace, outside: Option<Outside>, pods: usize, keys: usize, arguments: &str) -> Self {
        namespace.deploy("app", pods, &format!("exec larder-load {arguments}"), None);
        namespace.wait_settled(pods);
        namespace.with_redis(&namespace.pod_in(&ZONES[0]), |connection| keys::write(connection, 0..keys));
        let mut load = Self { namespace, outside, keys, bytes_read: 0, done: Vec::new(), records: Records::default() };
        load.wait_for_progress(&namespace.pods());
        load
    }

    fn unread(&self) -> String {
        let Some(outside) = &self.outside else {
            // The dot keeps the last line's end from being trimmed.
            let script = format!("busybox tail -c +{} /tmp/records; echo .", self.bytes_read + 1);
            return self.namespace.exec("collector", &["sh", "-c", &script]).unwrap();
        };
        let (mut file, mut text) = (File::open(outside.records.path()).unwrap(), String::new());
        file.seek(SeekFrom::Start(self.bytes_read as u64)).and_then(|_| file.read_to_string(&mut text)).unwrap();
        text
    }

    pub fn collect(&mut self) {
        // The collector may be in the middle of the last line.
        for line in self.unread().split_inclusive('\n').filter(|line| line.ends_with('\n')) {
            match line.strip_prefix("done ") {
                Some(pod) => self.done.push(pod.trim().into()),
                None => self.records.add(serde_json::from_str(line).unwrap()),
            }
            self.bytes_read += line.len();
        }
    }

    /// Keeps `pods` at work for that many seconds.
    pub fn work_for(&mut self, pods: &[Pod], seconds: u64) {
        let until = now() + seconds * 1_000_000;
        while now() < until {
            self.wait_for_progress(pods);
        }
    }

    /// Waits until each of `pods` has made a good many calls from now on.
    pub fn wait_for_progress(&mut self, pods: &[Pod]) {
        let since = now();
        wait_until("the applications to make progress", || {
            std::thread::sleep(std::time::Duration::from_millis(500));
            self.collect();
            pods.iter().all(|pod| self.records.successes(&pod.name, since) >= 100)
        });
    }

    /// Waits until that many pods are left, none of them terminating, and the cluster is at work on them.
    pub fn wait_for_pods(&mut self, count: usize) -> Vec<Pod> {
        let is_whole = |pods: &Vec<Pod>| {
            pods.len() == count && pods.iter().all(|pod| pod.object["metadata"]["deletionTimestamp"].is_null())
        };
        let pods = wait_for("the old pods to end", || Some(self.namespace.app_pods()).filter(is_whole));
        self.namespace.wait_app_settled(count);
        self.wait_for_progress(&pods);
        pods
    }

    /// Stops the work, checks the keys that were written before it, and reads those that it worked on.
    pub fn finish(mut self) -> Records {
        let pods = self.namespace.app_pods();
        pods.iter().for_each(|pod| self.namespace.signal(pod, "-USR1", "larder-load"));
        wait_until("the last records", || {
            self.collect();
            pods.iter().all(|pod| self.done.contains(&pod.name))
        });
        self.namespace.with_redis(&pods[0], |connection| {
            keys::assert_intact(connection, 0..self.keys);
            self.records.read_all(connection);
        });
        self.records
    }
}
