//! The many ways to give a time.

use bytes::Bytes;
use larder_values::{ExpireIf, Expiry};

use crate::{
    Frame,
    words::{lower, number, quoted},
};

#[derive(Clone, Copy, PartialEq)]
pub struct Unit {
    pub in_millis: bool,
    pub absolute: bool,
}

impl Unit {
    pub fn of_option(option: &[u8]) -> Option<Self> {
        matches!(option, b"ex" | b"px" | b"exat" | b"pxat")
            .then(|| Self { in_millis: option[0] == b'p', absolute: option.len() == 4 })
    }

    /// `word` must be `least` or more. `name` is the command's.
    pub fn expiry(self, name: &str, word: &[u8], least: i64, now: u64) -> Result<Expiry, Frame> {
        let millis = Some(number(word)?).filter(|&count| count >= least);
        let millis = millis.and_then(|count| count.checked_mul(if self.in_millis { 1 } else { 1000 }));
        let millis = millis.filter(|millis| self.absolute || millis.checked_add_unsigned(now).is_some());
        let millis = millis.ok_or_else(|| Frame::error(format_args!("ERR invalid expire time in '{name}' command")))?;
        Ok(if self.absolute { Expiry::At(millis) } else { Expiry::After(millis) })
    }
}

pub fn expire_if(options: &[Bytes]) -> Result<ExpireIf, Frame> {
    let mut when = ExpireIf::default();
    for option in options {
        match &*lower(option) {
            b"nx" => when.has_none = true,
            b"xx" => when.has_one = true,
            b"gt" => when.later = true,
            b"lt" => when.sooner = true,
            _ => return Err(Frame::error(format_args!("ERR Unsupported option {}", quoted(option)))),
        }
    }
    if when.has_none && (when.has_one || when.later || when.sooner) {
        Err(Frame::error("ERR NX and XX, GT or LT options at the same time are not compatible"))
    } else if when.later && when.sooner {
        Err(Frame::error("ERR GT and LT options at the same time are not compatible"))
    } else {
        Ok(when)
    }
}
