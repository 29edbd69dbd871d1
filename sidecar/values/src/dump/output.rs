//! Lengths and strings, as a dump has them.

pub fn length(out: &mut Vec<u8>, number: u64) {
    match number {
        0..0x40 => out.push(number as u8),
        0x40..0x4000 => out.extend((0x4000 | number as u16).to_be_bytes()),
        0x4000..0x1_0000_0000 => out.extend([0x80].into_iter().chain((number as u32).to_be_bytes())),
        _ => out.extend([0x81].into_iter().chain(number.to_be_bytes())),
    }
}

pub fn string(out: &mut Vec<u8>, bytes: &[u8]) {
    length(out, bytes.len() as u64);
    out.extend_from_slice(bytes);
}
