//! Maps come in parts, and mostly as the difference from the last one on the same stream.

use std::sync::Arc;

use larder_placement::{ClusterMap, change, stored};
use larder_proto::control::{MAX_MESSAGE, MapPart};

/// Puts together the maps of one stream.
#[derive(Default)]
pub struct Maps {
    last: Arc<ClusterMap>,
    parts: Vec<u8>,
}

impl Maps {
    pub fn add(
        &mut self,
        MapPart { bytes, is_change, is_last, .. }: MapPart,
    ) -> anyhow::Result<Option<Arc<ClusterMap>>> {
        self.parts.extend_from_slice(&bytes);
        anyhow::ensure!(self.parts.len() <= MAX_MESSAGE, "its map is over {MAX_MESSAGE} bytes");
        if is_last {
            let whole = std::mem::take(&mut self.parts);
            self.last = Arc::new(if is_change { change::apply(&self.last, &whole)? } else { stored::decode(&whole)? });
        }
        Ok(is_last.then(|| self.last.clone()))
    }
}
