//! An item in one allocation: a header, the key, the value, the tags. Only its marks of use ever change.

use std::{
    alloc::{self, Layout},
    marker::PhantomData,
    ptr::{self, NonNull},
    slice,
    sync::atomic::{AtomicU8, AtomicU32, Ordering::Relaxed},
};

use crate::memory;

/// What the table keeps beside key, value and tags.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Meta {
    pub version: u64,
    /// Unix milliseconds, or 0 for never.
    pub expires_at: u64,
    pub created_at: u64,
    pub flags: u8,
}

#[repr(C, align(8))]
pub(crate) struct Header {
    hash: u64,
    version: u64,
    expires_at: u64,
    created_at: u64,
    value_len: u32,
    key_len: u16,
    tags_len: u16,
    /// The low bits of the clock at its last use, and how often it has been used again.
    pub used_at: AtomicU32,
    pub uses: AtomicU8,
    heat: AtomicU32,
    flags: u8,
}

fn layout(length: usize) -> Layout {
    Layout::from_size_align(size_of::<Header>() + length, align_of::<Header>()).expect("the lengths fit 32 bits")
}

/// An item that is in no table yet.
pub struct Item(NonNull<Header>);

impl Item {
    /// `tags` is each tag with a byte for its length before it.
    ///
    /// # Panics
    /// If the key or the tags take 64 KiB or more, or the value 4 GiB.
    pub fn new(hash: u64, key: &[u8], value: &[u8], tags: &[u8], meta: Meta) -> Self {
        let [key_len, tags_len] =
            [key, tags].map(|part| u16::try_from(part.len()).expect("the caller limits keys and tags"));
        let value_len = u32::try_from(value.len()).expect("the caller limits values");
        let Meta { version, expires_at, created_at, flags } = meta;
        let (used_at, uses, heat) = Default::default();
        let layout = layout(key.len() + value.len() + tags.len());
        // SAFETY: the layout is never empty, since it holds a header.
        let memory = unsafe { alloc::alloc(layout) };
        let header = NonNull::new(memory.cast::<Header>()).unwrap_or_else(|| alloc::handle_alloc_error(layout));
        // SAFETY: the allocation is new, is aligned for a header, and has room for it and the three parts.
        unsafe {
            header.write(Header {
                hash,
                version,
                expires_at,
                created_at,
                value_len,
                key_len,
                tags_len,
                used_at,
                uses,
                heat,
                flags,
            });
            let mut next = memory.add(size_of::<Header>());
            for part in [key, value, tags] {
                ptr::copy_nonoverlapping(part.as_ptr(), next, part.len());
                next = next.add(part.len());
            }
        }
        Self(header)
    }

    pub fn as_ref(&self) -> ItemRef<'_> {
        ItemRef(self.0, PhantomData)
    }

    /// Takes over the marks of the item that it replaces.
    pub fn inherit(&self, old: ItemRef) {
        let (new, old) = (self.as_ref().header(), old.header());
        new.used_at.store(old.used_at.load(Relaxed), Relaxed);
        new.uses.store(old.uses.load(Relaxed), Relaxed);
        new.heat.store(old.heat.load(Relaxed), Relaxed);
    }

    pub(crate) fn into_raw(self) -> NonNull<Header> {
        std::mem::ManuallyDrop::new(self).0
    }

    /// # Safety
    /// `header` came from `into_raw`, and nothing else will use it.
    pub(crate) unsafe fn from_raw(header: NonNull<Header>) -> Self {
        Self(header)
    }
}

impl Drop for Item {
    fn drop(&mut self) {
        let layout = layout(self.as_ref().bytes().len());
        // SAFETY: `new` allocated it with this layout, and an `Item` is its only owner.
        unsafe { alloc::dealloc(self.0.as_ptr().cast(), layout) }
    }
}

#[derive(Clone, Copy)]
pub struct ItemRef<'a>(NonNull<Header>, PhantomData<&'a Header>);

impl<'a> ItemRef<'a> {
    /// # Safety
    /// `header` came from [`Item::into_raw`] and is not freed during `'a`.
    pub(crate) unsafe fn from_raw(header: NonNull<Header>) -> Self {
        Self(header, PhantomData)
    }

    pub(crate) fn as_raw(self) -> NonNull<Header> {
        self.0
    }

    #[inline]
    pub(crate) fn header(self) -> &'a Header {
        // SAFETY: the item lives for `'a`, and only its atomics are written again.
        unsafe { self.0.as_ref() }
    }

    #[inline]
    fn bytes(self) -> &'a [u8] {
        let header = self.header();
        let length = usize::from(header.key_len) + header.value_len as usize + usize::from(header.tags_len);
        // SAFETY: the three parts follow the header in the same allocation, which lives for `'a`.
        unsafe { slice::from_raw_parts(self.0.add(1).cast().as_ptr(), length) }
    }

    #[inline]
    pub fn hash(self) -> u64 {
        self.header().hash
    }

    #[inline]
    pub fn key(self) -> &'a [u8] {
        &self.bytes()[..usize::from(self.header().key_len)]
    }

    #[inline]
    pub fn value(self) -> &'a [u8] {
        &self.bytes()[usize::from(self.header().key_len)..][..self.header().value_len as usize]
    }

    /// As they were given to [`Item::new`].
    pub fn packed_tags(self) -> &'a [u8] {
        &self.bytes()[usize::from(self.header().key_len) + self.header().value_len as usize..]
    }

    pub fn tags(self) -> impl Iterator<Item = &'a [u8]> + Clone {
        let mut rest = self.packed_tags();
        std::iter::from_fn(move || {
            let length = usize::from(*rest.split_off_first()?);
            rest.split_off(..length)
        })
    }

    #[inline]
    pub fn meta(self) -> Meta {
        let &Header { version, expires_at, created_at, flags, .. } = self.header();
        Meta { version, expires_at, created_at, flags }
    }

    /// A mark of use that is the caller's to keep.
    pub fn heat(self) -> u32 {
        self.header().heat.load(Relaxed)
    }

    pub fn set_heat(self, heat: u32) {
        self.header().heat.store(heat, Relaxed);
    }

    pub fn is_expired(self, unix_millis: u64) -> bool {
        (1..=unix_millis).contains(&self.header().expires_at)
    }

    /// The memory that it takes.
    pub fn size(self) -> usize {
        memory::charge(size_of::<Header>() + self.bytes().len())
    }
}
