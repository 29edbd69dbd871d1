//! The regions that clients make, list and drop.

use larder_partition::{Command, Condition, Filter, Operation};
use larder_placement::{Cache, RuntimeRegion};
use larder_values::Token;
use larder_values::{Expiry, Failure, Listed, Reply, Tags};

use super::{clear::clear, pages, partitions::Walker};

fn on_marker(region: RuntimeRegion, command: Command) -> Operation {
    Operation { key: region.marker().into(), command }
}

/// A foreign store would be asked for markers as for any other key, and be given them.
fn are_possible(cache: &Cache) -> bool {
    cache.settings.store.is_none() || cache.settings.owns_store()
}

/// The region of that name, if the cache could have it, or else why not.
pub fn named<'a>(cache: &Cache, name: &'a [u8]) -> Result<RuntimeRegion<'a>, String> {
    let region = RuntimeRegion::named(name).ok_or(RuntimeRegion::FORM)?;
    match region.rival(cache) {
        Some(rival) => Err(format!("the CacheRegion {rival} has this name, or its keys")),
        None if are_possible(cache) => Ok(region),
        None => Err("a cache has regions at run time only with no store, or with one that holds nothing else".into()),
    }
}

/// Returns whether it is new.
pub async fn create(walker: &Walker, cache: &Cache, region: RuntimeRegion<'_>) -> Result<bool, Failure> {
    if let Some(claimant) = region.claimant(cache) {
        return Err(Failure::worded(format_args!("ERR the CacheRegion {claimant} is about to take its keys")));
    }
    let value = Default::default();
    let tags = Tags::new(&[RuntimeRegion::TAG.into()])?;
    let put = Command::Put { value, tags, condition: Condition::IfAbsent, expiry: Expiry::Never };
    Ok(walker.core.run(cache.id, on_marker(region, put)).await? != Reply::Version(None))
}

/// The filter that finds its items, if it exists.
pub async fn find(walker: &Walker, cache: &Cache, region: RuntimeRegion<'_>) -> Result<Filter, Failure> {
    match walker.core.run(cache.id, on_marker(region, Command::Version)).await? {
        Reply::Version(Some(_)) => Ok(Filter::of_region(region.prefix())),
        _ => Err(Failure::NoRegion),
    }
}

/// Removes it with its items, and returns how many those were. The marker goes last, so one that is cut short can be
/// asked for again.
pub async fn drop(walker: &Walker, cache: &Cache, region: RuntimeRegion<'_>) -> Result<u64, Failure> {
    let mut removed = match cache.settings.owns_store() {
        true => clear(walker, cache.id, &find(walker, cache, region).await?).await?,
        false => 0,
    };
    loop {
        let reply = walker.core.run(cache.id, on_marker(region, Command::DropRegion)).await?;
        let Reply::Tokens(tokens) = reply else { return Err(Failure::Unreadable) };
        let [Token::Integer(more), Token::Integer(is_gone)] = tokens[..] else { return Err(Failure::Unreadable) };
        removed = removed.saturating_add_signed(more);
        if is_gone != 0 {
            return Ok(removed);
        }
    }
}

/// As [`pages::page`], with their names.
pub async fn page(walker: &Walker, cache: &Cache, cursor: u64, count: usize) -> Result<(Vec<String>, u64), Failure> {
    let (markers, next) = pages::page(walker, cache.id, cursor, count, &Filter::markers()).await?;
    let name = |Listed { key, .. }| Some(RuntimeRegion::of_marker(&key)?.name().to_owned());
    Ok((markers.into_iter().filter_map(name).collect(), next))
}
