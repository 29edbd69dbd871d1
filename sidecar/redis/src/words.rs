//! Reading a command's arguments, with Redis's errors.

use std::time::Duration;

use bytes::Bytes;
use larder_values::{Failure, integer};

use crate::{Frame, failed};

/// Matching takes the product of a pattern's length and a key's.
const MAX_PATTERN: usize = 512;

pub fn wrong_arity(name: &str) -> Frame {
    Frame::error(format_args!("ERR wrong number of arguments for '{name}' command"))
}

pub fn syntax_error() -> Frame {
    Frame::error("ERR syntax error")
}

pub fn unknown_subcommand(command: &str, word: &[u8]) -> Frame {
    Frame::error(format_args!("ERR unknown subcommand '{}'. Try {command} HELP.", quoted(word)))
}

pub fn subcommand_error(command: &str, word: &[u8]) -> Frame {
    refusal(format_args!("unknown subcommand or wrong number of arguments for '{}'. Try {command} HELP.", quoted(word)))
}

pub fn number(word: &[u8]) -> Result<i64, Frame> {
    integer(word).ok_or_else(|| failed(&Failure::NotAnInteger))
}

/// A number of at least `least`. Anything else is that error.
pub fn at_least(word: &[u8], least: u64, error: &str) -> Result<u64, Frame> {
    integer(word)
        .and_then(|number| u64::try_from(number).ok())
        .filter(|&number| number >= least)
        .ok_or_else(|| refusal(error))
}

pub fn positive(word: &[u8]) -> Result<u64, Frame> {
    at_least(word, 0, "value is out of range, must be positive")
}

/// A number that can be negated.
pub fn signed(word: &[u8]) -> Result<i64, Frame> {
    let out_of_range =
        || refusal(format_args!("value is out of range, value must between {} and {}", -i64::MAX, i64::MAX));
    Some(number(word)?).filter(|&number| number != i64::MIN).ok_or_else(out_of_range)
}

pub fn refusal(text: impl std::fmt::Display) -> Frame {
    Frame::error(format_args!("ERR {text}"))
}

/// How long a command may block, where zero is for ever. `now` is in Unix milliseconds.
pub fn timeout(word: &[u8], in_millis: bool, now: u64) -> Result<Duration, Frame> {
    let millis = match in_millis {
        true => integer(word).ok_or_else(|| refusal("timeout is not an integer or out of range"))?,
        false => {
            let seconds =
                larder_values::float(word).ok_or_else(|| refusal("timeout is not a float or out of range"))?;
            (seconds * 1000.0).ceil() as i64
        }
    };
    let millis = u64::try_from(millis).map_err(|_| refusal("timeout is negative"))?;
    (millis <= i64::MAX as u64 - now)
        .then(|| Duration::from_millis(millis))
        .ok_or_else(|| refusal("timeout is out of range"))
}

pub fn float(word: &[u8]) -> Result<f64, Frame> {
    larder_values::float(word).ok_or_else(|| failed(&Failure::NotAFloat))
}

/// A client's word as it may stand in an error.
pub fn quoted(word: &[u8]) -> String {
    String::from_utf8_lossy(&word[..word.len().min(128)]).into_owned()
}

/// An option's name in lower case. None is long.
pub fn lower(word: &[u8]) -> Vec<u8> {
    word[..word.len().min(32)].to_ascii_lowercase()
}

pub fn pattern(word: &Bytes) -> Result<Bytes, Frame> {
    let too_long = || Frame::error(format_args!("ERR a pattern is limited to {MAX_PATTERN} bytes"));
    (word.len() <= MAX_PATTERN).then(|| Bytes::copy_from_slice(word)).ok_or_else(too_long)
}

pub fn cursor(word: &[u8]) -> Result<u64, Frame> {
    str::from_utf8(word).ok().and_then(|text| text.parse().ok()).ok_or_else(|| failed(&Failure::BadCursor))
}

pub fn scan_count(word: &[u8]) -> Result<usize, Frame> {
    usize::try_from(number(word)?).ok().filter(|&count| count > 0).ok_or_else(syntax_error)
}

pub fn texts(words: &[Bytes]) -> Result<Vec<String>, Frame> {
    words
        .iter()
        .map(|word| String::from_utf8(word.to_vec()).map_err(|_| Frame::error("ERR a name must be UTF-8")))
        .collect()
}
