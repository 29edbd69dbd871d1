//! The object that says which cluster writes a folder.

use super::Bucket;
use crate::{Claim, Rival, StoreError, store::unix_millis};

/// The claim's object, which holds a [`Rival`] in JSON. The 1 is the version of the format.
const NAME: &str = "claim-1.json";

/// Not every service has a conditional write. Of two that claim at once, one finds out when it renews.
pub(super) async fn make(bucket: &Bucket, claim: &Claim<'_>) -> Result<Option<Rival>, StoreError> {
    let now = unix_millis();
    if let Some(bytes) = bucket.read_whole(NAME).await? {
        let held: Rival = serde_json::from_slice(&bytes).map_err(|_| StoreError::Format(NAME.into()))?;
        let is_own = held.owner == claim.owner || claim.aliases.contains(&held.owner);
        if !is_own && (now < held.until_millis || !claim.takes_lapsed) {
            return Ok(Some(held));
        }
    }
    let held = Rival { owner: claim.owner.into(), until_millis: now + claim.lasts.as_millis() as u64 };
    bucket.write(NAME, serde_json::to_vec(&held).expect("plain data always encodes")).await?;
    Ok(None)
}
