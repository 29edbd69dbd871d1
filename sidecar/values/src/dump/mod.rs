//! What `DUMP` gives and `RESTORE` takes: a byte for the type, the value as in Redis's RDB files, the version of that
//! format in two bytes, and a checksum in eight.
//!
//! No well-kept crate reads a lone value with streams and the deadlines of fields, or promises not to panic.

mod commands;
mod input;
mod libraries;
mod output;
mod packs;
mod read;
mod streams;
mod write;

pub use commands::commands;
use crc::{CRC_64_REDIS, Crc};
pub use libraries::{dump_libraries, restore_libraries};

use crate::{Failure, Value};

const CHECKSUM: Crc<u64> = Crc::<u64>::new(&CRC_64_REDIS);
/// The format's versions: that of Redis 7.2 and Valkey 8, of Redis 7.4, and the last of Redis that is known.
const COMMON: u16 = 11;
const WITH_DEADLINES: u16 = 12;
const LATEST: u16 = 13;
/// Valkey 9 counts from here, and gives the types after 21 other meanings.
const VALKEY: u16 = 80;

/// Adds the version and the checksum.
pub fn seal(mut body: Vec<u8>, version: u16) -> Vec<u8> {
    body.extend(version.to_le_bytes());
    body.extend(CHECKSUM.checksum(&body).to_le_bytes());
    body
}

pub fn dump(value: &Value) -> Vec<u8> {
    seal(write::value(value), if value.next_deadline().is_some() { WITH_DEADLINES } else { COMMON })
}

fn unseal(payload: &[u8]) -> Option<(&[u8], u16)> {
    let (checked, &checksum) = payload.split_last_chunk()?;
    let (body, &version) = checked.split_last_chunk()?;
    let version = Some(u16::from_le_bytes(version)).filter(|&version| version <= LATEST || version == VALKEY)?;
    (CHECKSUM.checksum(checked) == u64::from_le_bytes(checksum)).then_some((body, version))
}

/// The value may take `limit` bytes.
pub fn restore(payload: &[u8], limit: usize) -> Result<Value, Failure> {
    let wrong = || Failure::worded("ERR DUMP payload version or checksum are wrong");
    let (body, version) = unseal(payload).ok_or_else(wrong)?;
    read::value(&mut input::Input::new(body, limit), version == VALKEY).map_err(|fault| match fault {
        input::Fault::Damaged => Failure::worded("ERR Bad data format"),
        input::Fault::TooLarge(size) => Failure::Overgrown { size, limit },
    })
}
