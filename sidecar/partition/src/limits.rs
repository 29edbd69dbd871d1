//! What one value, log, reply or program may take.

/// The most that one program may read, and the most that it may write, whatever the member's memory.
pub const MAX_PROGRAM_BYTES: usize = 16 << 20;

/// All in bytes.
#[derive(Clone, Copy)]
pub struct Limits {
    /// For what is written at once, and for what changes in place can make of it.
    pub value: usize,
    pub collection: usize,
    /// A value under this size gains too little from a stub.
    pub stub_from: usize,
    /// Writes wait while a partition's log holds more.
    pub log: usize,
    pub disk: u64,
}

impl Limits {
    /// For a reply that does not come in parts.
    pub fn reply(&self) -> usize {
        4 * self.value
    }

    /// For what a transaction or script reads in one partition, and for what it writes there.
    pub fn program(&self) -> usize {
        MAX_PROGRAM_BYTES.min(self.reply())
    }
}
