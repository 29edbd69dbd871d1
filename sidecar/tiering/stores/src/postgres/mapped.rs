//! A user's table, each row of which reads as a hash. Values cross in Postgres's own text form, so every type works.
//!
//! The table has no place for stamps, so a writable mapping keeps them in one of Larder's, in the same transaction.

use std::collections::HashSet;

use async_trait::async_trait;
use bytes::{BufMut, BytesMut};
use deadpool_postgres::{Object, Transaction};
use tokio::sync::OnceCell;
use tokio_postgres::types::{Format, FromSql, IsNull, ToSql, Type, to_sql_checked};

use super::{Database, create_table, quoted};
use crate::{Change, Fields, Head, KEEP_MARKERS, Page, Stamp, Store, StoreError, Stored, store::unix_millis};

const FENCES: &str = "larder_fences";

pub struct Mapping {
    /// From [`super::table_name`].
    pub table: String,
    pub key: String,
    pub columns: Vec<String>,
}

pub struct Mapped {
    database: Database,
    mapping: Mapping,
    select: OnceCell<String>,
    fences: OnceCell<()>,
}

/// A value of any type as text, or a `bytea` as it is.
#[derive(Debug)]
struct Raw<'a>(&'a [u8]);

type Failed = Box<dyn std::error::Error + Sync + Send>;

impl ToSql for Raw<'_> {
    fn to_sql(&self, _: &Type, out: &mut BytesMut) -> Result<IsNull, Failed> {
        out.put_slice(self.0);
        Ok(IsNull::No)
    }

    fn accepts(_: &Type) -> bool {
        true
    }

    fn encode_format(&self, of: &Type) -> Format {
        if *of == Type::BYTEA { Format::Binary } else { Format::Text }
    }

    to_sql_checked!();
}

impl<'a> FromSql<'a> for Raw<'a> {
    fn from_sql(_: &Type, raw: &'a [u8]) -> Result<Self, Failed> {
        Ok(Self(raw))
    }

    fn accepts(_: &Type) -> bool {
        true
    }
}

fn field<'a>(mut packed: &'a [u8], name: &str) -> Option<&'a [u8]> {
    let mut part = || {
        let length = u32::from_be_bytes(packed.split_off(..4)?.try_into().ok()?);
        packed.split_off(..length as usize)
    };
    std::iter::from_fn(|| part().zip(part())).find(|pair| pair.0 == name.as_bytes()).map(|pair| pair.1)
}

impl Mapped {
    pub fn new(database: Database, mapping: Mapping) -> Self {
        Self { database, mapping, select: OnceCell::new(), fences: OnceCell::new() }
    }

    /// The query for a row's key and columns, which depends on their types.
    async fn select(&self, client: &Object) -> Result<&String, StoreError> {
        let Mapping { table, key, columns } = &self.mapping;
        let describe = async || {
            let names: Vec<String> = [key].into_iter().chain(columns).map(|name| quoted(name)).collect();
            let described = client.prepare(&format!("SELECT {} FROM {table}", names.join(", "))).await?;
            let types = described.columns().iter().map(|column| column.type_());
            let cast =
                |(name, of): (&String, &Type)| format!("{name}{}", if *of == Type::BYTEA { "" } else { "::text" });
            let list: Vec<String> = names.iter().zip(types).map(cast).collect();
            Ok(format!("SELECT {} FROM {table} WHERE {} = $1 LIMIT 2", list.join(", "), names[0]))
        };
        self.select.get_or_try_init(describe).await
    }

    /// The statement that makes a change, and its parameters after the key.
    fn statement<'a>(&self, change: &'a Change) -> (String, Vec<Raw<'a>>) {
        let (table, key) = (&self.mapping.table, quoted(&self.mapping.key));
        let whole = change.fields == Fields::WHOLE;
        if whole && change.item.is_none() {
            return (format!("DELETE FROM {table} WHERE {key} = $1"), Vec::new());
        }
        let (mut set, mut names, mut places, mut values) = (Vec::new(), key.clone(), "$1".to_owned(), Vec::new());
        for (_, column) in self.mapping.columns.iter().enumerate().filter(|&(index, _)| change.fields.has(index)) {
            let name = quoted(column);
            match change.item.as_ref().and_then(|item| field(&item.value, column)) {
                Some(value) => {
                    values.push(Raw(value));
                    set.push(format!("{name} = ${}", values.len() + 1));
                    (names, places) = (format!("{names}, {name}"), format!("{places}, ${}", values.len() + 1));
                }
                // The row was deleted and made again, or else the one field was deleted.
                None => set.push(format!("{name} = {}", if whole { "DEFAULT" } else { "NULL" })),
            }
        }
        let update = format!("UPDATE {table} SET {} WHERE {key} = $1", set.join(", "));
        if values.is_empty() {
            return (update, values);
        }
        let insert = format!("INSERT INTO {table} ({names}) SELECT {places} WHERE NOT EXISTS (SELECT FROM updated)");
        (format!("WITH updated AS ({update} RETURNING 1) {insert}"), values)
    }

    /// The keys for which `stamp` is the latest. They stay locked until the transaction ends.
    async fn fence(
        &self,
        transaction: &Transaction<'_>,
        stamp: Stamp,
        changes: &[Change],
    ) -> Result<HashSet<Vec<u8>>, StoreError> {
        // A member that is frozen here would otherwise keep its successor from these rows.
        transaction.batch_execute("SET LOCAL idle_in_transaction_session_timeout = '5s'").await?;
        let upsert = format!(
            "WITH won AS (
                 INSERT INTO {FENCES} AS fence SELECT $1, sha256(key), $3, $4, now() FROM unnest($2::bytea[]) AS key
                 ORDER BY key
                 ON CONFLICT (target, key_hash) DO UPDATE SET (epoch, version, written_at) = ($3, $4, now())
                 WHERE (fence.epoch, fence.version) < ($3, $4) RETURNING key_hash)
             SELECT key FROM unnest($2::bytea[]) AS key WHERE sha256(key) IN (SELECT key_hash FROM won)"
        );
        let keys: Vec<&[u8]> = changes.iter().map(|change| &*change.key).collect();
        let (epoch, version, upsert) =
            (stamp.epoch as i64, stamp.version as i64, transaction.prepare_cached(&upsert).await?);
        let rows = transaction.query(&upsert, &[&self.mapping.table, &keys, &epoch, &version]).await?;
        rows.iter().map(|row| Ok(row.try_get(0)?)).collect()
    }
}

#[async_trait]
impl Store for Mapped {
    async fn check(&self) -> Result<(), StoreError> {
        let client = self.database.client().await?;
        Ok(client.prepare(self.select(&client).await?).await.map(drop)?)
    }

    async fn load(&self, key: &[u8], _: u64) -> Result<Option<Stored>, StoreError> {
        let client = self.database.client().await?;
        let select = client.prepare_cached(self.select(&client).await?).await?;
        let rows = match client.query(&select, &[&Raw(key)]).await {
            // A key that is no value of the column's type names no row. The context tells that from a failing view.
            Err(error) if error.as_db_error().and_then(|said| said.where_()).is_some_and(|at| at.contains("$1")) => {
                return Ok(None);
            }
            rows => rows?,
        };
        if rows.len() > 1 {
            return Err(StoreError::Configure(format!("several rows have this {}", quoted(&self.mapping.key))));
        }
        // Else 7 and 07 would be two items for one row.
        let Some(row) = rows.first().filter(|row| row.try_get(0).is_ok_and(|Raw(found)| found == key)) else {
            return Ok(None);
        };
        let mut packed = Vec::new();
        for (index, column) in (1..).zip(&self.mapping.columns) {
            for part in row.try_get::<_, Option<Raw>>(index)?.iter().flat_map(|value| [column.as_bytes(), value.0]) {
                packed.put_u32(part.len() as u32);
                packed.put_slice(part);
            }
        }
        let head = Head { kind: "hash".into(), created_at: unix_millis(), ..Head::default() };
        Ok((!packed.is_empty()).then(|| Stored { head, value: packed.into() }))
    }

    async fn commit(&self, stamp: Stamp, changes: &[Change]) -> Result<(), StoreError> {
        let mut client = self.database.client().await?;
        let definition = format!(
            "CREATE TABLE {FENCES} (target text, key_hash bytea, epoch bigint NOT NULL, version bigint NOT NULL,
                                    written_at timestamptz NOT NULL, PRIMARY KEY (target, key_hash))"
        );
        self.fences.get_or_try_init(|| create_table(&mut client, FENCES, &definition)).await?;
        // Each set of changed columns has its own statement, and there may be very many sets.
        if client.statement_cache.size() > 256 {
            client.statement_cache.clear();
        }
        let transaction = client.transaction().await?;
        let (won, mut writes) = (self.fence(&transaction, stamp, changes).await?, Vec::new());
        for change in changes.iter().filter(|change| won.contains(&*change.key)) {
            let (statement, values) = self.statement(change);
            writes.push((transaction.prepare_cached(&statement).await?, Raw(&change.key), values));
        }
        let sent: Vec<_> = writes
            .iter()
            .map(|(statement, key, values)| {
                transaction.execute_raw(statement, Vec::from_iter([key].into_iter().chain(values)))
            })
            .collect();
        // After the first failure, the rest only say that the transaction is aborted.
        futures::future::join_all(sent).await.into_iter().try_for_each(|result| result.map(drop))?;
        Ok(transaction.commit().await?)
    }

    async fn list(&self, _: u64, _: usize) -> Result<Page, StoreError> {
        Err(StoreError::Configure("a mapped table is not listed".into()))
    }

    async fn tidy(&self, now: u64) -> Result<bool, StoreError> {
        if self.fences.initialized() {
            let delete = format!("DELETE FROM {FENCES} WHERE target = $1 AND written_at < to_timestamp($2::bigint)");
            let before = (now / 1000).saturating_sub(KEEP_MARKERS.as_secs()) as i64;
            self.database.client().await?.execute(&delete, &[&self.mapping.table, &before]).await?;
        }
        Ok(false)
    }
}
