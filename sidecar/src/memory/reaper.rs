//! Frees large values on a thread of their own, so that nothing waits for that.

use std::sync::{
    OnceLock,
    mpsc::{SyncSender, sync_channel},
};

pub fn start_reaper() {
    static QUEUE: OnceLock<SyncSender<Box<dyn Send>>> = OnceLock::new();
    // The thread begins with the first such value. While it is behind, the next is freed on the spot.
    larder_values::set_reaper(|value| {
        let queue = QUEUE.get_or_init(|| {
            let (queue, values) = sync_channel(4);
            _ = std::thread::Builder::new().name("reaper".into()).spawn(move || values.into_iter().for_each(drop));
            queue
        });
        _ = queue.try_send(value);
    });
}
