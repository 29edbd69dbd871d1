//! From the operator's description of a store to the store.

use std::sync::Arc;

use larder_proto::control::{self, Postgres, tier::Kind};
use larder_stores::{
    Chain, Store, StoreError,
    archives::{Address, Archives, Bucket},
    pieces::Pieces,
    postgres::{Followed, Mapped, Mapping, Owned, table_name},
};

use super::databases::Shared;
use crate::driver::Driver;

#[derive(Clone)]
pub struct Opened {
    pub store: Arc<dyn Store>,
    /// A mapped table has none.
    pub pieces: Option<Arc<Pieces>>,
    /// In the order of their ids, in which their seats are taken.
    pub databases: Vec<Arc<Shared>>,
}

fn given(text: &str) -> Option<String> {
    (!text.is_empty()).then(|| text.into())
}

pub fn postgres(tier: &control::Tier) -> Option<&Postgres> {
    if let Some(Kind::Postgres(config) | Kind::Composite(config)) = &tier.kind { Some(config) } else { None }
}

fn table(config: &Postgres) -> String {
    table_name(given(&config.schema).as_deref(), &config.table)
}

pub fn followed(config: &Postgres) -> Followed {
    Followed { table: table(config), keys: [&config.key].into_iter().chain(&config.more_keys).cloned().collect() }
}

fn tier(
    tier: &control::Tier,
    (of, cache): (&control::Store, &str),
    driver: &Driver,
    databases: &mut Vec<Arc<Shared>>,
) -> Result<Box<dyn Store>, StoreError> {
    let memory = &driver.memory;
    match &tier.kind {
        Some(Kind::Postgres(config) | Kind::Composite(config)) => {
            let shared = driver.stores.databases.open(config)?;
            let database = if of.writes { shared.database.for_writes() } else { shared.database.clone() };
            databases.push(shared);
            let Some(key) = given(&config.key) else { return Ok(Box::new(Owned::new(database, table(config), cache))) };
            let mapped = Mapped::new(database, Mapping { table: table(config), key, columns: config.columns.clone() });
            Ok(Box::new(mapped.with_more_keys(&config.more_keys).for_cache(of.cache)))
        }
        Some(Kind::ObjectStore(config)) => {
            let address = Address {
                url: config.url.clone(),
                endpoint: given(&config.endpoint),
                region: given(&config.region),
                account: given(&config.account),
                credentials: config.credentials.clone().into_iter().collect(),
                authority: config.authority.clone(),
            };
            let size = (config.archive_bytes as usize).min(memory.max_batch());
            Ok(Box::new(Archives::new(Bucket::open(&address, cache)?, size)))
        }
        None => Err(StoreError::Configure("this sidecar is too old for the cache's store; restart the pod".into())),
    }
}

pub fn open(config: &control::Store, driver: &Driver) -> Result<Opened, String> {
    if !config.unusable.is_empty() {
        return Err(config.unusable.clone());
    }
    let mut databases = Vec::new();
    let mut chain = |name: &str| -> Result<Arc<dyn Store>, String> {
        let tiers: Result<Vec<_>, _> =
            config.tiers.iter().map(|it| tier(it, (config, name), driver, &mut databases)).collect();
        let mut tiers = tiers.map_err(|error| error.to_string())?;
        Ok(if tiers.len() == 1 { tiers.remove(0).into() } else { Arc::new(Chain(tiers)) })
    };
    let (store, is_mapped) =
        (chain(&config.name)?, config.tiers.iter().filter_map(postgres).any(|it| !it.key.is_empty()));
    // No cache has an underscore in its name.
    let pieces = (!is_mapped).then(|| chain(&format!("{}_pieces", config.name))).transpose()?;
    let pieces = pieces.map(|pieces| Arc::new(Pieces::new(store.clone(), pieces)));
    databases.sort_by_key(|shared| shared.id);
    databases.dedup_by_key(|shared| shared.id);
    Ok(Opened { store, pieces, databases })
}
