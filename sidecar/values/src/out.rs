//! Builds replies within their limit.

use bytes::Bytes;

use crate::{Bounds, Failure, Part, Piece, Reply, Token, rope::Cell};

/// A reply that may come in parts is cut after this many bytes.
pub const PART: usize = 128 << 10;

pub struct Out {
    tokens: Vec<Token>,
    size: usize,
    limit: usize,
}

impl Out {
    pub fn new(bounds: Bounds) -> Self {
        Self { tokens: Vec::new(), size: 0, limit: bounds.reply }
    }

    /// Past the limit nothing more is kept, and the reply is a failure.
    pub fn push(&mut self, token: Token) -> &mut Self {
        self.size += token.size();
        self.tokens.extend((!self.is_over()).then_some(token));
        self
    }

    pub fn is_over(&self) -> bool {
        self.size > self.limit
    }

    /// Whether a command that may give fewer than it was asked for should stop.
    pub fn has_plenty(&self) -> bool {
        self.size > self.limit / 4
    }

    pub fn cell(&mut self, cell: Cell) -> &mut Self {
        if self.is_over() { self } else { self.push(Token::Bulk(cell.to_bytes())) }
    }

    pub fn text(&mut self, text: impl Into<Bytes>) -> &mut Self {
        self.push(Token::Bulk(text.into()))
    }

    pub fn bytes(&mut self, bytes: &[u8]) -> &mut Self {
        self.cell(Cell::Text(bytes))
    }

    pub fn integer_or_null(&mut self, number: Option<impl TryInto<i64>>) -> &mut Self {
        match number {
            Some(number) => self.integer(number),
            None => self.null(),
        }
    }

    /// In its eight bytes.
    pub fn score(&mut self, score: f64) -> &mut Self {
        self.text(Bytes::copy_from_slice(&score.to_be_bytes()))
    }

    pub fn null(&mut self) -> &mut Self {
        self.push(Token::Null)
    }

    pub fn integer(&mut self, number: impl TryInto<i64>) -> &mut Self {
        self.push(Token::Integer(number.try_into().unwrap_or(i64::MAX)))
    }

    pub fn array(&mut self, count: usize) -> &mut Self {
        self.push(Token::Array(count as u32))
    }

    pub fn map(&mut self, pairs: u32) -> &mut Self {
        self.push(Token::Map(pairs))
    }

    /// Begins an array whose length [`Out::close`] gives.
    pub fn open(&mut self) -> usize {
        self.array(0).tokens.len().saturating_sub(1)
    }

    pub fn close(&mut self, opened: usize, count: usize) {
        self.replace(opened, Token::Array(count as u32));
    }

    pub fn replace(&mut self, opened: usize, token: Token) {
        if let Some(old) = self.tokens.get_mut(opened) {
            *old = token;
        }
    }

    /// An array with the element that `write` makes of each.
    pub fn each<T>(&mut self, all: impl Iterator<Item = T>, mut write: impl FnMut(&mut Self, T)) -> &mut Self {
        let opened = self.open();
        let mut count = 0;
        for one in all {
            write(self, one);
            count += 1;
            if self.is_over() {
                break;
            }
        }
        self.close(opened, count);
        self
    }

    fn checked(self) -> Result<Vec<Token>, Failure> {
        if self.is_over() { Err(Failure::ReplyTooLong(self.limit)) } else { Ok(self.tokens) }
    }

    pub fn into_tokens(self) -> Result<Reply, Failure> {
        self.checked().map(Reply::Tokens)
    }

    /// For one that has only texts and nulls.
    pub fn into_values(self) -> Result<Reply, Failure> {
        self.checked().map(values).map(Reply::Values)
    }

    /// The values of the rows, `width` for each. If they are many, that is a part of them.
    pub fn list<T>(
        bounds: Bounds,
        rows: impl ExactSizeIterator<Item = T>,
        width: usize,
        write: impl FnMut(&mut Self, T),
    ) -> Result<Reply, Failure> {
        let total = rows.len() * width;
        let (tokens, _, next) = Self::page(bounds, rows, write)?;
        Ok(part(bounds, total, next, Piece::Values(values(tokens))))
    }

    /// As [`Out::list`], for an array that has an element with a structure for each row.
    pub fn nested_list<T>(
        bounds: Bounds,
        rows: impl ExactSizeIterator<Item = T>,
        write: impl FnMut(&mut Self, T),
    ) -> Result<Reply, Failure> {
        let total = rows.len();
        let (mut tokens, count, next) = Self::page(bounds, rows, write)?;
        tokens.insert(0, Token::Array(count as u32));
        Ok(part(bounds, total, next, Piece::Tokens(tokens)))
    }

    /// The tokens, how many rows they are of, and where the next part begins.
    fn page<T>(
        bounds: Bounds,
        rows: impl ExactSizeIterator<Item = T>,
        mut write: impl FnMut(&mut Self, T),
    ) -> Result<(Vec<Token>, usize, Option<usize>), Failure> {
        let mut out = Self::new(bounds);
        let total = rows.len();
        let from = bounds.part.map_or(0, |part| part.1 as usize);
        let mut count = 0;
        for row in rows.skip(from) {
            write(&mut out, row);
            count += 1;
            if out.is_over() || (bounds.part.is_some() && out.size >= PART) {
                break;
            }
        }
        Ok((out.checked()?, count, Some(from.saturating_add(count)).filter(|&next| next < total)))
    }
}

fn values(tokens: Vec<Token>) -> Vec<Option<Bytes>> {
    tokens.into_iter().map(|token| if let Token::Bulk(bytes) = token { Some(bytes) } else { None }).collect()
}

/// A first part that is also the last is a plain reply.
pub fn part(bounds: Bounds, total: usize, next: Option<usize>, piece: Piece) -> Reply {
    match bounds.part {
        Some((version, from)) if from > 0 || next.is_some() => {
            Reply::Part(Box::new(Part { version, total: total as u64, next: next.map(|next| next as u64), piece }))
        }
        _ => piece.into(),
    }
}
