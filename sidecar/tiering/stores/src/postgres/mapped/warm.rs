//! A user's table in bulk. Nothing says when a row was written, but the highest keys are most often the newest.

use bytes::Bytes;

use super::{Mapped, key, sql::read_key};
use crate::{Recent, StoreError, postgres::transaction::Purpose};

impl Mapped {
    pub(super) async fn highest_keys(&self, below: Option<&[u8]>, count: usize) -> Result<Recent, StoreError> {
        let width = self.layout.keys.len();
        let below = below.map(|key| key::split(key, width)).transpose().map_err(StoreError::Query)?;
        if below.is_none()
            && !self.database.run(Purpose::Read, self.layout.is_stored()).await?.only()?.try_get::<_, bool>(0)?
        {
            return Ok(Recent::default());
        }
        let select = self.layout.descend(&self.describe().await?, below.as_deref(), count);
        let mut keys = Vec::new();
        for row in &self.database.run(Purpose::Read, select).await?.rows {
            let bytes = row.try_get::<_, i64>(width)? as usize;
            keys.extend(read_key(row, 0, width)?.map(|key| (Bytes::from(key), bytes)));
        }
        Ok(Recent { next: keys.last().filter(|_| keys.len() >= count).map(|(key, _)| key.clone()), keys })
    }
}
