//! Numbers as Redis reads and writes them.

use crate::Failure;

/// Sums are exact to this many decimal places, which is how many Redis writes.
const PLACES: usize = 17;

/// Only in the form in which it would be written.
#[inline]
pub fn integer(text: &[u8]) -> Option<i64> {
    let digits = text.strip_prefix(b"-").unwrap_or(text);
    let canonical = text == b"0" || matches!(digits.first(), Some(b'1'..=b'9'));
    canonical.then(|| str::from_utf8(text).ok()?.parse().ok())?
}

/// It may be infinite, but only by saying so.
pub fn float(text: &[u8]) -> Option<f64> {
    let number: f64 = str::from_utf8(text).ok().filter(|text| text.len() <= 5120)?.parse().ok()?;
    (number.is_finite() || (number.is_infinite() && !text.iter().any(u8::is_ascii_digit))).then_some(number)
}

/// In units of the last place, if that fits.
fn fixed(number: f64, text: &[u8]) -> Option<i128> {
    let text = str::from_utf8(text).ok()?;
    let plain = if text.contains(['e', 'E']) { &number.to_string() } else { text };
    let (whole, part) = plain.split_once('.').unwrap_or((plain, ""));
    format!("{whole}{part:0<PLACES$.PLACES$}").parse().ok()
}

/// `not_a_number` is the failure for a bad `old`. Adding in decimal makes 0.1 and 0.2 come to 0.3, as in Redis.
pub(crate) fn add_decimal(old: Option<&[u8]>, by: &[u8], not_a_number: Failure) -> Result<String, Failure> {
    let old = old.unwrap_or(b"0");
    let (a, b) = (float(old).ok_or(not_a_number)?, float(by).ok_or(Failure::NotAFloat)?);
    match fixed(a, old).zip(fixed(b, by)).and_then(|(a, b)| a.checked_add(b)) {
        Some(sum) => {
            let (sign, size, unit) = (if sum < 0 { "-" } else { "" }, sum.unsigned_abs(), 10u128.pow(PLACES as u32));
            Ok(format!("{sign}{}.{:0PLACES$}", size / unit, size % unit)
                .trim_end_matches('0')
                .trim_end_matches('.')
                .into())
        }
        None => Some(a + b).filter(|sum| sum.is_finite()).map(|sum| sum.to_string()).ok_or(Failure::NotFinite),
    }
}
