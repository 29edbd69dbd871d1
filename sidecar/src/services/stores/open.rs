//! From the operator's description of a store to the store.

use std::{sync::Arc, time::Duration};

use larder_placement::CacheId;
use larder_proto::control::{self, Postgres, tier::Kind};
use larder_stores::{
    Bounds, Chain, Store, StoreError, Tiered,
    archives::{Address, Archives, Bucket},
    http::{Application, Direct, Endpoint},
    pieces::Pieces,
    postgres::{Database, Followed, Mapped, Mapping, Owned, table_name},
};

use super::{
    databases::{Databases, Shared},
    relay::{Relayed, Relays},
};
use crate::core::Core;

#[derive(Clone)]
pub struct Opened {
    pub store: Arc<dyn Store>,
    /// A mapped table has none, nor has an application.
    pub pieces: Option<Arc<Pieces>>,
    /// Where scripts are kept, if Larder owns and writes the store.
    pub scripts: Option<Arc<dyn Store>>,
    /// The same for the lists of the keys that are used most.
    pub hot_lists: Option<Arc<dyn Store>>,
    pub application: Option<Arc<Direct>>,
    /// In the order of their ids, in which their seats are taken.
    pub databases: Vec<Arc<Shared>>,
}

fn given(text: &str) -> Option<String> {
    (!text.is_empty()).then(|| text.into())
}

pub fn postgres(tier: &control::Tier) -> Option<&Postgres> {
    match tier.kind.as_ref()? {
        Kind::Postgres(config) | Kind::Composite(config) => Some(config),
        Kind::Tiered(tiered) => tiered.table.as_ref(),
        Kind::ObjectStore(_) | Kind::Http(_) => None,
    }
}

fn table(config: &Postgres) -> String {
    table_name(given(&config.schema).as_deref(), &config.table)
}

pub fn followed(config: &Postgres) -> Followed {
    Followed { table: table(config), keys: [&config.key].into_iter().chain(&config.more_keys).cloned().collect() }
}

/// What the tiers of one store have opened besides.
struct Opener<'a> {
    config: &'a control::Store,
    core: &'a Arc<Core>,
    all_databases: &'a Databases,
    relays: &'a Arc<Relays>,
    databases: Vec<Arc<Shared>>,
    application: Option<Arc<Direct>>,
}

impl Opener<'_> {
    fn database(&mut self, config: &Postgres) -> Result<Database, StoreError> {
        let shared = self.all_databases.open(config)?;
        self.databases.push(shared.clone());
        Ok(if self.config.writes { shared.database.for_writes() } else { shared.database.clone() })
    }

    fn archives(&self, config: &control::ObjectStore, name: &str) -> Result<Archives, StoreError> {
        let address = Address {
            url: config.url.clone(),
            endpoint: given(&config.endpoint),
            region: given(&config.region),
            account: given(&config.account),
            credentials: config.credentials.clone().into_iter().collect(),
            authority: config.authority.clone(),
        };
        let size = (config.archive_bytes as usize).min(self.core.memory.max_batch());
        Ok(Archives::new(Bucket::open(&address, name)?, size))
    }

    /// `name` is the cache's, or that of what is kept beside its items.
    fn tier(&mut self, tier: &control::Tier, name: &str) -> Result<Box<dyn Store>, StoreError> {
        match &tier.kind {
            Some(Kind::Postgres(config) | Kind::Composite(config)) => {
                let database = self.database(config)?;
                let table = table(config);
                let Some(key) = given(&config.key) else { return Ok(Box::new(Owned::new(database, table, name))) };
                let mapped =
                    Mapped::new(database, self.config.cache, Mapping { table, key, columns: config.columns.clone() });
                Ok(Box::new(mapped.with_more_keys(&config.more_keys)))
            }
            Some(Kind::ObjectStore(config)) => Ok(Box::new(self.archives(config, name)?)),
            Some(Kind::Tiered(control::Tiered { table: Some(near), bucket: Some(far), after_millis, over_bytes })) => {
                let bounds = match &name[self.config.name.len()..] {
                    "" => Bounds { age: after_millis.map(Duration::from_millis), size: *over_bytes },
                    // Pieces never change, and would count against no limit.
                    "_pieces" => Bounds { age: Some(Duration::ZERO), size: None },
                    _ => Bounds::default(),
                };
                let near = Owned::new(self.database(near)?, table(near), name);
                let far = self.archives(far, name)?;
                Ok(Box::new(Tiered::new(near, far, bounds, self.config.writes)))
            }
            Some(Kind::Http(config)) => {
                let limit = 2 * self.core.memory.max_value() + (1 << 20);
                let direct = Arc::new(Direct::new(&config.url, &config.token, &config.authority, limit)?);
                self.application = Some(direct.clone());
                let endpoint: Arc<dyn Endpoint> = match config.is_loopback {
                    true => Arc::new(Relayed::new(
                        self.core.clone(),
                        self.relays.clone(),
                        CacheId(self.config.cache),
                        direct,
                    )),
                    false => direct,
                };
                Ok(Box::new(Application::new(endpoint, name)))
            }
            _ => Err(StoreError::Configure("this sidecar is too old for the cache's store; restart the pod".into())),
        }
    }

    fn chain(&mut self, name: &str) -> Result<Arc<dyn Store>, String> {
        let tiers: Result<Vec<_>, _> = self.config.tiers.iter().map(|tier| self.tier(tier, name)).collect();
        let mut tiers = tiers.map_err(|error| error.to_string())?;
        Ok(if tiers.len() == 1 { tiers.remove(0).into() } else { Arc::new(Chain(tiers)) })
    }
}

pub fn open(
    config: &control::Store,
    core: &Arc<Core>,
    databases: &Databases,
    relays: &Arc<Relays>,
) -> Result<Opened, String> {
    if !config.unusable.is_empty() {
        return Err(config.unusable.clone());
    }
    let mut opener =
        Opener { config, core, all_databases: databases, relays, databases: Vec::new(), application: None };
    let store = opener.chain(&config.name)?;
    let is_foreign =
        opener.application.is_some() || config.tiers.iter().filter_map(postgres).any(|it| !it.key.is_empty());
    // No cache has an underscore in its name.
    let pieces = (!is_foreign).then(|| opener.chain(&format!("{}_pieces", config.name))).transpose()?;
    let pieces = pieces.map(|pieces| Arc::new(Pieces::new(store.clone(), pieces)));
    let is_owned = !is_foreign && config.writes;
    let mut beside = |suffix: &str| is_owned.then(|| opener.chain(&format!("{}_{suffix}", config.name))).transpose();
    let scripts = beside("scripts")?;
    let hot_lists = beside("heat")?;
    let Opener { mut databases, application, .. } = opener;
    databases.sort_by_key(|shared| shared.id);
    databases.dedup_by_key(|shared| shared.id);
    Ok(Opened { store, pieces, scripts, hot_lists, application, databases })
}
