//! `cjson.decode`.

use mlua::Value;

use super::{MAX_DEPTH, Settings};
use crate::script::libraries::{Call, Fault, Result, Returned};

enum Token {
    /// One of `{}[]:,`.
    Mark(u8),
    String(Vec<u8>),
    Plain(Value),
    End,
    Bad(&'static str),
}

struct Decoder<'a> {
    call: &'a Call<'a>,
    settings: Settings,
    text: &'a [u8],
    at: usize,
    /// Where the last token began, or what is wrong with it is.
    began: usize,
}

pub fn decode(call: &Call) -> Result {
    if call.count != 1 {
        return Err(call.bad_argument(1, "expected 1 argument"));
    }
    let text = call.string(1)?.as_bytes();
    let settings = call.state.lock().settings.json;
    if text.first_chunk::<2>().is_some_and(|first| first.contains(&0)) {
        return Err("JSON parser does not support UTF-16 or UTF-32".into());
    }
    let mut decoder = Decoder { call, settings, text: &text, at: 0, began: 0 };
    let first = decoder.token();
    let value = decoder.value(first, 0)?;
    match decoder.token() {
        Token::End => Ok(Returned::One(value)),
        other => Err(decoder.expected("the end", &other)),
    }
}

impl Decoder<'_> {
    fn expected(&self, what: &str, found: &Token) -> Fault {
        let found = match found {
            Token::Mark(b'{') => "T_OBJ_BEGIN",
            Token::Mark(b'}') => "T_OBJ_END",
            Token::Mark(b'[') => "T_ARR_BEGIN",
            Token::Mark(b']') => "T_ARR_END",
            Token::Mark(b':') => "T_COLON",
            Token::Mark(_) => "T_COMMA",
            Token::String(_) => "T_STRING",
            Token::Plain(Value::Boolean(_)) => "T_BOOLEAN",
            Token::Plain(Value::Number(_)) => "T_NUMBER",
            Token::Plain(_) => "T_NULL",
            Token::End => "T_END",
            Token::Bad(why) => why,
        };
        format!("Expected {what} but found {found} at character {}", self.began + 1).into()
    }

    fn token(&mut self) -> Token {
        self.at += self.text[self.at..].iter().take_while(|byte| b" \t\n\r".contains(byte)).count();
        let rest = &self.text[self.at..];
        self.began = self.at;
        let words = [("true", Value::Boolean(true)), ("false", Value::Boolean(false)), ("null", Value::NULL)];
        let (token, length) = match rest.first() {
            None | Some(0) => (Token::End, 0),
            Some(&mark @ (b'{' | b'}' | b'[' | b']' | b':' | b',')) => (Token::Mark(mark), 1),
            Some(b'"') => return self.string(),
            Some(b'-' | b'0'..=b'9') => self.number(rest, "invalid number"),
            _ => match words.into_iter().find(|(word, _)| rest.starts_with(word.as_bytes())) {
                Some((word, value)) => (Token::Plain(value), word.len()),
                None if rest[0] == b'+' => self.number(rest, "invalid number"),
                None => self.number(rest, "invalid token"),
            },
        };
        self.at += length;
        token
    }

    /// As C's `strtod` reads it, which takes more than JSON allows.
    fn number(&self, text: &[u8], fault: &'static str) -> (Token, usize) {
        let sign = usize::from(matches!(text[0], b'-' | b'+'));
        let run =
            |from: usize, takes: fn(&u8) -> bool| from + text[from..].iter().take_while(|byte| takes(byte)).count();
        let has =
            |word: &str| text.get(sign..sign + word.len()).is_some_and(|it| it.eq_ignore_ascii_case(word.as_bytes()));
        let parse = |end: usize| str::from_utf8(&text[..end]).ok()?.parse::<f64>().ok().map(|number| (number, end));
        let (found, is_json) = if let Some(word) = ["infinity", "inf", "nan"].into_iter().find(|word| has(word)) {
            (parse(sign + word.len()), false)
        } else if has("0x") && text.get(sign + 2).is_some_and(u8::is_ascii_hexdigit) {
            let end = run(sign + 2, u8::is_ascii_hexdigit);
            let digits = text[sign + 2..end].iter().filter_map(|&digit| char::from(digit).to_digit(16));
            let size = digits.fold(0.0, |all, digit| 16.0 * all + f64::from(digit));
            (Some((if text[0] == b'-' { -size } else { size }, end)), false)
        } else {
            let mut end = run(sign, u8::is_ascii_digit);
            let is_json = text[0] != b'+' && (text.get(sign) != Some(&b'0') || end == sign + 1);
            end = if text.get(end) == Some(&b'.') && end > 0 { run(end + 1, u8::is_ascii_digit) } else { end };
            let signed = end + 1 + usize::from(matches!(text.get(end + 1), Some(b'-' | b'+')));
            let power = matches!(text.get(end), Some(b'e' | b'E')).then(|| parse(run(signed, u8::is_ascii_digit)));
            (power.flatten().or_else(|| parse(end)), is_json)
        };
        match found.filter(|_| is_json || self.settings.decodes_invalid == 1) {
            Some((number, length)) => (Token::Plain(Value::Number(number)), length),
            None => (Token::Bad(fault), 0),
        }
    }

    /// The number of a `\u` escape that begins there.
    fn code(&self, at: usize) -> Option<u32> {
        let digits = self.text.get(at..at + 6)?.strip_prefix(b"\\u")?;
        digits.iter().try_fold(0, |all, &digit| Some(all << 4 | char::from(digit).to_digit(16)?))
    }

    /// With the length of its one or two escapes.
    fn character(&self) -> Option<(char, usize)> {
        match self.code(self.at)? {
            high @ 0xd800..0xdc00 => {
                let low = self.code(self.at + 6).filter(|low| (0xdc00..0xe000).contains(low))?;
                Some((char::from_u32(0x10000 + ((high & 0x3ff) << 10 | low & 0x3ff))?, 12))
            }
            code => Some((char::from_u32(code)?, 6)),
        }
    }

    fn string(&mut self) -> Token {
        let mut bytes = Vec::new();
        self.at += 1;
        let fault = loop {
            self.at += match self.text[self.at..] {
                [b'"', ..] => break None,
                [] | [0, ..] => break Some("unexpected end of string"),
                [b'\\', b'u', ..] => {
                    let Some((character, length)) = self.character() else { break Some("invalid unicode escape code") };
                    bytes.extend_from_slice(character.encode_utf8(&mut [0; 4]).as_bytes());
                    length
                }
                [b'\\', ..] => {
                    let known = b"\"\\/bfnrt".iter().position(|letter| Some(letter) == self.text.get(self.at + 1));
                    let Some(known) = known else { break Some("invalid escape code") };
                    bytes.push(b"\"\\/\x08\x0c\n\r\t"[known]);
                    2
                }
                [byte, ..] => {
                    bytes.push(byte);
                    1
                }
            };
        };
        let Some(fault) = fault else {
            self.at += 1;
            return Token::String(bytes);
        };
        self.began = self.at;
        Token::Bad(fault)
    }

    fn value(&mut self, token: Token, depth: i64) -> Result<Value> {
        self.call.step(0)?;
        match token {
            Token::Plain(value) => Ok(value),
            Token::String(bytes) => Ok(Value::String(self.call.lua.create_string(bytes)?)),
            Token::Mark(b'[' | b'{') if depth >= self.settings.decode_depth.min(MAX_DEPTH) => {
                Err(format!("Found too many nested data structures ({}) at character {}", depth + 1, self.at).into())
            }
            Token::Mark(mark @ (b'[' | b'{')) => self.table(mark == b'{', depth + 1),
            other => Err(self.expected("value", &other)),
        }
    }

    fn table(&mut self, is_object: bool, depth: i64) -> Result<Value> {
        let table = self.call.lua.create_table()?;
        let mut token = self.token();
        let (end, after) = if is_object { (b'}', "comma or object end") } else { (b']', "comma or array end") };
        if matches!(token, Token::Mark(mark) if mark == end) {
            return Ok(Value::Table(table));
        }
        for index in 1.. {
            let key = if is_object { self.key(&mut token)? } else { Value::Integer(index) };
            table.raw_set(key, self.value(token, depth)?)?;
            token = match self.token() {
                Token::Mark(mark) if mark == end => break,
                Token::Mark(b',') => self.token(),
                other => return Err(self.expected(after, &other)),
            };
        }
        Ok(Value::Table(table))
    }

    /// Takes the token and the colon, and leaves the first token of the value in its place.
    fn key(&mut self, token: &mut Token) -> Result<Value> {
        let Token::String(name) = &*token else { return Err(self.expected("object key string", token)) };
        let name = self.call.lua.create_string(name)?;
        match self.token() {
            Token::Mark(b':') => *token = self.token(),
            other => return Err(self.expected("colon", &other)),
        }
        Ok(Value::String(name))
    }
}
