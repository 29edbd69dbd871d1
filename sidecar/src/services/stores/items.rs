//! Items as stores keep them.

use std::sync::Arc;

use bytes::Bytes;
use futures::{FutureExt, TryStreamExt};
use larder_member::LoadTicket;
use larder_partition::{Commit, Fetched, classic};
use larder_stores::{
    Change, Head, StoreError, Stored,
    pieces::{IN_PIECES, LONGEST_TRANSFER, Pieces},
};
use larder_values::{Content, Held, Kind, Leaves, Seq, Tags, Value};
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use super::{
    link::{Link, Use},
    loading::LoadingRoom,
};
use crate::core::Core;

/// This suffix follows the name of a kind that has a classic form, if the value is in the general one.
const GENERAL: &str = "/2";
/// A larger value that changes in place is stored in pieces, unless the store or a member cannot take those.
const LARGEST_GENERAL: usize = 256 << 10;

/// The kind of a stored item, however it is stored.
pub fn kind(head: &Head) -> Option<Kind> {
    Kind::named([IN_PIECES, GENERAL].iter().find_map(|suffix| head.kind.strip_suffix(suffix)).unwrap_or(&head.kind))
}

fn stored(content: &Content, suffix: &str, value: Bytes) -> Stored {
    let kind = format!("{}{suffix}", content.kind.name());
    let tags = content.tags.to_vec();
    let head = Head { kind, tags, expires_at: content.expires_at, created_at: content.created_at, version: None };
    Stored { head, value }
}

fn flat(content: &Content) -> Stored {
    stored(
        content,
        if content.kind.is_classic() && !content.is_classic() { GENERAL } else { "" },
        content.value.clone(),
    )
}

fn pieces(link: &Link) -> Result<&Pieces, StoreError> {
    let opened = link.opened.as_ref().map_err(|why| StoreError::Configure(why.clone()))?;
    opened.pieces.as_deref().ok_or_else(|| StoreError::Rejected("this store takes no value in pieces".into()))
}

async fn upload(link: &Link, commit: &Commit, value: &Value) -> Result<(Bytes, Vec<Bytes>), StoreError> {
    let stamps = || link.core.turn(|state| state.member.next_stamp());
    let mut upload = pieces(link)?.upload(&commit.record.key, commit.epoch.0, stamps).await?.of_size(value.size());
    let mut leaves = Leaves::new(value.clone());
    let mut run = Vec::new();
    while leaves.write_next(&mut run) {
        upload.add(&run).await?;
        run.clear();
    }
    upload.finish().await
}

/// Whether it takes long enough to store that others should not wait for it.
pub fn is_large(commit: &Commit) -> bool {
    commit.open.as_ref().is_some_and(|value| value.size() > 4 * LARGEST_GENERAL)
}

/// The commit as a change, whose pieces are stored already, and the pieces to delete once it is stored too.
pub async fn change(link: &Link, commit: &Commit) -> Result<(Change, Vec<Bytes>), StoreError> {
    let record = &commit.record;
    let limit = link.core.memory.max_value();
    let mut obsolete = Vec::new();
    let largest_flat = if pieces(link).is_ok() { LARGEST_GENERAL } else { limit };
    let mut item = match (&record.content, &commit.open) {
        (None, _) => None,
        (Some(content), None) => Some(flat(content)),
        (Some(content), Some(value)) => {
            let may_be_classic =
                content.kind.is_classic() && value.next_deadline().is_none() && value.size() <= largest_flat;
            Some(match may_be_classic.then(|| classic(content, Some(value), limit)).flatten() {
                Some(content) => flat(&content),
                None if value.size() <= largest_flat => flat(&Content {
                    value: Held::Open(value).exact(content.kind).into_owned().into(),
                    ..content.clone()
                }),
                None => {
                    let manifest;
                    (manifest, obsolete) =
                        link.call(Use::Commit, LONGEST_TRANSFER, |_| upload(link, commit, value).boxed()).await?;
                    stored(content, IN_PIECES, manifest)
                }
            })
        }
    };
    if let Some((Stored { head, .. }, content)) = item.as_mut().zip(record.content.as_ref()) {
        head.version = Some(record.version.0);
        // The cache's own TTL says only how long a user's row is cached.
        head.expires_at = head.expires_at.filter(|_| content.has_own_ttl || !link.is_foreign());
    }
    Ok((Change { key: record.key.clone(), item, fields: record.dirty }, obsolete))
}

/// What fails here is collected later.
pub async fn delete_pieces(link: &Link, keys: Vec<Bytes>) {
    if let Ok(pieces) = pieces(link) {
        let stamp = link.core.turn(|state| state.member.next_stamp());
        _ = link.call(Use::Tidy, LONGEST_TRANSFER, |_| pieces.delete(stamp, keys).boxed()).await;
    }
}

/// An item that has been loaded. A value that was in pieces comes open, with the memory that was set aside for it.
pub struct Loaded {
    pub fetched: Fetched,
    pub room: Option<LoadingRoom>,
}

/// An item that was stored without its version gets one from its content, which is the same at every load. The range is
/// below that of any log.
fn version(Stored { head, value }: &Stored) -> Seq {
    let of_content = || {
        let seed = xxh3_64(format!("{:?}", (&head.kind, &head.tags, head.expires_at, head.created_at)).as_bytes());
        xxh3_64_with_seed(value, seed) >> 5 | 1
    };
    Seq(head.version.unwrap_or_else(of_content))
}

/// The outer error is the store's.
async fn download(
    core: &Arc<Core>,
    pieces: &Pieces,
    ticket: &LoadTicket,
    (item, kind): (&Stored, Kind),
) -> Result<Result<(Value, LoadingRoom), String>, StoreError> {
    let mut value = Value::new(kind);
    let mut room = LoadingRoom::new(core);
    let mut all = std::pin::pin!(pieces.download(&ticket.key, ticket.epoch.0, item)?);
    while let Some(piece) = all.try_next().await? {
        Leaves::add(&mut value, &piece).ok_or_else(|| StoreError::Format("a piece of the value".into()))?;
        if value.size() > core.memory.max_collection() * 3 / 2 || !room.grow_to(value.size()).await {
            return Ok(Err(format!("this member has no room for the stored value, of over {} bytes", value.size())));
        }
        tokio::task::yield_now().await;
    }
    Ok(if value.is_void() { Err("the stored value has no pieces".into()) } else { Ok((value, room)) })
}

pub async fn load(link: &Link, ticket: &LoadTicket, item: Stored) -> Result<Loaded, String> {
    let Stored { head, value } = &item;
    let core = &link.core;
    let limit = link.core.memory.max_value();
    if value.len() > limit {
        return Err(format!("the stored value has {} bytes, and this member's memory allows {limit}", value.len()));
    }
    let kind = kind(head).ok_or("the stored item is of a kind that this release does not know")?;
    let tags = Tags::new(&head.tags).map_err(|failure| failure.to_string())?;
    let content = Content {
        kind,
        value: value.clone(),
        tags,
        expires_at: head.expires_at,
        created_at: head.created_at,
        has_own_ttl: false,
    };
    let version = Some(version(&item));
    if head.kind.ends_with(IN_PIECES) {
        let pieces = pieces(link).map_err(|error| error.to_string())?;
        let open =
            link.call(Use::Read, LONGEST_TRANSFER, |_| download(core, pieces, ticket, (&item, kind)).boxed()).await;
        let (open, room) = open.map_err(|error| error.to_string())??;
        let fetched = Fetched { content: Content { value: Bytes::new(), ..content }, open: Some(open), version };
        return Ok(Loaded { fetched, room: Some(room) });
    }
    if !content.is_classic() && Held::Flat(value).try_open(kind).is_none_or(|value| value.is_void()) {
        return Err("the stored value is damaged, or not in a format that this release reads".into());
    }
    Ok(Loaded { fetched: Fetched { content, open: None, version }, room: None })
}
