//! The ways in which Redis packs many elements into one string.

use super::input::{Fault, Input, Result, ensure};
use crate::rope::Cell;

#[derive(Clone, Copy)]
pub enum Pack {
    Listpack,
    Ziplist,
    Intset,
    Zipmap,
}

const END: u8 = 0xff;

/// The elements of a pack, read as they are asked for.
pub struct Cells<'a> {
    pack: Pack,
    input: Input<'a>,
    /// In a set of integers: the bytes of each. In a zipmap: how many elements have been read.
    detail: usize,
}

/// After each element of a listpack stands its length, in groups of seven bits.
fn bytes_of_length(length: usize) -> usize {
    1 + [128, 16_383, 2_097_151, 268_435_455].into_iter().filter(|&from| length >= from).count()
}

impl<'a> Cells<'a> {
    pub fn new(pack: Pack, bytes: &'a [u8]) -> Result<Self> {
        let mut input = Input::new(bytes, 0);
        let mut detail = 0;
        match pack {
            Pack::Listpack | Pack::Ziplist => {
                ensure(input.little(4)? == bytes.len() as u64)?;
                input.take(if matches!(pack, Pack::Ziplist) { 6 } else { 2 })?;
            }
            Pack::Intset => {
                detail = input.little(4)? as usize;
                ensure([2, 4, 8].contains(&detail) && input.little(4)? * detail as u64 == input.rest().len() as u64)?;
            }
            Pack::Zipmap => _ = input.byte()?,
        }
        Ok(Self { pack, input, detail })
    }

    pub fn is_at_end(&self) -> bool {
        if matches!(self.pack, Pack::Intset) { self.input.rest().is_empty() } else { self.input.rest() == [END] }
    }

    pub fn cell(&mut self) -> Result<Cell<'a>> {
        match self.pack {
            Pack::Listpack => self.of_listpack(),
            Pack::Ziplist => self.of_ziplist(),
            Pack::Intset => self.input.signed(self.detail).map(Cell::Integer),
            Pack::Zipmap => self.of_zipmap(),
        }
    }

    pub fn number(&mut self) -> Result<u64> {
        if let Cell::Integer(number) = self.cell()? { Ok(number as u64) } else { Err(Fault::Damaged) }
    }

    fn text(&mut self, length: u64) -> Result<Cell<'a>> {
        self.input.take(length as usize).map(Cell::of)
    }

    fn of_listpack(&mut self) -> Result<Cell<'a>> {
        let before = self.input.rest().len();
        let first = self.input.byte()?;
        let cell = match first {
            0..0x80 => Cell::Integer(first.into()),
            0x80..0xc0 => self.text((first & 63).into())?,
            0xc0..0xe0 => Cell::Integer((i64::from(first & 31) << 8 | i64::from(self.input.byte()?)) << 51 >> 51),
            0xe0..0xf0 => self.input.big(1).and_then(|low| self.text(u64::from(first & 15) << 8 | low))?,
            0xf0 => self.input.little(4).and_then(|length| self.text(length))?,
            0xf1..=0xf4 => Cell::Integer(self.input.signed([2, 3, 4, 8][usize::from(first - 0xf1)])?),
            _ => return Err(Fault::Damaged),
        };
        self.input.take(bytes_of_length(before - self.input.rest().len())).map(|_| cell)
    }

    fn of_ziplist(&mut self) -> Result<Cell<'a>> {
        if self.input.byte()? == 0xfe {
            self.input.take(4)?;
        }
        let bytes = match self.input.rest().first().ok_or(Fault::Damaged)? {
            0..=0x80 => return self.input.length().and_then(|length| self.text(length)),
            0xf1..=0xfd => return Ok(Cell::Integer(i64::from(self.input.byte()? & 15) - 1)),
            0xfe => 1,
            0xc0 => 2,
            0xf0 => 3,
            0xd0 => 4,
            0xe0 => 8,
            _ => return Err(Fault::Damaged),
        };
        self.input.byte().and_then(|_| self.input.signed(bytes)).map(Cell::Integer)
    }

    fn of_zipmap(&mut self) -> Result<Cell<'a>> {
        let length = match self.input.byte()? {
            0xfe => self.input.little(4)?,
            short => short.into(),
        };
        self.detail += 1;
        let unused = if self.detail.is_multiple_of(2) { self.input.byte()? } else { 0 };
        let cell = self.text(length)?;
        self.input.take(unused.into()).map(|_| cell)
    }
}

pub fn listpack(cells: &[Cell]) -> Vec<u8> {
    let mut out = [[0; 4].as_slice(), &u16::try_from(cells.len()).unwrap_or(u16::MAX).to_le_bytes()].concat();
    for &cell in cells {
        let start = out.len();
        match cell {
            Cell::Integer(small @ 0..128) => out.push(small as u8),
            Cell::Integer(number) => out.extend([0xf4].into_iter().chain(number.to_le_bytes())),
            _ if cell.raw().len() < 64 => out.push(0x80 | cell.raw().len() as u8),
            _ => out.extend([0xf0].into_iter().chain((cell.raw().len() as u32).to_le_bytes())),
        }
        out.extend_from_slice(cell.raw());
        let length = out.len() - start;
        let bytes = bytes_of_length(out.len() - start);
        out.extend(
            (0..bytes).rev().map(|group| (length >> (7 * group) & 127) as u8 | u8::from(group + 1 < bytes) << 7),
        );
    }
    out.push(END);
    let length = out.len() as u32;
    out[..4].copy_from_slice(&length.to_le_bytes());
    out
}
