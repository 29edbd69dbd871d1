//! Splits input into commands.

use bytes::{Buf, Bytes, BytesMut};
use larder_replication::{MAX_VALUE, integer};

pub const MAX_ARGUMENTS: usize = 1 << 16;
pub const MAX_COMMAND: usize = MAX_VALUE + (1 << 20);
/// What each argument takes on its way through the pipeline, besides its bytes.
const WORD: usize = 160;
const MAX_LINE: usize = 64 << 10;

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum ProtocolError {
    #[error("invalid multibulk length")]
    Count,
    #[error("the command has {0} arguments, and the limit is {MAX_ARGUMENTS}")]
    TooManyArguments(i64),
    #[error("expected '$', got '{}'", .0.escape_ascii())]
    NotBulk(u8),
    #[error("invalid bulk length")]
    Length,
    #[error("the value has {0} bytes, and the limit is {MAX_VALUE}")]
    ValueTooLarge(usize),
    #[error("the command is over the limit of {MAX_COMMAND} bytes")]
    CommandTooLarge,
    #[error("a bulk string does not end where its length says")]
    Unterminated,
    #[error("a line is over the limit of {MAX_LINE} bytes")]
    LineTooLong,
    #[error("unbalanced quotes in request")]
    Quotes,
    #[error("this port speaks the Redis protocol, not HTTP")]
    Http,
}

/// Keeps the part of a command that has arrived, so that no byte is parsed twice.
#[derive(Default)]
pub struct Parser {
    words: Vec<Bytes>,
    missing: usize,
    bytes: usize,
    /// The length of the bulk string that is arriving, with its header and ending.
    awaited: usize,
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
    /// The memory that the command under way will take at least, and how many more bytes it needs than are buffered.
    pub fn needs(&self, buffered: usize) -> (usize, usize) {
        let taken = if self.missing > 0 { self.bytes + self.words.len() * WORD } else { 0 };
        (taken + self.awaited.max(buffered), self.awaited.saturating_sub(buffered))
    }

    pub fn is_between_commands(&self) -> bool {
        self.missing == 0
    }

    /// The next whole command, which has at least one word.
    pub fn next(&mut self, input: &mut BytesMut) -> Result<Option<Vec<Bytes>>, ProtocolError> {
        while self.missing == 0 {
            let Some((line, length)) = line(input)? else { return Ok(None) };
            let Some(count) = line.strip_prefix(b"*") else {
                let words = inline(line)?;
                input.advance(length);
                if words.is_empty() {
                    continue;
                }
                return Ok(Some(words));
            };
            let count = integer(count).ok_or(ProtocolError::Count)?;
            if count > MAX_ARGUMENTS as i64 {
                return Err(ProtocolError::TooManyArguments(count));
            }
            input.advance(length);
            (self.missing, self.bytes) = (count.max(0) as usize, 0);
            self.words.reserve(self.missing.min(8));
        }
        while self.missing > 0 {
            if let Some(&other) = input.first().filter(|&&first| first != b'$') {
                return Err(ProtocolError::NotBulk(other));
            }
            let Some((line, header)) = line(input)? else { return Ok(None) };
            let length =
                integer(&line[1..]).and_then(|length| usize::try_from(length).ok()).ok_or(ProtocolError::Length)?;
            if length > MAX_VALUE {
                return Err(ProtocolError::ValueTooLarge(length));
            }
            if self.bytes + length > MAX_COMMAND {
                return Err(ProtocolError::CommandTooLarge);
            }
            self.awaited = header + length + 2;
            match input.get(header + length..self.awaited) {
                None => return Ok(None),
                Some(b"\r\n") => {}
                Some(_) => return Err(ProtocolError::Unterminated),
            }
            self.awaited = 0;
            input.advance(header);
            self.words.push(input.split_to(length).freeze());
            input.advance(2);
            (self.missing, self.bytes) = (self.missing - 1, self.bytes + length);
        }
        Ok(Some(std::mem::take(&mut self.words)))
    }
}

/// A command as a person types it: words apart by spaces, with quotes and escapes as in redis-cli.
fn inline(line: &[u8]) -> Result<Vec<Bytes>, ProtocolError> {
    let (mut words, mut rest) = (Vec::<Bytes>::new(), line.trim_ascii_start());
    while !rest.is_empty() {
        let (mut word, mut quote) = (Vec::new(), None);
        loop {
            let hex = |digits: &[u8]| u8::from_str_radix(str::from_utf8(digits).ok()?, 16).ok();
            let (byte, taken) = match (quote, rest) {
                (None, []) => break,
                (Some(_), []) => return Err(ProtocolError::Quotes),
                (None, [space, ..]) if space.is_ascii_whitespace() => break,
                (None, [opening @ (b'"' | b'\''), after @ ..]) => {
                    (quote, rest) = (Some(*opening), after);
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

    fn parse(input: &[u8], piece: usize) -> Result<Vec<Vec<Bytes>>, ProtocolError> {
        let (mut parser, mut buffer, mut commands) = (Parser::default(), BytesMut::new(), Vec::new());
        for piece in input.chunks(piece) {
            buffer.extend_from_slice(piece);
            while let Some(words) = parser.next(&mut buffer)? {
                commands.push(words);
            }
        }
        Ok(commands)
    }

    #[test]
    fn commands_are_the_same_however_the_input_is_cut() {
        let input = b"*2\r\n$4\r\nECHO\r\n$2\r\n\r\n\r\n*0\r\n\r\nSET  \"a \\x41\\n\" 'b\\''\n";
        for piece in 1..input.len() {
            assert_eq!(parse(input, piece).unwrap(), [vec!["ECHO", "\r\n"], vec!["SET", "a A\n", "b'"]]);
        }
    }

    #[test]
    fn each_fault_is_named() {
        for (input, error) in [
            (&b"*x\r\n"[..], ProtocolError::Count),
            (b"*99999999\r\n", ProtocolError::TooManyArguments(99_999_999)),
            (b"*1\r\n+PING\r\n", ProtocolError::NotBulk(b'+')),
            (b"*1\r\n$-1\r\n", ProtocolError::Length),
            (b"*1\r\n$536870912\r\n", ProtocolError::ValueTooLarge(512 << 20)),
            (b"*1\r\n$1\r\nab\r\n", ProtocolError::Unterminated),
            (&[b'a'; MAX_LINE], ProtocolError::LineTooLong),
            (b"GET \"a\n", ProtocolError::Quotes),
            (b"POST / HTTP/1.1\r\n", ProtocolError::Http),
        ] {
            assert_eq!(parse(input, 4096), Err(error));
        }
    }

    #[test]
    fn random_input_never_yields_an_empty_command() {
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..20_000 {
            let input: Vec<u8> =
                (0..rng.usize(..40)).filter_map(|_| rng.choice(*b"**$$012-\r\n\r\n\"'\\x a\xff")).collect();
            assert!(parse(&input, 3).unwrap_or_default().iter().all(|words| !words.is_empty()));
        }
    }
}
