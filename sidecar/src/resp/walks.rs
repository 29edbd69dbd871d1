//! The commands that speak of a whole cache.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use larder_placement::{Cache, ClusterMap, Keyspace, Partition, Replication, RuntimeRegion, client_key};
use larder_proto::cache::Field;
use larder_replication::{Among, Failure, Filter, Kind, Listed, Tags};
use larder_resp::{
    Frame, OK, failed, glob,
    words::{cursor, lower, number, pattern, scan_count, syntax_error, texts, timeout},
};
use tokio::time::{Instant, sleep};

use super::{
    connection::{Connection, Stop},
    databases,
};
use crate::{
    api::fields_of,
    broadcast::{Question, ask_all},
    clock,
    driver::Driver,
    regions,
    walk::{self, LONG_PAGE, items::Found},
};

/// What a key takes in a reply that is being gathered, besides its bytes.
pub const LISTED: usize = 96;

#[derive(Default)]
pub struct Wanted {
    pub pattern: Option<Bytes>,
    pub kind: Option<Vec<u8>>,
    pub count: usize,
    pub filter: Filter,
    /// Whole items are wanted, up to this many bytes of them.
    pub item_bytes: Option<usize>,
}

/// `args` are those of `FLUSHDB` or `FLUSHALL`.
pub fn check_flush(args: &[Bytes]) -> Result<(), Frame> {
    let option = Vec::from_iter(args.iter().take(2).map(|word| lower(word))).join(&b' ');
    matches!(&*option, b"" | b"sync" | b"async").then_some(()).ok_or_else(syntax_error)
}

/// How many living copies every partition has besides its primary.
pub fn other_copies(map: &ClusterMap, cache: &Cache) -> i64 {
    let live = |partition: &Partition| partition.in_sync.iter().filter(|&&id| map.is_live(id)).count();
    cache.partitions.iter().map(live).min().unwrap_or(0).saturating_sub(1) as i64
}

fn page(next: u64, entries: impl Iterator<Item = Frame>) -> Frame {
    Frame::Array(vec![Frame::bulk(next.to_string()), Frame::Array(entries.collect())])
}

/// A stored key, as its client knows it.
pub fn key_frame(stored: Bytes) -> Frame {
    Frame::Bulk(stored.slice_ref(client_key(&stored)))
}

/// Regions are for a cache's own keys.
fn check_has_regions(keyspace: Keyspace) -> Result<(), Frame> {
    match keyspace {
        Keyspace::Own => Ok(()),
        Keyspace::BuiltIn(database) => Err(Frame::error(format_args!(
            "ERR database {0} is built in, and has no regions; those need a NamedCache with redisDatabase {0}",
            database.number()
        ))),
    }
}

/// Its key, type, value, milliseconds to live and tags.
fn item((key, found): Found) -> Frame {
    let item = match found {
        Ok((item, _)) => item,
        Err(failure) => return Frame::Array(vec![key_frame(key), failed(&failure)]),
    };
    let parts = |field: Field| match item.kind {
        Kind::List => vec![field.value],
        Kind::Set => vec![field.name],
        _ => vec![field.name, field.value],
    };
    let value = match item.kind {
        Kind::String => Frame::Bulk(item.value.clone()),
        _ => Frame::Array(fields_of(&item).into_iter().flat_map(parts).map(Frame::Bulk).collect()),
    };
    let ttl = item.expires_at.map_or(-1, |at| at.saturating_sub(clock::unix_millis()) as i64);
    let tags = Frame::Array(item.tags.to_vec().into_iter().map(Frame::bulk).collect());
    Frame::Array(vec![key_frame(key), Frame::bulk(item.kind.name()), value, Frame::Integer(ttl), tags])
}

impl Wanted {
    pub fn all(keyspace: Keyspace) -> Self {
        Self { filter: Filter::of_keyspace(keyspace), ..Self::default() }
    }

    /// `is_ours` is for the commands that know regions and tags.
    pub fn parse(cache: &Cache, keyspace: Keyspace, args: &[Bytes], is_ours: bool) -> Result<Self, Frame> {
        let (mut wanted, (options, [])) = (Self { count: 10, ..Self::all(keyspace) }, args.as_chunks()) else {
            return Err(syntax_error());
        };
        for [option, value] in options {
            match &*lower(option) {
                b"count" => wanted.count = scan_count(value)?,
                b"match" => wanted.pattern = Some(pattern(value)?),
                b"type" => wanted.kind = Some(lower(value)),
                b"tag" if is_ours => wanted.filter.tags.extend(texts(std::slice::from_ref(value))?),
                b"tags" if is_ours && matches!(&*lower(value), b"any" | b"all") => {
                    wanted.filter.all_tags = lower(value) == b"all"
                }
                b"region" if is_ours => {
                    check_has_regions(keyspace)?;
                    let region = cache.regions.iter().find(|region| region.name.as_bytes() == value);
                    let at_run_time = || regions::named(cache, value).ok().map(RuntimeRegion::prefix);
                    let region = region.map(|region| region.name.clone()).or_else(at_run_time);
                    wanted.filter.among = Among::Region(region.ok_or_else(|| failed(&Failure::NoRegion))?);
                }
                b"items" if is_ours => wanted.item_bytes = Some(number(value)?.try_into().map_err(|_| syntax_error())?),
                _ => return Err(syntax_error()),
            }
        }
        Tags::new(&wanted.filter.tags).map(|_| wanted).map_err(|failure| failed(&failure))
    }

    /// As [`Wanted::parse`] for the commands that know regions, which must exist.
    async fn of_ours(driver: &Arc<Driver>, cache: &Cache, keyspace: Keyspace, args: &[Bytes]) -> Result<Self, Stop> {
        let wanted = Self::parse(cache, keyspace, args, true)?;
        if let Some(region) = wanted.filter.runtime_region() {
            regions::find(driver, cache, region).await?;
        }
        Ok(wanted)
    }

    /// Those that are wanted, as they are stored.
    pub fn keys(&self, listed: Vec<Listed>) -> impl Iterator<Item = Bytes> {
        let is_wanted = |listed: &Listed| {
            self.pattern.as_ref().is_none_or(|pattern| glob::matches(pattern, client_key(&listed.key)))
                && self.kind.as_ref().is_none_or(|kind| kind == listed.kind.name().as_bytes())
        };
        listed.into_iter().filter(is_wanted).map(|listed| listed.key)
    }
}

impl Connection<'_> {
    pub(super) async fn walk(&mut self, name: &str, args: &[Bytes]) -> Result<Frame, Stop> {
        let driver = self.driver;
        let map = databases::map_when_open(driver, self.session.database).await;
        let (cache, database) = databases::find(&map, self.session.database)?;
        let keyspace = database.keyspace;
        Ok(match name {
            "scan" | "larder.scan" => {
                let from = cursor(&args[0])?;
                let wanted = match name {
                    "scan" => Wanted::parse(cache, keyspace, &args[1..], false)?,
                    _ => Wanted::of_ours(driver, cache, keyspace, &args[1..]).await?,
                };
                let (listed, next) = walk::page(driver, cache.id, from, wanted.count, &wanted.filter).await?;
                let Some(bytes) = wanted.item_bytes else {
                    return Ok(page(next, wanted.keys(listed).map(key_frame)));
                };
                let keys = (from, wanted.keys(listed).collect());
                let (found, rest) = walk::items::read(driver, cache, keys, &wanted.filter, bytes).await?;
                page(rest.unwrap_or(next), found.into_iter().map(item))
            }
            "larder.createregion" | "larder.dropregion" => {
                check_has_regions(keyspace)?;
                let region = regions::named(cache, &args[0]).map_err(|why| Frame::error(format_args!("ERR {why}")))?;
                Frame::Integer(match name {
                    "larder.createregion" => regions::create(driver, cache, region).await?.into(),
                    _ => regions::drop(driver, cache, region).await? as i64,
                })
            }
            "larder.scanregions" => {
                check_has_regions(keyspace)?;
                let (from, wanted) = (cursor(&args[0])?, Wanted::parse(cache, keyspace, &args[1..], false)?);
                let (mut names, next) = regions::page(driver, cache, from, wanted.count).await?;
                names.retain(|name| wanted.pattern.as_ref().is_none_or(|it| glob::matches(it, name.as_bytes())));
                if wanted.kind.is_some() { syntax_error() } else { page(next, names.into_iter().map(Frame::bulk)) }
            }
            "keys" => {
                let wanted = Wanted { pattern: Some(pattern(&args[0])?), ..Wanted::all(keyspace) };
                walk::between_moves(driver, cache.id, || self.keys(cache, &wanted)).await?
            }
            "randomkey" => walk::any(driver, cache, keyspace).await?.map_or(Frame::Null, key_frame),
            "dbsize" => Frame::Integer(walk::count(driver, database).await? as i64),
            "flushdb" | "flushall" => {
                check_flush(args)?;
                for (cache, filter) in databases::flushed_by(name, &map, database) {
                    walk::clear(driver, cache, &filter).await?;
                }
                ask_all(driver, Question::Flushed).await;
                OK
            }
            "larder.clear" => match Wanted::of_ours(driver, cache, keyspace, args).await? {
                Wanted { pattern: None, kind: None, item_bytes: None, filter, .. }
                    if filter.region().is_some() || !filter.tags.is_empty() =>
                {
                    Frame::Integer(walk::clear(driver, cache.id, &filter).await? as i64)
                }
                _ => syntax_error(),
            },
            "larder.regions" if keyspace != Keyspace::Own => Frame::Map(Vec::new()),
            "larder.regions" => Frame::Map(
                cache.regions.iter().flat_map(|it| [it.name.clone(), it.prefix.clone()]).map(Frame::bulk).collect(),
            ),
            _ => walk::flush(driver, cache.id).await.map(|()| OK)?,
        })
    }

    /// How many other copies have every write that has been acknowledged, once that is as many as are wanted.
    pub(super) async fn wait_for_copies(&mut self, args: &[Bytes]) -> Result<Frame, Stop> {
        let (wanted, patience) = (number(&args[0])?, timeout(&args[1], true, clock::unix_millis())?);
        let (began, mut written) = (Instant::now(), None);
        loop {
            let map = self.driver.map();
            let (cache, _) = databases::find(&map, self.session.database)?;
            let mut copies = other_copies(&map, cache);
            if cache.settings.replication == Replication::Async {
                let progress = walk::progress(self.driver, cache).await?;
                let written = written.get_or_insert_with(|| progress.clone());
                copies *= i64::from(progress.iter().zip(written).all(|(now, then)| now.everywhere >= then.applied));
            }
            drop(map);
            if copies >= wanted || !self.may_block || (!patience.is_zero() && began.elapsed() >= patience) {
                return Ok(Frame::Integer(copies));
            }
            self.wire.flush(false).await?;
            let _blocked = self.begin_blocking();
            self.wire.rest_long();
            tokio::select! {
                () = self.wire.ended() => return Err(Stop::Broken(std::io::ErrorKind::ConnectionReset.into())),
                () = sleep((began.elapsed() / 4).clamp(Duration::from_millis(2), Duration::from_millis(250))) => {}
            }
            self.wire.resume().await;
        }
    }

    async fn keys(&self, cache: &Cache, wanted: &Wanted) -> Result<Frame, Stop> {
        let (pool, mut share) = (&self.driver.memory.pipelines, Default::default());
        let (mut keys, mut bytes, mut from) = (Vec::new(), 0, 0);
        loop {
            let (listed, next) = walk::page(self.driver, cache.id, from, LONG_PAGE, &wanted.filter).await?;
            keys.extend(wanted.keys(listed).inspect(|key| bytes += LISTED + key.len()).map(key_frame));
            if !pool.try_grow(&mut share, bytes) {
                return Err(
                    Frame::error(format_args!("ERR the keys would take over {} bytes; use SCAN", pool.size())).into()
                );
            }
            if next == 0 {
                return Ok(Frame::Array(keys));
            }
            from = next;
        }
    }
}
