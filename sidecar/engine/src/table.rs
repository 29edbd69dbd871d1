//! Finding, changing and compacting.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use crate::{
    Cursor, Guard, Item, ItemRef, Iter,
    memory::charge,
    slot::{Directory, Entry, Latch, Link, Slot},
    sync::yield_now,
};

/// What a writer makes of the item that it found.
pub enum Update {
    Keep,
    Put(Item),
    Remove,
}

/// `WIDTH`, a power of two, is the number of slots in each directory beneath the root.
pub struct Table<const WIDTH: usize = 8> {
    pub(crate) root: Box<[Slot<WIDTH>]>,
    items: AtomicUsize,
    bytes: AtomicUsize,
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

    fn find(self, hash: u64, key: &[u8]) -> Option<ItemRef<'g>> {
        let is_it = |item: &ItemRef| item.hash() == hash && item.key() == key;
        if let Entry::Item(item) = self { Some(item).filter(is_it) } else { self.items().find(is_it) }
    }
}

impl<const WIDTH: usize> Table<WIDTH> {
    const BITS: u32 = {
        assert!(WIDTH.is_power_of_two() && WIDTH > 1);
        WIDTH.ilog2()
    };

    /// The root has `2^root_bits` slots, and at least two.
    pub fn new(root_bits: u32) -> Self {
        let root: Box<[_]> = (0..1usize << root_bits.max(1)).map(|_| Slot::default()).collect();
        Self { bytes: size_of_val(&*root).into(), root, items: 0.into() }
    }

    /// With a root for as many small items as fit in `bytes`. That takes at most 4% of them, and spares most reads
    /// every directory.
    pub fn sized_for(bytes: usize) -> Self {
        Self::new((bytes / 200).max(32).ilog2())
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

    pub fn get<'g>(&'g self, hash: u64, key: &[u8], guard: &'g Guard) -> Option<ItemRef<'g>> {
        self.walk(hash, guard).entry.find(hash, key)
    }

    /// Almost always one item or none.
    pub fn with_hash<'g>(&'g self, hash: u64, guard: &'g Guard) -> impl Iterator<Item = ItemRef<'g>> {
        self.walk(hash, guard).entry.items().filter(move |item| item.hash() == hash)
    }

    /// The items from `cursor` on. One that is in the table throughout is met exactly once.
    pub fn iter<'g>(&'g self, cursor: Cursor, guard: &'g Guard) -> Iter<'g, WIDTH> {
        Iter::new(&self.root, cursor, guard)
    }

    /// Calls `decide` once, with the key's slot latched. Readers see the old item until it has returned, so it is
    /// the place for both a precondition and a post-step. It must not write to this table.
    ///
    /// # Panics
    /// If it puts an item with another key or hash.
    pub fn update(&self, hash: u64, key: &[u8], guard: &Guard, decide: impl FnOnce(Option<ItemRef>) -> Update) {
        // A directory that compaction has bypassed stays latched for ever, so holding a latch proves the slot live.
        let (place, mut latch) = loop {
            let place = self.walk(hash, guard);
            match place.slot.try_latch(place.link) {
                Some(latch) => break (place, latch),
                None => yield_now(),
            }
        };
        let old = place.entry.find(hash, key);
        let new = match decide(old) {
            Update::Keep => return,
            Update::Remove if old.is_none() => return,
            Update::Remove => None,
            Update::Put(item) => {
                assert!(item.as_ref().hash() == hash && item.as_ref().key() == key, "an item is put under its own key");
                self.items.fetch_add(1, Relaxed);
                self.bytes.fetch_add(item.as_ref().size(), Relaxed);
                Some(item.into_raw())
            }
        };
        let resident = match place.entry {
            Entry::Directory(directory) => Some(directory.prefix),
            entry => entry.items().next().map(ItemRef::hash).filter(|&resident| resident != hash),
        };
        if let Some(resident) = resident {
            latch.link = self.split([(resident, place.link), (hash, Link::to_items(new.as_slice()))]);
            return;
        }
        let in_conflict = matches!(place.entry, Entry::Conflict(_)) || (old.is_none() && place.link != Link::EMPTY);
        latch.link = if in_conflict {
            let kept = place.entry.items().map(ItemRef::as_raw).filter(|&item| Some(item) != old.map(ItemRef::as_raw));
            Link::to_items(&kept.chain(new).collect::<Vec<_>>())
        } else {
            Link::to_items(new.as_slice())
        };
        drop(latch);
        if let Entry::Conflict(_) = place.entry {
            // SAFETY: the latch made this the only writer, and it has just replaced the node.
            unsafe { place.link.retire(guard) };
        }
        if let Some(old) = old {
            self.items.fetch_sub(1, Relaxed);
            self.bytes.fetch_sub(old.size(), Relaxed);
            // SAFETY: as above; the slot's new content does not lead to the item.
            unsafe { Link::<WIDTH>::to_items(&[old.as_raw()]).retire(guard) };
            guard.count_retired(old.size());
        }
        if new.is_none() {
            self.compact(hash, guard);
        }
    }

    fn walk<'g>(&'g self, hash: u64, guard: &'g Guard) -> Place<'g, WIDTH> {
        let (mut slot, mut within) = (&self.root[hash as usize & (self.root.len() - 1)], None);
        loop {
            match slot.read(guard) {
                (link, Entry::Directory(directory)) if directory.covers(hash) => {
                    (within, slot) = (Some((directory, slot, link)), directory.slot(hash));
                }
                (link, entry) => return Place { slot, link, entry, within },
            }
        }
    }

    /// One directory, whose mask is the first group of bits in which the two hashes differ.
    fn split(&self, children: [(u64, Link<WIDTH>); 2]) -> Link<WIDTH> {
        let root_bits = self.root.len().ilog2();
        let differing = (children[0].0 ^ children[1].0).trailing_zeros();
        self.bytes.fetch_add(charge(size_of::<Directory<WIDTH>>()), Relaxed);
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
            // Latches are always taken from the top down, so this wait ends.
            let latches: [Latch<WIDTH>; WIDTH] = directory.slots.each_ref().map(|slot| {
                loop {
                    match slot.try_latch(slot.link()) {
                        Some(latch) => break latch,
                        None => yield_now(),
                    }
                }
            });
            let mut entries = latches.iter().map(|latch| latch.link).filter(|&link| link != Link::EMPTY);
            let (survivor, None) = (entries.next(), entries.next()) else { return };
            std::mem::forget(latches);
            fence.link = survivor.unwrap_or(Link::EMPTY);
            drop(fence);
            self.bytes.fetch_sub(charge(size_of::<Directory<WIDTH>>()), Relaxed);
            // SAFETY: the fence made this the only writer of the one slot that led to the directory.
            unsafe { link.retire(guard) };
        }
    }
}

impl<const WIDTH: usize> Drop for Table<WIDTH> {
    fn drop(&mut self) {
        let mut links: Vec<Link<WIDTH>> = self.root.iter().map(Slot::link).collect();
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
