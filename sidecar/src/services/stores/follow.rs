//! Keeps caches in step with the tables that they follow.
//!
//! For each database one member listens, and has every row that changes dropped, by an operation like any other. Every
//! member asks it five times a second how far it has come, and serves cached rows only as far as that answer covers.
//! So a listener that is broken, slow or gone makes reads go to the table, and cannot make them stale.

use std::{collections::HashMap, convert::Infallible, sync::Arc, time::Duration};

use bytes::Bytes;
use futures::future::try_join_all;
use larder_partition::{Assurance, Command, Operation};
use larder_placement::{CacheId, ClusterMap, MemberId, MemberState, Replication, Time};
use larder_proto::control::Postgres;
use larder_stores::{
    StoreError,
    postgres::{Database, Followed, Listener, News},
};
use parking_lot::Mutex;
use tokio::{
    task::JoinSet,
    time::{Instant, sleep, timeout},
};

use super::{
    databases::{Databases, Shared, id_of},
    open,
};
use crate::{
    clock,
    core::Core,
    services::notes::{DatabaseId, StoreNote},
};

const ASK_EVERY: Duration = Duration::from_millis(200);
const LOOK_EVERY: Duration = Duration::from_millis(100);
const ECHO_EVERY: Duration = Duration::from_secs(15);
const TIMEOUT: Duration = Duration::from_secs(5);
const RETRY: Duration = Duration::from_secs(1);
/// A member that has been relieved listens on for this long, so that the next can go on with its sessions.
const OVERLAP: Duration = Duration::from_secs(3);
const ADOPT_WITHIN: Duration = Duration::from_millis(600);
/// How many rows are dropped together.
const AT_ONCE: usize = 1000;
const NOT_HEARD: &str = "LISTEN hears nothing, as behind a pooler in transaction mode; \
    give the Secret a listenUrl that leads straight to the same primary";

#[derive(Default)]
pub struct Followers(Mutex<HashMap<DatabaseId, Running>>);

/// A follower, whose task ends when this is dropped.
type Running = (Arc<Follower>, JoinSet<()>);

pub struct Follower {
    core: Arc<Core>,
    shared: Arc<Shared>,
    /// The caches, each with its table.
    configs: Vec<(CacheId, Postgres)>,
    state: Mutex<State>,
}

struct State {
    known: HashMap<CacheId, Assurance>,
    /// While this member listens: why it does not hear a cache's table.
    problems: HashMap<CacheId, String>,
    answered_at: Instant,
}

impl Followers {
    /// Returns the caches that were followed before.
    pub fn configure(&self, core: &Arc<Core>, databases: &Databases, followed: &[(CacheId, Postgres)]) -> Vec<CacheId> {
        let mut all = self.0.lock();
        let before = Vec::from_iter(all.values().flat_map(|(follower, _)| &follower.configs).map(|(cache, _)| *cache));
        let mut wanted = HashMap::<DatabaseId, Vec<_>>::new();
        for one in followed {
            wanted.entry(id_of(&one.1)).or_default().push(one.clone());
        }
        all.retain(|id, (follower, _)| wanted.get(id) == Some(&follower.configs));
        for (id, configs) in wanted {
            if let Some(shared) = databases.get(id).filter(|_| !all.contains_key(&id)) {
                let state = State { known: HashMap::new(), problems: HashMap::new(), answered_at: Instant::now() };
                let follower = Arc::new(Follower { core: core.clone(), shared, configs, state: state.into() });
                let mut tasks = JoinSet::new();
                tasks.spawn(follower.clone().run());
                all.insert(id, (follower, tasks));
            }
        }
        before
    }

    pub fn get(&self, id: DatabaseId) -> Option<Arc<Follower>> {
        self.0.lock().get(&id).map(|(follower, _)| follower.clone())
    }

    /// Why the changes to the cache's table are not heard.
    pub fn deafness(&self, cache: CacheId) -> Option<String> {
        let all = self.0.lock();
        let (follower, _) = all.values().find(|(follower, _)| follower.follows(cache))?;
        let state = follower.state.lock();
        let silence = "the member that should listen does not answer";
        state.problems.get(&cache).cloned().or((state.answered_at.elapsed() > TIMEOUT).then(|| silence.into()))
    }
}

/// Ids are random, so a rollout changes this only a few times.
fn listener(map: &ClusterMap) -> Option<MemberId> {
    let live = map.members.iter().filter(|member| member.is_live());
    live.min_by_key(|member| (member.state != MemberState::Up, member.id)).map(|member| member.id)
}

/// Under `Async`, a primary that has died may have taken the dropping of a row with it.
fn may_have_lost_drops(cache: CacheId, before: &ClusterMap, now: &ClusterMap) -> bool {
    let cache = before
        .cache(cache)
        .filter(|cache| cache.settings.replication == Replication::Async && before.epoch != now.epoch);
    cache.is_some_and(|cache| {
        cache.partitions.iter().filter_map(|it| it.primary()).any(|id| before.is_live(id) && !now.is_live(id))
    })
}

impl Follower {
    fn follows(&self, cache: CacheId) -> bool {
        self.configs.iter().any(|(id, _)| *id == cache)
    }

    pub fn assurances(&self) -> Vec<(CacheId, u64, Duration)> {
        self.state.lock().known.iter().map(|(&cache, it)| (cache, it.session, clock::time().since(it.as_of))).collect()
    }

    pub fn handle_assurances(&self, sent: Time, caches: &[(CacheId, u64, Duration)]) {
        self.state.lock().answered_at = Instant::now();
        for &(cache, session, age) in caches.iter().filter(|(cache, ..)| self.follows(*cache)) {
            let as_of = sent.min(clock::time()).0.saturating_sub(age.as_micros().try_into().unwrap_or(u64::MAX));
            self.assure(cache, Assurance { session, as_of: Time(as_of) });
        }
    }

    fn assure(&self, cache: CacheId, assurance: Assurance) {
        let mut state = self.state.lock();
        if state.known.get(&cache).is_none_or(|known| known.as_of < assurance.as_of) {
            state.known.insert(cache, assurance);
            drop(state);
            self.core.turn(|state| state.member.set_following(cache, true, Some(assurance)));
        }
    }

    fn set_problem(&self, cache: CacheId, problem: Option<String>) {
        let problems = &mut self.state.lock().problems;
        match problem {
            Some(problem) if problems.get(&cache) != Some(&problem) => {
                tracing::warn!(problem, "the changes to a followed table are not heard");
                problems.insert(cache, problem);
            }
            Some(_) => {}
            None => _ = problems.remove(&cache),
        }
    }

    async fn run(self: Arc<Self>) {
        let me = self.core.id();
        let mut listening = JoinSet::new();
        // The last other member that listened, and the last time that this one was to.
        let mut other = None;
        let mut chosen_at = Instant::now();
        loop {
            let chosen = listener(&self.core.map());
            if chosen == Some(me) {
                chosen_at = Instant::now();
                self.state.lock().answered_at = chosen_at;
                if listening.is_empty() {
                    listening.spawn(self.clone().listen_on());
                }
            } else if !listening.is_empty() && chosen_at.elapsed() > OVERLAP {
                listening = JoinSet::new();
                self.state.lock().problems.clear();
            }
            other = match chosen.filter(|&id| id != me) {
                Some(id) => Some((id, Instant::now())),
                // A member that is chosen as it joins has not seen who was before it.
                None if other.is_none() => self.predecessor().map(|id| (id, Instant::now())),
                None => other,
            };
            if let Some((id, _)) = other.filter(|(_, at)| at.elapsed() < OVERLAP) {
                StoreNote::WantAssurance { database: self.shared.id, sent: clock::time() }.send(&self.core, id);
            }
            sleep(ASK_EVERY).await;
        }
    }

    fn predecessor(&self) -> Option<MemberId> {
        let map = self.core.map();
        let others = map.members.iter().filter(|member| member.state == MemberState::Up && member.id != self.core.id());
        others.map(|member| member.id).min()
    }

    async fn listen_on(self: Arc<Self>) {
        let mut pause = Duration::ZERO;
        loop {
            let began = Instant::now();
            let Err(error) = self.listen().await;
            for (cache, _) in &self.configs {
                self.set_problem(*cache, Some(error.to_string()));
            }
            pause =
                if began.elapsed() > 2 * TIMEOUT { Duration::ZERO } else { (2 * pause + LOOK_EVERY).min(2 * RETRY) };
            sleep(pause).await;
        }
    }

    async fn listen(&self) -> Result<Infallible, StoreError> {
        let direct = self.configs.iter().map(|(_, config)| config).find(|config| !config.listen_connection.is_empty());
        let direct = direct.map(|config| Database::new(&config.listen_connection, &config.authority)).transpose()?;
        let listener = Listener::connect(direct.as_ref().unwrap_or(&self.shared.database)).await?;
        self.echo(&listener).await?;
        let echoes = async {
            loop {
                sleep(ECHO_EVERY).await;
                // A pool that is busy or failing says nothing of the listener.
                if let Err(error @ StoreError::SetUp(_)) = self.echo(&listener).await {
                    return error;
                }
            }
        };
        let tables = Vec::from_iter(
            self.configs.iter().map(|(cache, config)| self.follow(&listener, *cache, open::followed(config))),
        );
        tokio::select! {
            error = echoes => Err(error),
            Err(error) = try_join_all(tables) => Err(error),
        }
    }

    async fn echo(&self, listener: &Listener) -> Result<(), StoreError> {
        let hears = async {
            let _seat = self.shared.enter(&self.core).await;
            listener.hears(&self.shared.database).await
        };
        let hears = timeout(3 * TIMEOUT, hears).await.unwrap_or(Err(StoreError::TimedOut))?;
        if hears { Ok(()) } else { Err(StoreError::SetUp(NOT_HEARD.into())) }
    }

    async fn follow(&self, listener: &Listener, cache: CacheId, table: Followed) -> Result<Infallible, StoreError> {
        let mut session = None;
        let mut map = self.core.map();
        let mut is_first = true;
        loop {
            let as_of = clock::time();
            let news = timeout(TIMEOUT, listener.look(cache.0, &table)).await.unwrap_or(Err(StoreError::TimedOut))?;
            let before = std::mem::replace(&mut map, self.core.map());
            self.set_problem(cache, if let News::Deaf(why) = &news { Some(why.clone()) } else { None });
            session = match news {
                News::Deaf(_) => None,
                News::Keys(keys)
                    if !may_have_lost_drops(cache, &before, &map) && self.drop_rows(cache, &keys).await =>
                {
                    session
                }
                News::All if is_first => Some(self.adopt(cache).await.unwrap_or_else(|| self.new_session(cache))),
                News::Keys(_) | News::All => Some(self.new_session(cache)),
            };
            is_first = false;
            if let Some(session) = session {
                self.assure(cache, Assurance { session, as_of });
            }
            sleep(if session.is_some() { LOOK_EVERY } else { RETRY }).await;
        }
    }

    /// Returns whether all are dropped.
    async fn drop_rows(&self, cache: CacheId, keys: &[Bytes]) -> bool {
        let drop = |key: &Bytes| (cache, Operation { key: key.clone(), command: Command::RowChanged });
        for keys in keys.chunks(AT_ONCE) {
            if self.core.run_all(keys.iter().map(drop).collect()).await.is_err() {
                return false;
            }
        }
        true
    }

    fn new_session(&self, cache: CacheId) -> u64 {
        clock::unix_millis().max(self.state.lock().known.get(&cache).map_or(0, |known| known.session.saturating_add(1)))
    }

    /// The last listener's session, if that has lasted until this member heard for itself.
    async fn adopt(&self, cache: CacheId) -> Option<u64> {
        let hears_since = clock::time();
        let known = || self.state.lock().known.get(&cache).copied();
        while clock::time().since(hears_since) < ADOPT_WITHIN {
            if let Some(known) = known().filter(|known| known.as_of >= hears_since) {
                return Some(known.session);
            }
            sleep(LOOK_EVERY / 4).await;
        }
        None
    }
}
