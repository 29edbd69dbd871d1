//! `SLOWLOG`: the commands that this member's clients have waited long for.
//!
//! Commands that arrive together run together, so they are timed together and listed under the first of them.

use std::{
    collections::VecDeque,
    sync::atomic::{AtomicI64, Ordering::Relaxed},
    time::Instant,
};

use bytes::Bytes;
use larder_redis::{
    Frame, OK,
    words::{lower, number, refusal, unknown_subcommand, wrong_arity},
};
use parking_lot::Mutex;

use super::{clients::Client, login};
use crate::clock;

/// With a lower threshold, in microseconds, each command runs and is timed by itself.
const TIMED_APART: i64 = 100;
pub const MAX_ENTRIES: i64 = 1024;
const MAX_WORDS: usize = 32;
const MAX_WORD: usize = 128;

/// The first of the commands under way, and when it began.
#[derive(Default)]
pub struct Timing(Option<(Vec<Bytes>, Instant)>);

impl Timing {
    #[inline]
    pub fn note(&mut self, words: impl FnOnce() -> Vec<Bytes>) {
        self.0.get_or_insert_with(|| (words(), Instant::now()));
    }
}

pub struct SlowLog {
    /// In microseconds. With a negative one nothing is logged.
    pub threshold: AtomicI64,
    pub length: AtomicI64,
    /// How many there have been, and the last of them, the latest first.
    entries: Mutex<(i64, VecDeque<Frame>)>,
}

impl Default for SlowLog {
    fn default() -> Self {
        Self { threshold: 10_000.into(), length: 128.into(), entries: Mutex::default() }
    }
}

fn shown(words: &[Bytes]) -> Frame {
    let is_secret = login::may_be_in(words);
    let word = |(index, word): (usize, &Bytes)| match word.len().saturating_sub(MAX_WORD) {
        _ if index > 0 && is_secret => Frame::bulk("(redacted)"),
        _ if index + 1 == MAX_WORDS && words.len() > MAX_WORDS => Frame::bulk("... (more arguments)"),
        0 => Frame::Bulk(Bytes::copy_from_slice(word)),
        more => Frame::bulk([&word[..MAX_WORD], format!("... ({more} more bytes)").as_bytes()].concat()),
    };
    Frame::Array(words.iter().take(MAX_WORDS).enumerate().map(word).collect())
}

impl SlowLog {
    pub fn times_each(&self) -> bool {
        (0..TIMED_APART).contains(&self.threshold.load(Relaxed))
    }

    pub fn finish(&self, timing: &mut Timing, client: &Client) {
        let Some((words, began)) = timing.0.take() else { return };
        let micros = began.elapsed().as_micros() as i64;
        if (0..=micros).contains(&self.threshold.load(Relaxed)) {
            let (count, entries) = &mut *self.entries.lock();
            let numbers = [*count, (clock::unix_millis() / 1000) as i64, micros].map(Frame::Integer);
            let rest = [shown(&words), Frame::bulk(client.address(false)), Frame::Bulk(client.name())];
            entries.push_front(Frame::Array(numbers.into_iter().chain(rest).collect()));
            entries.truncate(self.length.load(Relaxed) as usize);
            *count += 1;
        }
    }

    pub fn run(&self, args: &[Bytes]) -> Result<Frame, Frame> {
        let entries = &mut self.entries.lock().1;
        Ok(match (&*lower(&args[0]), &args[1..]) {
            (b"get", count @ ([] | [_])) => {
                let count = count.first().map_or(Ok(10), |word| number(word)).ok().filter(|&count| count >= -1);
                let count = count.ok_or_else(|| refusal("count should be greater than or equal to -1"))?;
                Frame::Array(entries.iter().take(count as usize).cloned().collect())
            }
            (b"len", []) => Frame::Integer(entries.len() as i64),
            (b"reset", []) => {
                entries.clear();
                OK
            }
            (b"help", []) => Frame::help("SLOWLOG", &["GET [<count>]", "LEN", "RESET"]),
            (known @ (b"get" | b"len" | b"reset"), _) => wrong_arity(&format!("slowlog|{}", known.escape_ascii())),
            _ => unknown_subcommand("SLOWLOG", &args[0]),
        })
    }
}
