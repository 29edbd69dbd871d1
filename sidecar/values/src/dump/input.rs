//! The numbers and strings that RDB is made of.

use std::borrow::Cow;

use crate::Value;

pub enum Fault {
    Damaged,
    TooLarge(usize),
}

pub type Result<T> = std::result::Result<T, Fault>;

pub fn ensure(holds: bool) -> Result<()> {
    holds.then_some(()).ok_or(Fault::Damaged)
}

pub struct Input<'a> {
    bytes: &'a [u8],
    /// What a string may unpack to, and the value may take.
    limit: usize,
}

impl<'a> Input<'a> {
    pub fn new(bytes: &'a [u8], limit: usize) -> Self {
        Self { bytes, limit }
    }

    pub fn rest(&self) -> &'a [u8] {
        self.bytes
    }

    pub fn check_size(&self, value: &Value) -> Result<()> {
        if value.size() > self.limit { Err(Fault::TooLarge(value.size())) } else { Ok(()) }
    }

    pub fn take(&mut self, count: usize) -> Result<&'a [u8]> {
        self.bytes.split_off(..count).ok_or(Fault::Damaged)
    }

    pub fn byte(&mut self) -> Result<u8> {
        Ok(self.take(1)?[0])
    }

    pub fn little(&mut self, bytes: usize) -> Result<u64> {
        Ok(self.take(bytes)?.iter().rfold(0, |number, &byte| number << 8 | u64::from(byte)))
    }

    /// Of one to eight bytes, the lowest first.
    pub fn signed(&mut self, bytes: usize) -> Result<i64> {
        Ok((self.little(bytes)? as i64) << (64 - 8 * bytes) >> (64 - 8 * bytes))
    }

    pub fn big(&mut self, bytes: usize) -> Result<u64> {
        Ok(self.take(bytes)?.iter().fold(0, |number, &byte| number << 8 | u64::from(byte)))
    }

    pub fn length(&mut self) -> Result<u64> {
        match self.byte()? {
            short @ 0..0x40 => Ok(short.into()),
            high @ 0x40..0x80 => Ok(u64::from(high & 63) << 8 | self.big(1)?),
            0x80 => self.big(4),
            0x81 => self.big(8),
            _ => Err(Fault::Damaged),
        }
    }

    pub fn string(&mut self) -> Result<Cow<'a, [u8]>> {
        match self.bytes.first() {
            Some(0xc0..=0xc2) => {
                let bytes = 1 << (self.byte()? & 3);
                Ok(Cow::Owned(self.signed(bytes)?.to_string().into()))
            }
            Some(0xc3) => {
                let _ = self.byte()?;
                let packed = self.length()? as usize;
                let length = self.length()? as usize;
                let packed = self.take(packed)?;
                // Three bytes stand for 264 at most.
                ensure(length / 88 <= packed.len())?;
                if length > self.limit {
                    return Err(Fault::TooLarge(length));
                }
                let bytes = lzf::decompress(packed, length).map_err(|_| Fault::Damaged)?;
                ensure(bytes.len() == length).map(|()| Cow::Owned(bytes))
            }
            _ => self.length().and_then(|length| self.take(length as usize)).map(Cow::Borrowed),
        }
    }
}
