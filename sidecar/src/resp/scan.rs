//! The commands that speak of a whole cache.

use std::sync::Arc;

use bytes::Bytes;
use larder_placement::CacheId;
use larder_replication::{Failure, Filter, Listed};

use super::{
    data::{number, syntax_error},
    frame::{Frame, OK},
    glob,
    shape::failed,
};
use crate::{
    driver::Driver,
    walk::{self, LONG_PAGE},
};

/// Matching takes the product of a pattern's length and a key's.
const MAX_PATTERN: usize = 512;

#[derive(Default)]
pub struct Wanted {
    pattern: Option<Bytes>,
    kind: Option<Bytes>,
    filter: Filter,
}

pub enum Walk {
    Scan { cursor: u64, count: usize, wanted: Wanted },
    Keys(Wanted),
    Size,
    Empty,
    Flush,
}

fn pattern(word: &Bytes) -> Result<Option<Bytes>, Frame> {
    let too_long = || Frame::error(format_args!("ERR a pattern is limited to {MAX_PATTERN} bytes"));
    (word.len() <= MAX_PATTERN).then(|| Some(word.clone())).ok_or_else(too_long)
}

impl Wanted {
    fn takes(&self, listed: &Listed) -> bool {
        self.pattern.as_ref().is_none_or(|pattern| glob::matches(pattern, &listed.key))
            && self.kind.as_ref().is_none_or(|kind| kind.eq_ignore_ascii_case(listed.kind.name().as_bytes()))
    }
}

impl Walk {
    pub fn parse(name: &str, args: &[Bytes]) -> Result<Self, Frame> {
        match name {
            "keys" => return Ok(Self::Keys(Wanted { pattern: pattern(&args[0])?, ..Wanted::default() })),
            "dbsize" => return Ok(Self::Size),
            "flushdb" => return Ok(Self::Empty),
            "larder.flush" => return Ok(Self::Flush),
            _ => {}
        }
        let cursor = str::from_utf8(&args[0]).ok().and_then(|text| text.parse().ok());
        let (cursor, mut count, mut wanted) =
            (cursor.ok_or_else(|| failed(&Failure::BadCursor))?, 10, Wanted::default());
        let (options, []) = args[1..].as_chunks() else { return Err(syntax_error()) };
        for [option, value] in options {
            match &*option.to_ascii_lowercase() {
                b"count" => {
                    count = usize::try_from(number(value)?).ok().filter(|&count| count > 0).ok_or_else(syntax_error)?
                }
                b"match" => wanted.pattern = pattern(value)?,
                b"type" => wanted.kind = Some(value.clone()),
                _ => return Err(syntax_error()),
            }
        }
        Ok(Self::Scan { cursor, count, wanted })
    }

    pub async fn run(self, driver: &Arc<Driver>, cache: CacheId) -> Result<Frame, Failure> {
        let keys = |listed: Vec<Listed>, wanted: &Wanted| {
            Vec::from_iter(listed.into_iter().filter(|it| wanted.takes(it)).map(|it| Frame::Bulk(it.key)))
        };
        Ok(match self {
            Self::Scan { cursor, count, wanted } => {
                let (listed, next) = walk::page(driver, cache, cursor, count, &wanted.filter).await?;
                Frame::Array(vec![Frame::bulk(next.to_string()), Frame::Array(keys(listed, &wanted))])
            }
            Self::Keys(wanted) => {
                let (mut all, mut cursor) = (Vec::new(), Some(0));
                while let Some(from) = cursor {
                    let (listed, next) = walk::page(driver, cache, from, LONG_PAGE, &wanted.filter).await?;
                    all.extend(keys(listed, &wanted));
                    cursor = Some(next).filter(|&next| next != 0);
                }
                Frame::Array(all)
            }
            Self::Size => Frame::Integer(walk::count(driver, cache).await? as i64),
            Self::Empty => walk::clear(driver, cache, &Filter::default()).await.map(|_| OK)?,
            Self::Flush => walk::flush(driver, cache).await.map(|()| OK)?,
        })
    }
}
