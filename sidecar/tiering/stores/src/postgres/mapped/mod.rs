//! A user's table, each row of which reads as a hash. Values cross in Postgres's own text form, so every type works.

mod fences;
pub(super) mod key;
pub(super) mod sql;
mod warm;
mod write;

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use async_trait::async_trait;
use bytes::Bytes;
use parking_lot::Mutex;

use self::{
    fences::Fences,
    sql::{Layout, Parts, Shape, read_key},
};
use super::{
    Database, Tidied, apart, quoted,
    setup::{PATIENT, Role, advise, mend},
    transaction::{Done, Purpose, Statement},
};
use crate::{
    Change, Found, Head, Page, Recent, Stamp, Store, StoreError, Stored, Verdict,
    store::{summarise, unix_millis},
};

/// How often a load starts over because the key's type has changed under it.
const ATTEMPTS: usize = 3;

pub struct Mapping {
    /// From [`super::table_name`].
    pub table: String,
    pub key: String,
    pub columns: Vec<String>,
}

pub struct Mapped {
    database: Database,
    layout: Layout,
    cache: u64,
    /// As it was last seen. Each load finds out whether it still holds.
    shape: Mutex<Option<Shape>>,
    has_fences: AtomicBool,
    tidied: Tidied,
}

fn read_shape(done: &Done) -> Result<Shape, StoreError> {
    Ok(Shape { keys: done.only()?.try_get(0)?, columns: done.only()?.try_get(1)? })
}

impl Mapped {
    /// `cache` is the id of the cache whose stamps are compared.
    pub fn new(database: Database, cache: u64, Mapping { table, key, columns }: Mapping) -> Self {
        let layout = Layout { table, keys: vec![key], columns };
        Self { database, layout, cache, shape: Mutex::default(), has_fences: false.into(), tidied: Tidied::default() }
    }

    /// The key has these columns too, after the mapping's.
    pub fn with_more_keys(mut self, columns: &[String]) -> Self {
        self.layout.keys.extend_from_slice(columns);
        self
    }

    fn fences(&self) -> Fences<'_> {
        Fences { table: &self.layout.table, cache: self.cache }
    }

    fn ambiguous(&self) -> String {
        format!("several rows have this {}", Vec::from_iter(self.layout.keys.iter().map(|key| quoted(key))).join(", "))
    }

    async fn describe(&self) -> Result<Shape, StoreError> {
        let shape = read_shape(&self.database.run(Purpose::Read, self.layout.describe()).await?)?;
        *self.shape.lock() = Some(shape.clone());
        Ok(shape)
    }

    /// After an error of the class that a bad key gives: why the key is at fault, unless it is a view or a row that is.
    async fn blame_key(&self, shape: &Shape, parts: &Parts) -> Result<Option<String>, StoreError> {
        match self.database.run(Purpose::Read, self.layout.spell(shape, Some(parts))).await {
            Err(failed) if failed.is_among(&["22"]) => {
                self.database.run(Purpose::Read, self.layout.spell(shape, None)).await?;
                Ok(Some(StoreError::from(failed).to_string()))
            }
            spelt => Ok(spelt.map(|_| None)?),
        }
    }

    /// `None` if the shape was out of date.
    fn read(&self, key: &[u8], shape: &Shape, done: &Done) -> Result<Option<Found>, StoreError> {
        let (row, count) = (done.only()?, self.layout.keys.len());
        if row.try_get::<_, Vec<bool>>(row.len() - 1)? != shape.keys {
            return Ok(None);
        } else if done.rows.len() > 1 {
            return Err(StoreError::Configure(self.ambiguous()));
        }
        let spelling = read_key(row, 0, count)?.or(read_key(row, row.len() - 1 - count, count)?).unwrap_or_default();
        // Else 7 and 07 would be two items for one row.
        if spelling != key {
            let spelling = spelling[..spelling.len().min(200)].escape_ascii();
            return Ok(Some(Found::BadKey(format!("the table spells this key \"{spelling}\""))));
        }
        Ok(Some(self.read_item(row)?.map_or(Found::Nothing, Found::Item)))
    }

    /// Of a row that begins with the key and the columns.
    fn read_item(&self, row: &tokio_postgres::Row) -> Result<Option<Stored>, StoreError> {
        let (head, value) =
            (Head { kind: "hash".into(), created_at: unix_millis(), ..Head::default() }, self.layout.read_hash(row)?);
        Ok((!value.is_empty()).then_some(Stored { head, value }))
    }

    /// The role need not have every right: a change that takes one that it lacks is refused by itself.
    async fn verify_rights(&self, role: &Role) -> Result<(), StoreError> {
        let (table, user) = (&self.layout.table, &role.name);
        let rights = self.database.run(Purpose::Read, self.layout.find_rights()).await?;
        let row = rights.only()?;
        match (row.try_get::<_, Option<&str>>(0)?, row.try_get(1)?, row.try_get(2)?) {
            // Planning it finds what else is in the way, such as a publication without a replica identity.
            (Some(column), ..) => {
                let plan =
                    Statement::new(format!("EXPLAIN UPDATE {table} SET {} = DEFAULT WHERE false", quoted(column)));
                match self.database.run(PATIENT, plan).await {
                    Err(failed) if failed.is_among(&["55000", "0A"]) => {
                        Err(StoreError::SetUp(StoreError::from(failed).to_string()))
                    }
                    Err(failed) if failed.is_among(&["42501"]) => Ok(()),
                    planned => Ok(planned.map(drop)?),
                }
            }
            (None, true, _) => Ok(()),
            (None, false, true) => Err(mend(
                &format!("the role {user} may not write {table}"),
                &format!("GRANT INSERT, UPDATE, DELETE ON {table} TO {user};"),
            )),
            (None, false, false) => Err(StoreError::SetUp(format!(
                "{table} cannot be written. Give it INSTEAD OF triggers, or set write: Never."
            ))),
        }
    }
}

#[async_trait]
impl Store for Mapped {
    async fn check(&self) -> Result<(), StoreError> {
        self.verify(false).await
    }

    async fn verify(&self, writes: bool) -> Result<(), StoreError> {
        let (table, role) = (&self.layout.table, self.database.role(writes).await?);
        role.require(if writes { 11 } else { 0 }, "writing a mapped table")?;
        let purpose = if writes { PATIENT } else { Purpose::Read };
        let described = self.database.run(purpose, self.layout.describe()).await;
        let shape = read_shape(&described.map_err(|failed| advise(failed, table, &role))?)?;
        *self.shape.lock() = Some(shape);
        if writes {
            self.verify_rights(&role).await?;
            fences::TABLE.ensure(&self.database, &role, true).await?;
            self.has_fences.store(true, Relaxed);
        }
        Ok(())
    }

    async fn load(&self, key: &[u8], epoch: u64) -> Result<Option<Stored>, StoreError> {
        Ok(if let Found::Item(item) = self.fetch(key, epoch).await? { Some(item) } else { None })
    }

    async fn fetch(&self, key: &[u8], _: u64) -> Result<Found, StoreError> {
        let parts = match key::split(key, self.layout.keys.len()) {
            Ok(parts) => parts,
            Err(why) => return Ok(Found::BadKey(why)),
        };
        let known = self.shape.lock().clone();
        let mut shape = match known {
            Some(shape) => shape,
            None => self.describe().await?,
        };
        for _ in 0..ATTEMPTS {
            let failed = match self.database.run(Purpose::Read, self.layout.load(&shape, &parts)).await {
                Ok(done) => match self.read(key, &shape, &done)? {
                    Some(found) => return Ok(found),
                    None => None,
                },
                Err(failed) if failed.is_among(&["22", "42"]) => Some(failed),
                Err(failed) => return Err(failed.into()),
            };
            let before = std::mem::replace(&mut shape, self.describe().await?);
            if let Some(failed) = failed.filter(|_| before.keys == shape.keys) {
                return self.blame_key(&shape, &parts).await?.map(Found::BadKey).ok_or_else(|| failed.into());
            }
        }
        Err(StoreError::Query("the type of the key keeps changing".into()))
    }

    async fn load_all(&self, keys: &[Bytes], _: u64) -> Result<Vec<Option<Stored>>, StoreError> {
        self.load_rows(keys).await
    }

    async fn recent(&self, from: Option<&[u8]>, count: usize) -> Result<Recent, StoreError> {
        self.highest_keys(from, count).await
    }

    async fn commit(&self, stamp: Stamp, changes: &[Change]) -> Result<(), StoreError> {
        summarise(self.settle(stamp, changes, &[]).await?)
    }

    async fn settle(&self, stamp: Stamp, changes: &[Change], foreign: &[u64]) -> Result<Vec<Verdict>, StoreError> {
        if !self.has_fences.load(Relaxed) {
            self.verify(true).await?;
        }
        apart::settle(self, stamp, changes, foreign).await
    }

    async fn list(&self, _: u64, _: usize) -> Result<Page, StoreError> {
        Err(StoreError::Configure("a mapped table is not listed".into()))
    }

    async fn tidy(&self, now: u64) -> Result<bool, StoreError> {
        if !self.has_fences.load(Relaxed) || self.tidied.holds_at(now) {
            return Ok(false);
        }
        Ok(self.tidied.note(now, self.database.run(PATIENT, self.fences().tidy(now)).await?.count))
    }
}
