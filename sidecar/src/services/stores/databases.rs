//! The databases that caches share, and the cluster's budget of connections to each.
//!
//! A member's share is the budget divided by the number of members. With more members than connections, several share
//! one seat and take turns: a member asks the others for it, and each answers once it has closed its connection. Of
//! two that ask at once the earlier goes first, as in Ricart and Agrawala's algorithm.

use std::{
    collections::HashMap,
    sync::{
        Arc, Weak,
        atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed},
    },
    time::Duration,
};

use larder_placement::MemberId;
use larder_proto::control::Postgres;
use larder_stores::{StoreError, position, postgres::Database};
use parking_lot::Mutex;
use tokio::sync::{RwLock, RwLockReadGuard, mpsc, watch};

use crate::{
    clock,
    core::Core,
    services::notes::{DatabaseId, StoreNote},
};

/// A member that takes longer to give the seat up is dead or stuck.
const PATIENCE: Duration = Duration::from_secs(3);
/// Time for the server to end the process of a connection that has been closed.
const CLOSING: Duration = Duration::from_millis(10);

#[derive(Default)]
pub struct Databases(Mutex<HashMap<DatabaseId, Weak<Shared>>>);

pub struct Shared {
    pub id: DatabaseId,
    pub database: Database,
    /// The connections that all members' pools may have.
    seats: AtomicUsize,
    /// The rivals that have left the seat to this member. Who shares a seat changes with the cluster, so it is not
    /// enough to know that some have. Calls to the database hold it for reading.
    yielded: RwLock<Vec<MemberId>>,
    /// The latest time from which any rival has asked. This member's next is later, whatever the clocks say.
    latest: AtomicU64,
    /// While it asks for the seat: since when, and where the answers go.
    asking: watch::Sender<Option<(u64, mpsc::Sender<()>)>>,
}

pub fn id_of(config: &Postgres) -> DatabaseId {
    position(format!("{}\0{}", config.connection, config.authority).as_bytes())
}

impl Databases {
    pub fn open(&self, config: &Postgres) -> Result<Arc<Shared>, StoreError> {
        let id = id_of(config);
        let mut all = self.0.lock();
        all.retain(|_, shared| shared.strong_count() > 0);
        if let Some(shared) = all.get(&id).and_then(Weak::upgrade) {
            return Ok(shared);
        }
        let database = Database::new(&config.connection, &config.authority)?;
        let shared = Arc::new(Shared {
            id,
            database,
            seats: usize::MAX.into(),
            yielded: RwLock::default(),
            latest: 0.into(),
            asking: Default::default(),
        });
        all.insert(id, Arc::downgrade(&shared));
        Ok(shared)
    }

    pub fn get(&self, id: DatabaseId) -> Option<Arc<Shared>> {
        self.0.lock().get(&id)?.upgrade()
    }

    /// `configs` are all that are in use.
    pub fn set_budgets(&self, configs: &[&Postgres]) {
        for shared in self.0.lock().values().filter_map(Weak::upgrade) {
            let own = || configs.iter().filter(|config| id_of(config) == shared.id);
            let budget = own().map(|config| config.max_connections as usize).filter(|&most| most > 0).min();
            let listeners = usize::from(own().any(|config| config.follow));
            shared.seats.store(budget.map_or(usize::MAX, |budget| (budget - listeners).max(1)), Relaxed);
        }
    }
}

/// Ends the asking, also when the caller gives up.
struct Asking<'a>(&'a Shared);

impl Drop for Asking<'_> {
    fn drop(&mut self) {
        self.0.asking.send_replace(None);
    }
}

impl Shared {
    /// Waits until this member may use the database, which it then may while it holds the result.
    pub async fn enter(&self, core: &Core) -> RwLockReadGuard<'_, Vec<MemberId>> {
        let map = core.map();
        let seats = self.seats.load(Relaxed);
        let members = Vec::from_iter(map.members.iter().filter(|member| member.is_live()).map(|member| member.id));
        self.database.set_limit(seats / members.len().max(1));
        let seat = members.iter().position(|&id| id == core.id()).unwrap_or(0) % seats;
        let rivals = Vec::from_iter(members.into_iter().skip(seat).step_by(seats).filter(|&id| id != core.id()));
        let is_seated = |yielded: &[MemberId]| rivals.iter().all(|rival| yielded.contains(rival));
        let yielded = self.yielded.read().await;
        if is_seated(&yielded) {
            return yielded;
        }
        drop(yielded);
        let mut yielded = self.yielded.write().await;
        if !is_seated(&yielded) {
            let since = clock::unix_millis().max(self.latest.load(Relaxed).saturating_add(1));
            let (sender, mut answers) = mpsc::channel(rivals.len());
            let _asking = Asking(self);
            self.asking.send_replace(Some((since, sender)));
            for &rival in &rivals {
                StoreNote::WantSeat { database: self.id, since }.send(core, rival);
            }
            _ = tokio::time::timeout(PATIENCE, async {
                for _ in &rivals {
                    answers.recv().await;
                }
            })
            .await;
            *yielded = rivals;
        }
        yielded.downgrade()
    }

    /// Returns once `rival` may have the seat.
    pub async fn give_way(&self, me: MemberId, rival: MemberId, since: u64) {
        self.latest.fetch_max(since, Relaxed);
        // This member may begin to ask while it waits here, and would then wait for the rival in turn.
        let mut asking = self.asking.subscribe();
        let is_behind =
            async { _ = asking.wait_for(|it| it.as_ref().is_some_and(|&(mine, _)| (since, rival) < (mine, me))).await };
        tokio::select! {
            () = is_behind => {}
            mut yielded = self.yielded.write() => yielded.clear(),
        }
        self.database.close_idle();
        tokio::time::sleep(CLOSING).await;
    }

    pub fn handle_free(&self, since: u64) {
        for (_, answers) in self.asking.borrow().iter().filter(|(mine, _)| *mine == since) {
            _ = answers.try_send(());
        }
    }
}
