//! What every store offers.

use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use larder_tiering::{Fields, Stamp};

/// A deleted or expired item leaves a marker for this long, so that a late write from a deposed primary loses to it.
pub const KEEP_MARKERS: Duration = Duration::from_secs(24 * 3600);

#[derive(Clone, Debug, Default, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub struct Head {
    /// Redis's name for the item's type.
    pub kind: String,
    pub tags: Vec<String>,
    /// Both in Unix milliseconds.
    pub expires_at: Option<u64>,
    pub created_at: u64,
    /// The version that the item had in memory, where the store keeps that. An archive has it apart from the rest.
    #[serde(skip)]
    pub version: Option<u64>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Stored {
    pub head: Head,
    pub value: Bytes,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Change {
    pub key: Bytes,
    /// `None` deletes.
    pub item: Option<Stored>,
    /// A store that can take single fields writes only these.
    pub fields: Fields,
}

/// What a store has under a key.
#[derive(Debug, PartialEq, Eq)]
pub enum Found {
    Item(Stored),
    Nothing,
    /// Nothing, and for this reason nothing can be stored there.
    BadKey(String),
}

impl Found {
    pub fn into_item(self) -> Option<Stored> {
        if let Self::Item(item) = self { Some(item) } else { None }
    }

    pub fn is_in_pieces(&self) -> bool {
        matches!(self, Self::Item(item) if item.head.kind.ends_with(crate::pieces::IN_PIECES))
    }
}

/// What has become of one change.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Verdict {
    Stored,
    /// The change is stored in a mapped table, whose row now reads as this hash. Without a row that is empty.
    Row(Bytes),
    /// The change is shown to be at fault, and will never be taken.
    Rejected(String),
    /// The change may be taken once another change has been, as a child is after its parent.
    Conflict(String),
    /// The change has failed by itself, and nothing shows yet that the store takes any change.
    Suspect(String),
    /// The change is not at fault and has to wait, as for a lock.
    Delayed(String),
    /// The key has been written in these later epochs: by a successor, unless the caller is still its primary.
    Superseded(Vec<u64>),
    /// The call ended before its turn.
    Untried,
}

impl Verdict {
    pub fn is_stored(&self) -> bool {
        matches!(self, Self::Stored | Self::Row(_))
    }
}

/// The verdicts as the result of [`Store::commit`].
pub(crate) fn summarise(verdicts: Vec<Verdict>) -> Result<(), StoreError> {
    verdicts.into_iter().try_for_each(|verdict| match verdict {
        Verdict::Stored | Verdict::Row(_) | Verdict::Superseded(_) => Ok(()),
        Verdict::Rejected(reason) | Verdict::Conflict(reason) => Err(StoreError::Rejected(reason)),
        Verdict::Suspect(reason) | Verdict::Delayed(reason) => Err(StoreError::Query(reason)),
        Verdict::Untried => Err(StoreError::TimedOut),
    })
}

/// The keys in a range of positions, expired ones too. `next` is where the range ends, unless that is the end.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct Page {
    pub keys: Vec<(Bytes, Head)>,
    pub next: Option<u64>,
}

/// Narrows a listing. An empty list asks for nothing.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Wanted {
    /// An item must have a tag at or beneath any of these, or each with `all_tags`.
    pub tags: Vec<String>,
    pub all_tags: bool,
    /// An item's key must begin with one of these.
    pub prefixes: Vec<String>,
}

impl Wanted {
    pub fn is_everything(&self) -> bool {
        self.tags.is_empty() && self.prefixes.is_empty()
    }

    pub fn takes(&self, key: &[u8], head: &Head) -> bool {
        let has = |wanted: &String| head.tags.iter().flat_map(|tag| paths(tag)).any(|path| path == wanted);
        let has_tags =
            if self.all_tags || self.tags.is_empty() { self.tags.iter().all(has) } else { self.tags.iter().any(has) };
        has_tags && (self.prefixes.is_empty() || self.prefixes.iter().any(|prefix| key.starts_with(prefix.as_bytes())))
    }
}

/// The tag, and those that it lies beneath.
pub(crate) fn paths(tag: &str) -> impl Iterator<Item = &str> {
    tag.match_indices('/').map(|(at, _)| &tag[..at]).chain([tag])
}

/// One step of a walk from the newest items to the oldest. It may miss some, and have some twice.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct Recent {
    /// Each with about the bytes of its value.
    pub keys: Vec<(Bytes, usize)>,
    /// Where to go on, unless that was the end.
    pub next: Option<Bytes>,
}

/// A cluster's bid to be the only one that writes the cache's items.
pub struct Claim<'a> {
    pub owner: &'a str,
    /// Other names that the same cluster has had.
    pub aliases: &'a [String],
    pub lasts: Duration,
    /// The claim may replace another cluster's claim that has not been renewed.
    pub takes_lapsed: bool,
}

/// Another cluster's claim.
#[derive(PartialEq, Eq, serde::Serialize, serde::Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Rival {
    pub owner: String,
    pub until_millis: u64,
}

pub(crate) fn unix_millis() -> u64 {
    std::time::UNIX_EPOCH.elapsed().unwrap_or_default().as_millis() as u64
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
    /// The data is at fault, so trying again would not help. Every other error is retried.
    #[error("{0}")]
    Rejected(String),
    #[error("{0}")]
    Object(String),
    #[error("the application {0}")]
    Application(String),
    #[error("{0} is damaged, or not in a format that this release reads")]
    Format(String),
    #[error("the store did not answer in time")]
    TimedOut,
    /// The store answers, and cannot work until a person has done what the text says.
    #[error("{0}")]
    SetUp(String),
}

/// The items of one cache in one store.
#[async_trait]
pub trait Store: Send + Sync {
    /// Reaches the store and makes what it needs there. The other methods do so themselves when they must.
    async fn check(&self) -> Result<(), StoreError>;

    /// As `check`. With `writes`, it also makes sure that changes could be stored.
    async fn verify(&self, _writes: bool) -> Result<(), StoreError> {
        self.check().await
    }

    /// The item, expired or not, unless it is absent or deleted. `epoch` is the one in which the caller's term as
    /// the key's primary began: from then on, no one else has written it.
    async fn load(&self, key: &[u8], epoch: u64) -> Result<Option<Stored>, StoreError>;

    /// As `load`, and it tells a key that cannot be stored from one that is absent.
    async fn fetch(&self, key: &[u8], epoch: u64) -> Result<Found, StoreError> {
        Ok(self.load(key, epoch).await?.map_or(Found::Nothing, Found::Item))
    }

    /// As `fetch`, for a client that waits. That is a use of the item, which may bring it back to a nearer tier.
    async fn recall(&self, key: &[u8], epoch: u64) -> Result<Found, StoreError> {
        self.fetch(key, epoch).await
    }

    /// As `recall` for each key, in one call that reads about `bytes` at most. A key with `None` has to be asked for
    /// by itself.
    async fn fetch_many(&self, keys: &[Bytes], _epoch: u64, _bytes: usize) -> Result<Vec<Option<Found>>, StoreError> {
        Ok(keys.iter().map(|_| None).collect())
    }

    /// As `load`, for those of the keys that it finds in one go. `None` does not mean that the key is absent.
    async fn load_all(&self, keys: &[Bytes], epoch: u64) -> Result<Vec<Option<Stored>>, StoreError> {
        let found = self.fetch_many(keys, epoch, usize::MAX).await?;
        Ok(found.into_iter().map(|found| found?.into_item()).collect())
    }

    /// About `count` keys. `from` is the `next` of the step before.
    async fn recent(&self, _from: Option<&[u8]>, _count: usize) -> Result<Recent, StoreError> {
        Ok(Recent::default())
    }

    /// Makes each change durable unless the store has one with a later stamp, which also counts as success. No key
    /// may occur twice. After an error, any of the changes may have been made.
    async fn commit(&self, stamp: Stamp, changes: &[Change]) -> Result<(), StoreError>;

    /// As `commit`, with a verdict for each change, so that what is wrong with one holds up no other. Stamps of the
    /// `foreign` epochs are known not to be a successor's, and hold nothing back.
    async fn settle(&self, stamp: Stamp, changes: &[Change], foreign: &[u64]) -> Result<Vec<Verdict>, StoreError>;

    /// About `count` keys from the position `from` on.
    async fn list(&self, from: u64, count: usize) -> Result<Page, StoreError>;

    /// As `list`, and it may leave out what is not wanted. With an index, it costs in proportion to what is.
    async fn find(&self, _wanted: &Wanted, from: u64, count: usize) -> Result<Page, StoreError> {
        self.list(from, count).await
    }

    /// Says which prefixes `find` will be asked for.
    fn set_prefixes(&self, _prefixes: &[String]) {}

    /// One bounded round of removing what is dead at `now`, in Unix milliseconds. One member of the cluster calls
    /// it, but two may do so safely. Returns whether there may be more to do at once.
    async fn tidy(&self, now: u64) -> Result<bool, StoreError>;

    /// Makes or renews the claim, or returns the cluster that has one. A user's store may have any number of writers.
    async fn claim(&self, _claim: &Claim<'_>) -> Result<Option<Rival>, StoreError> {
        Ok(None)
    }

    /// Keys whose own TTL has passed at `now`, and which a user's table still has. Loading one has it deleted.
    async fn overdue(&self, _now: u64) -> Result<Vec<Bytes>, StoreError> {
        Ok(Vec::new())
    }

    /// How often at least it wants to hear of uses, if it does at all.
    fn wants_uses_every(&self) -> Option<Duration> {
        None
    }

    /// These keys have lately been used in memory.
    async fn note_uses(&self, _keys: &[Bytes]) -> Result<(), StoreError> {
        Ok(())
    }

    /// The bytes of items that one commit should have at most.
    fn batch_bytes(&self) -> usize {
        1 << 20
    }

    /// What a person should mend, though the store works.
    fn warning(&self) -> Option<String> {
        None
    }

    /// The memory that it keeps between calls.
    fn memory(&self) -> usize {
        0
    }
}
