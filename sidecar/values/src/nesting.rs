//! Keeps a peer from nesting a message so deeply that reading it overflows the stack.

use std::cell::Cell;

use serde::{Deserialize, Deserializer, de::Error};

thread_local! {
    static IS_INSIDE: Cell<bool> = const { Cell::new(false) };
}

/// For `deserialize_with`, on a field through which a type holds itself. It may do so once.
pub fn unnested<'de, D: Deserializer<'de>, T: Deserialize<'de>>(deserializer: D) -> Result<T, D::Error> {
    if IS_INSIDE.replace(true) {
        return Err(D::Error::custom("nested too deeply"));
    }
    let result = T::deserialize(deserializer);
    IS_INSIDE.set(false);
    result
}
