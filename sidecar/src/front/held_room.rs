//! Keeps a reply's memory while gRPC or HTTP is sending that.

use tokio::{sync::oneshot, time::timeout};

use crate::memory::{SLOW_CLIENT, Share};

/// The memory is held until this is dropped, or the client has had its time to read.
pub struct HeldRoom {
    _release: Option<oneshot::Sender<()>>,
}

impl HeldRoom {
    pub fn new(shares: Vec<Share>) -> Self {
        if shares.is_empty() {
            return Self { _release: None };
        }
        let (release, released) = oneshot::channel();
        tokio::spawn(async move {
            _ = timeout(SLOW_CLIENT, released).await;
            drop(shares);
        });
        Self { _release: Some(release) }
    }
}
