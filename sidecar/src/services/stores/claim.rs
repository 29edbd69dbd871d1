//! Keeps two clusters from writing one cache's items in one store. The first holds a claim, which it renews.

use std::time::Duration;

use larder_stores::{Claim, Rival, Store, StoreError};
use tokio::{sync::Mutex, time::Instant};

const LASTS: Duration = Duration::from_secs(30);
const RENEW_AFTER: Duration = Duration::from_secs(8);
/// How often a cluster that has been stopped asks again.
const ASK_AGAIN: Duration = Duration::from_secs(1);

pub struct Claimant {
    owner: String,
    /// What the cache's predecessors in this cluster were called.
    aliases: Vec<String>,
    standing: Mutex<Standing>,
}

#[derive(Default)]
struct Standing {
    asked_at: Option<Instant>,
    rival: Option<Rival>,
    /// The rival has been seen to renew its claim.
    is_rival_alive: bool,
    /// When the store last failed to answer.
    failed_at: Option<Instant>,
}

impl Claimant {
    pub fn new(owner: String, aliases: Vec<String>) -> Self {
        Self { owner, aliases, standing: Mutex::default() }
    }

    /// Fails while another cluster has the claim. A store that does not answer changes nothing about that.
    pub async fn assert(&self, store: &dyn Store) -> Result<(), StoreError> {
        let mut standing = self.standing.lock().await;
        let pause = if standing.rival.is_some() { ASK_AGAIN } else { RENEW_AFTER };
        if standing.asked_at.is_none_or(|at| at.elapsed() >= pause) {
            // The rival could not renew its claim during an outage, and is given the time to.
            let takes_lapsed = standing.rival.is_none() || standing.failed_at.is_none_or(|at| at.elapsed() >= LASTS);
            // The call counts as failed until it has answered, since a timeout may cancel it.
            let failed_before = standing.failed_at.replace(Instant::now());
            let claim = Claim { owner: &self.owner, aliases: &self.aliases, lasts: LASTS, takes_lapsed };
            if let Ok(rival) = store.claim(&claim).await {
                let is_rival_alive = standing.is_rival_alive || (standing.rival.is_some() && standing.rival != rival);
                *standing =
                    Standing { asked_at: Some(Instant::now()), rival, is_rival_alive, failed_at: failed_before };
            }
        }
        standing.rival.as_ref().map_or(Ok(()), |Rival { owner, .. }| {
            Err(StoreError::SetUp(format!(
                "a cache of this name in another cluster, {owner}, writes to the same store. Give each a table or a \
                 folder of its own. If that cluster has gone, its claim ends within {} s",
                LASTS.as_secs()
            )))
        })
    }

    /// Whether another cluster has the claim and has not been seen to renew it, so that it may soon lapse.
    pub async fn is_undecided(&self, since: Instant) -> bool {
        let standing = self.standing.lock().await;
        standing.rival.is_some() && !standing.is_rival_alive && since.elapsed() < LASTS + RENEW_AFTER
    }

    /// Lets another cluster take over at once.
    pub async fn release(&self, store: &dyn Store) {
        let claim = Claim { owner: &self.owner, aliases: &self.aliases, lasts: Duration::ZERO, takes_lapsed: false };
        _ = store.claim(&claim).await;
    }
}
