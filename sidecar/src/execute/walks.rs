//! The commands that speak of a whole cache.

use bytes::Bytes;
use larder_partition::{Among, Filter};
use larder_placement::{Cache, ClusterMap, Keyspace, Partition, RuntimeRegion, client_key};
use larder_proto::cache::Field;
use larder_redis::{
    Frame, OK, failed, glob,
    words::{cursor, lower, number, pattern, scan_count, syntax_error, texts},
};
use larder_values::{Failure, Kind, Listed, Tags};

use super::{context::Context, databases};
use crate::{
    clock,
    services::notes::Question,
    walk::{
        self, LONG_PAGE, Walker,
        items::{Found, fields_of},
        regions,
    },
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

/// The item's key, type, value, milliseconds to live and tags.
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
    async fn of_ours(walker: &Walker, cache: &Cache, keyspace: Keyspace, args: &[Bytes]) -> Result<Self, Frame> {
        let wanted = Self::parse(cache, keyspace, args, true)?;
        if let Some(region) = wanted.filter.runtime_region() {
            regions::find(walker, cache, region).await?;
        }
        Ok(wanted)
    }

    /// The keys that are wanted, as they are stored.
    pub fn keys(&self, listed: Vec<Listed>) -> impl Iterator<Item = Bytes> {
        let is_wanted = |listed: &Listed| {
            self.pattern.as_ref().is_none_or(|pattern| glob::matches(pattern, client_key(&listed.key)))
                && self.kind.as_ref().is_none_or(|kind| kind == listed.kind.name().as_bytes())
        };
        listed.into_iter().filter(is_wanted).map(|listed| listed.key)
    }
}

pub async fn run(context: &Context, selected: i64, name: &str, args: &[Bytes]) -> Result<Frame, Frame> {
    let walker = &context.walker;
    let map = databases::map_when_open(&context.core, selected).await;
    let (cache, database) = databases::find(&map, selected)?;
    let keyspace = database.keyspace;
    Ok(match name {
        "scan" | "larder.scan" => {
            let from = cursor(&args[0])?;
            let wanted = match name {
                "scan" => Wanted::parse(cache, keyspace, &args[1..], false)?,
                _ => Wanted::of_ours(walker, cache, keyspace, &args[1..]).await?,
            };
            let (listed, next) = walk::page(walker, cache.id, from, wanted.count, &wanted.filter).await?;
            let Some(bytes) = wanted.item_bytes else {
                return Ok(page(next, wanted.keys(listed).map(key_frame)));
            };
            let keys = (from, wanted.keys(listed).collect());
            let (found, rest) = walk::items::read(walker, cache, keys, &wanted.filter, bytes).await?;
            page(rest.unwrap_or(next), found.into_iter().map(item))
        }
        "larder.createregion" | "larder.dropregion" => {
            check_has_regions(keyspace)?;
            let region = regions::named(cache, &args[0]).map_err(|why| Frame::error(format_args!("ERR {why}")))?;
            Frame::Integer(match name {
                "larder.createregion" => regions::create(walker, cache, region).await?.into(),
                _ => regions::drop(walker, cache, region).await? as i64,
            })
        }
        "larder.scanregions" => {
            check_has_regions(keyspace)?;
            let from = cursor(&args[0])?;
            let wanted = Wanted::parse(cache, keyspace, &args[1..], false)?;
            let (mut names, next) = regions::page(walker, cache, from, wanted.count).await?;
            names.retain(|name| wanted.pattern.as_ref().is_none_or(|it| glob::matches(it, name.as_bytes())));
            if wanted.kind.is_some() { syntax_error() } else { page(next, names.into_iter().map(Frame::bulk)) }
        }
        "keys" => {
            let wanted = Wanted { pattern: Some(pattern(&args[0])?), ..Wanted::all(keyspace) };
            walk::between_moves(walker, cache.id, || all_keys(walker, cache, &wanted)).await?
        }
        "randomkey" => walk::any(walker, cache, keyspace).await?.map_or(Frame::Null, key_frame),
        "dbsize" => Frame::Integer(walk::count(walker, database).await? as i64),
        "flushdb" | "flushall" => {
            check_flush(args)?;
            for (cache, filter) in databases::flushed_by(name, &map, database) {
                walk::clear(walker, cache, &filter).await?;
            }
            context.broadcast.ask_all(Question::Flushed).await;
            OK
        }
        "larder.clear" => match Wanted::of_ours(walker, cache, keyspace, args).await? {
            Wanted { pattern: None, kind: None, item_bytes: None, filter, .. }
                if filter.region().is_some() || !filter.tags.is_empty() =>
            {
                Frame::Integer(walk::clear(walker, cache.id, &filter).await? as i64)
            }
            _ => syntax_error(),
        },
        "larder.regions" if keyspace != Keyspace::Own => Frame::Map(Vec::new()),
        "larder.regions" => Frame::Map(
            cache.regions.iter().flat_map(|it| [it.name.clone(), it.prefix.clone()]).map(Frame::bulk).collect(),
        ),
        "larder.flush" => walk::flush(walker, cache.id).await.map(|()| OK)?,
        _ => Frame::error(format_args!("ERR {name} is not a command on a whole cache")),
    })
}

async fn all_keys(walker: &Walker, cache: &Cache, wanted: &Wanted) -> Result<Frame, Frame> {
    let mut memory = walker.core.memory.work.reservation();
    let mut keys = Vec::new();
    let mut bytes = 0;
    let mut from = 0;
    loop {
        let (listed, next) = walk::page(walker, cache.id, from, LONG_PAGE, &wanted.filter).await?;
        for key in wanted.keys(listed) {
            bytes += LISTED + 2 * key.len();
            keys.push(key_frame(key));
        }
        if !memory.resize(bytes).await {
            return Err(Failure::no_work_memory().into());
        }
        if next == 0 {
            return Ok(Frame::Array(keys));
        }
        from = next;
    }
}
