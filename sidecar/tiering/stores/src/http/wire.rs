//! Items and stamps in JSON.

use std::collections::BTreeMap;

use base64::{Engine, prelude::BASE64_STANDARD};
use bytes::{BufMut, Bytes};
use serde::{Deserialize, Serialize};

use crate::{Head, Stamp, Stored, store::unix_millis};

/// Any bytes.
#[derive(Serialize, Deserialize)]
#[serde(untagged)]
pub enum Text {
    Plain(String),
    Coded { base64: String },
}

impl Text {
    /// JSON would take six bytes for most control characters.
    pub fn of(bytes: &[u8]) -> Self {
        match str::from_utf8(bytes) {
            Ok(text) if bytes.iter().all(|&byte| byte >= b' ' || b"\t\n\r".contains(&byte)) => Self::Plain(text.into()),
            _ => Self::coded(bytes),
        }
    }

    fn coded(bytes: &[u8]) -> Self {
        Self::Coded { base64: BASE64_STANDARD.encode(bytes) }
    }

    pub fn into_bytes(self) -> Result<Bytes, &'static str> {
        match self {
            Self::Plain(text) => Ok(text.into()),
            Self::Coded { base64 } => BASE64_STANDARD.decode(base64).map(Bytes::from).map_err(|_| "bad base64"),
        }
    }
}

#[derive(Serialize, Deserialize)]
pub struct Item {
    /// Without it, `value` is a string.
    #[serde(skip_serializing_if = "Option::is_none")]
    kind: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    value: Option<Text>,
    #[serde(skip_serializing_if = "Option::is_none")]
    fields: Option<BTreeMap<String, Option<Text>>>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    tags: Vec<String>,
    #[serde(rename = "expiresAtMillis", skip_serializing_if = "Option::is_none")]
    expires_at: Option<u64>,
}

/// An item's expiry also follows this in a tag, which an application that knows nothing of expiry gives back.
const EXPIRY_TAG: &str = "larder.dev/expires-at/";

/// The fields of a hash as Larder's table has it. `None` if a name is not text.
fn unpack(mut packed: &[u8]) -> Option<BTreeMap<String, Option<Text>>> {
    fn next<'a>(packed: &mut &'a [u8]) -> Option<&'a [u8]> {
        let length = u32::from_be_bytes(*packed.split_off(..4)?.first_chunk()?);
        packed.split_off(..length as usize)
    }
    let mut fields = BTreeMap::new();
    while !packed.is_empty() {
        fields.insert(str::from_utf8(next(&mut packed)?).ok()?.into(), Some(Text::of(next(&mut packed)?)));
    }
    Some(fields)
}

fn pack(fields: BTreeMap<String, Option<Text>>) -> Result<Bytes, &'static str> {
    let mut packed = Vec::new();
    for (name, value) in fields.into_iter().filter_map(|(name, value)| Some((name, value?))) {
        for part in [name.into(), value.into_bytes()?] {
            packed.put_u32(part.len() as u32);
            packed.put_slice(&part);
        }
    }
    Ok(packed.into())
}

impl Item {
    pub fn of(Stored { head, value }: &Stored) -> Self {
        let fields = (head.kind == "hash").then(|| unpack(value)).flatten();
        let expires_at = head.expires_at;
        let mut tags = head.tags.clone();
        tags.extend(expires_at.map(|at| format!("{EXPIRY_TAG}{at}")));
        match &*head.kind {
            _ if fields.is_some() => Self { kind: None, value: None, fields, tags, expires_at },
            "string" => Self { kind: None, value: Some(Text::of(value)), fields, tags, expires_at },
            kind => Self { kind: Some(kind.into()), value: Some(Text::coded(value)), fields, tags, expires_at },
        }
    }

    /// `None` for a hash without fields.
    pub fn into_stored(mut self) -> Result<Option<Stored>, &'static str> {
        let (kind, value) = match (self.kind, self.value, self.fields) {
            (None, None, Some(fields)) => ("hash".into(), pack(fields)?),
            (kind, Some(value), None) => (kind.unwrap_or_else(|| "string".into()), value.into_bytes()?),
            _ => return Err("an item that has not either a value or fields"),
        };
        let tags = self.tags.extract_if(.., |tag| tag.starts_with(EXPIRY_TAG));
        let expires_at = self.expires_at.or(tags.filter_map(|tag| tag[EXPIRY_TAG.len()..].parse().ok()).last());
        let head = Head { kind, tags: self.tags, expires_at, created_at: unix_millis(), version: None };
        Ok((head.kind != "hash" || !value.is_empty()).then_some(Stored { head, value }))
    }
}

#[derive(Deserialize)]
pub struct Items {
    pub items: Vec<Option<Item>>,
}

#[derive(Deserialize)]
pub struct Keys {
    pub keys: Vec<Text>,
    pub cursor: Option<String>,
}

#[derive(Deserialize)]
#[serde(tag = "outcome", rename_all = "camelCase")]
pub enum Outcome {
    Stored,
    Refused { reason: String },
    Later { reason: String },
    Superseded { stamp: String },
}

#[derive(Deserialize)]
pub struct Results {
    pub results: Vec<Outcome>,
}

/// Stamps in this form sort as text, in any language.
pub fn stamp(Stamp { epoch, version }: Stamp) -> String {
    format!("{epoch:016x}{version:016x}")
}

pub fn read_stamp(text: &str) -> Option<Stamp> {
    let number = u128::from_str_radix(text, 16).ok().filter(|_| text.len() == 32)?;
    Some(Stamp { epoch: (number >> 64) as u64, version: number as u64 })
}
