//! Finding, changing and compacting.

use std::{
    ops::RangeInclusive,
    sync::atomic::{AtomicUsize, Ordering::Relaxed},
};

use crate::{
    Cursor, Guard, Item, ItemRef, Iter,
    root::Root,
    slot::{Directory, Entry, Latch, Link, Slot},
    sync::yield_now,
};

/// What a writer makes of the item that it found.
pub enum Update {
    Keep,
    Put(Item),
    Remove,
}

/// A root grows to this size in a fraction of a millisecond.
pub const MOST_ROOT_BITS: u32 = 14;
/// The root grows once there are this many items for each of its slots.
const LOAD: usize = 2;

type Hasher = dyn Fn(&[u8]) -> u64 + Send + Sync;

/// `WIDTH`, a power of two, is the number of slots in each directory beneath the root.
pub struct Table<const WIDTH: usize = 4> {
    pub(crate) root: Root<WIDTH>,
    items: AtomicUsize,
    bytes: AtomicUsize,
    most_root_bits: u32,
    /// Items do not keep their hashes.
    hasher: Box<Hasher>,
}

/// Where a walk towards a hash ends.
struct Place<'g, const WIDTH: usize> {
    slot: &'g Slot<WIDTH>,
    link: Link<WIDTH>,
    entry: Entry<'g, WIDTH>,
    /// The directory that `slot` is in, unless that is the root, and how it was reached.
    within: Option<(&'g Directory<WIDTH>, &'g Slot<WIDTH>, Link<WIDTH>)>,
}

impl<'g, const WIDTH: usize> Entry<'g, WIDTH> {
    pub(crate) fn items(self) -> impl Iterator<Item = ItemRef<'g>> {
        let (one, many) = match self {
            Entry::Item(item) => (Some(item), None),
            Entry::Conflict(conflict) => (None, Some(conflict.items())),
            Entry::Empty | Entry::Directory(_) => (None, None),
        };
        one.into_iter().chain(many.into_iter().flatten())
    }

    #[inline]
    fn find(self, key: &[u8]) -> Option<ItemRef<'g>> {
        let is_it = |item: &ItemRef| item.key() == key;
        if let Entry::Item(item) = self { Some(item).filter(is_it) } else { self.items().find(is_it) }
    }
}

impl<const WIDTH: usize> Table<WIDTH> {
    pub(crate) const BITS: u32 = {
        assert!(WIDTH.is_power_of_two() && WIDTH > 1);
        WIDTH.ilog2()
    };

    /// The root starts with `2^root_bits.start()` slots, at least two, and grows no further than the range's end.
    /// Writers wait while it grows, so that end bounds their wait. Every hash given to the table must be `hasher`'s.
    pub fn new(root_bits: RangeInclusive<u32>, hasher: impl Fn(&[u8]) -> u64 + Send + Sync + 'static) -> Self {
        let bits = *root_bits.start().max(&1);
        let most_root_bits = *root_bits.end();
        let bytes = (size_of::<Slot<WIDTH>>() << bits).into();
        Self { root: Root::new(bits), items: 0.into(), bytes, most_root_bits, hasher: Box::new(hasher) }
    }

    pub fn hash(&self, item: ItemRef) -> u64 {
        self.hash_key(item.key())
    }

    pub fn hash_key(&self, key: &[u8]) -> u64 {
        (self.hasher)(key)
    }

    /// A hash that leads to the entry.
    pub(crate) fn hash_beneath(&self, entry: Entry<WIDTH>) -> Option<u64> {
        match entry {
            Entry::Directory(directory) => Some(directory.prefix()),
            entry => entry.items().next().map(|item| self.hash(item)),
        }
    }

    pub(crate) fn count_bytes(&self, added: usize, removed: usize) {
        if added != removed {
            self.bytes.fetch_add(added.wrapping_sub(removed), Relaxed);
        }
    }

    pub fn len(&self) -> usize {
        self.items.load(Relaxed)
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// The bytes allocated for items and directories.
    pub fn bytes(&self) -> usize {
        self.bytes.load(Relaxed)
    }

    #[inline]
    pub fn get<'g>(&'g self, hash: u64, key: &[u8], guard: &'g Guard) -> Option<ItemRef<'g>> {
        self.walk(hash, guard).entry.find(key)
    }

    /// Almost always one item or none.
    pub fn with_hash<'g>(&'g self, hash: u64, guard: &'g Guard) -> impl Iterator<Item = ItemRef<'g>> {
        self.walk(hash, guard).entry.items().filter(move |&item| self.hash(item) == hash)
    }

    /// The items from `cursor` on. One that is in the table throughout is met exactly once.
    pub fn iter<'g>(&'g self, cursor: Cursor, guard: &'g Guard) -> Iter<'g, WIDTH> {
        Iter::new(self, cursor, guard)
    }

    /// Calls `decide` once, with the key's slot latched. Readers see the old item until it has returned, so it is
    /// the place for both a precondition and a post-step. It must not write to this table.
    ///
    /// # Panics
    /// If it puts an item with another key.
    pub fn update(&self, hash: u64, key: &[u8], guard: &Guard, decide: impl FnOnce(Option<ItemRef>) -> Update) {
        // What compaction or a wider root has bypassed stays latched for ever, so holding a latch proves the slot live.
        let (place, mut latch) = loop {
            let place = self.walk(hash, guard);
            match place.slot.try_latch(place.link) {
                Some(latch) => break (place, latch),
                None => yield_now(),
            }
        };
        let old = place.entry.find(key);
        let new = match decide(old) {
            Update::Keep => return,
            Update::Remove if old.is_none() => return,
            Update::Remove => None,
            Update::Put(item) => Some(item),
        };
        assert!(new.as_ref().is_none_or(|item| item.as_ref().key() == key), "an item is put under its own key");
        self.count_bytes(new.as_ref().map_or(0, |item| item.as_ref().size()), old.map_or(0, ItemRef::size));
        let new = new.map(Item::into_raw);
        let count = old.is_none().then(|| self.items.fetch_add(1, Relaxed) + 1);
        let resident = count.and_then(|_| self.hash_beneath(place.entry)).filter(|&resident| resident != hash);

        let was_conflict = resident.is_none() && matches!(place.entry, Entry::Conflict(_));
        latch.link = if let Some(resident) = resident {
            self.split([(resident, place.link), (hash, Link::to_items(new.as_slice()))], guard)
        } else if was_conflict || (old.is_none() && place.link != Link::EMPTY) {
            let kept = place.entry.items().map(ItemRef::as_raw).filter(|&item| Some(item) != old.map(ItemRef::as_raw));
            Link::to_items(&kept.chain(new).collect::<Vec<_>>())
        } else {
            Link::to_items(new.as_slice())
        };
        drop(latch);
        if was_conflict {
            // SAFETY: the latch made this the only writer, and it has just replaced the node.
            unsafe { place.link.retire(guard) };
        }
        if let Some(old) = old {
            // SAFETY: as above; the slot's new content does not lead to the item.
            unsafe { Link::<WIDTH>::to_items(&[old.as_raw()]).retire(guard) };
            guard.count_retired(old.size());
        }
        if new.is_none() {
            self.items.fetch_sub(1, Relaxed);
            self.compact(hash, guard);
        } else if let Some(count) = count
            && let root = self.root.slots(guard)
            && count > LOAD * root.len()
            && root.len().ilog2() + Self::BITS <= self.most_root_bits
        {
            self.widen(root, guard);
        }
    }

    #[inline]
    fn walk<'g>(&'g self, hash: u64, guard: &'g Guard) -> Place<'g, WIDTH> {
        let mut slot = self.root.slot(hash, guard);
        let mut within = None;
        loop {
            match slot.read(guard) {
                (link, Entry::Directory(directory)) if directory.covers(hash) => {
                    within = Some((directory, slot, link));
                    slot = directory.slot(hash);
                }
                (link, entry) => return Place { slot, link, entry, within },
            }
        }
    }

    /// One directory, whose mask is the first group of bits in which the two hashes differ.
    fn split(&self, children: [(u64, Link<WIDTH>); 2], guard: &Guard) -> Link<WIDTH> {
        let root_bits = self.root.slots(guard).len().ilog2();
        let differing = (children[0].0 ^ children[1].0).trailing_zeros();
        self.count_bytes(Directory::<WIDTH>::BYTES, 0);
        Link::to_directory(differing - (differing - root_bits) % Self::BITS, children)
    }

    /// Replaces each directory on the way to `hash` that has one entry or none by that entry.
    fn compact(&self, hash: u64, guard: &Guard) {
        while let Some((directory, parent, link)) = self.walk(hash, guard).within {
            if directory.slots.iter().filter(|slot| slot.link() != Link::EMPTY).nth(1).is_some() {
                return;
            }
            let Some(mut fence) = parent.try_latch(link) else {
                yield_now();
                continue;
            };
            let latches: [Latch<WIDTH>; WIDTH] = directory.slots.each_ref().map(Slot::latch);
            let mut entries = latches.iter().map(|latch| latch.link).filter(|&link| link != Link::EMPTY);
            let (survivor, None) = (entries.next(), entries.next()) else { return };
            std::mem::forget(latches);
            fence.link = survivor.unwrap_or(Link::EMPTY);
            drop(fence);
            self.count_bytes(0, Directory::<WIDTH>::BYTES);
            // SAFETY: the fence made this the only writer of the one slot that led to the directory.
            unsafe { link.retire(guard) };
        }
    }
}

impl<const WIDTH: usize> Drop for Table<WIDTH> {
    fn drop(&mut self) {
        let mut links: Vec<Link<WIDTH>> = self.root.slots(&crate::pin()).iter().map(Slot::link).collect();
        while let Some(link) = links.pop() {
            // SAFETY: every reader borrows the table, so none is left, and `link` is freed only below.
            match unsafe { link.entry() } {
                Entry::Directory(directory) => links.extend(directory.slots.iter().map(Slot::link)),
                Entry::Conflict(conflict) => {
                    links.extend(conflict.items().map(|item| Link::to_items(&[item.as_raw()])))
                }
                Entry::Empty | Entry::Item(_) => {}
            }
            // SAFETY: the table is a tree, so each allocation is met once.
            unsafe { link.free() };
        }
    }
}
