//! Splits input into commands.
//!
//! The parser asks for memory before it takes in a large or wide command. A command that is refused, or that is past a
//! limit, is read to its end and dropped, so that the connection can go on.

use std::ops::Range;

use bytes::{Buf, Bytes, BytesMut};
use larder_values::{Failure, MAX_STRING, MAX_VALUE, Value, integer, string::StringBuilder};

pub const MAX_ARGUMENTS: usize = 1 << 20;
/// What each argument takes on its way through the member, besides its bytes.
const WORD_BYTES: usize = 160;
/// The memory that a command may take without asking.
pub const FREE_BYTES: usize = 24 << 10;
const MAX_LINE: usize = 64 << 10;

/// Input that is not RESP. Nothing after it can be read.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum ProtocolError {
    #[error("invalid multibulk length")]
    Count,
    #[error("expected '$', got '{}'", .0.escape_ascii())]
    NotBulk(u8),
    #[error("invalid bulk length")]
    Length,
    #[error("a bulk string does not end where its length says")]
    Unterminated,
    #[error("a line is over the limit of {MAX_LINE} bytes")]
    LineTooLong,
    #[error("unbalanced quotes in request")]
    Quotes,
    #[error("this port speaks the Redis protocol, not HTTP")]
    Http,
}

/// Why a command has been dropped.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Refusal {
    #[error("ERR the command has {0} arguments, and the limit is {MAX_ARGUMENTS}")]
    TooManyArguments(usize),
    #[error("ERR {}", Failure::ValueTooLarge(*.0))]
    ValueTooLarge(usize),
    #[error("ERR {}", Failure::TooLargeForMember { size: *.size, limit: *.limit })]
    StringTooLarge { size: usize, limit: usize },
    #[error("{}", Failure::no_work_memory())]
    NoMemory,
}

/// One command.
#[derive(Debug, Default, PartialEq)]
pub struct Request {
    /// There is at least one.
    pub words: Vec<Bytes>,
    /// The value of `SET` or its like, if that is large. It has gone into its pieces as it came, and its word is empty.
    pub open_string: Option<Value>,
}

#[derive(Debug, PartialEq)]
pub enum Parsed {
    Command(Request),
    Refused(Refusal),
    /// The command under way needs this many bytes in all. Answer with [`Parser::grant`] or [`Parser::refuse`].
    NeedsMemory(usize),
    NeedsInput,
}

/// Keeps the part of a command that has arrived, so that no byte is parsed twice.
#[derive(Default)]
pub struct Parser {
    /// The lengths of the values that are taken in as open strings. By default there are none.
    pub open_strings: Range<usize>,
    request: Request,
    /// The open string that is arriving, and the bytes that it lacks.
    arriving: Option<Box<(StringBuilder, usize)>>,
    missing_words: usize,
    /// The memory that the command takes, by its count and the words so far, and the memory that it has been given.
    bytes: usize,
    granted: usize,
    /// The length of the bulk string that is arriving, with its header and ending.
    awaited: usize,
    /// Set while a command is being dropped, with the bytes that are left of its present word.
    refusal: Option<Refusal>,
    bytes_to_skip: usize,
}

/// The line at the start of `input` without its ending, and its length with it.
fn line(input: &[u8]) -> Result<Option<(&[u8], usize)>, ProtocolError> {
    match input.iter().take(MAX_LINE).position(|&byte| byte == b'\n') {
        Some(end) => Ok(Some((input[..end].strip_suffix(b"\r").unwrap_or(&input[..end]), end + 1))),
        None if input.len() >= MAX_LINE => Err(ProtocolError::LineTooLong),
        None => Ok(None),
    }
}

impl Parser {
    /// How long the input must be for the next word to be whole, as far as that is known.
    pub fn awaited(&self) -> usize {
        self.awaited
    }

    pub fn is_between_commands(&self) -> bool {
        self.missing_words == 0 && self.refusal.is_none()
    }

    /// The command under way may take this many bytes in all.
    pub fn grant(&mut self, bytes: usize) {
        self.granted = bytes;
    }

    /// Drops the command under way. [`Parsed::Refused`] follows at its end.
    pub fn refuse(&mut self, refusal: Refusal) {
        self.refusal.get_or_insert(refusal);
        self.request = Request::default();
    }

    pub fn next(&mut self, input: &mut BytesMut) -> Result<Parsed, ProtocolError> {
        while self.is_between_commands() {
            let Some((line, length)) = line(input)? else { return Ok(Parsed::NeedsInput) };
            if let Some(count) = line.strip_prefix(b"*") {
                let count = integer(count).filter(|&count| count <= i32::MAX.into()).ok_or(ProtocolError::Count)?;
                input.advance(length);
                self.begin(count.max(0) as usize);
            } else {
                let words = inline(line)?;
                input.advance(length);
                if !words.is_empty() {
                    return Ok(Parsed::Command(Request { words, open_string: None }));
                }
            }
        }
        while self.missing_words > 0 || self.bytes_to_skip > 0 {
            if let Some(pause) = self.next_word(input)? {
                return Ok(pause);
            }
        }
        Ok(match self.refusal.take() {
            Some(refusal) => Parsed::Refused(refusal),
            None => Parsed::Command(std::mem::take(&mut self.request)),
        })
    }

    fn begin(&mut self, count: usize) {
        self.missing_words = count;
        self.bytes = count * WORD_BYTES;
        self.granted = FREE_BYTES;
        if count > MAX_ARGUMENTS {
            self.refuse(Refusal::TooManyArguments(count));
        }
    }

    /// Takes in or skips one word, or says why it cannot yet.
    fn next_word(&mut self, input: &mut BytesMut) -> Result<Option<Parsed>, ProtocolError> {
        if self.bytes_to_skip > 0 {
            let skipped = self.bytes_to_skip.min(input.len());
            input.advance(skipped);
            self.bytes_to_skip -= skipped;
            return Ok((self.bytes_to_skip > 0).then_some(Parsed::NeedsInput));
        }
        if self.arriving.is_some() {
            return self.continue_open_string(input);
        }
        if let Some(&other) = input.first().filter(|&&first| first != b'$') {
            return Err(ProtocolError::NotBulk(other));
        }
        let Some((line, header)) = line(input)? else { return Ok(Some(Parsed::NeedsInput)) };
        let length = integer(&line[1..]).and_then(|length| usize::try_from(length).ok());
        let length = length.filter(|&length| length <= MAX_STRING).ok_or(ProtocolError::Length)?;
        let is_open = !self.open_strings.is_empty() && length >= self.open_strings.start && self.is_at_value_of_set();
        if is_open && length >= self.open_strings.end {
            self.refuse(Refusal::StringTooLarge { size: length, limit: self.open_strings.end - 1 });
        } else if !is_open && length > MAX_VALUE {
            self.refuse(Refusal::ValueTooLarge(length));
        }
        if self.refusal.is_some() {
            self.bytes_to_skip = header + length + 2;
            self.missing_words -= 1;
            return Ok(None);
        }
        if self.bytes + length > self.granted {
            return Ok(Some(Parsed::NeedsMemory(self.bytes + length)));
        }
        if is_open {
            input.advance(header);
            self.bytes += length;
            self.arriving = Some(Box::new((StringBuilder::default(), length)));
            return Ok(None);
        }
        self.awaited = header + length + 2;
        match input.get(header + length..self.awaited) {
            None => return Ok(Some(Parsed::NeedsInput)),
            Some(b"\r\n") => {}
            Some(_) => return Err(ProtocolError::Unterminated),
        }
        self.awaited = 0;
        input.advance(header);
        self.request.words.reserve_exact(self.missing_words);
        self.request.words.push(input.split_to(length).freeze());
        input.advance(2);
        self.missing_words -= 1;
        self.bytes += length;
        Ok(None)
    }

    fn is_at_value_of_set(&self) -> bool {
        let is_one_of = |name: &Bytes, names: &[&str]| names.iter().any(|it| name.eq_ignore_ascii_case(it.as_bytes()));
        match &self.request.words[..] {
            [name, _key] => is_one_of(name, &["set", "setnx", "getset"]),
            [name, _key, _ttl] => is_one_of(name, &["setex", "psetex"]),
            _ => false,
        }
    }

    fn continue_open_string(&mut self, input: &mut BytesMut) -> Result<Option<Parsed>, ProtocolError> {
        if let Some((builder, missing)) = self.arriving.as_deref_mut() {
            let taken = input.len().min(*missing);
            builder.push(&input[..taken]);
            input.advance(taken);
            *missing -= taken;
        }
        match input.get(..2) {
            None => return Ok(Some(Parsed::NeedsInput)),
            Some(b"\r\n") => input.advance(2),
            Some(_) => return Err(ProtocolError::Unterminated),
        }
        self.request.open_string = self.arriving.take().map(|arriving| arriving.0.finish());
        self.request.words.push(Bytes::new());
        self.missing_words -= 1;
        Ok(None)
    }
}

/// A command as a person types it: words apart by spaces, with quotes and escapes as in redis-cli.
fn inline(line: &[u8]) -> Result<Vec<Bytes>, ProtocolError> {
    let mut words = Vec::<Bytes>::new();
    let mut rest = line.trim_ascii_start();
    while !rest.is_empty() {
        let mut word = Vec::new();
        let mut quote = None;
        loop {
            let hex = |digits: &[u8]| u8::from_str_radix(str::from_utf8(digits).ok()?, 16).ok();
            let (byte, taken) = match (quote, rest) {
                (None, []) => break,
                (Some(_), []) => return Err(ProtocolError::Quotes),
                (None, [space, ..]) if space.is_ascii_whitespace() => break,
                (None, [opening @ (b'"' | b'\''), after @ ..]) => {
                    quote = Some(*opening);
                    rest = after;
                    continue;
                }
                (Some(opening), [closing, after @ ..]) if *closing == opening => {
                    rest = after
                        .first()
                        .is_none_or(u8::is_ascii_whitespace)
                        .then_some(after)
                        .ok_or(ProtocolError::Quotes)?;
                    break;
                }
                (Some(b'"'), [b'\\', b'x', a, b, ..]) if let Some(byte) = hex(&[*a, *b]) => (byte, 4),
                (Some(b'"'), [b'\\', escaped, ..]) => {
                    (b"nrtba".iter().position(|known| known == escaped).map_or(*escaped, |at| b"\n\r\t\x08\x07"[at]), 2)
                }
                (Some(b'\''), [b'\\', b'\'', ..]) => (b'\'', 2),
                (_, [byte, ..]) => (*byte, 1),
            };
            word.push(byte);
            rest = &rest[taken..];
        }
        words.push(word.into());
        rest = rest.trim_ascii_start();
    }
    // A web page can make a browser send a request here, and its body would be read as commands.
    let is_http = |first: &Bytes| first.eq_ignore_ascii_case(b"POST") || first.eq_ignore_ascii_case(b"Host:");
    if words.first().is_some_and(is_http) { Err(ProtocolError::Http) } else { Ok(words) }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Gives each command up to `memory` bytes.
    fn parse(input: &[u8], piece: usize, memory: usize) -> Result<Vec<Parsed>, ProtocolError> {
        let mut parser = Parser { open_strings: 50_000..90_001, ..Parser::default() };
        let mut buffer = BytesMut::new();
        let mut commands = Vec::new();
        for piece in input.chunks(piece) {
            buffer.extend_from_slice(piece);
            loop {
                match parser.next(&mut buffer)? {
                    Parsed::NeedsInput => break,
                    Parsed::NeedsMemory(bytes) if bytes <= memory => parser.grant(bytes),
                    Parsed::NeedsMemory(_) => parser.refuse(Refusal::NoMemory),
                    done => commands.push(done),
                }
            }
            assert!(buffer.len() <= memory.max(MAX_LINE));
        }
        Ok(commands)
    }

    fn command(words: &[&'static str]) -> Parsed {
        Parsed::Command(Request { words: words.iter().map(|&word| word.into()).collect(), open_string: None })
    }

    #[test]
    fn commands_are_the_same_however_the_input_is_cut() {
        let input = b"*2\r\n$4\r\nECHO\r\n$2\r\n\r\n\r\n*0\r\n\r\nSET  \"a \\x41\\n\" 'b\\''\n";
        for piece in 1..input.len() {
            let expected = [command(&["ECHO", "\r\n"]), command(&["SET", "a A\n", "b'"])];
            assert_eq!(parse(input, piece, 0).unwrap(), expected);
        }
    }

    #[test]
    fn each_fault_is_named() {
        for (input, error) in [
            (&b"*x\r\n"[..], ProtocolError::Count),
            (b"*9999999999\r\n", ProtocolError::Count),
            (b"*1\r\n+PING\r\n", ProtocolError::NotBulk(b'+')),
            (b"*1\r\n$-1\r\n", ProtocolError::Length),
            (b"*1\r\n$536870913\r\n", ProtocolError::Length),
            (b"*1\r\n$1\r\nab\r\n", ProtocolError::Unterminated),
            (&[b'a'; MAX_LINE], ProtocolError::LineTooLong),
            (b"GET \"a\n", ProtocolError::Quotes),
            (b"POST / HTTP/1.1\r\n", ProtocolError::Http),
        ] {
            assert_eq!(parse(input, 4096, 0), Err(error));
        }
    }

    #[test]
    fn a_refused_command_is_skipped_to_its_end() {
        let with_value = |size: usize| format!("*3\r\n$1\r\nk\r\n${size}\r\n{}\r\n$1\r\nx\r\n", "v".repeat(size));
        let with_words = |count: usize| format!("*{count}\r\n{}", "$1\r\nk\r\n".repeat(count));
        for (refused, refusal) in [
            (with_value(MAX_VALUE + 1), Refusal::ValueTooLarge(MAX_VALUE + 1)),
            (with_value(200_000), Refusal::NoMemory),
            (with_words(1000), Refusal::NoMemory),
            (with_words(MAX_ARGUMENTS + 1), Refusal::TooManyArguments(MAX_ARGUMENTS + 1)),
        ] {
            let parsed = parse((refused + "PING\r\n").as_bytes(), 1000, 100_000).unwrap();
            assert_eq!(parsed, [Parsed::Refused(refusal), command(&["PING"])]);
        }
    }

    #[test]
    fn the_large_value_of_a_set_is_never_whole_in_the_input() {
        let set =
            |size: usize| format!("*4\r\n$3\r\nSET\r\n$1\r\nk\r\n${size}\r\n{}\r\n$2\r\nNX\r\n", "v".repeat(size));
        let mut parser = Parser { open_strings: 50_000..90_001, ..Parser::default() };
        let mut buffer = BytesMut::new();
        let mut last = Parsed::NeedsInput;
        for piece in set(90_000).as_bytes().chunks(1000) {
            buffer.extend_from_slice(piece);
            last = parser.next(&mut buffer).unwrap();
            if let Parsed::NeedsMemory(_) = last {
                parser.grant(100_000);
            }
            assert!(buffer.len() <= 1000);
        }
        let Parsed::Command(Request { words, open_string: Some(value) }) = last else { panic!("{last:?}") };
        assert_eq!(words, ["SET", "k", "", "NX"]);
        assert_eq!(larder_values::Held::Open(&value).length(), 90_000);

        let refusal = Refusal::StringTooLarge { size: 90_001, limit: 90_000 };
        assert_eq!(parse(set(90_001).as_bytes(), 1000, 100_000).unwrap(), [Parsed::Refused(refusal)]);
    }

    #[test]
    fn random_input_never_yields_an_empty_command() {
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..20_000 {
            let input: Vec<u8> =
                (0..rng.usize(..40)).filter_map(|_| rng.choice(*b"**$$012-\r\n\r\n\"'\\x a\xff")).collect();
            assert!(!parse(&input, 3, 0).unwrap_or_default().contains(&command(&[])));
        }
    }
}
