//! A queue from the member to one service.

use parking_lot::Mutex;
use tokio::sync::Notify;

/// A queue has no limit of its own. Each field of this type says what bounds it.
pub struct Queue<T> {
    items: Mutex<Vec<T>>,
    filled: Notify,
}

impl<T> Default for Queue<T> {
    fn default() -> Self {
        Self { items: Mutex::default(), filled: Notify::new() }
    }
}

impl<T> Queue<T> {
    pub fn push(&self, item: T) {
        self.items.lock().push(item);
        self.filled.notify_one();
    }

    pub fn take(&self) -> Vec<T> {
        std::mem::take(&mut self.items.lock())
    }

    /// Returns when there may be something to take.
    pub async fn filled(&self) {
        self.filled.notified().await;
    }
}
