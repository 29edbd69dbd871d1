//! A member's budget and the sizes of its partitions, in the control stream's form.

use std::collections::BTreeMap;

use larder_placement::{self as placement, CacheId, PartitionId, Shard, Size};

use crate::control::{Holdings, PartitionSizes};

impl From<placement::Holdings> for Holdings {
    fn from(holdings: placement::Holdings) -> Self {
        let mut caches = BTreeMap::new();
        for (shard, size) in holdings.partitions {
            let cache = shard.cache.0;
            let sizes = caches.entry(cache).or_insert_with(|| PartitionSizes { cache, ..PartitionSizes::default() });
            sizes.partitions.push(shard.partition.0.into());
            sizes.bytes.push(size.bytes);
            sizes.protected.push(size.protected);
            sizes.unstored.push(size.unstored);
        }
        Self { budget: holdings.budget, caches: caches.into_values().collect() }
    }
}

impl From<Holdings> for placement::Holdings {
    fn from(holdings: Holdings) -> Self {
        let entry = |sizes: &PartitionSizes, index: usize| {
            let partition = PartitionId(sizes.partitions[index].try_into().ok()?);
            let size = Size {
                bytes: *sizes.bytes.get(index)?,
                protected: *sizes.protected.get(index)?,
                unstored: *sizes.unstored.get(index)?,
            };
            Some((Shard { cache: CacheId(sizes.cache), partition }, size))
        };
        let mut partitions = Vec::new();
        for sizes in &holdings.caches {
            partitions.extend((0..sizes.partitions.len()).filter_map(|index| entry(sizes, index)));
        }
        Self { budget: holdings.budget, partitions }
    }
}
