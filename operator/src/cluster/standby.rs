//! What a replica does while it does not lead: it keeps a recent map, and counts the members that want another leader.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use larder_coordinator::Audience;
use tokio::time::{sleep, timeout};

use super::{Cluster, TICK};
use crate::clock;

/// Members are counted by a map no older than twice this.
const RELOAD: Duration = Duration::from_millis(500);
/// While no member is alarmed, the map is loaded at most this often. This copy is all that a new leader has if the
/// stored map is deleted while the sidecars are too old to send theirs.
const FOLLOW: Duration = Duration::from_secs(5);

pub async fn stand_by(cluster: &Cluster) -> ! {
    let mut tried_at = None::<Instant>;
    let mut loaded_at = None::<Instant>;
    loop {
        let is_alarmed = cluster.coordinator.lock().is_alarmed(clock::now());
        let is_due = tried_at.is_none_or(|at| at.elapsed() >= if is_alarmed { RELOAD } else { FOLLOW });
        if is_due && (is_alarmed || cluster.coordinator.lock().is_behind()) {
            tried_at = Some(Instant::now());
            if let Ok(Ok((map, _))) = timeout(2 * RELOAD, cluster.read_map()).await
                && !cluster.must_leave_alone(&map)
            {
                let mut coordinator = cluster.coordinator.lock();
                if map.epoch > coordinator.map().epoch {
                    coordinator.handle_stored(Arc::new(map));
                }
                loaded_at = tried_at;
            }
        }
        let audience = cluster.coordinator.lock().stand_by(clock::now());
        *cluster.audience.lock() = if loaded_at.is_some_and(|at| at.elapsed() < 2 * RELOAD) {
            audience
        } else {
            // No member is known to want another leader.
            let pods = cluster.inputs().borrow().inputs.pods.len();
            Audience { members: pods, heard: cluster.coordinator.lock().reports().count(), leaderless: 0 }
        };
        sleep(TICK).await;
    }
}
