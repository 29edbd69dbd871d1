//! When rows expire that a client has given a TTL. A user's table has no place for that, and the role may be unable to
//! make another table, so these are rows of `larder_fences`: `key_hash` is the key itself, and `written_at` the time.

use bytes::Bytes;
use tokio_postgres::{Row, types::Type};

use super::Mapped;
use crate::{
    Change, Found, Store, StoreError,
    postgres::{
        setup::PATIENT,
        time,
        transaction::{Purpose, Statement},
    },
};

/// How many rows that have expired one round finds.
pub(super) const OVERDUE_ROWS: usize = 500;
const OVERDUE_BYTES: usize = 1 << 20;

/// The Unix milliseconds in a row of [`Mapped::with_deadlines`].
pub(super) fn read(row: &Row) -> Result<Option<u64>, StoreError> {
    Ok(row.try_get::<_, Option<i64>>("larder_deadline")?.map(|at| at.max(1) as u64))
}

impl Mapped {
    /// The number is that of the format. Every cache on the table shares the deadlines.
    fn deadlines_target(&self) -> String {
        format!("deadline/1 {}", self.layout.table)
    }

    /// Adds its deadline to each row of a load. `place` is the SQL for the index of the row's key.
    pub(super) fn with_deadlines<'a>(
        &self,
        mut load: Statement<'a>,
        keys: Vec<&'a [u8]>,
        place: &str,
    ) -> Statement<'a> {
        let mut deadline = "NULL::bigint".to_owned();
        if self.has_fences() {
            let target = load.add(self.deadlines_target(), Type::TEXT);
            let keys = load.add(keys, Type::BYTEA_ARRAY);
            deadline = format!(
                "(SELECT (extract(epoch FROM fence.written_at) * 1000)::bigint FROM larder_fences AS fence
                  WHERE fence.target = {target} AND fence.key_hash = ({keys})[{place} + 1])"
            );
        }
        load.sql = format!("SELECT loaded.*, {deadline} AS larder_deadline FROM ({}) AS loaded", load.sql);
        load
    }

    /// The statements that record each change's deadline, or that it has none.
    pub(super) fn record_deadlines<'a>(&self, changes: impl Iterator<Item = &'a Change>) -> Vec<Statement<'a>> {
        let mut lasting = Vec::new();
        let mut expiring = Vec::new();
        let mut times = Vec::new();
        for change in changes {
            match change.item.as_ref().and_then(|item| item.head.expires_at) {
                None => lasting.push(&*change.key),
                Some(at) => {
                    expiring.push(&*change.key);
                    times.push(time(at));
                }
            }
        }
        let mut statements = Vec::new();
        if !lasting.is_empty() {
            let delete = Statement::new("DELETE FROM larder_fences WHERE target = $1 AND key_hash = ANY($2)");
            statements.push(delete.with(self.deadlines_target(), Type::TEXT).with(lasting, Type::BYTEA_ARRAY));
        }
        if !expiring.is_empty() {
            let upsert = Statement::new(
                "INSERT INTO larder_fences SELECT $1, key, 0, 0, at FROM unnest($2, $3) AS new (key, at)
                 ON CONFLICT (target, key_hash) DO UPDATE SET written_at = excluded.written_at",
            );
            let upsert = upsert.with(self.deadlines_target(), Type::TEXT).with(expiring, Type::BYTEA_ARRAY);
            statements.push(upsert.with(times, Type::TIMESTAMPTZ_ARRAY));
        }
        statements
    }

    /// As [`Store::overdue`]. It forgets the deadlines of rows that another program has deleted.
    pub(super) async fn find_overdue(&self, now: u64) -> Result<Vec<Bytes>, StoreError> {
        // By chance, so that rows which cannot be deleted hold up no others.
        let select = Statement::new(format!(
            "SELECT key_hash FROM larder_fences WHERE target = $1 AND written_at < $2
             ORDER BY random() LIMIT {OVERDUE_ROWS}"
        ));
        let select = select.with(self.deadlines_target(), Type::TEXT).with(time(now), Type::TIMESTAMPTZ);
        let mut keys = Vec::new();
        for row in &self.database.run(Purpose::Read, select).await?.rows {
            keys.push(Bytes::from(row.try_get::<_, Vec<u8>>(0)?));
        }
        let found = self.fetch_many(&keys, 0, OVERDUE_BYTES).await?;
        let has_no_row =
            |(_, found): &(&Bytes, Option<Found>)| matches!(found, Some(Found::Nothing | Found::BadKey(_)));
        let gone = Vec::from_iter(keys.iter().zip(found).filter(has_no_row).map(|(key, _)| &**key));
        if !gone.is_empty() {
            let sql = "DELETE FROM larder_fences WHERE target = $1 AND key_hash = ANY($2) AND written_at < $3";
            let delete = Statement::new(sql).with(self.deadlines_target(), Type::TEXT).with(gone, Type::BYTEA_ARRAY);
            self.database.run(PATIENT, delete.with(time(now), Type::TIMESTAMPTZ)).await?;
        }
        Ok(keys)
    }
}
