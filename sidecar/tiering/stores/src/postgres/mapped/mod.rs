//! A user's table, each row of which reads as a hash. Values cross in Postgres's own text form, so every type works.

mod deadlines;
mod fences;
pub(super) mod key;
pub(super) mod sql;
mod trial;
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
    Database, TIDY_ROWS, Tidied, quoted,
    setup::{PATIENT, Role, advise, mend},
    transaction::{Done, Purpose, Statement},
};
use crate::{
    Change, Found, Head, Page, Recent, Stamp, Store, StoreError, Stored, Verdict,
    blame::Blame,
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
    reaped: Tidied,
    blame: Blame,
}

fn read_shape(done: &Done) -> Result<Shape, StoreError> {
    let row = done.only()?;
    Ok(Shape { keys: row.try_get(0)?, columns: row.try_get(1)?, key_types: row.try_get(2)? })
}

impl Mapped {
    /// `cache` is the id of the cache whose stamps are compared.
    pub fn new(database: Database, cache: u64, Mapping { table, key, columns }: Mapping) -> Self {
        let layout = Layout { table, keys: vec![key], columns };
        Self {
            database,
            layout,
            cache,
            shape: Mutex::default(),
            has_fences: false.into(),
            tidied: Tidied::default(),
            reaped: Tidied::default(),
            blame: Blame::default(),
        }
    }

    /// The key has these columns too, after the mapping's.
    pub fn with_more_keys(mut self, columns: &[String]) -> Self {
        self.layout.keys.extend_from_slice(columns);
        self
    }

    fn has_fences(&self) -> bool {
        self.has_fences.load(Relaxed)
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
        let row = done.only()?;
        let count = self.layout.keys.len();
        let spelling_at = count + self.layout.columns.len();
        if row.try_get::<_, Vec<bool>>(spelling_at + count)? != shape.keys {
            return Ok(None);
        } else if done.rows.len() > 1 {
            return Err(StoreError::Configure(self.ambiguous()));
        }
        let spelling = read_key(row, 0, count)?.or(read_key(row, spelling_at, count)?).unwrap_or_default();
        // Else 7 and 07 would be two items for one row.
        if spelling != key {
            let spelling = spelling[..spelling.len().min(200)].escape_ascii();
            return Ok(Some(Found::BadKey(format!("the table spells this key \"{spelling}\""))));
        }
        let value = self.layout.read_hash(row)?;
        let expires_at = deadlines::read(row)?;
        let head = Head { kind: "hash".into(), expires_at, created_at: unix_millis(), ..Head::default() };
        Ok(Some(if value.is_empty() { Found::Nothing } else { Found::Item(Stored { head, value }) }))
    }

    /// The values of the key's columns, or why no row could have them.
    fn split(&self, key: &[u8], shape: &Shape) -> Result<Vec<Vec<u8>>, String> {
        let parts = key::split(key, self.layout.keys.len())?;
        parts.iter().zip(&shape.key_types).try_for_each(|(part, name)| key::check(part, name))?;
        Ok(parts)
    }

    /// The shape by which to judge the keys. It is looked at anew before it rules one out, if the server answers.
    async fn shape_for(&self, keys: &[&[u8]]) -> Result<Shape, StoreError> {
        let Some(shape) = self.shape.lock().clone() else { return self.describe().await };
        let is_ill_typed =
            |key: &&[u8]| key::split(key, self.layout.keys.len()).is_ok() && self.split(key, &shape).is_err();
        Ok(if keys.iter().any(is_ill_typed) { self.describe().await.unwrap_or(shape) } else { shape })
    }

    /// The role need not have every right: a change that takes one that it lacks is refused by itself.
    async fn verify_rights(&self, role: &Role) -> Result<(), StoreError> {
        let table = &self.layout.table;
        let user = &role.name;
        let rights = self.database.run(Purpose::Read, self.layout.find_rights()).await?;
        let row = rights.only()?;
        match (row.try_get::<_, Option<&str>>(0)?, row.try_get(1)?, row.try_get(2)?) {
            // Planning it finds what else is in the way, such as a publication without a replica identity.
            (Some(column), ..) => {
                let plan =
                    Statement::new(format!("EXPLAIN UPDATE {table} SET {} = DEFAULT WHERE false", quoted(column)));
                match self.database.run(PATIENT, plan).await {
                    Err(failed) if failed.is_among(&["55000", "0A", "42P10"]) => {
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
        let table = &self.layout.table;
        let role = self.database.role(writes).await?;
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
        Ok(self.fetch(key, epoch).await?.into_item())
    }

    async fn fetch(&self, key: &[u8], _: u64) -> Result<Found, StoreError> {
        let mut shape = self.shape_for(&[key]).await?;
        let parts = match self.split(key, &shape) {
            Ok(parts) => parts,
            Err(why) => return Ok(Found::BadKey(why)),
        };
        for _ in 0..ATTEMPTS {
            let load = self.with_deadlines(self.layout.load(&shape, &parts), vec![key], "0");
            let failed = match self.database.run(Purpose::Read, load).await {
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

    async fn fetch_many(&self, keys: &[Bytes], _: u64, bytes: usize) -> Result<Vec<Option<Found>>, StoreError> {
        let shape = self.shape_for(&Vec::from_iter(keys.iter().map(|key| &**key))).await?;
        let split = Vec::from_iter(keys.iter().map(|key| self.split(key, &shape)));
        let possible = keys.iter().zip(&split).filter_map(|(key, parts)| Some((&**key, parts.as_deref().ok()?)));
        let (asked_keys, asked): (Vec<&[u8]>, Vec<&Parts>) = possible.unzip();
        let mut done = Done::default();
        if !asked.is_empty() {
            let load = self.with_deadlines(self.layout.load_many(&shape, &asked, bytes), asked_keys, "loaded.place");
            match self.database.run(Purpose::Read, load).await {
                // One key may not be of its column's type.
                Err(failed) if failed.is_among(&["22", "42"]) => {}
                result => done = result?,
            }
        }
        let mut rows_by_key = Vec::from_iter(asked.iter().map(|_| Done::default()));
        for row in done.rows {
            if let Some(its) = rows_by_key.get_mut(row.try_get::<_, i32>("place")? as usize) {
                its.rows.push(row);
            }
        }
        let mut rows_by_key = rows_by_key.into_iter();
        let found = |(key, parts): (&Bytes, &Result<_, String>)| match parts {
            Err(why) => Some(Found::BadKey(why.clone())),
            Ok(_) => self.read(key, &shape, &rows_by_key.next()?).ok()?,
        };
        Ok(keys.iter().zip(&split).map(found).collect())
    }

    async fn recent(&self, from: Option<&[u8]>, count: usize) -> Result<Recent, StoreError> {
        self.highest_keys(from, count).await
    }

    async fn commit(&self, stamp: Stamp, changes: &[Change]) -> Result<(), StoreError> {
        summarise(self.settle(stamp, changes, &[]).await?)
    }

    async fn settle(&self, stamp: Stamp, changes: &[Change], foreign: &[u64]) -> Result<Vec<Verdict>, StoreError> {
        if !self.has_fences() {
            self.verify(true).await?;
        }
        self.blame.settle(self, stamp, changes, foreign).await
    }

    async fn list(&self, _: u64, _: usize) -> Result<Page, StoreError> {
        Err(StoreError::Configure("a mapped table is not listed".into()))
    }

    async fn overdue(&self, now: u64) -> Result<Vec<Bytes>, StoreError> {
        if !self.has_fences() || self.reaped.holds_at(now) {
            return Ok(Vec::new());
        }
        let keys = self.find_overdue(now).await?;
        self.reaped.note(now, keys.len() >= deadlines::OVERDUE_ROWS);
        Ok(keys)
    }

    async fn tidy(&self, now: u64) -> Result<bool, StoreError> {
        if !self.has_fences() || self.tidied.holds_at(now) {
            return Ok(false);
        }
        Ok(self.tidied.note(now, self.database.run(PATIENT, self.fences().tidy(now)).await?.count >= TIDY_ROWS))
    }
}
