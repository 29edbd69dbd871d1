//! The memory for the replies that one call of gRPC or HTTP, or one command on several keys, gathers.

use std::sync::{
    Arc,
    atomic::{AtomicUsize, Ordering::Relaxed},
};

use tokio::sync::Mutex;

use super::{layout::SHORT_REPLY, pool::Share, pools::Memory};

tokio::task_local! {
    static ROOM: Arc<ReplyRoom>;
}

pub struct ReplyRoom {
    /// What is left of the room that the call began with.
    unused: AtomicUsize,
    long: Mutex<LongReplies>,
}

/// The replies that were longer than expected.
#[derive(Default)]
struct LongReplies {
    bytes: usize,
    share: Share,
}

impl ReplyRoom {
    /// Waits for room for one reply as large as recent values, and runs `call` with it. Keep the shares until the reply
    /// has been sent.
    pub async fn run<T>(memory: &Memory, call: impl Future<Output = T>) -> (T, Vec<Share>) {
        let bytes = memory.largest();
        let expected = if bytes > SHORT_REPLY { memory.replies.take(bytes).await } else { Share::default() };
        let room = Arc::new(Self { unused: bytes.into(), long: Mutex::default() });
        let result = ROOM.scope(room.clone(), call).await;
        let long = std::mem::take(&mut room.long.lock().await.share);
        (result, [expected, long].into_iter().filter(|share| !share.is_empty()).collect())
    }

    /// The bytes that the next reply of the present call may take without asking.
    pub fn allowance() -> usize {
        ROOM.try_with(|room| room.unused.swap(0, Relaxed)).unwrap_or(0).max(SHORT_REPLY)
    }

    /// Waits for room for a longer reply. Within a call, that keeps the share.
    pub async fn widen(memory: &Memory, bytes: usize) -> Share {
        let Ok(room) = ROOM.try_with(Arc::clone) else { return memory.long_replies.take(bytes).await };
        let mut long = room.long.lock().await;
        if long.bytes < memory.long_replies.size() {
            long.bytes += bytes;
            // A call that waited for more while holding some could wait for ever.
            long.share = Share::default();
            long.share = memory.long_replies.take(long.bytes).await;
        }
        Share::default()
    }
}
