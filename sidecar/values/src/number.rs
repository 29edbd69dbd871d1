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

/// The number may be infinite, but only by saying so.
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
    let a = float(old).ok_or(not_a_number)?;
    let b = float(by).ok_or(Failure::NotAFloat)?;
    match fixed(a, old).zip(fixed(b, by)).and_then(|(a, b)| a.checked_add(b)) {
        Some(sum) => {
            let sign = if sum < 0 { "-" } else { "" };
            let size = sum.unsigned_abs();
            let unit = 10u128.pow(PLACES as u32);
            Ok(format!("{sign}{}.{:0PLACES$}", size / unit, size % unit)
                .trim_end_matches('0')
                .trim_end_matches('.')
                .into())
        }
        None => Some(a + b).filter(|sum| sum.is_finite()).map(|sum| sum.to_string()).ok_or(Failure::NotFinite),
    }
}

/// A score as Redis writes it: with the fewest digits that read back as the same.
pub fn score_text(score: f64) -> String {
    if !score.is_finite() || score == 0.0 {
        return score.to_string().to_lowercase();
    }
    if score.fract() == 0.0 && score.abs() <= (i64::MAX / 2) as f64 {
        return (score as i64).to_string();
    }
    let scientific = format!("{score:e}");
    let (mantissa, power) = scientific.split_once('e').unwrap_or_default();
    let power = power.parse::<i32>().unwrap_or(0);
    let digits = mantissa.bytes().filter(u8::is_ascii_digit).count() as i32;
    let last_place = power + 1 - digits;
    let is_plain = if last_place >= 0 { power.abs() < digits + 7 } else { last_place > -7 || power.abs() < 4 };
    if is_plain { score.to_string() } else { format!("{mantissa}e{power:+}") }
}

/// The ranks from one to the other, both included, of which a negative one counts from the end.
pub(crate) fn ranks(from: i64, to: i64, length: usize) -> std::ops::Range<usize> {
    let place = |rank: i64| if rank < 0 { rank.saturating_add(length as i64) } else { rank };
    let end = place(to).saturating_add(1).clamp(0, length as i64) as usize;
    (place(from).max(0) as usize).min(end)..end
}
