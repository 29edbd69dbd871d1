//! Several stores that mirror each other. Each is given every change, and a read takes the nearest that has the key.

use std::collections::BTreeMap;

use async_trait::async_trait;
use bytes::Bytes;

use crate::{Change, Claim, Found, Page, Recent, Rival, Stamp, Store, StoreError, Stored, Verdict, Wanted, position};

/// The nearest first.
pub struct Chain(pub Vec<Box<dyn Store>>);

#[async_trait]
impl Store for Chain {
    async fn check(&self) -> Result<(), StoreError> {
        futures::future::try_join_all(self.0.iter().map(|store| store.check())).await.map(drop)
    }

    async fn verify(&self, writes: bool) -> Result<(), StoreError> {
        futures::future::try_join_all(self.0.iter().map(|store| store.verify(writes))).await.map(drop)
    }

    async fn load(&self, key: &[u8], epoch: u64) -> Result<Option<Stored>, StoreError> {
        for store in &self.0 {
            if let Some(item) = store.load(key, epoch).await? {
                return Ok(Some(item));
            }
        }
        Ok(None)
    }

    async fn fetch_many(&self, keys: &[Bytes], epoch: u64, bytes: usize) -> Result<Vec<Option<Found>>, StoreError> {
        let mut found = Vec::from_iter(keys.iter().map(|_| Some(Found::Nothing)));
        for store in &self.0 {
            let open = found.iter_mut().zip(keys).filter(|(found, _)| **found == Some(Found::Nothing));
            let (slots, keys): (Vec<_>, Vec<_>) = open.map(|(slot, key)| (slot, key.clone())).unzip();
            if keys.is_empty() {
                break;
            }
            for (slot, answer) in slots.into_iter().zip(store.fetch_many(&keys, epoch, bytes).await?) {
                *slot = answer;
            }
        }
        Ok(found)
    }

    async fn load_all(&self, keys: &[Bytes], epoch: u64) -> Result<Vec<Option<Stored>>, StoreError> {
        self.0[0].load_all(keys, epoch).await
    }

    async fn recent(&self, from: Option<&[u8]>, count: usize) -> Result<Recent, StoreError> {
        self.0[0].recent(from, count).await
    }

    /// In turn, so that after a crash no store is ahead of a nearer one.
    async fn commit(&self, stamp: Stamp, changes: &[Change]) -> Result<(), StoreError> {
        for store in &self.0 {
            store.commit(stamp, changes).await?;
        }
        Ok(())
    }

    async fn settle(&self, stamp: Stamp, changes: &[Change], foreign: &[u64]) -> Result<Vec<Verdict>, StoreError> {
        let mut verdicts = vec![Verdict::Stored; changes.len()];
        for store in &self.0 {
            let going = verdicts.iter_mut().zip(changes).filter(|(verdict, _)| verdict.is_stored());
            let (places, changes): (Vec<_>, Vec<_>) = going.map(|(place, change)| (place, change.clone())).unzip();
            for (place, verdict) in places.into_iter().zip(store.settle(stamp, &changes, foreign).await?) {
                *place = verdict;
            }
        }
        Ok(verdicts)
    }

    async fn list(&self, from: u64, count: usize) -> Result<Page, StoreError> {
        self.find(&Wanted::default(), from, count).await
    }

    fn set_prefixes(&self, prefixes: &[String]) {
        for store in &self.0 {
            store.set_prefixes(prefixes);
        }
    }

    async fn find(&self, wanted: &Wanted, from: u64, count: usize) -> Result<Page, StoreError> {
        let pages = self.0.iter().rev().map(|store| store.find(wanted, from, count));
        let pages = futures::future::try_join_all(pages).await?;
        let next = pages.iter().filter_map(|page| page.next).min();
        let mut keys: BTreeMap<_, _> = pages.into_iter().flat_map(|page| page.keys).collect();
        keys.retain(|key, _| next.is_none_or(|next| position(key) < next));
        Ok(Page { keys: keys.into_iter().collect(), next })
    }

    async fn tidy(&self, now: u64) -> Result<bool, StoreError> {
        // One that fails must not keep the next from being tidied.
        let rounds = futures::future::join_all(self.0.iter().map(|store| store.tidy(now))).await;
        rounds.into_iter().try_fold(false, |more, round| Ok(more | round?))
    }

    async fn claim(&self, claim: &Claim<'_>) -> Result<Option<Rival>, StoreError> {
        for store in &self.0 {
            if let Some(rival) = store.claim(claim).await? {
                return Ok(Some(rival));
            }
        }
        Ok(None)
    }

    fn warning(&self) -> Option<String> {
        self.0.iter().find_map(|store| store.warning())
    }

    fn batch_bytes(&self) -> usize {
        self.0.iter().map(|store| store.batch_bytes()).max().unwrap_or(0)
    }

    fn memory(&self) -> usize {
        self.0.iter().map(|store| store.memory()).sum()
    }
}
