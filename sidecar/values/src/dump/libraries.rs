//! What `FUNCTION DUMP` gives and `FUNCTION RESTORE` takes: the source of each library, after a byte that says so.

use super::{COMMON, input::Input, output, seal, unseal};
use crate::Failure;

const LIBRARY: u8 = 245;

pub fn dump_libraries<'a>(sources: impl Iterator<Item = &'a [u8]>) -> Vec<u8> {
    let mut body = Vec::new();
    for source in sources {
        body.push(LIBRARY);
        output::string(&mut body, source);
    }
    seal(body, COMMON)
}

/// The sources may take `limit` bytes together.
pub fn restore_libraries(payload: &[u8], limit: usize) -> Result<Vec<Vec<u8>>, Failure> {
    let (body, _) = unseal(payload).ok_or_else(|| Failure::worded("ERR DUMP payload version or checksum are wrong"))?;
    let mut input = Input::new(body, limit);
    let mut sources = Vec::new();
    let mut size = 0;
    while let Ok(kind) = input.byte() {
        if kind != LIBRARY {
            return Err(Failure::worded("ERR given type is not a function"));
        }
        let source = input.string().map_err(|_| Failure::worded("ERR Failed loading library payload"))?;
        size += size_of::<Vec<u8>>() + source.len();
        if size > limit {
            return Err(Failure::worded(format_args!("ERR libraries are limited to {limit} bytes together")));
        }
        sources.push(source.into_owned());
    }
    Ok(sources)
}
