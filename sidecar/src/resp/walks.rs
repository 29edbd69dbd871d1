//! The commands that speak of a whole cache.

use std::time::Duration;

use bytes::Bytes;
use larder_placement::{Cache, Partition, Replication};
use larder_replication::{Filter, Listed, Tags};
use larder_resp::{
    Frame, OK, failed, glob,
    words::{cursor, lower, number, pattern, scan_count, syntax_error, texts, timeout},
};
use tokio::time::{Instant, sleep};

use super::{
    connection::{Connection, Stop},
    session::database,
};
use crate::{
    clock,
    walk::{self, LONG_PAGE},
};

/// What a key takes in a reply that is being gathered, besides its bytes.
const LISTED: usize = 96;

#[derive(Default)]
struct Wanted {
    pattern: Option<Bytes>,
    kind: Option<Vec<u8>>,
    count: usize,
    filter: Filter,
}

impl Wanted {
    /// `is_ours` is for the commands that know regions and tags.
    fn parse(cache: &Cache, args: &[Bytes], is_ours: bool) -> Result<Self, Frame> {
        let (mut wanted, (options, [])) = (Self { count: 10, ..Self::default() }, args.as_chunks()) else {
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
                    let region = cache.regions.iter().find(|region| region.name.as_bytes() == value);
                    wanted.filter.region = Some(region.ok_or_else(|| Frame::error("ERR no such region"))?.name.clone());
                }
                _ => return Err(syntax_error()),
            }
        }
        Tags::new(&wanted.filter.tags).map(|_| wanted).map_err(|failure| failed(&failure))
    }

    fn keys(&self, listed: Vec<Listed>) -> impl Iterator<Item = Bytes> {
        let is_wanted = |listed: &Listed| {
            self.pattern.as_ref().is_none_or(|pattern| glob::matches(pattern, &listed.key))
                && self.kind.as_ref().is_none_or(|kind| kind == listed.kind.name().as_bytes())
        };
        listed.into_iter().filter(is_wanted).map(|listed| listed.key)
    }
}

impl Connection<'_> {
    pub(super) async fn walk(&mut self, name: &str, args: &[Bytes]) -> Result<Frame, Stop> {
        let (driver, map) = (self.driver, self.driver.map());
        if name.starts_with("flush")
            && !matches!(&*Vec::from_iter(args.iter().map(|word| lower(word))).join(&b' '), b"" | b"sync" | b"async")
        {
            return Err(syntax_error().into());
        }
        if name == "flushall" {
            for cache in map.caches.iter().filter(|cache| cache.settings.redis_database.is_some()) {
                walk::clear(driver, cache.id, &Filter::default()).await?;
            }
            return Ok(OK);
        }
        let cache = database(&map, self.session.database)?;
        Ok(match name {
            "scan" | "larder.scan" => {
                let (from, wanted) = (cursor(&args[0])?, Wanted::parse(cache, &args[1..], name != "scan")?);
                let (listed, next) = walk::page(driver, cache.id, from, wanted.count, &wanted.filter).await?;
                Frame::Array(vec![
                    Frame::bulk(next.to_string()),
                    Frame::Array(wanted.keys(listed).map(Frame::Bulk).collect()),
                ])
            }
            "keys" => self.keys(cache, &Wanted { pattern: Some(pattern(&args[0])?), ..Wanted::default() }).await?,
            "randomkey" => walk::any(driver, cache).await?.map_or(Frame::Null, Frame::Bulk),
            "dbsize" => Frame::Integer(walk::count(driver, cache.id).await? as i64),
            "flushdb" => walk::clear(driver, cache.id, &Filter::default()).await.map(|_| OK)?,
            "larder.clear" => match Wanted::parse(cache, args, true)? {
                Wanted { pattern: None, kind: None, filter, .. }
                    if filter.region.is_some() || !filter.tags.is_empty() =>
                {
                    Frame::Integer(walk::clear(driver, cache.id, &filter).await? as i64)
                }
                _ => syntax_error(),
            },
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
            let cache = database(&map, self.session.database)?;
            let live = |partition: &Partition| partition.in_sync.iter().filter(|&&id| map.is_live(id)).count();
            let mut copies = cache.partitions.iter().map(live).min().unwrap_or(0).saturating_sub(1) as i64;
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
            keys.extend(wanted.keys(listed).inspect(|key| bytes += LISTED + key.len()).map(Frame::Bulk));
            if !pool.try_grow(&mut share, bytes) {
                return Err(
                    Frame::error(format_args!("ERR the keys would take over {} bytes; use SCAN", pool.size)).into()
                );
            }
            if next == 0 {
                return Ok(Frame::Array(keys));
            }
            from = next;
        }
    }
}
