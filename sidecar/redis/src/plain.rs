//! Recognises the commands that make up most traffic, GET and SET of small values, without copying or allocating.
//!
//! It refuses nothing. Whatever it is not sure of is left to the parser, which has the errors.

use std::ops::Range;

use bytes::Bytes;
use larder_partition::{Command, Operation};
use larder_values::Expiry;

/// The most words in such a command, and the most bytes in one of them.
const WORDS: usize = 5;
const WORD: usize = 3000;

/// A plain command, whose parts are places in the input.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Plain {
    pub key: Range<usize>,
    /// `None` for a GET.
    pub put: Option<(Range<usize>, Expiry)>,
}

#[derive(Debug, PartialEq, Eq)]
pub enum NotPlain {
    /// The command may turn out to be plain, once the rest has arrived.
    Partial,
    Other,
}

/// The number after `mark` at `*at`, which moves to the next line.
#[inline]
fn header(input: &[u8], at: &mut usize, mark: u8, most: usize) -> Result<usize, NotPlain> {
    let byte = |offset: usize| input.get(*at + offset).copied().ok_or(NotPlain::Partial);
    let mut number = 0;
    let mut length = 1;
    if byte(0)? != mark {
        return Err(NotPlain::Other);
    }
    loop {
        match byte(length)? {
            digit @ b'0'..=b'9' if (number > 0 || digit > b'0') && number <= most => {
                number = 10 * number + usize::from(digit - b'0');
                length += 1;
            }
            b'\r' if (1..=most).contains(&number) && byte(length + 1)? == b'\n' => break,
            _ => return Err(NotPlain::Other),
        }
    }
    *at += length + 2;
    Ok(number)
}

#[inline]
fn word(input: &[u8], at: &mut usize) -> Result<Range<usize>, NotPlain> {
    let length = header(input, at, b'$', WORD)?;
    let start = *at;
    *at += length + 2;
    match input.get(start + length..*at) {
        Some(b"\r\n") => Ok(start..start + length),
        Some(_) => Err(NotPlain::Other),
        None => Err(NotPlain::Partial),
    }
}

impl Plain {
    /// The command at `at`, and where it ends.
    #[inline]
    pub fn parse(input: &[u8], mut at: usize) -> Result<(Self, usize), NotPlain> {
        let count = header(input, &mut at, b'*', WORDS)?;
        let mut next = || word(input, &mut at);
        let is = |word: &Range<usize>, name: &[u8]| input[word.clone()].eq_ignore_ascii_case(name);
        let after = |word: Range<usize>, unit: i64| {
            let count = larder_values::integer(&input[word]).filter(|count| (1..1 << 40).contains(count));
            count.map(|count| Expiry::After(count * unit)).ok_or(NotPlain::Other)
        };
        let plain = match (next()?, count) {
            (name, 2) if is(&name, b"get") => Self { key: next()?, put: None },
            (name, 3) if is(&name, b"set") => Self { key: next()?, put: Some((next()?, Expiry::Default)) },
            (name, 4) if is(&name, b"setex") => {
                let key = next()?;
                let expiry = after(next()?, 1000)?;
                Self { key, put: Some((next()?, expiry)) }
            }
            (name, 5) if is(&name, b"set") => {
                let key = next()?;
                let value = next()?;
                let option = next()?;
                let unit = [(b"ex", 1000), (b"px", 1)].into_iter().find(|(name, _)| is(&option, *name));
                Self { key, put: Some((value, after(next()?, unit.ok_or(NotPlain::Other)?.1)?)) }
            }
            _ => return Err(NotPlain::Other),
        };
        Ok((plain, at))
    }

    #[inline]
    pub fn operation(&self, input: &Bytes) -> Operation {
        let put = |(value, expiry): (Range<usize>, Expiry)| Command::put(input.slice(value), expiry);
        Operation { key: input.slice(self.key.clone()), command: self.put.clone().map_or(Command::Get, put) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{
        Plan, lookup,
        parser::{Parsed, Parser, Request},
    };

    fn encode(command: &str) -> Vec<u8> {
        let words = Vec::from_iter(command.split(' ').map(|word| format!("${}\r\n{word}\r\n", word.len())));
        format!("*{}\r\n{}", words.len(), words.concat()).into()
    }

    #[test]
    fn it_agrees_with_the_parser_and_the_planner_on_whole_cut_and_damaged_commands() {
        let commands = ["GET k", "set key value", "SETEX k 10 v", "SET k v ex 19", "Set k v PX 1"].map(encode);
        assert!(commands.iter().all(|input| Plain::parse(input, 0).is_ok()));
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..50_000 {
            let mut input = rng.choice(&commands).unwrap().clone();
            for _ in 0..rng.usize(..3) {
                let at = rng.usize(..input.len());
                let byte = rng.choice(*b"*$0012345-+\r\nsgxp").unwrap();
                input.splice(at..at + rng.usize(..2), [byte]);
            }
            input.truncate(rng.usize(..2 * input.len()));
            let mut rest = input[..].into();
            match (Plain::parse(&input, 0), Parser::default().next(&mut rest)) {
                (Ok((plain, end)), words) => {
                    let Ok(Parsed::Command(Request { words, .. })) = words else { panic!("{words:?}") };
                    let Ok(Plan::One(planned, _)) = lookup(&words).unwrap().plan(&words[1..], 0) else { panic!() };
                    assert_eq!((end + rest.len(), plain.operation(&input.clone().into())), (input.len(), planned));
                }
                (Err(NotPlain::Partial), words) => {
                    assert_eq!(words, Ok(Parsed::NeedsInput), "{}", input.escape_ascii())
                }
                (Err(NotPlain::Other), _) => {}
            }
        }
    }
}
