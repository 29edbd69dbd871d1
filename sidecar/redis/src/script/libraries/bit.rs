//! `bit`: operations on numbers as 32 bits.

use super::{Call, Native, Result, give_number};

pub const NATIVES: &[(&str, Native)] = &[
    ("tobit", |call| give(bits(call, 1)?)),
    ("bnot", |call| give(!bits(call, 1)?)),
    ("bswap", |call| give(bits(call, 1)?.swap_bytes())),
    ("band", |call| fold(call, |a, b| a & b)),
    ("bor", |call| fold(call, |a, b| a | b)),
    ("bxor", |call| fold(call, |a, b| a ^ b)),
    ("lshift", |call| shift(call, u32::wrapping_shl)),
    ("rshift", |call| shift(call, u32::wrapping_shr)),
    ("arshift", |call| shift(call, |bits, by| (bits as i32).wrapping_shr(by) as u32)),
    ("rol", |call| shift(call, u32::rotate_left)),
    ("ror", |call| shift(call, u32::rotate_right)),
    ("tohex", to_hex),
];

/// Adding 2^52 + 2^51 rounds the number, and leaves its lowest bits at the end.
fn bits(call: &Call, index: usize) -> Result<u32> {
    Ok((call.number(index)? + 6_755_399_441_055_744.0).to_bits() as u32)
}

fn give(bits: u32) -> Result {
    give_number(bits as i32)
}

fn fold(call: &Call, join: fn(u32, u32) -> u32) -> Result {
    give((2..=call.count).try_fold(bits(call, 1)?, |all, index| bits(call, index).map(|next| join(all, next)))?)
}

fn shift(call: &Call, shift: fn(u32, u32) -> u32) -> Result {
    give(shift(bits(call, 1)?, bits(call, 2)?))
}

/// A negative number of digits asks for capitals.
fn to_hex(call: &Call) -> Result {
    let number = bits(call, 1)?;
    let digits = if call.count < 2 { 8 } else { bits(call, 2)? as i32 };
    let text = if digits < 0 { format!("{number:08X}") } else { format!("{number:08x}") };
    call.give_bytes(&text.as_bytes()[8 - digits.unsigned_abs().min(8) as usize..])
}
