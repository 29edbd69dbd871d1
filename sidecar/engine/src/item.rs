//! An immutable item in one allocation: a header, the key, the value.

use std::{
    alloc::{self, Layout},
    marker::PhantomData,
    ptr::{self, NonNull},
    slice,
};

/// What the table keeps beside key and value, without reading it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Meta {
    pub version: u64,
    /// Unix milliseconds, or 0 for never.
    pub expires_at: u64,
    pub flags: u8,
}

#[repr(C, align(8))]
pub(crate) struct Header {
    hash: u64,
    version: u64,
    expires_at: u64,
    value_len: u32,
    key_len: u16,
    flags: u8,
}

fn layout(key_len: usize, value_len: usize) -> Layout {
    Layout::from_size_align(size_of::<Header>() + key_len + value_len, align_of::<Header>())
        .expect("both lengths fit 32 bits")
}

/// An item that is in no table yet.
pub struct Item(NonNull<Header>);

impl Item {
    /// # Panics
    /// If the key is 64 KiB or longer, or the value 4 GiB or longer.
    pub fn new(hash: u64, key: &[u8], value: &[u8], meta: Meta) -> Self {
        let key_len = u16::try_from(key.len()).expect("the caller limits keys");
        let value_len = u32::try_from(value.len()).expect("the caller limits values");
        let Meta { version, expires_at, flags } = meta;
        let layout = layout(key.len(), value.len());
        // SAFETY: the layout is never empty, since it holds a header.
        let memory = unsafe { alloc::alloc(layout) };
        let header = NonNull::new(memory.cast::<Header>()).unwrap_or_else(|| alloc::handle_alloc_error(layout));
        // SAFETY: the allocation is new, is aligned for a header, and has room for it, the key and the value.
        unsafe {
            header.write(Header { hash, version, expires_at, value_len, key_len, flags });
            let bytes = memory.add(size_of::<Header>());
            ptr::copy_nonoverlapping(key.as_ptr(), bytes, key.len());
            ptr::copy_nonoverlapping(value.as_ptr(), bytes.add(key.len()), value.len());
        }
        Self(header)
    }

    pub fn as_ref(&self) -> ItemRef<'_> {
        ItemRef(self.0, PhantomData)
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
        let layout = layout(self.as_ref().key().len(), self.as_ref().value().len());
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

    fn header(self) -> &'a Header {
        // SAFETY: the item lives for `'a` and is never written again.
        unsafe { self.0.as_ref() }
    }

    fn bytes(self) -> &'a [u8] {
        let length = usize::from(self.header().key_len) + self.header().value_len as usize;
        // SAFETY: key and value follow the header in the same allocation, which lives for `'a`.
        unsafe { slice::from_raw_parts(self.0.add(1).cast().as_ptr(), length) }
    }

    pub fn hash(self) -> u64 {
        self.header().hash
    }

    pub fn key(self) -> &'a [u8] {
        &self.bytes()[..usize::from(self.header().key_len)]
    }

    pub fn value(self) -> &'a [u8] {
        &self.bytes()[usize::from(self.header().key_len)..]
    }

    pub fn meta(self) -> Meta {
        let &Header { version, expires_at, flags, .. } = self.header();
        Meta { version, expires_at, flags }
    }

    /// The bytes allocated for it.
    pub fn size(self) -> usize {
        size_of::<Header>() + self.bytes().len()
    }
}
