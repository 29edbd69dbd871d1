use async_trait::async_trait;
use bytes::Bytes;

/// Orders the writes to one key, across failovers too.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Stamp {
    pub epoch: u64,
    pub version: u64,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Stored {
    pub value: Bytes,
    pub is_hash: bool,
    /// None is longer than 255 bytes, or has a NUL.
    pub tags: Vec<String>,
    /// Both in Unix milliseconds.
    pub expires_at: Option<u64>,
    pub created_at: u64,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Change {
    pub key: Bytes,
    /// `None` deletes.
    pub item: Option<Stored>,
    pub stamp: Stamp,
}

/// No variant's text holds a credential.
#[derive(Debug, thiserror::Error)]
pub enum StoreError {
    #[error("{0}")]
    Configure(String),
    #[error("cannot connect to Postgres: {0}")]
    Connect(String),
    #[error("Postgres: {0}")]
    Query(String),
    #[error(transparent)]
    Object(#[from] object_store::Error),
    #[error("{0} is not in a format that this release reads")]
    Format(String),
    #[error("the store did not answer in time")]
    TimedOut,
}

/// The items of one cache in one store.
#[async_trait]
pub trait Store: Send + Sync {
    /// Reaches the store and makes what it needs there. The other methods do so themselves when they must.
    async fn prepare(&self) -> Result<(), StoreError>;

    /// The item, expired or not, unless it is absent or deleted.
    async fn load(&self, key: &[u8]) -> Result<Option<Stored>, StoreError>;

    /// Makes each change durable unless the store has one with a later stamp, which also counts as success. No key
    /// may occur twice. After an error, any of the changes may have been made.
    async fn commit(&self, changes: &[Change]) -> Result<(), StoreError>;
}
