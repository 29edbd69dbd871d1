//! Tells the processor which memory is about to be used.

/// Asks for the line at that address, which need not be valid.
#[inline]
pub(crate) fn line<T>(address: *const T) {
    // SAFETY: it is a hint, and reads nothing.
    #[cfg(target_arch = "x86_64")]
    unsafe {
        std::arch::x86_64::_mm_prefetch(address.cast(), std::arch::x86_64::_MM_HINT_T0);
    }
    #[cfg(not(target_arch = "x86_64"))]
    let _ = address;
}

/// Brings `value` into the processor's cache.
#[inline]
pub fn preload_value<T>(value: &T) {
    preload_at(value);
}

/// The same for where a value may be, or is about to be written.
#[inline]
pub fn preload_at<T>(address: *const T) {
    for at in (0..size_of::<T>()).step_by(64) {
        line(address.wrapping_byte_add(at));
    }
}
