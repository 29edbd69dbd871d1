//! The memory for the replies that one call of gRPC or HTTP, or one command on several keys, gathers.

use std::sync::{
    Arc,
    atomic::{AtomicUsize, Ordering::Relaxed},
};

use tokio::sync::{Mutex, oneshot};

use super::{Memory, SHORT_REPLY, SLOW_CLIENT, Share};

tokio::task_local! {
    static ROOM: Arc<ReplyRoom>;
}

pub struct ReplyRoom {
    expected: Share,
    /// What is left of that.
    unused: AtomicUsize,
    /// For the replies that were longer: their bytes, and the share that covers them.
    long: Mutex<(usize, Share)>,
}

pub struct HeldRoom {
    _release: Option<oneshot::Sender<()>>,
}

impl ReplyRoom {
    /// Waits for room for one reply as large as recent values, and runs `call` with it. The room is held until the
    /// second result is dropped, or the client has had its time to read.
    pub async fn run<T>(memory: &Memory, call: impl Future<Output = T>) -> (T, HeldRoom) {
        let bytes = memory.largest();
        let expected = if bytes > SHORT_REPLY { memory.replies.take(bytes).await } else { Share::default() };
        let room = Arc::new(Self { expected, unused: bytes.into(), long: Mutex::default() });
        let result = ROOM.scope(room.clone(), call).await;
        if room.expected.is_empty() && room.long.lock().await.0 == 0 {
            return (result, HeldRoom { _release: None });
        }
        let (release, released) = oneshot::channel();
        tokio::spawn(async move {
            _ = tokio::time::timeout(SLOW_CLIENT, released).await;
            drop(room);
        });
        (result, HeldRoom { _release: Some(release) })
    }

    /// The bytes that the next reply of the present call may take without asking.
    pub fn allowance() -> usize {
        ROOM.try_with(|room| room.unused.swap(0, Relaxed)).unwrap_or(0).max(SHORT_REPLY)
    }

    /// Waits for room for a longer reply. Within a call, that keeps the share.
    pub async fn widen(memory: &Memory, bytes: usize) -> Share {
        let Ok(room) = ROOM.try_with(Arc::clone) else { return memory.long_replies.take(bytes).await };
        let (total, share) = &mut *room.long.lock().await;
        if *total < memory.long_replies.size() {
            // One who waited for more while holding some could wait for ever.
            (*total, *share) = (*total + bytes, Share::default());
            *share = memory.long_replies.take(*total).await;
        }
        Share::default()
    }
}
