//! Commits a member's changes to one store, one batch at a time, so that no key has two commits in flight.

use std::time::Duration;

use async_trait::async_trait;

use crate::{Change, Store, StoreError};

const TIMEOUT: Duration = Duration::from_secs(30);
const RETRY: std::ops::RangeInclusive<Duration> = Duration::from_millis(50)..=Duration::from_secs(2);

/// Where the changes come from.
#[async_trait]
pub trait Backlog: Send {
    /// Returns when there may be changes, and says how long they may wait for more to join them.
    async fn wait(&mut self) -> Pace;

    /// Returns early if the wait has to end, as when the member is leaving.
    async fn linger(&mut self, span: Duration);

    /// The latest change of each of some dirty keys.
    fn take(&mut self) -> Vec<Change>;

    /// How the changes last taken fared. After an error they are taken again.
    fn settle(&mut self, result: Result<(), &StoreError>);
}

pub enum Pace {
    AtOnce,
    Within(Duration),
}

pub async fn commit_forever(store: &dyn Store, mut backlog: impl Backlog) {
    let mut retry = *RETRY.start();
    loop {
        // Half is left for the commit itself.
        if let Pace::Within(delay) = backlog.wait().await {
            backlog.linger(delay / 2).await;
        }
        loop {
            let changes = backlog.take();
            if changes.is_empty() {
                break;
            }
            let result =
                tokio::time::timeout(TIMEOUT, store.commit(&changes)).await.unwrap_or(Err(StoreError::TimedOut));
            backlog.settle(result.as_ref().copied());
            if result.is_ok() {
                retry = *RETRY.start();
            } else {
                tokio::time::sleep(retry).await;
                retry = (retry * 2).min(*RETRY.end());
            }
        }
    }
}
