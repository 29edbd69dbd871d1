//! Durations and sizes, kept as they were written so that one bad value cannot make a whole list unreadable.

use std::{borrow::Cow, time::Duration};

use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::{Deserialize, Serialize};

/// A duration as Go writes it: `500ms`, `2s`, `1h30m`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Span(pub String);

/// A size as Kubernetes writes it: `256Mi`, `1.5Gi`, `500M`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Quantity(pub String);

/// The number at the start of `text`, its unit, and the rest.
fn term(text: &str) -> Option<(f64, &str, &str)> {
    let (number, rest) = text.split_at(text.find(|c: char| !c.is_ascii_digit() && c != '.').unwrap_or(text.len()));
    let (unit, rest) = rest.split_at(rest.find(|c: char| c.is_ascii_digit()).unwrap_or(rest.len()));
    (!number.starts_with('.') && !number.ends_with('.')).then_some((number.parse().ok()?, unit, rest))
}

impl Span {
    pub fn parse(&self) -> Option<Duration> {
        let (mut millis, mut rest) = (0.0, self.0.as_str());
        loop {
            let (number, unit, after) = term(rest)?;
            millis +=
                number * [("ms", 1.0), ("s", 1e3), ("m", 6e4), ("h", 3.6e6)].iter().find(|known| known.0 == unit)?.1;
            if after.is_empty() {
                return Some(Duration::from_micros((millis * 1e3).round() as u64));
            }
            rest = after;
        }
    }
}

impl Quantity {
    pub fn parse(&self) -> Option<u64> {
        let (number, unit, "") = term(&self.0)? else { return None };
        let power = |units: [&str; 5]| units.iter().position(|&known| known == unit).map(|power| power as i32);
        let binary = power(["", "Ki", "Mi", "Gi", "Ti"]).map(|power| 1024f64.powi(power));
        Some((number * binary.or(power(["", "k", "M", "G", "T"]).map(|power| 1000f64.powi(power)))?) as u64)
    }
}

fn text_schema(pattern: &str, message: &str) -> Schema {
    json_schema!({
        "type": "string",
        "maxLength": 32,
        "x-kubernetes-validations": [{"rule": format!("self.matches('{pattern}')"), "message": message}],
    })
}

impl Span {
    pub(crate) const FORM: &str = "must be a duration such as 500ms, 2s or 1h30m";
}

impl Quantity {
    pub(crate) const FORM: &str = "must be a size such as 256Mi or 1Gi";
}

impl JsonSchema for Span {
    fn schema_name() -> Cow<'static, str> {
        "Span".into()
    }

    fn json_schema(_: &mut SchemaGenerator) -> Schema {
        text_schema("^([0-9]+([.][0-9]+)?(ms|s|m|h))+$", Self::FORM)
    }
}

impl JsonSchema for Quantity {
    fn schema_name() -> Cow<'static, str> {
        "Quantity".into()
    }

    fn json_schema(_: &mut SchemaGenerator) -> Schema {
        text_schema("^[0-9]+([.][0-9]+)?([KMGT]i|[kMGT])?$", Self::FORM)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn durations_and_sizes_read_as_in_kubernetes() {
        let span = |text: &str| Span(text.into()).parse().map(|span| span.as_millis());
        assert_eq!(["1h30m", "0.5s", "20ms"].map(span), [Some(5_400_000), Some(500), Some(20)]);
        assert_eq!(["", "5", "1d", "-1s", "1.s", "1 s"].map(span), [None; 6]);
        let size = |text: &str| Quantity(text.into()).parse();
        assert_eq!(["1.5Gi", "2k", "7"].map(size), [Some(3 << 29), Some(2000), Some(7)]);
        assert_eq!(["", "Mi", "1MB", "1Mi2"].map(size), [None; 4]);
    }
}
