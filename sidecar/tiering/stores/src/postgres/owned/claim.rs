//! The row that says which cluster writes a cache's items. It has no value, so no reader takes it for an item.

use tokio_postgres::types::Type;

use super::Owned;
use crate::{
    Claim, Rival, StoreError,
    postgres::{
        setup::PATIENT,
        transaction::{Purpose, Statement},
    },
};

/// The row's key and kind. The number is that of the format. Its only tag is the owner.
const CLAIM: &str = "claim/1";

impl Owned {
    /// The server's clock decides when a claim has lapsed.
    pub(super) async fn make_claim(&self, claim: &Claim<'_>) -> Result<Option<Rival>, StoreError> {
        let table = &self.table;
        let cache = format!("{}_claim", self.cache);
        let upsert = format!(
            "INSERT INTO {table} AS held (cache, key, kind, tags, expires_at)
             VALUES ($1, '{CLAIM}', '{CLAIM}', ARRAY[$2], now() + $3 * interval '1 second')
             ON CONFLICT (cache, key_hash) DO UPDATE SET (tags, expires_at) = (excluded.tags, excluded.expires_at)
             WHERE held.tags[1] = ANY($4 || $2) OR ($5 AND held.expires_at < now())"
        );
        let upsert = Statement::new(upsert)
            .with(&cache, Type::TEXT)
            .with(claim.owner, Type::TEXT)
            .with(claim.lasts.as_secs_f64(), Type::FLOAT8)
            .with(claim.aliases, Type::TEXT_ARRAY)
            .with(claim.takes_lapsed, Type::BOOL);
        if self.run(PATIENT, upsert).await?.count > 0 {
            return Ok(None);
        }
        let select = format!(
            "SELECT tags[1], (extract(epoch FROM expires_at) * 1000)::bigint FROM {table} WHERE cache = $1 AND tags[1] <> $2"
        );
        let select = Statement::new(select).with(&cache, Type::TEXT).with(claim.owner, Type::TEXT);
        let found = self.run(Purpose::Read, select).await?;
        let Some(row) = found.rows.first() else { return Ok(None) };
        Ok(Some(Rival { owner: row.try_get(0)?, until_millis: row.try_get::<_, i64>(1)? as u64 }))
    }
}
