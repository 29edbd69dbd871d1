//! Values that long replies are being read from. Each is kept as it was when the reply began.

use std::time::Duration;

use bytes::Bytes;
use larder_placement::Time;
use larder_values::{Seq, Value};

/// A reader that has not asked for more in this time is gone.
const LASTS: Duration = Duration::from_secs(15);
const MAX_LOANS: usize = 64;

struct Loan {
    key: Bytes,
    version: Seq,
    value: Value,
    readers: usize,
    until: Time,
}

#[derive(Default)]
pub struct Loans(Vec<Loan>);

impl Loans {
    fn find(&mut self, key: &[u8], version: Seq) -> Option<&mut Loan> {
        self.0.iter_mut().find(|loan| loan.version == version && loan.key == key)
    }

    pub fn lend(&mut self, key: &[u8], version: Seq, value: Value, now: Time) {
        let until = now + LASTS;
        let is_full = self.0.len() >= MAX_LOANS;
        match self.find(key, version) {
            Some(loan) => (loan.readers, loan.until) = (loan.readers + 1, until),
            None if is_full => {}
            None => self.0.push(Loan { key: Bytes::copy_from_slice(key), version, value, readers: 1, until }),
        }
    }

    pub fn renew(&mut self, key: &[u8], version: Seq, now: Time) -> Option<Value> {
        let loan = self.find(key, version)?;
        loan.until = now + LASTS;
        Some(loan.value.clone())
    }

    /// One reader has had the last part.
    pub fn give_back(&mut self, key: &[u8], version: Seq) {
        if let Some(loan) = self.find(key, version) {
            loan.readers -= 1;
        }
        self.0.retain(|loan| loan.readers > 0);
    }

    /// Ends those that have run out, and those of versions after `last`.
    pub fn call_in(&mut self, now: Time, last: Seq) {
        self.0.retain(|loan| now < loan.until && loan.version <= last);
    }
}
