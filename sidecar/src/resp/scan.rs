//! SCAN, over the whole cache.

use std::sync::Arc;

use bytes::Bytes;
use larder_placement::CacheId;
use larder_replication::{Failure, Filter, Listed};

use super::{
    data::{number, syntax_error},
    frame::Frame,
    glob,
    shape::{failed, kind_name},
};
use crate::{driver::Driver, walk};

/// Matching takes the product of a pattern's length and a key's.
const MAX_PATTERN: usize = 512;

pub struct Scan {
    cache: CacheId,
    cursor: u64,
    count: usize,
    pattern: Option<Bytes>,
    kind: Option<Bytes>,
}

impl Scan {
    pub fn parse(cache: CacheId, args: &[Bytes]) -> Result<Self, Frame> {
        let cursor = str::from_utf8(&args[0])
            .ok()
            .and_then(|text| text.parse().ok())
            .ok_or_else(|| failed(&Failure::BadCursor))?;
        let mut scan = Self { cache, cursor, count: 10, pattern: None, kind: None };
        let (options, []) = args[1..].as_chunks() else { return Err(syntax_error()) };
        for [option, value] in options {
            match &*option.to_ascii_lowercase() {
                b"count" => {
                    scan.count =
                        usize::try_from(number(value)?).ok().filter(|&count| count > 0).ok_or_else(syntax_error)?
                }
                b"match" if value.len() > MAX_PATTERN => {
                    return Err(Frame::error(format_args!("ERR a pattern is limited to {MAX_PATTERN} bytes")));
                }
                b"match" => scan.pattern = Some(value.clone()),
                b"type" => scan.kind = Some(value.clone()),
                _ => return Err(syntax_error()),
            }
        }
        Ok(scan)
    }

    pub async fn run(self, driver: &Arc<Driver>) -> Frame {
        let is_wanted = |listed: &Listed| {
            self.pattern.as_ref().is_none_or(|pattern| glob::matches(pattern, &listed.key))
                && self
                    .kind
                    .as_ref()
                    .is_none_or(|kind| kind.eq_ignore_ascii_case(kind_name(Some(listed.kind)).as_bytes()))
        };
        match walk::page(driver, self.cache, self.cursor, self.count, &Filter::default()).await {
            Ok((listed, next)) => {
                let keys = listed.into_iter().filter(is_wanted).map(|listed| Frame::Bulk(listed.key));
                Frame::Array(vec![Frame::bulk(next.to_string()), Frame::Array(keys.collect())])
            }
            Err(failure) => failed(&failure),
        }
    }
}
