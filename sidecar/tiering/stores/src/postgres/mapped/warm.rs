//! A user's table in bulk. Nothing says when a row was written, but the highest keys are most often the newest.

use std::collections::HashMap;

use bytes::Bytes;

use super::{
    Mapped, key,
    sql::{Parts, read_key},
};
use crate::{Recent, StoreError, Stored, postgres::transaction::Purpose};

impl Mapped {
    pub(super) async fn highest_keys(&self, below: Option<&[u8]>, count: usize) -> Result<Recent, StoreError> {
        let width = self.layout.keys.len();
        let below = below.map(|key| key::split(key, width)).transpose().map_err(StoreError::Query)?;
        if below.is_none()
            && !self.database.run(Purpose::Read, self.layout.is_stored()).await?.only()?.try_get::<_, bool>(0)?
        {
            return Ok(Recent::default());
        }
        let (select, mut keys) = (self.layout.descend(&self.describe().await?, below.as_deref(), count), Vec::new());
        for row in &self.database.run(Purpose::Read, select).await?.rows {
            let bytes = row.try_get::<_, i64>(width)? as usize;
            keys.extend(read_key(row, 0, width)?.map(|key| (Bytes::from(key), bytes)));
        }
        Ok(Recent { next: keys.last().filter(|_| keys.len() >= count).map(|(key, _)| key.clone()), keys })
    }

    pub(super) async fn load_rows(&self, keys: &[Bytes]) -> Result<Vec<Option<Stored>>, StoreError> {
        let (width, shape) = (self.layout.keys.len(), self.shape.lock().clone());
        let parts = Vec::from_iter(keys.iter().filter_map(|key| key::split(key, width).ok()));
        let mut found = HashMap::<Vec<u8>, Option<Stored>>::new();
        if let Some(shape) = shape.filter(|_| !parts.is_empty()) {
            let select = self.layout.select(&shape, &Vec::<&Parts>::from_iter(parts.iter().map(Vec::as_slice)), true);
            for row in &self.database.run(Purpose::Read, select).await?.rows {
                let (Some(key), item) = (read_key(row, 0, width)?, self.read_item(row)?) else { continue };
                // A key that several rows have is left to a load of its own, which says so.
                found.entry(key).and_modify(|first| *first = None).or_insert(item);
            }
        }
        Ok(keys.iter().map(|key| found.remove(&**key).flatten()).collect())
    }
}
