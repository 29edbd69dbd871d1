//! The limits that hold whatever a member's memory.

pub const MAX_KEY: usize = 32 << 10;
pub const MAX_VALUE: usize = 8 << 20;
/// What changes in place can make of a string, and of a collection.
pub const MAX_STRING: usize = 512 << 20;
pub const MAX_COLLECTION: usize = 2 << 30;
pub const MAX_TAGS: usize = 32;
pub const MAX_TAG: usize = 255;
pub const MAX_TAG_PARTS: usize = 8;
