//! A Deployment whose pods work on the cache all the time, and report each call to a collector.

use larder_e2e::{
    keys, wait_for, wait_until,
    workload::{Records, now},
};

use crate::harness::{Namespace, Pod, ZONES};

const KEYS: usize = 10_000;

pub struct Load<'a> {
    namespace: &'a Namespace,
    lines_read: usize,
    done: Vec<String>,
    pub records: Records,
}

impl<'a> Load<'a> {
    /// The cache must be there. `arguments` are those of `larder-load work`.
    pub fn start(namespace: &'a Namespace, arguments: &str) -> Self {
        namespace.serve("collector", 9000, "exec larder-load collect /tmp/records");
        namespace.deploy("app", 6, &format!("exec larder-load work {arguments}"), None);
        namespace.wait_settled(6);
        namespace.with_redis(&namespace.pod_in(&ZONES[0]), |connection| keys::write(connection, 0..KEYS));
        let mut load = Self { namespace, lines_read: 0, done: Vec::new(), records: Records::default() };
        load.wait_for_progress(&namespace.pods());
        load
    }

    pub fn collect(&mut self) {
        let text = self
            .namespace
            .exec("collector", &["busybox", "tail", "-n", &format!("+{}", self.lines_read + 1), "/tmp/records"])
            .unwrap();
        for line in text.lines() {
            match (line.strip_prefix("done "), serde_json::from_str(line)) {
                (Some(pod), _) => self.done.push(pod.into()),
                (None, Ok(record)) => self.records.0.push(record),
                // The collector is in the middle of this line.
                (None, Err(_)) => break,
            }
            self.lines_read += 1;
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
        let pods = wait_for("the old pods to end", || Some(self.namespace.pods()).filter(is_whole));
        self.namespace.wait_settled(count);
        self.wait_for_progress(&pods);
        pods
    }

    /// Stops the work, checks the keys that were written before it, and reads those that it worked on.
    pub fn finish(mut self) -> Records {
        let pods = self.namespace.pods();
        pods.iter().for_each(|pod| self.namespace.signal(pod, "-USR1", "larder-load"));
        wait_until("the last records", || {
            self.collect();
            pods.iter().all(|pod| self.done.contains(&pod.name))
        });
        self.namespace.with_redis(&pods[0], |connection| {
            keys::assert_intact(connection, 0..KEYS);
            self.records.read_all(connection);
        });
        self.records
    }
}
