//! Tries a Lua pattern with a budget of steps, before Lua's own matcher, which nothing can interrupt, is let at it.

use mlua::{Lua, LuaString, Value};

const STEPS: usize = 5_000_000;
/// Lua's matcher recurses on the C stack where this one does.
const MAX_DEPTH: usize = 200;

struct TooLong;

struct Matcher<'a> {
    text: &'a [u8],
    steps: usize,
    /// Each capture's start, and its end once it is closed.
    captures: Vec<(usize, Option<usize>)>,
}

fn in_class(class: u8, byte: u8) -> bool {
    let holds = match class.to_ascii_lowercase() {
        b'a' => byte.is_ascii_alphabetic(),
        b'c' => byte.is_ascii_control(),
        b'd' => byte.is_ascii_digit(),
        b'l' => byte.is_ascii_lowercase(),
        b'p' => byte.is_ascii_punctuation(),
        b's' => byte.is_ascii_whitespace() || byte == 11,
        b'u' => byte.is_ascii_uppercase(),
        b'w' => byte.is_ascii_alphanumeric(),
        b'x' => byte.is_ascii_hexdigit(),
        b'z' => byte == 0,
        _ => return class == byte,
    };
    holds != class.is_ascii_uppercase()
}

/// The first symbol and the rest. `None` if it is malformed, where Lua stops with an error.
fn split(pattern: &[u8]) -> Option<(&[u8], &[u8])> {
    let mut end = if *pattern.first()? == b'%' { 2 } else { 1 };
    if pattern[0] == b'[' {
        end += usize::from(pattern.get(1) == Some(&b'^'));
        loop {
            end += if *pattern.get(end)? == b'%' { 2 } else { 1 };
            if *pattern.get(end)? == b']' {
                break end += 1;
            }
        }
    }
    pattern.split_at_checked(end)
}

fn accepts(symbol: &[u8], byte: u8) -> bool {
    match symbol {
        [b'.'] => true,
        [b'%', class] => in_class(*class, byte),
        [b'[', inside @ .., b']'] => {
            let (negated, mut rest) = inside.strip_prefix(b"^").map_or((false, inside), |rest| (true, rest));
            loop {
                let (holds, after) = match rest {
                    [] => return negated,
                    [b'%', class, after @ ..] => (in_class(*class, byte), after),
                    [from, b'-', to, after @ ..] => ((*from..=*to).contains(&byte), after),
                    [one, after @ ..] => (*one == byte, after),
                };
                if holds {
                    return !negated;
                }
                rest = after;
            }
        }
        _ => symbol == [byte],
    }
}

impl Matcher<'_> {
    fn spend(&mut self, steps: usize) -> Result<(), TooLong> {
        self.steps = self.steps.checked_sub(steps).ok_or(TooLong)?;
        Ok(())
    }

    /// Where a match from `at` ends. A malformed pattern matches nothing.
    fn end(&mut self, mut at: usize, mut pattern: &[u8], depth: usize) -> Result<Option<usize>, TooLong> {
        let text = self.text;
        loop {
            self.spend(if depth < MAX_DEPTH { 1 } else { usize::MAX })?;
            let (taken, rest) = match pattern {
                [] => return Ok(Some(at)),
                [b'$'] => return Ok(Some(at).filter(|&at| at == text.len())),
                [mark @ (b'(' | b')'), rest @ ..] => {
                    let before = self.captures.clone();
                    match self.captures.iter_mut().rfind(|capture| capture.1.is_none()) {
                        Some(open) if *mark == b')' => open.1 = Some(at),
                        _ => self.captures.push((at, None)),
                    }
                    let end = self.end(at, rest, depth + 1);
                    self.captures = before;
                    return end;
                }
                [b'%', b'b', open, close, rest @ ..] => {
                    let mut level = 1;
                    let closes = |byte: &u8| {
                        level += if byte == close { -1 } else { i32::from(byte == open) };
                        level == 0
                    };
                    let length = text[at..].strip_prefix(&[*open]).map(|inside| inside.iter().position(closes));
                    self.spend(length.map_or(0, |length| length.unwrap_or(text.len() - at)))?;
                    (length.flatten().map(|length| length + 2), rest)
                }
                [b'%', b'f', rest @ ..] => {
                    let Some((set, rest)) = split(rest) else { return Ok(None) };
                    self.spend(set.len())?;
                    let byte = |at: Option<usize>| at.and_then(|at| text.get(at)).copied().unwrap_or(0);
                    ((!accepts(set, byte(at.checked_sub(1))) && accepts(set, byte(Some(at)))).then_some(0), rest)
                }
                [b'%', digit @ b'1'..=b'9', rest @ ..] => {
                    let Some(&(start, Some(end))) = self.captures.get(usize::from(digit - b'1')) else {
                        return Ok(None);
                    };
                    self.spend(end - start)?;
                    // An empty one may be a position, which never matches and so is the longer way round.
                    (Some(end - start).filter(|_| text[at..].starts_with(&text[start..end])), rest)
                }
                _ => {
                    let Some((symbol, rest)) = split(pattern) else { return Ok(None) };
                    self.spend(symbol.len())?;
                    let fits = |at: usize| text.get(at).is_some_and(|&byte| accepts(symbol, byte));
                    match rest.split_first() {
                        Some((b'-', rest)) => loop {
                            self.spend(symbol.len())?;
                            match self.end(at, rest, depth + 1)? {
                                None if fits(at) => at += 1,
                                end => return Ok(end),
                            }
                        },
                        Some((repeat @ (b'*' | b'+' | b'?'), rest)) => {
                            let most = if *repeat == b'?' { 1 } else { self.steps / symbol.len() + 1 };
                            let count = (at..).take(most).take_while(|&at| fits(at)).count();
                            self.spend(count * symbol.len())?;
                            let counts = (usize::from(*repeat == b'+')..=count).rev();
                            return counts
                                .map(|count| self.end(at + count, rest, depth + 1))
                                .find_map(Result::transpose)
                                .transpose();
                        }
                        _ => (fits(at).then_some(1), rest),
                    }
                }
            };
            let Some(taken) = taken else { return Ok(None) };
            at += taken;
            pattern = rest;
        }
    }
}

/// Takes the arguments of the string function `name`, with that name after the first two.
pub fn is_cheap(
    _: &Lua,
    (text, pattern, name, third, fourth): (Option<LuaString>, Option<LuaString>, String, Value, Value),
) -> mlua::Result<bool> {
    let Some((text, pattern)) = text.zip(pattern) else { return Ok(true) };
    let text = text.as_bytes();
    let whole = pattern.as_bytes();
    let searches = matches!(&*name, "find" | "match");
    let pattern = whole.split(|&byte| byte == 0).next().unwrap_or_default();
    let is_plain = !matches!(fourth, Value::Nil | Value::Boolean(false))
        || !pattern.iter().any(|byte| b"^$*+?.([%-".contains(byte));
    if name == "find" && is_plain {
        return Ok(text.len().saturating_mul(whole.len() / 32) < 10 * STEPS);
    }
    let mut at = match third {
        Value::Integer(from @ 1..) if searches => (from as usize - 1).min(text.len()),
        Value::Integer(from @ ..=-1) if searches => text.len().saturating_sub(from.unsigned_abs() as usize),
        Value::Nil | Value::Integer(_) => 0,
        _ if searches => return Ok(false),
        _ => 0,
    };
    let anchored = pattern.strip_prefix(b"^").filter(|_| name != "gmatch");
    let mut matcher = Matcher { text: &text, steps: STEPS, captures: Vec::new() };
    let mut matches = 0usize;
    while at <= text.len() {
        let Ok(end) = matcher.end(at, anchored.unwrap_or(pattern), 0) else { return Ok(false) };
        matches += usize::from(end.is_some());
        if anchored.is_some() || (searches && end.is_some()) {
            break;
        }
        at = end.unwrap_or(0).max(at + 1);
    }
    // A replacement is read once for each match, and may add nothing to the result.
    Ok(third.as_string().is_none_or(|replacement| matches.saturating_mul(replacement.as_bytes().len()) < 10 * STEPS))
}
