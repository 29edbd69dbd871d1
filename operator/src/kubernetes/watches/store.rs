//! Keeps the objects of one kind current, and knows how far that can be relied on.

use std::{
    fmt::Debug,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, Ordering::SeqCst},
    },
    time::Duration,
};

use futures::StreamExt;
use kube::{
    Api, Resource,
    runtime::{
        WatchStreamExt,
        reflector::{self, ObjectRef, store::Writer},
        watcher,
    },
};
use serde::de::DeserializeOwned;
use tokio::sync::{Notify, watch};

use crate::kubernetes::api::WATCH_SECONDS;

const RETRY_REFUSED: Duration = Duration::from_secs(10);

pub trait Watched: Resource<DynamicType = ()> + Clone + Debug + DeserializeOwned + Send + Sync + 'static {}
impl<K: Resource<DynamicType = ()> + Clone + Debug + DeserializeOwned + Send + Sync + 'static> Watched for K {}

/// The objects of one kind, from one watch or from one for each listed namespace.
#[derive(Clone)]
pub struct Store<K: Watched>(Vec<reflector::Store<K>>);

impl<K: Watched> Store<K> {
    /// `namespace` is empty for a kind that has none.
    pub fn get(&self, namespace: &str, name: &str) -> Option<Arc<K>> {
        let key = if namespace.is_empty() { ObjectRef::new(name) } else { ObjectRef::new(name).within(namespace) };
        self.0.iter().find_map(|store| store.get(&key))
    }

    pub fn state(&self) -> Vec<Arc<K>> {
        self.0.iter().flat_map(reflector::Store::state).collect()
    }
}

/// What depends on a watch.
#[derive(Clone, PartialEq)]
pub enum Scope {
    Everything,
    Namespace(String),
    Nothing,
}

pub struct Progress {
    pub scope: Scope,
    /// The last round of listing that it has finished. The first is 1.
    listed: AtomicU64,
    /// The operator lacks the right, as in a namespace that has been deleted along with its Role.
    is_refused: AtomicBool,
}

impl Progress {
    pub fn is_usable(&self) -> bool {
        self.listed.load(SeqCst) > 0 && !self.is_refused.load(SeqCst)
    }

    /// Whether there is nothing more to wait for in that round.
    pub fn has_finished(&self, round: u64) -> bool {
        self.listed.load(SeqCst) >= round || (self.is_refused.load(SeqCst) && self.scope != Scope::Everything)
    }
}

/// Starts watches, and keeps what they share.
pub struct Watcher {
    pub changed: Arc<Notify>,
    /// Raising it has every watch list its objects again.
    pub round: watch::Sender<u64>,
    pub progress: Vec<Arc<Progress>>,
}

impl Watcher {
    pub fn new() -> Self {
        Self { changed: Arc::default(), round: watch::Sender::new(1), progress: Vec::new() }
    }

    pub fn start<K: Watched>(&mut self, apis: Vec<(Scope, Api<K>)>, label: &str, trim: fn(&mut K)) -> Store<K> {
        let start = |(scope, api)| {
            let (store, writer) = reflector::store();
            let progress = Arc::new(Progress { scope, listed: 0.into(), is_refused: false.into() });
            self.progress.push(progress.clone());
            let config = watcher::Config::default().labels(label).page_size(100).timeout(WATCH_SECONDS);
            let task = Task { api, config, trim, writer, progress, changed: self.changed.clone() };
            tokio::spawn(task.run(self.round.subscribe()));
            store
        };
        Store(apis.into_iter().map(start).collect())
    }
}

struct Task<K: Watched> {
    api: Api<K>,
    config: watcher::Config,
    trim: fn(&mut K),
    writer: Writer<K>,
    progress: Arc<Progress>,
    changed: Arc<Notify>,
}

impl<K: Watched> Task<K> {
    async fn run(mut self, mut rounds: watch::Receiver<u64>) {
        loop {
            let round = *rounds.borrow_and_update();
            tokio::select! {
                Ok(()) = rounds.changed() => {}
                () = self.follow(round) => tokio::time::sleep(RETRY_REFUSED).await,
            }
        }
    }

    /// Lists, then watches until that is refused.
    async fn follow(&mut self, round: u64) {
        let mut events = watcher(self.api.clone(), self.config.clone()).default_backoff().modify(self.trim).boxed();
        while let Some(event) = events.next().await {
            match event {
                Ok(event) => {
                    self.writer.apply_watcher_event(&event);
                    if matches!(event, watcher::Event::InitDone) {
                        self.progress.listed.store(round, SeqCst);
                        self.progress.is_refused.store(false, SeqCst);
                    }
                    self.changed.notify_one();
                }
                Err(error) if is_refusal(&error) => {
                    if !self.progress.is_refused.swap(true, SeqCst) {
                        tracing::warn!(kind = %K::kind(&()), %error, "a watch is refused and will be retried");
                    }
                    return self.changed.notify_one();
                }
                Err(error) => tracing::warn!(kind = %K::kind(&()), %error, "a watch failed and will be retried"),
            }
        }
    }
}

fn is_refusal(error: &watcher::Error) -> bool {
    use watcher::Error::{InitialListFailed, WatchError, WatchStartFailed};
    match error {
        InitialListFailed(kube::Error::Api(status))
        | WatchStartFailed(kube::Error::Api(status))
        | WatchError(status) => status.code == 403,
        _ => false,
    }
}
