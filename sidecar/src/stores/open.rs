//! From the operator's description of a store to the store.

use std::sync::Arc;

use larder_proto::control::{self, tier::Kind};
use larder_stores::{
    Chain, Store, StoreError,
    archives::{Address, Archives, Bucket},
    postgres::{Database, Mapped, Mapping, Owned, table_name},
};

use crate::memory::Memory;

fn tier(tier: &control::Tier, cache: &str, memory: &Memory) -> Result<Box<dyn Store>, StoreError> {
    let given = |text: &String| Some(text.clone()).filter(|text| !text.is_empty());
    match &tier.kind {
        Some(Kind::Postgres(config)) => {
            let database = Database::new(&config.connection, &config.authority)?;
            let table = table_name(given(&config.schema).as_deref(), &config.table);
            Ok(match given(&config.key) {
                Some(key) => Box::new(Mapped::new(database, Mapping { table, key, columns: config.columns.clone() })),
                None => Box::new(Owned::new(database, table, cache)),
            })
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

pub(super) fn open(config: &control::Store, memory: &Memory) -> Result<Arc<dyn Store>, String> {
    if !config.unusable.is_empty() {
        return Err(config.unusable.clone());
    }
    let tiers: Result<Vec<_>, _> = config.tiers.iter().map(|it| tier(it, &config.name, memory)).collect();
    let mut tiers = tiers.map_err(|error| error.to_string())?;
    Ok(if tiers.len() == 1 { tiers.remove(0).into() } else { Arc::new(Chain(tiers)) })
}
