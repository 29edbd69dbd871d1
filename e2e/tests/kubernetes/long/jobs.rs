//! `examples/jobs`, with its queue in database 1 behind a URL with a password, beside a nearly full cache.

use std::collections::BTreeMap;

use larder_e2e::{
    dev::{http, resource},
    wait_for, wait_until,
};

use super::upgrade::{install_release, upgrade};
use crate::{
    capacity::{ORDINARY_DAY, assert_kept, fill_up},
    harness::{Namespace, Pod, helm},
};

const MANIFEST: &str = include_str!("../../../../examples/jobs/kubernetes.yaml");
/// The login in the example's URL.
const LOGIN: &str = "default:secret@";
const NUMBER: &str = "redisDatabase: 1";
const DEPLOYMENTS: [&str; 2] = ["jobs-web", "jobs-worker"];
const JOBS_AT_A_TIME: usize = 30;

struct Jobs<'a> {
    namespace: &'a Namespace,
    /// The word of each job that is not known to be done, by the job's path.
    waiting: BTreeMap<String, String>,
    posted: usize,
}

impl<'a> Jobs<'a> {
    fn deploy(namespace: &'a Namespace, manifest: &str) -> Self {
        namespace.apply(&(resource("CacheCluster", "jobs", "memory: 128Mi") + "---\n" + manifest)).unwrap();
        let jobs = Self { namespace, waiting: BTreeMap::new(), posted: 0 };
        jobs.wait_for_pods(6);
        jobs
    }

    fn wait_for_pods(&self, count: usize) {
        let is_running = |pod: &Pod| {
            pod.object["status"]["phase"] == "Running" && pod.object["metadata"]["deletionTimestamp"].is_null()
        };
        wait_until("the new pods to run, and the old ones to end", || {
            let pods = self.namespace.app_pods();
            pods.len() == count && pods.iter().all(is_running)
        });
        self.namespace.wait_app_settled(count);
    }

    fn web(&self) -> Pod {
        let listens = |pod: &Pod| std::net::TcpStream::connect(format!("{}:8080", pod.address())).is_ok();
        wait_for("a web pod", || self.namespace.app_pods().into_iter().find(listens))
    }

    fn in_queue_database<T: redis::FromRedisValue>(&self, command: &redis::Cmd) -> T {
        self.namespace.with_redis(&self.web(), |connection| {
            redis::cmd("SELECT").arg(1).exec(connection).unwrap();
            command.query(connection).unwrap()
        })
    }

    /// Suspends the workers, as `rq suspend` does, so that the new jobs are in the queue through whatever comes next.
    fn post(&mut self) {
        self.in_queue_database::<()>(redis::cmd("SET").arg("rq:suspended").arg(1));
        let address = format!("{}:8080", self.web().address());
        for _ in 0..JOBS_AT_A_TIME {
            self.posted += 1;
            let word = format!("word{}", self.posted);
            let (status, path) = http(&address, "POST / HTTP/1.1", word.as_bytes());
            assert_eq!(status, 202, "{path}");
            self.waiting.insert(path.trim().into(), word);
        }
        // Each worker that was already waiting takes one.
        assert!(self.in_queue_database::<usize>(redis::cmd("LLEN").arg("rq:queue:texts")) >= JOBS_AT_A_TIME - 3);
    }

    fn finish_all(&mut self) {
        self.in_queue_database::<()>(redis::cmd("DEL").arg("rq:suspended"));
        let address = format!("{}:8080", self.web().address());
        for (path, word) in std::mem::take(&mut self.waiting) {
            wait_until(&format!("the job for {word}"), || {
                let (status, page) = http(&address, &format!("GET {path} HTTP/1.1"), b"");
                assert_eq!(status, 200, "the job for {word} is lost");
                page == format!("{word} 1\n")
            });
        }
    }

    fn outlive_an_ordinary_day(&mut self) {
        let mut pods = 6;
        for change in ORDINARY_DAY {
            if pods > 0 {
                self.post();
            }
            pods = change.make(self.namespace, &DEPLOYMENTS);
            self.wait_for_pods(pods);
            if pods == 6 {
                self.finish_all();
            }
            println!("{change:?}: {} jobs so far", self.posted);
        }
    }
}

fn edited(manifest: &str, from: &str, to: &str) -> String {
    assert!(manifest.contains(from), "the example has no {from}");
    manifest.replace(from, to)
}

#[test]
fn bundled_every_job_is_kept_from_the_release_on() {
    let namespace = Namespace::unrestricted("jobs-upgrade");
    let _reinstall = install_release(helm());
    // The release takes no login, and its default eviction takes jobs.
    let manifest = edited(MANIFEST, NUMBER, &format!("eviction: Volatile\n  {NUMBER}"));
    let mut jobs = Jobs::deploy(&namespace, &edited(&manifest, LOGIN, ""));
    let keys = fill_up(&namespace, 1);
    jobs.post();

    upgrade(helm());
    namespace.wait_condition("cachecluster/jobs", "UpToDate", "RestartPending");
    jobs.post();
    // The rollout that gives the application its password brings the new sidecars too.
    namespace.apply(&manifest).unwrap();
    namespace.wait_condition("cachecluster/jobs", "UpToDate", "AsSpecified");
    jobs.wait_for_pods(6);
    jobs.finish_all();

    jobs.outlive_an_ordinary_day();
    assert_kept(&namespace, 1, keys);
}

#[test]
fn bundled_every_job_is_kept_in_a_database_that_needs_no_set_up() {
    let namespace = Namespace::unrestricted("jobs");
    let mut jobs = Jobs::deploy(&namespace, &edited(MANIFEST, NUMBER, ""));
    let keys = fill_up(&namespace, 0);
    jobs.outlive_an_ordinary_day();
    assert_kept(&namespace, 0, keys);
}
