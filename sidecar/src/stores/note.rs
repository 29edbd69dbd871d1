//! What members say to each other about their stores.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use larder_placement::{CacheId, Epoch, MemberId, PartitionId, Time};
use larder_stores::http::{Answer, Route};
use serde::{Deserialize, Serialize};

use super::{
    databases::DatabaseId,
    relay::{self, Unanswered},
};
use crate::{broadcast, driver::Driver};

/// In postcard, so new variants go at the end. A member ignores what it cannot read.
#[derive(Serialize, Deserialize)]
pub enum Note {
    /// `since` is in Unix milliseconds, and the answer repeats it.
    WantSeat {
        database: DatabaseId,
        since: u64,
    },
    SeatIsFree {
        database: DatabaseId,
        since: u64,
    },
    /// To the member that listens to the database. `sent` is by the asker's clock, and the answer repeats it.
    WantAssurance {
        database: DatabaseId,
        sent: Time,
    },
    /// For each cache: its session, and how long ago that was last known to have missed nothing.
    Assurance {
        database: DatabaseId,
        sent: Time,
        caches: Vec<(CacheId, u64, Duration)>,
    },
    /// A change that had been in conflict for so long has been stored, so others may soon be.
    Resolved {
        cache: CacheId,
        after: Duration,
    },
    /// The receiver holds these partitions in the map of that epoch, and they are being warmed up. Without one, that is over.
    Chill {
        cache: CacheId,
        partitions: Vec<PartitionId>,
        cold_in: Option<Epoch>,
    },
    /// A call for the receiver's application, since the sender's is not there.
    Relay {
        id: u64,
        cache: CacheId,
        route: Route,
        body: Bytes,
    },
    Relayed {
        id: u64,
        result: Result<Answer, Unanswered>,
    },
}

impl Note {
    pub fn send(self, driver: &Arc<Driver>, to: MemberId) {
        let (map, message) = (driver.map(), broadcast::of_note(self));
        driver.turn(|state| state.links.send(driver, &map, to, &message));
    }

    pub async fn handle(self, driver: Arc<Driver>, from: MemberId) {
        let stores = &driver.stores;
        match self {
            Self::WantSeat { database, since } => {
                if let Some(shared) = stores.databases.get(database) {
                    shared.give_way(driver.id(), from, since).await;
                }
                Self::SeatIsFree { database, since }.send(&driver, from);
            }
            Self::Resolved { cache, after } => {
                if let Ok(link) = stores.link(cache) {
                    link.note_resolved(after);
                }
            }
            Self::Chill { cache, partitions, cold_in } => stores.chills.handle_note(cache, partitions, cold_in),
            Self::Relay { id, cache, route, body } => {
                Self::Relayed { id, result: relay::serve(&driver, cache, route, body).await }.send(&driver, from);
            }
            Self::Relayed { id, result } => stores.relays.handle_result(id, result),
            Self::SeatIsFree { database, since } => {
                stores.databases.get(database).into_iter().for_each(|shared| shared.handle_free(since));
            }
            Self::WantAssurance { database, sent } => {
                if let Some(follower) = stores.followers.get(database) {
                    Self::Assurance { database, sent, caches: follower.assurances() }.send(&driver, from);
                }
            }
            Self::Assurance { database, sent, caches } => {
                stores
                    .followers
                    .get(database)
                    .into_iter()
                    .for_each(|follower| follower.handle_assurances(sent, &caches));
            }
        }
    }
}
