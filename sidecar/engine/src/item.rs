//! An item in one allocation: a header, what extensions it needs, the key, the value, the tags. Only its marks of use
//! ever change.

use std::{
    any::Any,
    marker::PhantomData,
    ptr::{self, NonNull},
    slice,
    sync::atomic::{AtomicU8, AtomicU32, Ordering::Relaxed},
};

use crate::{era, memory, slab};

/// What the table keeps beside key, value and tags.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Meta {
    pub version: u64,
    /// Unix milliseconds, or 0 for never.
    pub expires_at: u64,
    pub created_at: u64,
    pub flags: u8,
    /// The item has room for [`ItemRef::heat`].
    pub has_heat: bool,
}

/// The extensions, in the order in which they lie: a `u32`, a `u64` and a [`Long`].
const HEAT: u16 = 1;
const EXPIRY: u16 = 2;
const LONG: u16 = 4;
const FORM_BITS: u32 = 3;
/// In a long item, whose form has no length: the value is the address of an [`Attached`].
const ATTACHED: u16 = LONG | 1 << FORM_BITS;

/// What an item owns in place of a value of bytes.
struct Attached {
    value: Box<dyn Any + Send + Sync>,
    size: usize,
}

#[repr(C)]
pub(crate) struct Header {
    /// The low bits of the clock at its last use, and how often it has been used again.
    pub used_at: AtomicU32,
    pub uses: AtomicU8,
    flags: u8,
    /// Which extensions there are, and above those bits the value's length.
    form: u16,
    key_len: u8,
    version: [u8; 5],
    created_at: [u8; 6],
}

/// Stands in for the header's fields, where one of those is too narrow or there are tags.
#[derive(Clone, Copy)]
struct Long {
    version: u64,
    created_at: u64,
    value_len: u32,
    key_len: u16,
    tags_len: u16,
}

/// Where the extension `before` lies, or with [`KEY`] the key.
#[inline]
fn offset(form: u16, before: u16) -> usize {
    let size = |extension: u16, bytes: usize| if form & extension & (before - 1) != 0 { bytes } else { 0 };
    size_of::<Header>() + size(HEAT, size_of::<u32>()) + size(EXPIRY, size_of::<u64>()) + size(LONG, size_of::<Long>())
}

const KEY: u16 = 1 << FORM_BITS;

/// Each tag has a byte for its length before it.
#[inline]
pub fn unpack_tags(mut packed: &[u8]) -> impl Iterator<Item = &[u8]> + Clone {
    std::iter::from_fn(move || {
        let length = usize::from(*packed.split_off_first()?);
        packed.split_off(..length)
    })
}

/// An item that is in no table yet.
pub struct Item(NonNull<Header>);

impl Item {
    /// `tags` is as [`unpack_tags`] reads it.
    ///
    /// # Panics
    /// If the key or the tags take 64 KiB or more, or the value 4 GiB.
    #[inline]
    pub fn new(key: &[u8], value: &[u8], tags: &[u8], meta: Meta) -> Self {
        Self::with_form(0, key, value, tags, meta)
    }

    /// As [`Item::new`], for a value that lies outside the item and takes `size` bytes there.
    pub fn with_attachment(key: &[u8], value: impl Any + Send + Sync, size: usize, tags: &[u8], meta: Meta) -> Self {
        let address = Box::into_raw(Box::new(Attached { value: Box::new(value), size })).expose_provenance();
        Self::with_form(ATTACHED, key, &address.to_ne_bytes(), tags, meta)
    }

    fn with_form(form: u16, key: &[u8], value: &[u8], tags: &[u8], meta: Meta) -> Self {
        let [key_len, tags_len] =
            [key, tags].map(|part| u16::try_from(part.len()).expect("the caller limits keys and tags"));
        let value_len = u32::try_from(value.len()).expect("the caller limits values");
        let Meta { version, expires_at, created_at, flags, has_heat } = meta;
        let packed = era::pack(version);
        let [created @ .., _, _] = created_at.to_le_bytes();
        let is_long = form == ATTACHED
            || key_len > 255
            || tags_len > 0
            || value_len >= 1 << 13
            || created_at >= 1 << 48
            || packed.is_none();
        let form = form
            | if has_heat { HEAT } else { 0 }
            | if expires_at != 0 { EXPIRY } else { 0 }
            | if is_long { LONG } else { (value_len as u16) << FORM_BITS };
        let header = Header {
            used_at: 0.into(),
            uses: 0.into(),
            flags,
            form,
            key_len: key_len as u8,
            version: packed.unwrap_or_default(),
            created_at: created,
        };
        let memory = slab::allocate(offset(form, KEY) + key.len() + value.len() + tags.len());
        // SAFETY: the allocation is new, is aligned for a header, and has room for all that `form` and the parts need.
        unsafe {
            memory.cast().write(header);
            if has_heat {
                memory.add(offset(form, HEAT)).cast().write(0u32);
            }
            if expires_at != 0 {
                memory.add(offset(form, EXPIRY)).cast().write_unaligned(expires_at);
            }
            if is_long {
                let long = Long { version, created_at, value_len, key_len, tags_len };
                memory.add(offset(form, LONG)).cast().write_unaligned(long);
            }
            let mut next = memory.add(offset(form, KEY)).as_ptr();
            for part in [key, value, tags].into_iter().filter(|part| !part.is_empty()) {
                ptr::copy_nonoverlapping(part.as_ptr(), next, part.len());
                next = next.add(part.len());
            }
        }
        Self(memory.cast())
    }

    #[inline]
    pub fn as_ref(&self) -> ItemRef<'_> {
        ItemRef(self.0, PhantomData)
    }

    /// Takes over the marks of the item that it replaces.
    #[inline]
    pub fn inherit(&self, old: ItemRef) {
        self.as_ref().set_heat(old.heat());
        let new = self.as_ref().header();
        let old = old.header();
        new.used_at.store(old.used_at.load(Relaxed), Relaxed);
        new.uses.store(old.uses.load(Relaxed), Relaxed);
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
        if let Some(attached) = self.as_ref().attached() {
            // SAFETY: `with_attachment` made it from a box, which only this item knows.
            drop(unsafe { Box::from_raw(attached.as_ptr()) });
        }
        // SAFETY: `new` allocated it with this length, and an `Item` is its only owner.
        unsafe { slab::free(self.0.cast(), self.as_ref().length()) }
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

    /// `None` if it does not have that one.
    #[inline]
    fn extension<T>(self, which: u16) -> Option<NonNull<T>> {
        let form = self.header().form;
        // SAFETY: `new` made room for each extension that `form` names.
        (form & which != 0).then(|| unsafe { self.0.byte_add(offset(form, which)) }.cast())
    }

    /// The fields, from wherever they are kept.
    #[inline]
    fn long(self) -> Long {
        let &Header { form, key_len, version, created_at: [a, b, c, d, e, f], .. } = self.header();
        match self.extension(LONG) {
            // SAFETY: `new` wrote it, and it never changes.
            Some(long) => unsafe { long.read_unaligned() },
            None => Long {
                version: era::unpack(version),
                created_at: u64::from_le_bytes([a, b, c, d, e, f, 0, 0]),
                value_len: (form >> FORM_BITS).into(),
                key_len: key_len.into(),
                tags_len: 0,
            },
        }
    }

    /// The key, the value and the tags.
    #[inline]
    fn parts(self) -> [&'a [u8]; 3] {
        let Long { key_len, value_len, tags_len, .. } = self.long();
        let mut next = offset(self.header().form, KEY);
        [key_len.into(), value_len as usize, tags_len.into()].map(|length| {
            next += length;
            // SAFETY: the parts follow the extensions in the same allocation, which lives for `'a`.
            unsafe { slice::from_raw_parts(self.0.byte_add(next - length).cast().as_ptr(), length) }
        })
    }

    #[inline]
    fn length(self) -> usize {
        let [key, value, tags] = self.parts();
        offset(self.header().form, KEY) + key.len() + value.len() + tags.len()
    }

    #[inline]
    pub fn key(self) -> &'a [u8] {
        self.parts()[0]
    }

    #[inline]
    pub fn value(self) -> &'a [u8] {
        self.parts()[1]
    }

    #[inline]
    fn attached(self) -> Option<NonNull<Attached>> {
        let address = (self.header().form & ATTACHED == ATTACHED).then(|| self.value().first_chunk())??;
        NonNull::new(ptr::with_exposed_provenance_mut(usize::from_ne_bytes(*address)))
    }

    /// What was given to [`Item::with_attachment`], if that was a `T`.
    #[inline]
    pub fn attachment<T: Any>(self) -> Option<&'a T> {
        // SAFETY: it lives as long as the item, and never changes.
        unsafe { self.attached()?.as_ref() }.value.downcast_ref()
    }

    /// As they were given to [`Item::new`].
    #[inline]
    pub fn packed_tags(self) -> &'a [u8] {
        self.parts()[2]
    }

    #[inline]
    pub fn tags(self) -> impl Iterator<Item = &'a [u8]> + Clone {
        unpack_tags(self.packed_tags())
    }

    #[inline]
    pub fn meta(self) -> Meta {
        let Long { version, created_at, .. } = self.long();
        let &Header { flags, form, .. } = self.header();
        // SAFETY: `new` wrote it, and it never changes.
        let expires_at = self.extension(EXPIRY).map_or(0, |expiry| unsafe { expiry.read_unaligned() });
        Meta { version, expires_at, created_at, flags, has_heat: form & HEAT != 0 }
    }

    #[inline]
    fn heat_cell(self) -> Option<&'a AtomicU32> {
        // SAFETY: it lies right after the header, so it is aligned, and is only ever used as an atomic.
        self.extension(HEAT).map(|heat| unsafe { heat.as_ref() })
    }

    /// A mark of use that is the caller's to keep. It stays 0 without [`Meta::has_heat`].
    #[inline]
    pub fn heat(self) -> u32 {
        self.heat_cell().map_or(0, |cell| cell.load(Relaxed))
    }

    #[inline]
    pub fn set_heat(self, heat: u32) {
        if let Some(cell) = self.heat_cell() {
            cell.store(heat, Relaxed);
        }
    }

    #[inline]
    pub fn is_expired(self, unix_millis: u64) -> bool {
        (1..=unix_millis).contains(&self.meta().expires_at)
    }

    /// The memory that it takes.
    #[inline]
    pub fn size(self) -> usize {
        // SAFETY: as in `attachment`.
        memory::charge(self.length()) + self.attached().map_or(0, |attached| unsafe { attached.as_ref() }.size)
    }
}
