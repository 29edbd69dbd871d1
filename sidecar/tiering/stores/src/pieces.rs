//! Values that are too large to store at once. Such an item holds a manifest, and its pieces lie in a second store.
//!
//! Pieces are written first and never change, so whichever manifest is stored is whole. A writer takes over the pieces
//! that it has itself written earlier in the same term, and no others, since a deposed primary may be about to delete
//! its own. What no manifest has named for a long time is collected.

use std::{
    collections::{HashMap, HashSet},
    sync::Arc,
    time::Duration,
};

use bytes::Bytes;
use futures::{Stream, StreamExt, stream};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::{xxh3_64, xxh3_128};

use crate::{Change, Fields, Head, Stamp, Store, StoreError, Stored, store::unix_millis};

/// This suffix follows the name of the kind, and tells a manifest from a value.
pub const IN_PIECES: &str = "/pieces";
/// No upload or download may take longer.
pub const LONGEST_TRANSFER: Duration = Duration::from_secs(300);
const FORMAT: u8 = 1;
/// A piece has about this many bytes, and from a quarter to four times as many. A change writes one piece and the
/// manifest, so a value that is not among the largest has smaller pieces.
const PIECE: usize = 128 << 10;
const SMALL_PIECE: usize = 32 << 10;
const SMALL_UP_TO: usize = 8 << 20;
/// How many pieces are read at once, and how many are listed.
const AT_ONCE: usize = 8;
const PAGE: usize = 1000;
const MAX_SUSPECTS: usize = 1 << 14;

/// The hash of a piece's bytes, and the stamp that it was first written with. Its key is the item's, and then this.
type Name = [u8; 32];

#[derive(Default, Serialize, Deserialize)]
struct Manifest {
    /// The writer, and the epoch in which its term began.
    term: (u64, u64),
    pieces: Vec<Name>,
}

impl Manifest {
    fn of(item: &Stored) -> Result<Option<Self>, StoreError> {
        let read = || postcard::from_bytes(item.value.strip_prefix(&[FORMAT])?).ok();
        item.head
            .kind
            .ends_with(IN_PIECES)
            .then(|| read().ok_or_else(|| StoreError::Format("a manifest".into())))
            .transpose()
    }
}

pub struct Pieces {
    items: Arc<dyn Store>,
    pieces: Arc<dyn Store>,
    writer: u64,
    /// The pieces that were not named when they were last looked at, and since when that has been so.
    suspects: Mutex<HashMap<Bytes, u64>>,
    cursor: Mutex<u64>,
}

/// One value on its way to the store.
pub struct Upload<'a, S> {
    store: &'a Pieces,
    key: &'a [u8],
    stamps: S,
    manifest: Manifest,
    /// The pieces of the manifest that is stored, and those that may be named without being written, by their hashes.
    before: Vec<Name>,
    written: HashMap<u128, Name>,
    piece: Vec<u8>,
    piece_size: usize,
    batch: (Stamp, Vec<Change>, usize),
}

fn key_of(item: &[u8], name: &Name) -> Bytes {
    [item, name].concat().into()
}

fn hash_in(name: &Name) -> u128 {
    name.first_chunk().map_or(0, |hash| u128::from_be_bytes(*hash))
}

impl Pieces {
    pub fn new(items: Arc<dyn Store>, pieces: Arc<dyn Store>) -> Self {
        Self { items, pieces, writer: fastrand::u64(..), suspects: Mutex::default(), cursor: Mutex::default() }
    }

    pub fn memory(&self) -> usize {
        self.pieces.memory()
    }

    async fn manifest(&self, key: &[u8], epoch: u64) -> Result<Manifest, StoreError> {
        Ok(self.items.load(key, epoch).await?.as_ref().map(Manifest::of).transpose()?.flatten().unwrap_or_default())
    }

    /// `epoch` is as for [`Store::load`]. `stamps` gives a later one each time.
    pub async fn upload<'a, S: FnMut() -> Stamp>(
        &'a self,
        key: &'a [u8],
        epoch: u64,
        mut stamps: S,
    ) -> Result<Upload<'a, S>, StoreError> {
        let stored = match self.manifest(key, epoch).await {
            Err(StoreError::Format(_)) => Manifest::default(),
            other => other?,
        };
        let manifest = Manifest { term: (self.writer, epoch), pieces: Vec::new() };
        let own = stored.pieces.iter().filter(|_| stored.term == manifest.term).map(|name| (hash_in(name), *name));
        let written = own.collect();
        let batch = (stamps(), Vec::new(), 0);
        let before = stored.pieces;
        let piece = Vec::new();
        Ok(Upload { store: self, key, stamps, manifest, before, written, piece, piece_size: PIECE, batch })
    }

    /// The pieces of an item that is [`IN_PIECES`], in their order.
    pub fn download<'a>(
        &'a self,
        key: &'a [u8],
        epoch: u64,
        item: &Stored,
    ) -> Result<impl Stream<Item = Result<Bytes, StoreError>> + use<'a>, StoreError> {
        let read = move |name: Name| async move {
            let piece = self.pieces.load(&key_of(key, &name), epoch).await?.map(|piece| piece.value);
            piece
                .filter(|piece| xxh3_128(piece) == hash_in(&name))
                .ok_or_else(|| StoreError::Format("a piece of the value".into()))
        };
        Ok(stream::iter(Manifest::of(item)?.unwrap_or_default().pieces).map(read).buffered(AT_ONCE))
    }

    pub async fn delete(&self, stamp: Stamp, keys: Vec<Bytes>) -> Result<(), StoreError> {
        let changes = Vec::from_iter(keys.into_iter().map(|key| Change { key, item: None, fields: Fields::WHOLE }));
        if changes.is_empty() { Ok(()) } else { self.pieces.commit(stamp, &changes).await }
    }

    /// Looks at the next page of pieces, and deletes those that have not been named for longer than any transfer takes.
    /// `now` is in Unix milliseconds. Returns whether there is more to do at once.
    pub async fn collect(&self, stamp: Stamp, now: u64) -> Result<bool, StoreError> {
        let from = *self.cursor.lock();
        let (page, mut by_item) = (self.pieces.list(from, PAGE).await?, HashMap::<Bytes, Vec<Bytes>>::new());
        for (key, _) in page.keys {
            by_item.entry(key.slice(..key.len().saturating_sub(size_of::<Name>()))).or_default().push(key);
        }
        if !by_item.is_empty() {
            // That brings a store which keeps a catalog up to date.
            self.items.list(0, 1).await?;
        }
        let mut dead = Vec::new();
        for (item, keys) in by_item {
            let named = HashSet::<Bytes>::from_iter(
                self.manifest(&item, 0).await?.pieces.iter().map(|name| key_of(&item, name)),
            );
            let mut suspects = self.suspects.lock();
            for key in keys {
                match suspects.remove(&key).unwrap_or(now) {
                    _ if named.contains(&key) => {}
                    since if now >= since + 2 * LONGEST_TRANSFER.as_millis() as u64 => dead.push(key),
                    since if suspects.len() < MAX_SUSPECTS => _ = suspects.insert(key, since),
                    _ => {}
                }
            }
        }
        self.delete(stamp, dead).await?;
        *self.cursor.lock() = page.next.unwrap_or(0);
        if page.next.is_none() {
            // Those that their writers have deleted meanwhile.
            self.suspects.lock().retain(|_, since| now < *since + 12 * LONGEST_TRANSFER.as_millis() as u64);
        }
        Ok(page.next.is_some() || self.pieces.tidy(now).await?)
    }
}

impl<S: FnMut() -> Stamp> Upload<'_, S> {
    /// The value has about so many bytes.
    pub fn of_size(self, bytes: usize) -> Self {
        Self { piece_size: if bytes <= SMALL_UP_TO { SMALL_PIECE } else { PIECE }, ..self }
    }

    /// A piece ends only after a whole `run`, and where that is depends on the runs' own bytes. So a change to a value
    /// leaves most of its pieces as they were.
    pub async fn add(&mut self, run: &[u8]) -> Result<(), StoreError> {
        self.piece.extend_from_slice(run);
        let length = self.piece.len();
        let size = self.piece_size;
        if (length >= size / 4 && xxh3_64(run) as usize % size < run.len()) || length >= 4 * size {
            self.end_piece();
            tokio::task::yield_now().await;
        }
        if self.batch.2 >= 4 * PIECE { self.send().await } else { Ok(()) }
    }

    fn end_piece(&mut self) {
        let hash = xxh3_128(&self.piece);
        let (stamp, changes, bytes) = &mut self.batch;
        let name = self.written.entry(hash).or_insert_with(|| {
            let mut name = Name::default();
            name.copy_from_slice(
                &[&hash.to_be_bytes()[..], &stamp.epoch.to_be_bytes(), &stamp.version.to_be_bytes()].concat(),
            );
            let head = Head { kind: "piece".into(), created_at: unix_millis(), ..Head::default() };
            let item = Some(Stored { head, value: Bytes::copy_from_slice(&self.piece) });
            changes.push(Change { key: key_of(self.key, &name), item, fields: Fields::WHOLE });
            *bytes += self.piece.len();
            name
        });
        self.manifest.pieces.push(*name);
        self.piece.clear();
    }

    async fn send(&mut self) -> Result<(), StoreError> {
        let (stamp, changes, _) = std::mem::replace(&mut self.batch, ((self.stamps)(), Vec::new(), 0));
        if changes.is_empty() { Ok(()) } else { self.store.pieces.commit(stamp, &changes).await }
    }

    /// The manifest, and the keys of the pieces to delete once that is stored.
    pub async fn finish(mut self) -> Result<(Bytes, Vec<Bytes>), StoreError> {
        if !self.piece.is_empty() {
            self.end_piece();
        }
        self.send().await?;
        let named = HashSet::<&Name>::from_iter(&self.manifest.pieces);
        let unnamed = HashSet::<&Name>::from_iter(self.before.iter().filter(|name| !named.contains(name)));
        let manifest = postcard::to_extend(&self.manifest, vec![FORMAT]).expect("plain data always encodes");
        Ok((manifest.into(), unnamed.into_iter().map(|name| key_of(self.key, name)).collect()))
    }
}
